//! Ties `ledger.db` to its home, so that an older copy of it, or another agent's, is not taken in silence.
//!
//! The stamp is a number that grows at each start and stop. It goes into the ledger first, and then into
//! `home.json`. So a ledger whose stamp is less than the home's has lost what was once on disk.

use std::sync::Arc;

use serde::{Deserialize, Serialize};
use stoa_identity::PublicKey;
use stoa_runtime::home::{LEDGER, RESTORED};
use stoa_runtime::{Error, Home, Result};
use stoa_seams::{Clock, Timestamp};
use stoa_settlement::{Ledger, Posting, Record, Records};

const NAME: &[u8] = b"";
pub(crate) const WAS_OLDER: &str = "ledger.db lacked its latest entries at a start: it was an older copy, or \
    its ledger.db-wal was lost";

#[derive(Serialize, Deserialize)]
struct Stamp {
    owner: PublicKey,
    number: u64,
    /// When the ledger was last found to be behind its home.
    older_at: Option<Timestamp>,
}

impl Record for Stamp {
    const KIND: &'static str = "stamp";
}

async fn stamp_of(ledger: &Arc<dyn Ledger>, owner: PublicKey) -> Result<Stamp> {
    let stamp = ledger.records().get(NAME).await?;
    Ok(stamp.unwrap_or(Stamp { owner, number: 0, older_at: None }))
}

/// Refuses another key's books. Older ones go on as a backup's do, so that no debt is paid twice on their word.
pub(crate) async fn check(home: &Home, ledger: &Arc<dyn Ledger>, owner: PublicKey) -> Result<()> {
    let stamp = stamp_of(ledger, owner).await?;
    if stamp.owner != owner {
        let error =
            Error::file(&home.file(LEDGER), "it holds the books of another key than secret.key");
        return Err(error.hint("put back the one of the two that has been replaced"));
    }
    let number = home.stamp()?;
    if stamp.number < number {
        tracing::error!("{WAS_OLDER}; the agent goes on as after a restore");
        home.write(RESTORED, "")?;
        let stamp = Stamp { owner, number, older_at: Some(Clock::now()) };
        ledger.post(Records::put(Posting::default(), NAME, &stamp, None)).await?;
    }
    Ok(())
}

pub(crate) async fn older_at(ledger: &Arc<dyn Ledger>, owner: PublicKey) -> Option<Timestamp> {
    stamp_of(ledger, owner).await.ok()?.older_at
}

/// A failure only leaves the old stamp, so an agent with a full disk still starts.
pub(crate) async fn renew(home: &Home, ledger: &Arc<dyn Ledger>, owner: PublicKey) {
    let renewing = async {
        let mut stamp = stamp_of(ledger, owner).await?;
        stamp.number = stamp.number.saturating_add(1);
        ledger.post(Records::put(Posting::default(), NAME, &stamp, None)).await?;
        home.note_stamp(stamp.number)
    };
    if let Err(error) = renewing.await {
        tracing::debug!("the ledger keeps its old stamp: {error}");
    }
}
