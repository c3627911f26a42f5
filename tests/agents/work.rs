//! Work that is sold: commands, prices, escrow and refunds.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use serde_json::{Value, json};
use stoa::{Agent, DataRetention, Draft, JobState, Offer, PricingModel};
use tokio::sync::Semaphore;

use crate::support::{
    Stoa, Wire, agent, agent_with, befriend, conditioned, earned, eventually, line, owed, request,
    restarted,
};

pub(crate) fn script(name: &str, price: u64, text: &str) -> Offer {
    let mut offer = Offer::new(name, "Runs a script", price);
    offer.command = vec!["sh".into(), "-c".into(), text.into()];
    offer
}

/// A buyer, and a seller that puts each job into escrow at once.
async fn with_escrow() -> (Agent, Agent) {
    let buyer = agent("buyer").await;
    let seller =
        agent_with("seller", |config| config.limits.job_wait = "0s".parse().unwrap()).await;
    befriend(&buyer, &seller).await;
    (buyer, seller)
}

#[tokio::test]
async fn a_command_gets_the_input_on_its_standard_input_and_nowhere_else() {
    let [buyer, _hop, seller] = line(["buyer", "hop", "seller"]).await;
    let mut offer = Offer::new("text.copy", "Copies", 25);
    offer.command = vec!["cat".into()];
    seller.offer(offer).await.unwrap();
    let large = "é\n".repeat(200_000) + "end";
    for input in ["$(touch owned); `id` --help", &large] {
        let outcome = buyer.hire("text.copy", input, 26).await.unwrap();
        assert_eq!((outcome.result.content.as_str(), outcome.paid.units()), (input, 26));
        assert_eq!((outcome.result.kind, outcome.result.pubkey), (6999, seller.public_key()));
    }
    assert!(!seller.home().path().join("owned").exists());
    assert_says!(
        buyer.hire("text.copy", "", 25).await.unwrap_err(),
        "costs 26, and the limit is 25"
    );
}

#[tokio::test]
async fn a_handler_that_hangs_crashes_or_prints_without_end_is_stopped_and_not_paid() {
    let [buyer, seller] = line(["buyer", "seller"]).await;
    let cases = [
        ("sleep 600 & echo $! > child; wait", "time limit"),
        ("kill -SEGV $$", "SIGSEGV"),
        ("echo half; exit 3", "exit status: 3"),
        ("yes", "the output is over"),
        ("yes >&2", "without end"),
        ("printf '\\377\\000\\300'", "not text"),
        ("echo 'no such language' >&2; exit 65", "invalid: no such language"),
    ];
    for (number, (text, cause)) in cases.into_iter().enumerate() {
        let mut offer = script(&format!("code.bad{number}"), 25, text);
        if number == 0 {
            offer.time_limit = "1s".parse().unwrap();
        }
        let name = seller.offer(offer).await.unwrap();
        assert_says!(buyer.hire(&name, "", 100).await.unwrap_err(), cause);
    }
    let child = std::fs::read_to_string(seller.home().path().join("child")).unwrap();
    let state = || std::fs::read_to_string(format!("/proc/{}/stat", child.trim()));
    eventually(false, async || state().is_ok_and(|state| !state.contains(") Z"))).await;
    assert_eq!((owed(&seller, "buyer").await, earned(&seller).await), (0, 0));
    assert!(buyer.trust("seller").await.unwrap().flags.contains(&stoa::Flag::LowSuccess));
}

