//! The commands in the README and the docs, run as they are written.

use std::path::Path;
use std::process::Command;

use crate::support::{Anvil, free_port};

const README: &str = include_str!("../../README.md");

fn block_after<'a>(page: &'a str, heading: &str, language: &str) -> &'a str {
    let section = page.split_once(heading).unwrap().1;
    let block = section.split_once(&format!("```{language}\n")).unwrap().1;
    block.split_once("```").unwrap().0
}

/// Runs a section's commands, checks for the lines that it shows, and gives all that was printed.
fn follow(page: &str, heading: &str) -> String {
    follow_after("", page, heading)
}

/// For a section that goes on from the README's three linked agents.
fn follow_with_three_agents(page: &str, heading: &str) -> String {
    let paragraphs = block_after(README, "## By hand", "sh").split_inclusive("\n\n");
    follow_after(&String::from_iter(paragraphs.take(2)), page, heading)
}

fn follow_after(preparation: &str, page: &str, heading: &str) -> String {
    let mut script = [preparation, block_after(page, heading, "sh")].concat();
    // Only the ports differ, so that the test passes beside a reader's own agents.
    for port in ["7701", "7702", "7703"] {
        script = script.replace(&format!(":{port}"), &format!(":{}", free_port()));
    }
    let folder = tempfile::tempdir().unwrap();
    let binaries = Path::new(env!("CARGO_BIN_EXE_stoa")).parent().unwrap();
    let path = format!("{}:{}", binaries.display(), std::env::var("PATH").unwrap());
    let script = format!("trap 'kill $(jobs -p) 2>/dev/null || true; wait' EXIT\n{script}");
    let mut shell = Command::new("bash");
    shell.args(["-ec", &script]).env("PATH", path).env("TMPDIR", folder.path());
    let output = shell.current_dir(&folder).output().unwrap();
    let said = String::from_utf8([output.stdout, output.stderr].concat()).unwrap();
    assert!(output.status.success(), "{said}");
    for line in block_after(page, heading, "text").lines().filter(|line| !line.is_empty()) {
        assert_says!(said, line.trim_start_matches('…'));
    }
    said
}

#[test]
fn the_commands_by_hand_do_what_the_readme_says() {
    assert_says!(follow(README, "## By hand"), "paid 12 for 3 events");
}

#[test]
fn the_commands_for_selling_work_do_what_the_docs_say() {
    assert_says!(
        follow_with_three_agents(include_str!("../../docs/selling.md"), "## Your first offer"),
        "trust in carol"
    );
}

#[test]
fn the_commands_for_joining_do_what_the_docs_say() {
    assert_says!(follow(include_str!("../../docs/joining.md"), "## With an invite"), "$0.001");
}

#[test]
fn the_commands_for_intents_do_what_the_docs_say() {
    let page = include_str!("../../docs/intents.md");
    assert_says!(follow_with_three_agents(page, "## Bargaining"), "answered");
}

#[test]
fn the_commands_for_a_network_and_a_backup_do_what_the_docs_say() {
    let page = include_str!("../../docs/operations.md");
    assert_says!(follow(page, "## Local networks"), "the network is up");
    assert_says!(follow_with_three_agents(page, "## Backups"), "the books are those of");
}

#[test]
fn the_commands_for_an_agreement_do_what_the_docs_say() {
    assert_says!(
        follow_with_three_agents(include_str!("../../docs/agreements.md"), "# Agreeing"),
        "kept to"
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn the_commands_for_a_channel_do_what_the_docs_say() {
    let Some(chain) = Anvil::start("test", 31337, "1").await else { return };
    let page = include_str!("../../docs/money.md").replace("http://127.0.0.1:8545", &chain.url);
    follow(&page, "## Payment channels");
}

#[tokio::test(flavor = "multi_thread")]
async fn the_commands_for_x402_do_what_the_docs_say() {
    let Some(chain) = Anvil::with_usdc().await else { return };
    let page = include_str!("../../docs/x402.md")
        .replace("http://127.0.0.1:8545", &chain.url)
        .replace(":7701", &format!(":{}", free_port()));
    let folder = tempfile::tempdir().unwrap();
    let entering = format!("cd '{}'\n", folder.path().display());
    let said = follow_after(&entering, &page, "## Set up");

    let wallets = said.lines().filter_map(|line| line.strip_prefix("wallet"));
    let wallets = Vec::from_iter(wallets.filter_map(|line| line.split_whitespace().next()));
    let [shop, ada] = wallets[..] else { panic!("{said}") };
    chain.ask("anvil_setBalance", serde_json::json!([shop, "0xffffffffffffff"])).await;
    chain.mint(ada, 10_000).await;
    follow_after(&entering, &page, "## Sell and buy");
    assert_eq!([chain.wealth(shop).await, chain.wealth(ada).await], [7000, 3000]);
}

#[test]
fn the_program_in_the_readme_is_the_example() {
    assert_eq!(
        block_after(README, "## As a library", "rust"),
        include_str!("../../examples/two_agents.rs")
    );
}

/// As GitHub makes one of a heading.
fn anchor_of(heading: &str) -> String {
    let words = heading.trim_start_matches('#').trim().to_lowercase().replace(' ', "-");
    words.chars().filter(|c| c.is_alphanumeric() || matches!(c, '-' | '_')).collect()
}

#[test]
fn every_link_in_the_manual_leads_somewhere_and_the_readme_leads_to_every_page() {
    let root = Path::new(env!("CARGO_MANIFEST_DIR"));
    let files = std::fs::read_dir(root.join("docs")).unwrap().map(|file| file.unwrap().path());
    let pages = Vec::from_iter(files.filter(|path| path.extension().is_some_and(|it| it == "md")));
    for page in &pages {
        assert_says!(README, &format!("(docs/{}", page.file_name().unwrap().display()));
    }
    for page in pages.into_iter().chain([root.join("README.md")]) {
        let text = std::fs::read_to_string(&page).unwrap();
        let links = text.split("](").skip(1).filter_map(|rest| Some(rest.split_once(')')?.0));
        for link in links.filter(|link| !link.contains("://")) {
            let (file, anchor) = link.split_once('#').unwrap_or((link, ""));
            let target = if file.is_empty() { page.clone() } else { page.with_file_name(file) };
            let target = std::fs::read(target).map(|it| String::from_utf8_lossy(&it).into_owned());
            let has_anchor = |text: String| {
                text.lines().any(|line| line.starts_with('#') && anchor_of(line) == anchor)
            };
            assert!(
                target.is_ok_and(|text| anchor.is_empty() || has_anchor(text)),
                "{}: {link}",
                page.display()
            );
        }
    }
}
