//! Settlement through payment channels on real chains, by the command line.

use std::time::Duration;

use serde_json::{Value, json};

use crate::support::*;

const GWEI: u128 = 1_000_000_000;
/// A rate at which one unit pays for a transaction's gas several times.
pub(crate) const DEAR: &str = "1000000000000000";

/// Alice has a channel of 1,000 to Bob.
pub(crate) async fn pair(chain: &Anvil, config: &[(&str, &str)]) -> (Trader, Trader) {
    let alice = Trader::start("alice", &[chain], config).await;
    let bob = Trader::start("bob", &[chain], config).await;
    alice.befriend(&bob);
    alice.json(&["channel", "open", "bob", "1000"]);
    (alice, bob)
}

#[tokio::test(flavor = "multi_thread")]
async fn debts_past_the_threshold_are_paid_on_two_chains_to_the_unit() {
    let Some(coin) = Anvil::start("coin", 1001, "1000000000").await else { return };
    let token = Anvil::start("token", 1002, "2.5").await.unwrap().with_token().await;
    let config = [("settlement.threshold", "50"), ("credit.follow", "100")];
    let alice = Trader::start("alice", &[&coin, &token], &config).await;
    let bob = Trader::start("bob", &[&coin, &token], &config).await;
    alice.befriend(&bob);
    assert_says!(alice.fails(2, &["channel", "open", "bob", "200"]), "--chain");
    for (chain, deposit) in [("coin", "120"), ("coin", "80"), ("token", "200")] {
        alice.json(&["channel", "open", "bob", deposit, "--chain", chain]);
    }
    let before = [coin.wealth(&bob.wallet).await, token.wealth(&bob.wallet).await];

    // Three times the credit limit, and more than either deposit.
    alice.buy_from("bob", 30);
    eventually(true, async || bob.owed("alice") <= 50).await;
    alice.json(&["settle", "bob"]);
    assert_eq!([alice.owed("bob"), bob.owed("alice"), bob.earned("query")], [0, 0, 330]);
    let redeemed = bob.json(&["channel", "redeem"]);
    assert_eq!(redeemed.iter().map(|channel| number(&channel["redeemed"])).sum::<i64>(), 330);
    let coins = coin.wealth(&bob.wallet).await - before[0];
    let tokens = token.wealth(&bob.wallet).await - before[1];
    assert!(coins > 0 && tokens > 0);
    assert_eq!(coins * 5 + tokens * 2 * GWEI, 330 * 5 * GWEI);
    for agent in [alice, bob] {
        agent.json(&["ledger", "audit"]);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_small_debt_is_paid_when_it_grows_old() {
    let Some(chain) = Anvil::start("coin", 1003, "1").await else { return };
    let (alice, bob) = pair(&chain, &[("settlement.max_age", "1s")]).await;
    alice.buy_from("bob", 1);
    eventually(Value::from("11"), async || bob.channel()["claimed"].clone()).await;
    assert_eq!(bob.owed("alice"), 0);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_stranger_pays_in_advance_through_a_channel() {
    let Some(chain) = Anvil::start("coin", 1004, "1000000000").await else { return };
    let stranger = Trader::start("stranger", &[&chain], &[]).await;
    let seller = Trader::start("seller", &[&chain], &[]).await;
    stranger.json(&["follow", &seller.url, "--credit", "0"]);
    assert_says!(stranger.fails(1, &["query", "seller", "-k", "1"]), "T04");
    stranger.json(&["channel", "open", "seller", "110"]);
    stranger.buy_from("seller", 10);
    assert_says!(stranger.fails(1, &["query", "seller", "-k", "1"]), "T04");

    let before = chain.wealth(&seller.wallet).await;
    assert_eq!(
        seller.json(&["channel", "close", seller.channel()["id"].as_str().unwrap()])[0]["state"],
        "closed"
    );
    assert_eq!(chain.wealth(&seller.wallet).await - before, 110 * GWEI);
    assert_eq!(seller.earned("query"), 110);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_payee_that_was_away_redeems_within_the_challenge_period_and_the_payer_gets_the_rest() {
    let Some(chain) = Anvil::start("token", 1005, "3").await else { return };
    let chain = chain.with_token().await;
    let (alice, bob) = pair(&chain, &[]).await;
    let before = [chain.wealth(&alice.wallet).await, chain.wealth(&bob.wallet).await];
    alice.buy_from("bob", 2);
    alice.json(&["settle", "bob"]);
    bob.kill();
    assert_eq!(alice.json(&["channel", "close", "bob"])[0]["state"], "closing");
    assert_eq!(alice.json(&["channel", "close", "bob"])[0]["state"], "closing");
    bob.revive();
    eventually(Value::from("closed"), async || alice.channel()["state"].clone()).await;
    let after = [chain.wealth(&alice.wallet).await, chain.wealth(&bob.wallet).await];
    assert_eq!([after[0] - before[0], after[1] - before[1]], [3 * 978, 3 * 22]);
    assert_eq!([alice.owed("bob"), bob.owed("alice")], [0, 0]);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_claim_that_missed_the_challenge_period_is_a_debt_again_at_both_ends() {
    let Some(chain) = Anvil::start("coin", 1006, "1").await else { return };
    let (alice, bob) = pair(&chain, &[]).await;
    let before = chain.wealth(&alice.wallet).await;
    alice.buy_from("bob", 1);
    alice.json(&["settle", "bob"]);
    bob.kill();
    alice.json(&["channel", "close", "bob"]);
    chain.skip_a_day().await;
    eventually(1000, async || chain.wealth(&alice.wallet).await - before).await;
    bob.revive();
    eventually([-11, 11], async || [alice.owed("bob"), bob.owed("alice")]).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_node_that_is_down_delays_settlement_and_nothing_else() {
    let Some(chain) = Anvil::start("coin", 1007, "1").await else { return };
    let (alice, bob) = pair(&chain, &[("settlement.threshold", "20")]).await;
    chain.set_down(true);
    bob.kill();
    bob.revive();
    alice.buy_from("bob", 5);
    bob.buy_from("alice", 1);
    assert_says!(alice.fails(1, &["settle", "bob"]), "node is out of reach");
    assert_eq!(bob.owed("alice"), 44);
    chain.set_down(false);
    eventually(true, async || bob.owed("alice") <= 20 && bob.owed("alice") == -alice.owed("bob"))
        .await;
    assert_eq!(number(&bob.channel()["claimed"]) + bob.owed("alice"), 44);
}

/// Has `victim` killed before or after the `step`th request to the chain.
fn kill_at(chain: &Anvil, victim: &Trader, mut step: usize) {
    let running = victim.running.clone();
    chain.set_trap(move |_, _| match step.checked_sub(1) {
        Some(left) => (step = left, false).1,
        None => running.lock().take().is_some(),
    });
}

/// Nothing but the commands asks the chain anything, so each step is met in turn.
pub(crate) const QUIET: [(&str, &str); 1] = [("chains.coin.poll", "1h")];

#[tokio::test(flavor = "multi_thread")]
async fn a_kill_at_any_step_of_a_claim_or_its_redemption_pays_exactly_once() {
    let Some(chain) = Anvil::start("coin", 1008, "7").await else { return };
    let (alice, bob) = pair(&chain, &QUIET).await;
    let before = chain.wealth(&bob.wallet).await;
    let mut paid = 0;
    for (victim, actor, verb) in [
        (&alice, &alice, ["settle", "bob"]),
        (&bob, &alice, ["settle", "bob"]),
        (&bob, &bob, ["channel", "redeem"]),
    ] {
        for step in 0.. {
            alice.buy_from("bob", 1);
            paid += 11;
            if verb[0] == "channel" {
                alice.json(&["settle", "bob"]);
            }
            kill_at(&chain, victim, step);
            actor.output(&verb);
            let was_killed = chain.has_sprung();
            victim.revive();
            eventually(true, async || actor.output(&verb).status.success()).await;
            assert_eq!([alice.owed("bob"), bob.owed("alice")], [0, 0]);
            assert_eq!([&alice, &bob].map(|end| number(&end.channel()["claimed"])), [paid; 2]);
            if !was_killed {
                assert!(step >= 4, "{verb:?} has only {step} steps");
                break;
            }
        }
    }
    assert_eq!(chain.wealth(&bob.wallet).await - before, 7 * paid as u128);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_kill_as_a_deposit_is_sent_loses_no_deposit() {
    let Some(chain) = Anvil::start("coin", 1009, "1").await else { return };
    let alice = Trader::start("alice", &[&chain], &[]).await;
    let bob = Trader::start("bob", &[&chain], &[]).await;
    alice.befriend(&bob);
    let before = chain.wealth(&alice.wallet).await;
    for moment in [Moment::Before, Moment::After] {
        let running = alice.running.clone();
        chain.set_trap(move |method, now| {
            (method, now) == ("eth_sendRawTransaction", moment) && running.lock().take().is_some()
        });
        alice.fails(1, &["channel", "open", "bob", "500"]);
        alice.revive();
    }
    eventually(Value::from("500"), async || alice.channel()["deposit"].clone()).await;
    assert_eq!(alice.json(&["channel", "list"]).len(), 1);
    assert_eq!(before - chain.wealth(&alice.wallet).await, 500);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_payer_that_refuses_its_refund_cannot_keep_the_payee_from_its_claim() {
    let Some(chain) = Anvil::start("coin", 1010, DEAR).await else { return };
    let (alice, bob) = pair(&chain, &[]).await;
    let before = chain.wealth(&bob.wallet).await;
    alice.json(&["settle", "bob", "--amount", "400"]);
    bob.kill();
    alice.json(&["channel", "close", "bob"]);
    chain.ask("anvil_setCode", json!([alice.wallet, "0x60006000fd"])).await;
    bob.revive();
    let unit: u128 = DEAR.parse().unwrap();
    eventually(400 * unit, async || chain.wealth(&bob.wallet).await - before).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn either_end_gets_back_the_claims_that_its_backup_lacks() {
    let Some(chain) = Anvil::start("coin", 1011, "1").await else { return };
    let (alice, bob) = pair(&chain, &[("ledger.backend", "embedded")]).await;
    for (restored, total) in [(&alice, 300), (&bob, 600)] {
        let [ledger, backup] = ["ledger.db", "backup"].map(|name| restored.home.path().join(name));
        let copy = |from, to| {
            assert!(restored.running.lock().take().unwrap().stop_with("TERM").success());
            std::fs::copy(from, to).unwrap();
            restored.revive();
        };
        alice.json(&["settle", "bob", "--amount", "100"]);
        copy(&ledger, &backup);
        eventually(true, async || alice.json(&["status"])[0]["peers"][0]["linked"] == true).await;
        alice.json(&["settle", "bob", "--amount", "200"]);
        copy(&backup, &ledger);
        eventually([total, -total], async || [alice.owed("bob"), bob.owed("alice")]).await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_refused_deposit_leaves_no_channel_and_a_lost_answer_makes_no_second_one() {
    let Some(chain) = Anvil::start("coin", 1012, "1000000000000000000").await else { return };
    let alice = Trader::start("alice", &[&chain], &[]).await;
    let bob = Trader::start("bob", &[&chain], &[]).await;
    alice.befriend(&bob);
    assert_says!(alice.fails(1, &["channel", "open", "bob", "1000000000"]), &alice.wallet);
    assert_eq!(alice.channel(), Value::Null);
    for (cut_off, total) in [("eth_sendRawTransaction", "5"), ("eth_getTransactionReceipt", "10")] {
        chain.set_trap(move |method, moment| (method, moment) == (cut_off, Moment::After));
        assert_eq!(alice.json(&["channel", "open", "bob", "5"])[0]["deposit"], total);
        assert!(chain.has_sprung());
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_payment_and_a_forwarded_packet_settle_when_the_credit_runs_out() {
    let Some(chain) = Anvil::start("coin", 1020, "1").await else { return };
    let alice = Trader::start("alice", &[&chain], &[]).await;
    let bob = Trader::start("bob", &[&chain], &[("credit.follow", "100")]).await;
    let zoe = Trader::start("zoe", &[], &[]).await;
    alice.befriend(&bob);
    zoe.befriend(&alice);
    alice.json(&["channel", "open", "bob", "1000"]);
    for payer in [&alice, &zoe] {
        for _ in 0..3 {
            payer.json(&["pay", "bob", "80"]);
        }
    }
    assert_eq!(bob.earned("payment"), 480);
}

/// Alice, who has just booked a claim for all of the 99 that Bob still thinks she owes.
async fn pair_with_a_claim_on_its_way(chain: &Anvil, delay: impl FnOnce()) -> (Trader, Trader) {
    let config =
        [("settlement.threshold", "90"), ("credit.follow", "100"), ("chains.coin.poll", "1h")];
    let (alice, bob) = pair(chain, &config).await;
    alice.buy_from("bob", 8);
    delay();
    alice.buy_from("bob", 1);
    eventually(0, async || alice.owed("bob")).await;
    (alice, bob)
}

#[tokio::test(flavor = "multi_thread")]
async fn no_advance_is_paid_for_a_refusal_that_crossed_a_claim() {
    let Some(chain) = Anvil::start("coin", 1040, "1").await else { return };
    let slow_down = || {
        chain.misbehave(|_, _| {
            std::thread::sleep(Duration::from_millis(300));
            None
        });
    };
    let (alice, bob) = pair_with_a_claim_on_its_way(&chain, slow_down).await;
    alice.buy_from("bob", 1);
    assert_eq!([alice.owed("bob"), bob.owed("alice")], [-11, 11]);
}

#[tokio::test(flavor = "multi_thread")]
async fn nor_is_one_paid_beside_a_claim_that_was_not_taken() {
    let Some(chain) = Anvil::start("coin", 1041, "1").await else { return };
    let fail = |calls: usize| {
        let error = json!({ "code": -32000, "message": "header not found" });
        let mut faults = std::iter::repeat_n(error, calls).map(Fault::Error);
        chain.misbehave(move |_, _| faults.next());
    };
    for later_faults in [0, 1] {
        let (alice, bob) = pair_with_a_claim_on_its_way(&chain, || fail(usize::MAX)).await;
        // By then Alice waits long between her own tries, so the purchase comes first.
        tokio::time::sleep(Duration::from_secs(4)).await;
        fail(later_faults);
        let is_served = alice.output(&["query", "bob", "-k", "1"]).status.success();
        assert!(is_served || later_faults > 0);
        chain.behave();
        eventually(0, async || alice.owed("bob") + bob.owed("alice")).await;
        assert_eq!(bob.channel()["claimed"], "99");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_buyer_that_is_killed_during_a_job_across_a_hop_pays_gets_its_result_and_trades_on() {
    let Some(chain) = Anvil::start("coin", 1021, "1").await else { return };
    let buyer = Trader::start("buyer", &[&chain], &[]).await;
    let hop = Trader::start("hop", &[&chain], &[("credit.follow", "0")]).await;
    let seller = Trader::start("seller", &[], &[]).await;
    buyer.befriend(&hop);
    hop.befriend(&seller);
    buyer.json(&["channel", "open", "hop", "50000"]);
    let folder = seller.home.path();
    let script = r#"cd "$0"; touch started; until [ -e go ]; do sleep 0.05; done; cat"#;
    let program = ["sh", "-c", script, folder.to_str().unwrap()];
    seller.json(
        &[&["offer", "text.copy", "--price", "2000", "--no-sandbox", "--"][..], &program].concat(),
    );
    eventually(1, async || buyer.json(&["find", "--cap", "text.copy"]).len()).await;

    let hiring = Process(buyer.command(&["hire", "text.copy", "hello"]).spawn().unwrap());
    eventually(true, async || folder.join("started").exists()).await;
    drop(hiring);
    buyer.kill();
    std::fs::write(folder.join("go"), "").unwrap();
    eventually(2000, async || seller.earned("work")).await;
    buyer.revive();
    let job = buyer.json(&["jobs"]).remove(0);
    let result =
        async || buyer.json(&["jobs", job["id"].as_str().unwrap()]).remove(0)["result"].take();
    eventually(json!("hello"), async || result().await["content"].take()).await;
    buyer.json(&["hire", "text.copy", "again"]);
    eventually(0, async || buyer.owed("hop") + hop.owed("buyer")).await;
    assert_eq!((hop.account("buyer", "written_off"), seller.earned("work")), (0, 4000));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_stranger_needs_only_a_node_and_funds_to_open_a_channel() {
    let Some(chain) = Anvil::start("token", 1002, "2.5").await else { return };
    let chain = chain.with_token().await;
    let bob = Trader::start("bob", &[&chain], &[]).await;
    let (_, card) = get_json(&bob.url).await;
    assert_eq!(
        [&card["chains"][0]["id"], &card["chains"][0]["rate"]],
        [&json!(1002), &json!("5/2")]
    );
    assert!(!card.to_string().contains(&chain.url));

    let alice = Trader::start("alice", &[], &[]).await;
    chain.fund(alice.json(&["channel", "wallet"])[0]["address"].as_str().unwrap()).await;
    alice.json(&["follow", &bob.url, "--credit", "0"]);
    let open = ["channel", "open", "bob", "1000", "--rpc", &chain.url];
    assert_says!(alice.fails(1, &open[..4]), "--rpc");
    assert_says!(alice.fails(2, &open), "is 2500 of the token");
    assert_eq!(alice.json(&["config", "get", "chains"])[0]["value"], json!({}));

    assert_says!(alice.fails(1, &[&open[..], &["--max-on-chain", "2499"]].concat()), "is over");
    alice.json(&[&open[..], &["--max-on-chain", "2500"]].concat());
    assert_eq!(get_json(&alice.url).await.1["chains"], json!([]));
    // She waits for the usual twelve blocks.
    chain.ask("anvil_mine", json!([12])).await;
    eventually(json!("1000"), async || alice.channel()["deposit"].clone()).await;
    alice.buy_from("bob", 1);
    assert_eq!(bob.earned("query"), 11);
}
