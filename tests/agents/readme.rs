//! The README's commands, run as they are written.

use std::path::Path;
use std::process::Command;

use crate::support::free_port;

const README: &str = include_str!("../../README.md");

fn block_after<'a>(heading: &str, language: &str) -> &'a str {
    let section = README.split_once(heading).unwrap().1;
    let block = section.split_once(&format!("```{language}\n")).unwrap().1;
    block.split_once("```").unwrap().0
}

#[test]
fn the_commands_by_hand_do_what_the_readme_says() {
    let mut script = block_after("## By hand", "sh").to_owned();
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
    for line in block_after("## By hand", "text").lines().filter(|line| !line.is_empty()) {
        assert_says!(said, line.trim_start_matches('…'));
    }
    assert_says!(said, "paid 12 for 3 events");
}

#[test]
fn the_program_in_the_readme_is_the_example() {
    assert_eq!(
        block_after("## As a library", "rust"),
        include_str!("../../examples/two_agents.rs")
    );
}
