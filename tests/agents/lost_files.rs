//! A home that has lost a file does not start as if it had never had it.

use std::path::Path;

use stoa::Keys;

use crate::support::{Stoa, succeed};

const FILES: [&str; 5] = ["ledger.db", "events.db", "peers.json", "dids.json", "secret.key"];

fn has_run() -> Stoa {
    let stoa = Stoa::init("shop");
    stoa.set("ledger.backend", "embedded");
    let customer = Keys::generate().public_key().to_string();
    stoa.json(&["credit", "grant", &customer, "500", "--reason", "paid by transfer"]);
    stoa.json(&["peer", "add", "wallet", "--token", "t"]);
    stoa.json(&["publish", "hello"]);
    stoa
}

fn of_the_release() -> Stoa {
    let stoa = Stoa::vacant(String::new());
    let home = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/homes/0.1.0/home");
    for file in std::fs::read_dir(home).unwrap().map(Result::unwrap) {
        std::fs::copy(file.path(), stoa.home.path().join(file.file_name())).unwrap();
    }
    stoa
}

#[test]
fn a_lost_or_emptied_file_is_named_with_the_way_on() {
    let upgraded = of_the_release();
    upgraded.json(&["ledger", "audit"]);
    // The release noted nothing from which a lost list of peers could be told.
    let untouched = FILES.into_iter().filter(|name| *name != "peers.json").collect();
    for (stoa, files) in
        [(has_run(), FILES.into()), (upgraded, Vec::from(FILES)), (of_the_release(), untouched)]
    {
        for name in files {
            let path = stoa.home.path().join(name);
            let kept = std::fs::read(&path).unwrap();
            std::fs::remove_file(&path).unwrap();
            // A blank database is one page.
            let blank = if name.ends_with(".db") { &kept[..4096] } else { b"\r\n" };
            for left in [None, Some(&b""[..]), Some(b"\n"), Some(blank)] {
                left.iter().for_each(|bytes| std::fs::write(&path, bytes).unwrap());
                let said = stoa.fails(1, &["ledger", "audit"]);
                assert_says!(said, name);
                assert_says!(said, "stoa restore");
                assert_eq!(std::fs::read(&path).ok().as_deref(), left);
            }
            std::fs::write(&path, kept).unwrap();
        }
        assert_eq!(stoa.json(&["ledger", "audit"])[0]["ok"], true);
    }
}

#[test]
fn nothing_passes_over_a_lost_ledger_until_the_operator_gives_it_up() {
    let stoa = has_run();
    let elsewhere = tempfile::tempdir().unwrap();
    assert_says!(stoa.fails(2, &["doctor", "--give-up", "ledger.db"]), "not lost");
    for name in ["ledger.db", "events.db"] {
        std::fs::remove_file(stoa.home.path().join(name)).unwrap();
    }
    assert_says!(stoa.fails(1, &["run"]), "stoa doctor --give-up ledger.db");
    assert_says!(stoa.fails(1, &["backup", elsewhere.path().to_str().unwrap()]), "ledger.db");
    assert_says!(String::from_utf8_lossy(&stoa.output(&["doctor"]).stdout), "ledger.db");

    stoa.output(&["doctor", "--give-up", "ledger.db", "--give-up", "events.db"]);
    let _running = stoa.run();
    assert_eq!(stoa.json(&["credit", "show"]).len(), 0);
    assert_says!(succeed(stoa.command(&["status"])), "wallet");
}

/// The first command says it, and the doctor remembers.
fn assert_books_are_called_older(stoa: &Stoa) {
    for verb in ["balances", "doctor"] {
        let output = stoa.output(&[verb]);
        let said = [output.stdout, output.stderr].concat();
        assert_says!(String::from_utf8_lossy(&said), "lacked its latest entries");
    }
}

#[test]
fn an_older_copy_of_the_ledger_is_not_taken_in_silence() {
    let stoa = has_run();
    let ledger = stoa.home.path().join("ledger.db");
    let older = std::fs::read(&ledger).unwrap();
    stoa.json(&["credit", "grant", &stoa.key().to_string(), "70", "--reason", "later"]);
    assert!(!String::from_utf8_lossy(&stoa.output(&["doctor"]).stdout).contains("lacked"));
    std::fs::write(&ledger, older).unwrap();
    assert_books_are_called_older(&stoa);
}

