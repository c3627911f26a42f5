//! An agent that trades through payment channels, by the command line.

use std::sync::Arc;

use parking_lot::Mutex;
use serde_json::Value;
use tempfile::TempDir;

use super::{Anvil, Process, Stoa};

/// An agent with a funded wallet, which has three notes to sell for 11.
pub(crate) struct Trader {
    stoa: Stoa,
    pub(crate) wallet: String,
    pub(crate) running: Arc<Mutex<Option<Process>>>,
}

impl std::ops::Deref for Trader {
    type Target = Stoa;

    fn deref(&self) -> &Stoa {
        &self.stoa
    }
}

impl Trader {
    pub(crate) async fn start(name: &str, chains: &[&Anvil], config: &[(&str, &str)]) -> Self {
        let stoa = Stoa::init(name);
        let mut wallet = String::new();
        for chain in chains {
            wallet = chain.admit(&stoa).await;
        }
        config.iter().for_each(|(key, value)| stoa.set(key, value));
        let running = Arc::new(Mutex::new(Some(stoa.run())));
        for note in ["a", "b", "c"] {
            stoa.json(&["publish", note]);
        }
        Self { stoa, wallet, running }
    }

    pub(crate) fn buy_from(&self, seller: &str, times: usize) {
        (0..times).for_each(|_| assert_eq!(self.json(&["query", seller, "-k", "1"]).len(), 3));
    }

    pub(crate) fn channel(&self) -> Value {
        self.json(&["channel", "list"]).pop().unwrap_or_default()
    }

    pub(crate) fn kill(&self) {
        self.running.lock().take();
    }

    pub(crate) fn revive(&self) {
        self.running.lock().get_or_insert_with(|| self.run());
    }

    /// Gives the folder in which a backup is made.
    pub(crate) fn back_up(&self) -> TempDir {
        let folder = tempfile::tempdir().unwrap();
        self.json(&["backup", &folder.path().join("backup").display().to_string()]);
        folder
    }

    /// Loses the agent's home, and runs it from a backup.
    pub(crate) fn restored_from(self, folder: &TempDir) -> Self {
        self.kill();
        let stoa = Stoa::vacant(self.url.clone());
        stoa.json(&["restore", &folder.path().join("backup").display().to_string()]);
        let running = Arc::new(Mutex::new(Some(stoa.run())));
        Self { stoa, wallet: self.wallet, running }
    }
}
