//! Tells a caller how its job is getting on.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use tokio::sync::mpsc;

const QUEUED_NEWS: usize = 64;

/// News of a job that has not yet ended.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Progress {
    /// The next piece of its output.
    Delta(String),
    /// Its input's file is on its way there.
    Sent(Transferred),
    /// Its result's file is on its way here.
    Received(Transferred),
}

/// How much of a file has got there, in bytes.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Transferred {
    /// So far.
    pub bytes: u64,
    /// In all.
    pub size: u64,
}

/// The job's end of a caller who watches it. By default there is none.
#[derive(Debug, Clone, Default)]
pub struct Watcher {
    news: Option<mpsc::Sender<Progress>>,
    /// The caller reads the output as it comes, and stops the job by closing its end.
    pub(crate) streams: bool,
    has_output: Arc<AtomicBool>,
}

impl Watcher {
    pub fn new(streams: bool) -> (Self, mpsc::Receiver<Progress>) {
        let (sender, news) = mpsc::channel(QUEUED_NEWS);
        (Self { news: Some(sender), streams, has_output: Arc::default() }, news)
    }

    /// Is dropped if the caller is behind.
    pub(crate) fn show(&self, progress: Progress) {
        if let Some(news) = &self.news {
            let _ = news.try_send(progress);
        }
    }

    /// Waits for a caller that is behind.
    pub async fn give_output(&self, text: &str) {
        if let Some(news) = self.news.as_ref().filter(|_| self.streams && !text.is_empty()) {
            self.has_output.store(true, Ordering::Relaxed);
            let _ = news.send(Progress::Delta(text.into())).await;
        }
    }

    /// Whether the caller has read some output or has stopped, so that the job cannot begin anew.
    pub fn is_past_the_start(&self) -> bool {
        self.has_output.load(Ordering::Relaxed) || (self.streams && self.has_stopped())
    }

    pub(crate) fn has_stopped(&self) -> bool {
        self.news.as_ref().is_some_and(mpsc::Sender::is_closed)
    }

    pub(crate) async fn stopped(&self) {
        match &self.news {
            Some(news) => news.closed().await,
            None => std::future::pending().await,
        }
    }
}
