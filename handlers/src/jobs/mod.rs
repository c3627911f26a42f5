//! The registered handlers, and the jobs that are waiting for them or running. `work/` sells them.

pub(crate) mod gate;
mod handler;
mod job;
mod stream;
mod workers;

use std::collections::HashMap;
use std::sync::Arc;

use parking_lot::Mutex;
use stoa_identity::{EventId, PublicKey, VerifiedEvent};
use stoa_settlement::Amount;
use tokio::sync::{Notify, mpsc};
use tokio_util::sync::CancellationToken;

pub use self::handler::{Handler, HandlerError, handler_fn};
pub use self::job::Job;
pub(crate) use self::job::{ResultPlace, Shared};
pub(crate) use self::stream::Stream;
pub use self::workers::{FileLimits, Keep, SaleTerms};
pub(crate) use self::workers::{Worker, Workers};

const QUEUED_ANNOUNCEMENTS: usize = 256;

/// An event for the relays that a request named.
pub struct Announcement {
    pub event: VerifiedEvent,
    pub relays: Vec<String>,
}

pub(crate) struct OpenJob {
    pub(crate) job: Job,
    pub(crate) cancel: CancellationToken,
    pub(crate) capability: Option<String>,
    pub(crate) price: Amount,
    pub(crate) bytes: usize,
}

/// The jobs that are waiting or running.
pub(crate) struct Jobs {
    pub(crate) open: Mutex<HashMap<u128, OpenJob>>,
    /// Those that have a file coming in, or their output going out.
    pub(crate) live: Mutex<HashMap<(PublicKey, EventId), Arc<Shared>>>,
    /// Is told when the end of any job in escrow is on disk.
    pub(crate) ended: Notify,
    pub(crate) usage_lock: Arc<tokio::sync::Mutex<()>>,
    pub(crate) announcements: mpsc::Sender<Announcement>,
    pub(crate) unclaimed_announcements: Mutex<Option<mpsc::Receiver<Announcement>>>,
}

impl Default for Jobs {
    fn default() -> Self {
        let (announcements, unclaimed) = mpsc::channel(QUEUED_ANNOUNCEMENTS);
        let unclaimed_announcements = Mutex::new(Some(unclaimed));
        Self {
            open: Mutex::default(),
            live: Mutex::default(),
            ended: Notify::new(),
            usage_lock: Arc::default(),
            announcements,
            unclaimed_announcements,
        }
    }
}
