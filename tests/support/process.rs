//! The `stoa` command, as its users run it.

use std::ffi::OsString;
use std::io::{BufRead, BufReader, Write};
use std::net::TcpListener;
use std::process::{Child, Command, ExitStatus, Output, Stdio};
use std::sync::Mutex;

use serde_json::Value;
use tempfile::TempDir;

/// A port that stays free while its agent is down: it lies below those that the system hands out.
pub(crate) fn free_port() -> u16 {
    static GIVEN: Mutex<Vec<u16>> = Mutex::new(Vec::new());
    let mut given = GIVEN.lock().unwrap();
    loop {
        let port = rand::random_range(10_000..32_000);
        if !given.contains(&port) && TcpListener::bind(("127.0.0.1", port)).is_ok() {
            given.push(port);
            return port;
        }
    }
}

/// `STOA_BINARY` names another build to run, such as an optimised one or a release's.
pub(crate) fn binary() -> OsString {
    std::env::var_os("STOA_BINARY").unwrap_or(env!("CARGO_BIN_EXE_stoa").into())
}

/// A home folder.
pub(crate) struct Stoa {
    pub(crate) home: TempDir,
    pub(crate) url: String,
    binary: OsString,
}

/// Killed with SIGKILL when dropped.
pub(crate) struct Process(pub(crate) Child);

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

impl Process {
    /// A running agent prints one line when it is ready.
    pub(crate) fn until_ready(mut command: Command) -> Self {
        let level = std::env::var("STOA_LOG").unwrap_or("error".into());
        if command.get_envs().all(|(name, _)| name != "STOA_LOG") {
            command.env("STOA_LOG", level);
        }
        let mut running = Self(command.stdout(Stdio::piped()).spawn().unwrap());
        let said = BufReader::new(running.0.stdout.take().unwrap()).lines().next();
        assert!(said.is_some(), "the agent did not start");
        running
    }

    pub(crate) fn signal(&self, signal: &str) {
        let kill = format!("kill -s {signal} {}", self.0.id());
        assert!(Command::new("sh").args(["-c", &kill]).status().unwrap().success());
    }

    pub(crate) fn stop_with(&mut self, signal: &str) -> ExitStatus {
        self.signal(signal);
        self.0.wait().unwrap()
    }
}

impl Stoa {
    pub(crate) fn init(name: &str) -> Self {
        Self::init_by(binary(), name)
    }

    /// A home that another build of the command runs.
    pub(crate) fn init_by(binary: OsString, name: &str) -> Self {
        let listen = format!("127.0.0.1:{}", free_port());
        // Under the build folder, because the system's temporary one may not be a disk.
        let home = tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap();
        let stoa = Self { home, url: format!("ws://{listen}"), binary };
        stoa.json(&["init", name, "--listen", &listen]);
        if let Some(address) = super::tigerbeetle_for_all() {
            stoa.use_tigerbeetle(&[address]);
        }
        stoa
    }

    /// An empty folder, for a backup to be restored into.
    pub(crate) fn vacant(url: String) -> Self {
        Self { home: tempfile::tempdir().unwrap(), url, binary: binary() }
    }

    pub(crate) fn use_tigerbeetle(&self, addresses: &[String]) {
        self.set("ledger.backend", "tigerbeetle");
        self.set("ledger.addresses", &addresses.join(","));
    }

    pub(crate) fn command(&self, arguments: &[&str]) -> Command {
        let mut command = Command::new(&self.binary);
        command.args(arguments).env("STOA_HOME", self.home.path()).stdin(Stdio::null());
        command
    }

    pub(crate) fn output(&self, arguments: &[&str]) -> Output {
        self.command(arguments).output().unwrap()
    }

    pub(crate) fn piped(&self, arguments: &[&str], input: &[u8]) -> Output {
        let mut command = self.command(arguments);
        command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
        let mut child = command.spawn().unwrap();
        let mut stdin = child.stdin.take().unwrap();
        std::thread::scope(|scope| {
            scope.spawn(move || stdin.write_all(input));
            child.wait_with_output().unwrap()
        })
    }

    /// The results of a command that must succeed.
    pub(crate) fn json(&self, arguments: &[&str]) -> Vec<Value> {
        let printed = succeed(self.command(&[&["--json"], arguments].concat()));
        let lines = printed.lines();
        lines.map(|line| serde_json::from_str(line).unwrap()).collect()
    }

    /// What a command that must fail with `code` says.
    pub(crate) fn fails(&self, code: i32, arguments: &[&str]) -> String {
        let output = self.output(arguments);
        let said = String::from_utf8(output.stderr).unwrap();
        assert_eq!(output.status.code(), Some(code), "{arguments:?}: {said}");
        said
    }

    pub(crate) fn set(&self, key: &str, value: &str) {
        self.json(&["config", "set", key, value]);
    }

    pub(crate) fn run(&self) -> Process {
        Process::until_ready(self.command(&["run", "--json"]))
    }

    pub(crate) fn key(&self) -> stoa::PublicKey {
        self.json(&["id"])[0]["pubkey"].as_str().unwrap().parse().unwrap()
    }

    /// An amount in the peer's row of `stoa balances`.
    pub(crate) fn account(&self, peer: &str, field: &str) -> i64 {
        let accounts = self.json(&["balances"]);
        let account = accounts.iter().find(|account| account["peer"] == peer);
        account.map_or(0, |account| number(&account[field]))
    }

    pub(crate) fn owed(&self, peer: &str) -> i64 {
        self.account(peer, "balance")
    }

    pub(crate) fn earned(&self, service: &str) -> i64 {
        let rows = self.json(&["ledger", "earnings"]);
        rows.iter().filter(|row| row["service"] == service).map(|row| number(&row["amount"])).sum()
    }

    /// Both must be running.
    pub(crate) fn befriend(&self, other: &Self) {
        self.json(&["follow", &other.url]);
        other.json(&["follow", &self.url]);
    }
}

pub(crate) fn number(amount: &Value) -> i64 {
    amount.as_str().unwrap().parse().unwrap()
}

/// Runs a command that must succeed, and gives what it printed.
pub(crate) fn succeed(mut command: Command) -> String {
    let output = command.output().unwrap();
    assert!(output.status.success(), "{command:?}: {}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap()
}
