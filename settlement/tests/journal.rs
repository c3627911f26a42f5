//! Reading the journal from a time, and rolling its old entries up.
#![cfg(test)]

use std::collections::BTreeMap;
use std::time::Duration;

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use stoa_identity::{PeerId, PublicKey};
use stoa_seams::{Clock, Simulation};
use stoa_settlement::{Account, EmbeddedLedger, Entry, Ledger, MAX_TRANSFER, Posting, Service};
use tempfile::TempDir;

const DAY: Duration = Duration::from_hours(24);
const FEES: Account = Account::Earnings(Service::Forward);

fn peer(number: u8) -> Account {
    Account::Peer(PeerId::Agent(PublicKey::from_bytes([number; 32])))
}

async fn trade(ledger: &EmbeddedLedger, number: u8, units: u64) {
    let hold = ledger.pin(peer(number), units.into());
    ledger.post(Posting::default().transfer(hold, FEES)).await.unwrap();
}

async fn entries(ledger: &EmbeddedLedger, mut after: i64) -> Vec<Entry> {
    let mut all = Vec::new();
    while let page @ [.., last] = &ledger.entries_after(after).await.unwrap()[..] {
        after = last.id;
        all.extend_from_slice(page);
    }
    all
}

/// The amount and the number of entries, by day, debited account and reason.
fn daily(entries: &[Entry]) -> BTreeMap<(u64, Account, Option<String>), (u128, u64)> {
    let mut sums = BTreeMap::<_, (u128, u64)>::new();
    for entry in entries {
        let day = entry.posted_at.seconds() / DAY.as_secs();
        let sum = sums.entry((day, entry.debit.clone(), entry.reason.clone())).or_default();
        sum.0 += u128::from(entry.amount.units());
        sum.1 += entry.rolled_up.unwrap_or(1);
    }
    sums
}

#[tokio::test(start_paused = true)]
async fn old_trade_becomes_daily_totals_that_still_audit() {
    let _simulation = Simulation::start();
    let folder = TempDir::new().unwrap();
    let ledger = EmbeddedLedger::open(&folder.path().join("ledger.db")).unwrap();
    let mut random = StdRng::seed_from_u64(1);
    for _day in 0..3 {
        let trades = (0..1500).map(|_| trade(&ledger, random.random_range(0..3), 7));
        futures_util::future::join_all(trades).await;
        // Two of these are more than one entry can hold.
        trade(&ledger, 9, MAX_TRANSFER.units()).await;
        trade(&ledger, 9, MAX_TRANSFER.units()).await;
        let gift = Posting::because("a gift").force(Account::Grants, peer(0), 5.into());
        ledger.post(gift).await.unwrap();
        tokio::time::advance(DAY).await;
    }
    let before = entries(&ledger, 0).await;

    ledger.roll_up(Clock::now() - DAY).await.unwrap();
    let after = entries(&ledger, 0).await;
    assert_eq!(after.len(), 2 * 6 + 1503, "the third day had not ended by then");
    assert_eq!(daily(&after), daily(&before));

    ledger.roll_up(Clock::now()).await.unwrap();
    trade(&ledger, 0, 1).await;
    let after = entries(&ledger, 0).await;
    assert_eq!((after.len(), after[18].id), (3 * 6 + 1, 3 * 1503 + 1));
    assert_eq!(ledger.audit().await.unwrap(), Vec::<String>::new());
}

#[tokio::test(start_paused = true)]
async fn reading_from_a_time_skips_what_is_older_and_misses_nothing_when_the_clock_was_set_back() {
    let simulation = Simulation::start();
    let host = simulation.host([10, 0, 0, 1]);
    let folder = TempDir::new().unwrap();
    let ledger = host.enter(async { EmbeddedLedger::open(&folder.path().join("ledger.db")) });
    let ledger = ledger.await.unwrap();
    for units in 1..=20 {
        match units {
            6 => host.set_clock_ahead(DAY),
            7 => host.set_clock_ahead(Duration::ZERO),
            _ => {}
        }
        trade(&ledger, 0, units).await;
        tokio::time::advance(Duration::from_mins(10)).await;
    }
    assert_eq!(ledger.last_entry_before(Simulation::START).await.unwrap(), 0);
    assert_eq!(ledger.last_entry_before(Clock::now()).await.unwrap(), 5);
    assert_eq!(ledger.last_entry_before(Clock::now() + 2 * DAY).await.unwrap(), 20);
}
