//! Amounts as money, settings from the environment, and changes while an agent runs.

use std::time::Duration;

use stoa::{Draft, Keys};

use crate::support::*;

#[test]
fn money_is_taken_wherever_an_amount_is_and_a_bare_fraction_is_refused_with_both_spellings() {
    let stoa = Stoa::init("alice");
    stoa.json(&["offer", "text.copy", "Copies", "--price", "$0.01", "--", "cat"]);
    assert_eq!(stoa.json(&["offer"])[0]["price"], "10000");
    stoa.set("limits.spend_per_day", "5usd");
    assert_eq!(stoa.json(&["config", "get", "limits.spend_per_day"])[0]["value"], "5000000");
    let peer = ["peer", "add", "bank", "--token", "t", "--scale", "2", "--credit", "$3"];
    assert_eq!(stoa.json(&peer)[0]["credit_limit"], "300");
    for bare in [
        &["hire", "text.copy", "x", "--max", "0.01"][..],
        &["config", "set", "prices.store", "0.01"],
    ] {
        assert_says!(stoa.fails(2, bare), "0.01USD or '$0.01'");
    }

    stoa.set("limits.spend_per_day", "");
    stoa.set("asset.code", "EUR");
    stoa.set("asset.scale", "2");
    let mut invite = stoa.command(&["invite", "--credit", "1.5EUR", "--json", "--home"]);
    invite.arg(stoa.home.path()).env_remove("STOA_HOME");
    assert_says!(succeed(invite), r#""credit":"150""#);
    assert_says!(succeed(stoa.command(&["invite", "--list"])), "150 (1.50 EUR)");
}

#[test]
fn the_environment_stands_for_any_key_and_a_wrong_value_is_named_by_its_variable() {
    let stoa = Stoa::init("alice");
    let get = |key, variables: &[(&str, &str)]| {
        let output = stoa.command(&["config", "get", key]).envs(variables.iter().copied()).output();
        let output = output.unwrap();
        String::from_utf8([output.stdout, output.stderr].concat()).unwrap()
    };
    let variables = [
        ("STOA_PRICES__STORE", "$0.01"),
        ("STOA_RELAY__READ", "open"),
        ("STOA_PRICES", "7"),
        ("STOA_NO__SUCH_KEY", "7"),
    ];
    assert_eq!(
        [get("prices.store", &variables), get("relay.read", &variables)],
        ["10000\n", "open\n"]
    );
    assert_eq!(get("prices.store", &[]), "10\n");
    assert_says!(get("name", &[("STOA_LIMITS__RATE", "fast")]), "STOA_LIMITS__RATE: invalid type");
}

#[tokio::test]
async fn config_set_and_sighup_change_a_running_agent_or_say_that_they_cannot() {
    let [alice, bob] = ["alice", "bob"].map(Stoa::init);
    let [_alice, running] = [alice.run(), bob.run()];
    alice.befriend(&bob);
    let price = || {
        number(&alice.json(&["publish", "--to", "bob", &stoa_identity::random_nonce()])[0]["paid"])
    };
    bob.set("prices.store", "17");
    assert_eq!(price(), 17);
    let said = bob.output(&["config", "set", "relay.read", "open"]).stderr;
    assert_says!(String::from_utf8(said).unwrap(), "needs a restart");

    let path = bob.home.path().join("stoa.toml");
    let text = std::fs::read_to_string(&path).unwrap().replace("store = 17", "store = 19");
    let offer =
        "[offers.copy]\nname = 'text.copy'\ndescription = 'Copies'\nprice = 5\ncommand = ['cat']";
    std::fs::write(&path, format!("{text}\n{offer}")).unwrap();
    running.signal("HUP");
    eventually(19, async || price()).await;
    assert_eq!(alice.json(&["hire", "text.copy", "hi"])[0]["paid"], "5");
}

#[tokio::test(start_paused = true)]
async fn a_reload_changes_fees_credit_and_limits_and_a_faulty_file_changes_nothing() {
    let _network = Simulation::start();
    let [alice, bob, _carol] = line(["alice", "bob", "carol"]).await;
    let client = alice.client("carol").await.unwrap();
    let store = async || client.publish(Draft::note(stoa_identity::random_nonce())).await;
    let change = async |agent: &stoa::Agent, key: &str, value: &str| {
        agent.home().set_config(key, value).unwrap();
        assert_eq!(agent.reload().await.unwrap().changed, [key]);
        tokio::time::sleep(Duration::from_secs(1)).await;
    };
    change(&bob, "prices.forward", "4").await;
    assert_eq!(store().await.unwrap().paid.units(), 14);
    change(&bob, "credit.follow", "20").await;
    assert_says!(store().await.unwrap_err(), "credit.follow");
    change(&bob, "credit.follow", "1000").await;
    change(&alice, "limits.spend_per_day", "20").await;
    assert_says!(store().await.unwrap_err(), "stoa --home HOME config set limits.spend_per_day");

    alice.home().set_config("limits.spend_per_day", "1000").unwrap();
    alice.home().set_config("offers.half.price", "5").unwrap();
    assert_says!(alice.reload().await.unwrap_err(), "offers.half");
    assert!(store().await.is_err());
}

#[tokio::test(start_paused = true)]
async fn with_human_authorization_a_raised_limit_waits_and_then_takes_effect() {
    let _network = Simulation::start();
    let alice = agent_with("alice", |config| config.limits.spend_per_day = 5.into()).await;
    let bob = agent("bob").await;
    befriend(&alice, &bob).await;
    let human = Keys::generate();
    alice.set_human_key(Some(human.public_key())).await.unwrap();
    alice.home().set_config("limits.spend_per_day", "$1").unwrap();
    assert_eq!(alice.reload().await.unwrap().needs_approval, ["limits.spend_per_day"]);
    let client = alice.client("bob").await.unwrap();
    assert!(client.publish(Draft::note("early")).await.is_err());

    let approval = alice.approvals().await.unwrap().remove(0);
    alice.approve(&approval.id, Some(approval.sign(&human))).await.unwrap();
    client.publish(Draft::note("now")).await.unwrap();
}

#[test]
fn the_help_has_each_verb_under_a_task() {
    let help = succeed(Stoa::init("alice").command(&["--help"]));
    let section = |heading| help.split("\n\n").find_map(|part| part.strip_prefix(heading)).unwrap();
    let by_task = section("By task:\n").lines().flat_map(|line| line[18..].split(' '));
    let listed = section("Commands:\n").lines().filter_map(|line| line.split_whitespace().next());
    let [mut by_task, listed] = [Vec::from_iter(by_task), Vec::from_iter(listed)];
    by_task.push("help");
    let sorted = |verbs: Vec<&str>| {
        std::collections::BTreeSet::from_iter(verbs.into_iter().map(String::from))
    };
    assert_eq!(sorted(by_task), sorted(listed));
}

#[test]
fn a_credit_limit_is_refused_in_money_and_is_raised_by_the_neighbours_name() {
    let [alice, bob] = ["alice", "bob"].map(Stoa::init);
    let _running = [alice.run(), bob.run()];
    let invite = bob.json(&["invite", "--credit", "$0.02"]).remove(0);
    assert_eq!(
        alice.json(&["join", invite["invite"].as_str().unwrap()])[0]["credit_given"],
        "20000"
    );
    bob.json(&["offer", "text.copy", "Copies", "--price", "$0.05", "--", "cat"]);
    let hire = ["hire", "text.copy", "x", "--max", "$0.05"];
    assert_says!(alice.fails(1, &hire[..3]), "a `max` of at least $0.05");
    let refusal = alice.fails(1, &hire);
    assert_says!(refusal, "$0.02 of the $0.05 that is needed");
    assert_says!(refusal, &format!("stoa follow {} --credit", alice.key()));
    bob.json(&["follow", "alice", "--credit", "$1"]);
    assert_eq!(alice.json(&hire)[0]["paid"], "50000");
}

#[test]
fn what_a_web_page_puts_in_a_pasted_line_is_named() {
    let stoa = Stoa::init("alice");
    for (line, name) in
        [("name =\u{a0}\"alice\"", "no-break space"), ("name = “alice”", "curly quote")]
    {
        std::fs::write(stoa.home.path().join("stoa.toml"), line).unwrap();
        assert_says!(stoa.fails(1, &["id"]), name);
    }
}
