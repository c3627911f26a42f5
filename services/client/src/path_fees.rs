//! The fees that paths were found to take, where those are not what was announced.

use std::num::NonZeroUsize;
use std::time::Duration;

use lru::LruCache;
use parking_lot::Mutex;
use stoa_identity::{PeerId, PublicKey};
use stoa_settlement::Amount;
use tokio::time::Instant;

const REMEMBERED_PATHS: NonZeroUsize = NonZeroUsize::new(4096).unwrap();
/// No refusal says that a fee has fallen, so what was learnt is forgotten again.
const FEE_MEMORY: Duration = Duration::from_secs(60);

/// A recipient, a first hop, and the fee that was announced for that way.
pub(crate) type Path = (PublicKey, PeerId, Amount);

pub(crate) struct PathFees(Mutex<LruCache<Path, (Amount, Instant)>>);

impl Default for PathFees {
    fn default() -> Self {
        Self(Mutex::new(LruCache::sparse(REMEMBERED_PATHS)))
    }
}

impl PathFees {
    pub(crate) fn expected(&self, path: &Path) -> Amount {
        let learnt = self.0.lock().get(path).copied();
        learnt.filter(|(_, at)| at.elapsed() < FEE_MEMORY).map_or(path.2, |(fee, _)| fee)
    }

    pub(crate) fn learn(&self, path: Path, fee: Amount) {
        if fee != self.expected(&path) {
            self.0.lock().put(path, (fee, Instant::now()));
        }
    }
}