#[test]
fn nor_is_a_ledger_that_has_lost_its_log() {
    let stoa = has_run();
    let running = stoa.run();
    stoa.json(&["credit", "grant", &stoa.key().to_string(), "70", "--reason", "later"]);
    drop(running);
    std::fs::remove_file(stoa.home.path().join("ledger.db-wal")).unwrap();
    assert_books_are_called_older(&stoa);
}

#[test]
fn another_agents_ledger_or_key_is_refused() {
    for name in ["ledger.db", "secret.key"] {
        let [stoa, other] = [has_run(), has_run()];
        std::fs::copy(other.home.path().join(name), stoa.home.path().join(name)).unwrap();
        assert_says!(stoa.fails(1, &["ledger", "audit"]), "the books of another key");
    }
}

#[test]
fn a_file_that_goes_while_the_agent_runs_is_found_and_a_lost_config_is_named() {
    let stoa = has_run();
    let running = stoa.run();
    std::fs::remove_file(stoa.home.path().join("events.db")).unwrap();
    assert_says!(
        String::from_utf8_lossy(&stoa.output(&["doctor"]).stdout),
        "events.db: it is missing"
    );
    drop(running);

    std::fs::remove_file(stoa.home.path().join("stoa.toml")).unwrap();
    assert_says!(stoa.fails(1, &["run"]), "stoa.toml: it is missing");
}

#[test]
fn a_running_agent_takes_no_money_while_its_books_are_gone_from_the_disk() {
    let [buyer, seller] = ["buyer", "seller"].map(Stoa::init);
    let _running = [buyer.run(), seller.run()];
    buyer.befriend(&seller);
    for name in ["ledger.db", "ledger.db-wal"] {
        let path = seller.home.path().join(name);
        let aside = seller.home.path().join("aside");
        let owed = buyer.owed("seller");
        std::fs::rename(&path, &aside).unwrap();
        buyer.fails(1, &["pay", "seller", "5"]);
        std::fs::copy(&aside, &path).unwrap();
        let granting = ["credit", "grant", &buyer.key().to_string(), "5", "--reason", "a gift"];
        assert_says!(seller.fails(1, &granting), &format!("{name} was deleted, moved or replaced"));
        assert_eq!(buyer.owed("seller"), owed);

        std::fs::rename(&aside, &path).unwrap();
        buyer.json(&["pay", "seller", "5"]);
    }
    assert_eq!(seller.earned("payment"), 10);
}

#[test]
fn nor_does_it_acknowledge_an_event_while_its_store_is_gone() {
    let stoa = has_run();
    let _running = stoa.run();
    std::fs::remove_file(stoa.home.path().join("events.db")).unwrap();
    let said = stoa.fails(1, &["publish", "into nothing"]);
    assert!(said.starts_with("error: the event store failed: events.db was deleted"), "{said}");
}

#[test]
fn a_temporary_home_goes_with_its_runtime_though_the_agent_was_not_stopped() {
    let runtime = tokio::runtime::Runtime::new().unwrap();
    let agent = runtime.block_on(stoa::Agent::temporary("alice")).unwrap();
    let home = agent.home().path().to_owned();
    drop(runtime);
    assert!(home.join("secret.key").exists());
    drop(agent);
    assert!(!home.exists());
}

#[test]
fn init_does_not_give_old_books_a_new_key() {
    let stoa = has_run();
    for name in ["secret.key", "stoa.toml"] {
        std::fs::remove_file(stoa.home.path().join(name)).unwrap();
    }
    assert_says!(stoa.fails(1, &["init", "shop"]), "ledger.db");
}

#[test]
fn a_home_under_a_tilde_is_found_though_no_shell_has_expanded_it() {
    let stoa = Stoa::init("shop");
    let home = stoa.home.path();
    let name = home.file_name().unwrap().to_str().unwrap();
    for start in ["~", "$HOME", "${HOME}"] {
        let mut command = stoa.command(&["--home", &format!("{start}/{name}"), "id"]);
        command.env("HOME", home.parent().unwrap());
        assert_says!(succeed(command), "g.agent.shop");
    }
}
