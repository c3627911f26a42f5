//! What an offer's program can reach, and how long what it starts can live.

use std::path::Path;

use serde_json::Value;

use crate::support::{Process, Stoa, eventually, succeed};

/// Makes an offer as a user in `folder` does.
fn offer_in(folder: &Path, seller: &Stoa, flags: &[&str], script: &str) {
    let terms = ["offer", "code.run", "Runs", "--price", "1"];
    let mut command = seller.command(&[&terms, flags, &["--", "sh", "-c", script]].concat());
    command.current_dir(folder);
    succeed(command);
}

fn output_of(seller: &Stoa, input: &str) -> Value {
    seller.json(&["offer", "code.run", "--try", input]).remove(0)["output"].take()
}

/// How many processes have this among their arguments.
fn count_running(word: &str) -> usize {
    let processes = std::fs::read_dir("/proc").unwrap().flatten();
    let commands = processes.filter_map(|it| std::fs::read(it.path().join("cmdline")).ok());
    commands.filter(|words| words.split(|byte| *byte == 0).any(|it| it == word.as_bytes())).count()
}

#[tokio::test(flavor = "multi_thread")]
async fn a_new_offer_cannot_reach_the_home_or_the_agents_environment() {
    let seller = Stoa::init("seller");
    let home = seller.home.path();
    let mut run = seller.command(&["run", "--json"]);
    run.env("A_SECRET", "hush");
    let _running = Process::until_ready(run);
    let elsewhere = tempfile::tempdir().unwrap();
    std::os::unix::fs::symlink(home, elsewhere.path().join("link")).unwrap();
    std::fs::write(elsewhere.path().join("data"), "its own").unwrap();
    let vault = tempfile::tempdir().unwrap();
    std::fs::copy(home.join("dids.json"), vault.path().join("dids")).unwrap();
    std::fs::remove_file(home.join("dids.json")).unwrap();
    std::os::unix::fs::symlink(vault.path().join("dids"), home.join("dids.json")).unwrap();

    let neighbour = Stoa::init("neighbour");

    for folder in [home, home.parent().unwrap(), elsewhere.path()] {
        offer_in(folder, &seller, &[], r#"eval "$(cat)" 2>/dev/null || echo refused"#);
        let [home, elsewhere] = [home, elsewhere.path()].map(Path::display);
        for (script, expected) in [
            (format!("cat {home}/secret.key"), "refused"),
            (format!("cat {home}/admin.json"), "refused"),
            (format!("cat {home}/dids.json"), "refused"),
            (format!("cat {}/secret.key", neighbour.home.path().display()), "refused"),
            (format!("cat {elsewhere}/link/secret.key"), "refused"),
            (format!("cat /proc/$PPID/root/{home}/secret.key"), "refused"),
            (format!("echo >> {home}/stoa.toml"), "refused"),
            (format!("rm {home}/ledger.db"), "refused"),
            (format!("mv {home} $TMPDIR"), "refused"),
            ("grep -ao hush /proc/$PPID/environ".into(), "refused"),
            (format!("cat {elsewhere}/data"), "its own"),
            ("test ! -e $TMPDIR/a && echo kept > $TMPDIR/a && cat $TMPDIR/a".into(), "kept"),
        ] {
            assert_eq!(output_of(&seller, &script), expected, "{script}");
        }
    }
    let scratch = output_of(&seller, "echo $TMPDIR");
    eventually(false, async || Path::new(scratch.as_str().unwrap()).exists()).await;
    assert_eq!(seller.json(&["config", "get", "offers.code_run.sandbox"])[0]["value"], true);
}

#[test]
fn a_script_in_the_home_and_a_jobs_file_can_still_be_read() {
    let buyer = Stoa::init("buyer");
    let seller = Stoa::init("seller");
    let tools = seller.home.path().join("spoolers");
    std::fs::create_dir(&tools).unwrap();
    std::fs::write(tools.join("work.sh"), ". ./spoolers/module.sh").unwrap();
    std::fs::write(tools.join("module.sh"), "cat /dev/stdin").unwrap();
    let _running = [buyer.run(), seller.run()];
    buyer.befriend(&seller);
    let offer = |command: &[&str]| {
        let terms = ["offer", "code.run", "Runs", "--price", "1", "--"];
        let mut command = seller.command(&[&terms, command].concat());
        command.current_dir(&seller.home);
        succeed(command);
    };
    offer(&["sh", "spoolers/work.sh"]);
    assert_eq!(buyer.piped(&["hire", "code.run", "--file", "-"], b"a file").stdout, b"a file\n");
    offer(&["cat", "./secret.key"]);
    assert_says!(buyer.fails(1, &["hire", "code.run", "x"]), "exit status: 1");
}

#[test]
fn an_offer_without_the_sandbox_works_and_the_doctor_says_so() {
    let seller = Stoa::init("seller");
    offer_in(seller.home.path(), &seller, &["--no-sandbox"], "wc -c < secret.key");
    assert_eq!(output_of(&seller, "x"), "65");
    assert_says!(succeed(seller.command(&["doctor"])), "stoa offer code.run@v1 --sandbox");
    seller.json(&["offer", "code.run@v1", "--sandbox"]);
    assert_says!(seller.fails(1, &["offer", "code.run", "--try", "x"]), "--no-sandbox");
}

#[tokio::test(flavor = "multi_thread")]
async fn what_a_program_starts_ends_with_its_job_or_with_the_agent() {
    let seller = Stoa::init("seller");
    let mut running = seller.run();
    let seconds = format!("600.{}", rand::random::<u32>());
    let children = format!(
        "setsid sleep {seconds} >/dev/null 2>&1 & (timeout 900 sleep {seconds} >/dev/null 2>&1 &)"
    );
    let unmarked = format!(
        "(env -i setsid sleep {seconds} &); read _; (env -i setsid sleep {seconds} >/dev/null 2>&1 &)"
    );
    let folder = seller.home.path();
    for flag in ["--sandbox", "--no-sandbox"] {
        let script = format!("{children}; {unmarked}; sleep 0.3; echo done");
        offer_in(folder, &seller, &[flag], &script);
        assert_eq!(output_of(&seller, "x"), "done");
        eventually(0, async || count_running(&seconds)).await;

        let script = format!("{children}; env -i setsid sleep {seconds} >/dev/null 2>&1 & wait");
        offer_in(folder, &seller, &[flag, "--time-limit", "1s"], &script);
        assert_says!(seller.fails(1, &["offer", "code.run", "--try", "x"]), "time limit");
        eventually(0, async || count_running(&seconds)).await;
    }
    offer_in(folder, &seller, &[], &format!("{children}; wait"));
    let _trying = Process(seller.command(&["offer", "code.run", "--try", "x"]).spawn().unwrap());
    eventually(3, async || count_running(&seconds)).await;
    running.stop_with("KILL");
    eventually(0, async || count_running(&seconds)).await;
}