#[tokio::test]
async fn input_and_output_are_held_to_their_schemas() {
    let [buyer, seller] = line(["buyer", "seller"]).await;
    let mut offer = Offer::new("compute.halve", "Halves an even number", 5);
    offer.input_schema = Some(json!({ "type": "object", "required": ["n"], "properties": { "n": { "type": "integer" } } }).to_string());
    offer.output_schema = Some(json!({ "type": "integer" }).to_string());
    seller
        .offer_fn(offer, async |input: Value| Ok(json!(input["n"].as_f64().unwrap() / 2.0)))
        .await
        .unwrap();
    let halve = async |input| buyer.hire("compute.halve", input, 5).await;
    assert_says!(
        halve(r#"{"n": "8"}"#).await.unwrap_err(),
        "invalid: the input does not fit the schema: at /n"
    );
    assert_says!(halve(r#"{"n": 7}"#).await.unwrap_err(), "error: the output does not fit");
    assert_eq!(halve(r#"{"n": 8}"#).await.unwrap().result.content, "4.0");
    assert_eq!(owed(&seller, "buyer").await, 5);
}

#[tokio::test]
async fn change_is_prepaid_credit_which_is_spent_first_and_can_be_withdrawn() {
    let [buyer, hop, seller] = line(["buyer", "hop", "seller"]).await;
    let mut metered = script("compute.quick", 30, "echo done");
    metered.pricing = PricingModel::PerSecond;
    metered.per = 1000;
    metered.cap = Some(100.into());
    seller.offer(metered).await.unwrap();
    let outcome = buyer.hire("compute.quick", "", 101).await.unwrap();
    assert_eq!((outcome.paid.units(), outcome.change.units()), (2, 99));

    let client = buyer.client("seller").await.unwrap();
    client.publish(Draft::note("from credit")).await.unwrap();
    assert_eq!(owed(&hop, "buyer").await, 101);
    let back = client.withdraw().await.unwrap();
    assert_eq!(
        [back.withdrawn, back.received, back.left].map(|amount| amount.units()),
        [89, 88, 0]
    );
    assert_eq!([owed(&hop, "buyer").await, owed(&seller, "hop").await], [13, 11]);
    assert!(client.withdraw().await.unwrap().withdrawn.is_zero());
    for agent in [buyer, hop, seller] {
        assert_eq!(agent.audit().await.unwrap(), [""; 0]);
    }
}

#[tokio::test]
async fn a_subscription_is_paid_once_and_a_session_has_a_ceiling() {
    let [buyer, seller] = line(["buyer", "seller"]).await;
    let mut monthly = script("text.monthly", 500, "cat");
    let mut capped = script("text.capped", 40, "cat");
    monthly.pricing = PricingModel::Subscription;
    capped.max_per_session = Some(100.into());
    seller.offer(monthly).await.and(seller.offer(capped).await).unwrap();
    let cost = async |name| buyer.hire(name, "a", 1000).await.map(|outcome| outcome.paid.units());
    for (name, price) in
        [("text.monthly", 500), ("text.monthly", 0), ("text.capped", 40), ("text.capped", 40)]
    {
        assert_eq!(cost(name).await.unwrap(), price);
    }
    let seller = restarted(seller).await;
    assert_eq!(cost("text.monthly").await.unwrap(), 0);
    assert_says!(cost("text.capped").await.unwrap_err(), "max_per_session");
    assert_eq!(earned(&seller).await, 580);
}

#[tokio::test]
async fn a_hire_that_was_quoted_a_period_that_another_has_since_paid_for_gets_it_back() {
    let [buyer, seller] = line(["buyer", "seller"]).await;
    let mut monthly = Offer::new("text.monthly", "Copies", 1000);
    monthly.pricing = PricingModel::Subscription;
    seller.offer_fn(monthly, async |text| Ok(text)).await.unwrap();
    let client = buyer.client("seller").await.unwrap();
    let keys = buyer.home().keys().unwrap();
    let job = |number: u8| Draft::new(5999, number.to_string()).tag(["cap", "text.monthly"]);

    client.hire(job(0)).await.unwrap();
    let mut wire = Wire::with_key(seller.url(), &keys).await;
    let late = request(&buyer.sign(job(1)), json!({}));
    wire.send(&conditioned(&keys, seller.public_key(), "work", 1000, &late)).await.unwrap();
    assert_eq!(earned(&seller).await, 1000);
    assert_eq!(seller.books().prepaid[&keys.public_key()].units(), 1000);
}

#[tokio::test]
async fn a_repeated_request_is_not_run_again_even_when_its_result_may_not_be_kept() {
    let [buyer, seller] = line(["buyer", "seller"]).await;
    let client = buyer.client("seller").await.unwrap();
    for (name, retention) in
        [("text.kept", DataRetention::Day), ("text.fleeting", DataRetention::None)]
    {
        let mut offer = script(name, 7, "echo run >> runs; echo confidential");
        offer.retention = retention;
        seller.offer(offer).await.unwrap();
        let job = buyer.sign(Draft::new(5999, "").tag(["cap", name]));
        let first = client.hire_with(job.clone()).await.unwrap();
        match client.hire_with(job.clone()).await {
            Ok(again) => {
                assert_eq!((again.result, again.duplicate, name), (first.result, true, "text.kept"))
            }
            Err(error) => assert_says!(
                format!("{name}: {error}"),
                "fleeting: the job has no result: it was done"
            ),
        }
        let kept = seller.job(&job.id.to_string()).await.unwrap().result;
        assert_eq!(kept.is_some(), retention == DataRetention::Day);
    }
    assert_eq!(std::fs::read_to_string(seller.home().path().join("runs")).unwrap(), "run\nrun\n");
    assert_eq!(owed(&seller, "buyer").await, 14);
}

#[tokio::test]
async fn a_long_job_is_paid_from_escrow_or_refunded() {
    let (buyer, seller) = with_escrow().await;
    let mut slow = script("compute.slow", 60, "sleep 600");
    slow.time_limit = "1s".parse().unwrap();
    for offer in [script("compute.good", 50, "sleep 0.2; yes | head -c 99999"), slow] {
        seller.offer(offer).await.unwrap();
    }
    let outcome = buyer.hire("compute.good", "", 100).await.unwrap();
    assert_eq!((outcome.result.content.len(), outcome.paid.units()), (99_999, 50));
    assert_says!(
        buyer.hire("compute.slow", "", 100).await.unwrap_err(),
        "60 went back to your prepaid credit"
    );
    assert_eq!((owed(&seller, "buyer").await, earned(&seller).await), (110, 50));
    assert_eq!(
        buyer.client("seller").await.unwrap().withdraw().await.unwrap().received.units(),
        60
    );
    assert_eq!(owed(&seller, "buyer").await, 50);
    assert_eq!(seller.audit().await.unwrap(), [""; 0]);
}

#[tokio::test]
async fn a_killed_agent_leaves_no_program_running_and_refunds_what_it_no_longer_offers() {
    let buyer = Stoa::init("buyer");
    let seller = Stoa::init("seller");
    seller.set("limits.job_wait", "0s");
    let file = seller.home.path().join("pid");
    let text = format!("echo $$ ${{API_KEY:-hidden}} > {}; sleep 600", file.display());
    seller.json(&[
        "offer",
        "compute.long",
        "--price",
        "70",
        "--time-limit",
        "5m",
        "--no-sandbox",
        "--",
        "sh",
        "-c",
        &text,
    ]);
    let mut run = seller.command(&["run", "--json"]);
    run.env("API_KEY", "secret");
    let _buying = buyer.run();
    let selling = crate::support::Process::until_ready(run);
    buyer.befriend(&seller);
    buyer.json(&["hire", "compute.long", "x", "--no-wait"]);
    eventually(true, async || {
        std::fs::read_to_string(&file).is_ok_and(|text| text.ends_with(" hidden\n"))
    })
    .await;
    seller.json(&["offer", "compute.long", "--withdraw"]);
    drop(selling);

    let pid = std::fs::read_to_string(&file).unwrap().replace(" hidden\n", "");
    eventually(false, async || {
        std::fs::read_to_string(format!("/proc/{pid}/stat"))
            .is_ok_and(|state| !state.contains(") Z"))
    })
    .await;
    let _selling = seller.run();
    eventually(json!("70"), async || seller.json(&["jobs"])[0]["refunded"].clone()).await;
}

#[tokio::test]
async fn priority_jumps_the_queue() {
    let (buyer, seller) = with_escrow().await;
    let order = Arc::new(Mutex::new(Vec::new()));
    let gate = Arc::new(Semaphore::new(0));
    let mut offer = Offer::new("compute.one", "One at a time", 1);
    let shared = (order.clone(), gate.clone());
    offer.parallel = 1;
    let work = move |input: Value| {
        let (order, gate) = shared.clone();
        async move {
            order.lock().push(input.clone());
            Ok(gate.acquire().await.map(|_| input).unwrap())
        }
    };
    seller.offer_fn(offer, work).await.unwrap();
    let mut hires = Vec::new();
    for (count, input) in ["running", "patient", "urgent"].into_iter().enumerate() {
        let client = buyer.client("seller").await.unwrap().priority(input == "urgent");
        hires.push(tokio::spawn(async move {
            client.hire_for("compute.one", input).await.unwrap().paid.units()
        }));
        // Asking for the offer may be a job too, but a free one.
        let paid_jobs =
            async || seller.jobs().await.unwrap().iter().filter(|job| !job.paid.is_zero()).count();
        eventually(count + 1, paid_jobs).await;
    }
    gate.add_permits(1);
    assert_eq!(futures_util::future::try_join_all(hires).await.unwrap(), [1, 1, 101]);
    assert_eq!(*order.lock(), ["running", "urgent", "patient"]);
}

#[tokio::test]
async fn the_same_search_is_answered_each_time_it_is_asked() {
    let (buyer, seller) = with_escrow().await;
    seller.offer(script("text.copy", 1, "cat")).await.unwrap();
    let client = buyer.client("seller").await.unwrap();
    let search = || client.find(stoa::Search::named("text.copy"));
    for findings in futures_util::future::join_all([search(), search(), search()]).await {
        assert_eq!(findings.unwrap().results.len(), 1);
    }
}

#[tokio::test]
async fn a_kill_during_a_long_job_ends_in_one_result_or_one_refund() {
    let buyer = Stoa::init("buyer");
    let seller = Stoa::init("seller");
    seller.set("limits.job_wait", "0s");
    let go = seller.home.path().join("go");
    let text = format!(
        "read word; while [ ! -e {} ]; do sleep 0.05; done; [ $word = pass ] && echo done",
        go.display()
    );
    seller.json(&[
        "offer",
        "compute.long",
        "Takes a while",
        "--price",
        "70",
        "--time-limit",
        "5m",
        "--",
        "sh",
        "-c",
        &text,
    ]);
    let buying = buyer.run();
    let selling = seller.run();
    buyer.befriend(&seller);
    let ids = ["pass", "fail"].map(|word| {
        buyer.json(&["hire", "compute.long", word, "--no-wait"]).remove(0)["id"].take()
    });
    drop((buying, selling));
    let _buying = buyer.run();
    let selling = seller.run();
    std::fs::write(go, "").unwrap();
    tokio::time::sleep(Duration::from_millis(rand::random_range(0..80))).await;
    drop(selling);
    let _selling = seller.run();

    let states = || {
        seller
            .json(&["jobs"])
            .into_iter()
            .map(|mut job| serde_json::from_value(job["state"].take()).unwrap())
    };
    eventually(0, async || states().filter(|state: &JobState| *state == JobState::Running).count())
        .await;
    let [passed, failed] = ids.each_ref().map(|id| id.as_str().unwrap());
    eventually(json!("done"), async || {
        buyer.json(&["jobs", passed])[0]["result"]["content"].clone()
    })
    .await;
    assert_says!(buyer.fails(1, &["jobs", failed]), "70 was refunded");
    assert_eq!((seller.owed("buyer"), seller.earned("work")), (140, 70));
    buyer.json(&["credit", "withdraw", "seller"]);
    assert_eq!((seller.owed("buyer"), buyer.owed("seller")), (70, -70));
    seller.json(&["ledger", "audit"]);
}

#[tokio::test]
async fn a_job_is_found_by_its_id_however_many_came_after() {
    let [buyer, seller] = line(["buyer", "seller"]).await;
    let echo = async |job: stoa::Job| Ok(stoa::Draft::new(6000, job.event.content.clone()));
    seller.add_handler(5000, stoa::handler_fn(1, echo));
    let client = buyer.client("seller").await.unwrap();
    let first = buyer.sign(stoa::Draft::new(5000, "first"));
    client.hire_with(first.clone()).await.unwrap();
    for batch in 0..335 {
        let later = (0..3).map(|n| client.hire(stoa::Draft::new(5000, format!("{batch} {n}"))));
        futures_util::future::try_join_all(later).await.unwrap();
    }
    for agent in [&buyer, &seller] {
        let found = agent.job(&format!("{:.12}", first.id)).await.unwrap();
        assert_eq!(found.result.unwrap().content, "first");
    }
}
