//! Real TigerBeetle servers. `scripts/tigerbeetle` builds the program on first use.

#![allow(dead_code, reason = "each test program uses a part of it")]

use std::io::{BufRead, BufReader};
use std::net::TcpListener;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::sync::{Arc, Mutex, Weak};

use tempfile::TempDir;

const SMALL: &[&str] = &["--development", "--experimental", "--limit-pipeline-requests=56"];

/// Cluster 0.
pub(crate) struct TestCluster {
    program: PathBuf,
    addresses: Vec<String>,
    replicas: Vec<Option<Child>>,
    dir: TempDir,
}

fn build(release: Option<&str>) -> PathBuf {
    static ONE_AT_A_TIME: Mutex<()> = Mutex::new(());
    let _turn = ONE_AT_A_TIME.lock();
    let folders = Path::new(env!("CARGO_MANIFEST_DIR")).ancestors();
    let script = folders.map(|folder| folder.join("scripts/tigerbeetle")).find(|at| at.exists());
    let mut command = Command::new(script.unwrap());
    command.arg("build").envs(release.map(|release| ("TIGERBEETLE_STAMP", release)));
    let output = command.stderr(Stdio::inherit()).output().unwrap();
    assert!(output.status.success(), "TigerBeetle was not built");
    String::from_utf8(output.stdout).unwrap().trim().into()
}

/// Below the ports that the system hands out, so that it stays free while its replica is down.
fn free_address() -> String {
    let mut addresses =
        std::iter::repeat_with(|| format!("127.0.0.1:{}", rand::random_range(5000..10_000)));
    addresses.find(|address| TcpListener::bind(address).is_ok()).unwrap()
}

impl TestCluster {
    pub(crate) fn start(replicas: usize) -> Self {
        Self::of(build(None), replicas, true)
    }

    /// With the batch sizes of production.
    pub(crate) fn full_size() -> Self {
        Self::of(build(None), 1, false)
    }

    /// One that takes no client as old as Stoa's.
    pub(crate) fn of_a_newer_release() -> Self {
        Self::of(build(Some("0.16.99")), 1, true)
    }

    /// One replica, for as long as some test has it.
    pub(crate) fn shared() -> Arc<Self> {
        static SHARED: Mutex<Weak<TestCluster>> = Mutex::new(Weak::new());
        let mut shared = SHARED.lock().unwrap();
        let cluster = shared.upgrade().unwrap_or_else(|| Arc::new(Self::start(1)));
        *shared = Arc::downgrade(&cluster);
        cluster
    }

    fn of(program: PathBuf, count: usize, is_small: bool) -> Self {
        let mut cluster = Self {
            program,
            addresses: (0..count).map(|_| free_address()).collect(),
            replicas: (0..count).map(|_| None).collect(),
            dir: tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap(),
        };
        for replica in 0..count {
            let mut format = Command::new(&cluster.program);
            format.args(["format", "--cluster=0", "--development"]);
            format.args([format!("--replica={replica}"), format!("--replica-count={count}")]);
            let output = format.arg(cluster.file(replica)).output().unwrap();
            assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
            cluster.run(replica, if is_small { SMALL } else { &["--cache-grid=256MiB"] });
        }
        cluster
    }

    fn file(&self, replica: usize) -> PathBuf {
        self.dir.path().join(format!("{replica}.tigerbeetle"))
    }

    pub(crate) fn addresses(&self) -> Vec<String> {
        self.addresses.clone()
    }

    pub(crate) fn revive(&mut self, replica: usize) {
        self.run(replica, SMALL);
    }

    fn run(&mut self, replica: usize, size: &[&str]) {
        let mut start = Command::new(&self.program);
        start.arg("start").args(size).arg(format!("--addresses={}", self.addresses.join(",")));
        let server = start.arg(self.file(replica)).stderr(Stdio::piped()).spawn().unwrap();
        let server = self.replicas[replica].insert(server);
        let mut log = BufReader::new(server.stderr.take().unwrap()).lines().map_while(Result::ok);
        let mut said = String::new();
        assert!(
            log.by_ref().inspect(|line| said += line).any(|line| line.contains("listening on")),
            "{said}"
        );
        std::thread::spawn(move || log.for_each(drop));
    }

    /// With SIGKILL.
    pub(crate) fn kill(&mut self, replica: usize) {
        if let Some(mut server) = self.replicas[replica].take() {
            let _ = server.kill();
            let _ = server.wait();
        }
    }
}

impl Drop for TestCluster {
    fn drop(&mut self) {
        (0..self.replicas.len()).for_each(|replica| self.kill(replica));
    }
}
