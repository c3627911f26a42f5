//! What a ledger must do, on each back end.
#![cfg(test)]

#[cfg(feature = "tigerbeetle")]
mod cluster;

use std::collections::BTreeMap;

use futures_util::future::join_all;
use proptest::prelude::*;
use proptest::test_runner::{RngSeed, TestRunner};
use stoa_identity::{Digest, PeerId, PublicKey, unix_now};
use stoa_seams::Timestamp;
use stoa_settlement::{
    Account, Amount, EmbeddedLedger, Ledger, LedgerError, Mark, Posting, RawRecords, Service,
};
use tempfile::TempDir;

const KEY: PublicKey = PublicKey::from_bytes([1; 32]);
const PEER: Account = Account::Peer(PeerId::Agent(KEY));
const PREPAID: Account = Account::Prepaid(KEY);
const FEES: Account = Account::Earnings(Service::Forward);

/// Where one agent keeps its books.
struct Place {
    dir: TempDir,
    #[cfg(feature = "tigerbeetle")]
    cluster: Option<(std::sync::Arc<cluster::TestCluster>, PublicKey)>,
}

impl Place {
    fn embedded() -> Self {
        Self {
            dir: TempDir::new().unwrap(),
            #[cfg(feature = "tigerbeetle")]
            cluster: None,
        }
    }

    #[cfg(feature = "tigerbeetle")]
    fn tigerbeetle() -> Self {
        let owner = PublicKey::from_bytes(rand::random());
        Self { cluster: Some((cluster::TestCluster::shared(), owner)), ..Self::embedded() }
    }

    async fn open(&self) -> Box<dyn Ledger> {
        let journal = EmbeddedLedger::open(&self.dir.path().join("ledger.db")).unwrap();
        #[cfg(feature = "tigerbeetle")]
        if let Some((cluster, owner)) = &self.cluster {
            let cluster = stoa_settlement::Cluster { id: 0, addresses: cluster.addresses() };
            let opening = stoa_settlement::TigerBeetleLedger::open(journal, cluster, *owner);
            return Box::new(opening.await.unwrap());
        }
        Box::new(journal)
    }
}

macro_rules! on_each_back_end {
    ($($case:ident),* $(,)?) => {
        on_each_back_end!(@ embedded: $($case)*);
        #[cfg(feature = "tigerbeetle")]
        on_each_back_end!(@ tigerbeetle: $($case)*);
    };
    (@ $back_end:ident: $($case:ident)*) => {
        mod $back_end {
            use super::Place;

            $(#[tokio::test]
            async fn $case() {
                super::$case(Place::$back_end()).await;
            })*

            #[test]
            fn the_books_sum_to_zero_and_match_a_plain_model() {
                let _keeps_any_server_up = Place::$back_end();
                super::hold_to_a_model(Place::$back_end);
            }
        }
    };
}

on_each_back_end!(
    holds_count_against_the_limit_until_they_are_dropped,
    racing_holds_never_pass_the_limit,
    a_lowered_limit_stops_new_debt_until_the_old_is_paid,
    prepaid_credit_is_spent_only_down_to_zero,
    an_unbalanced_posting_changes_nothing,
    postings_and_memos_outlive_a_restart_and_holds_do_not,
    balances_may_pass_64_bits_and_a_transfer_may_not,
);

async fn pay(
    ledger: &dyn Ledger,
    from: Account,
    to: Account,
    units: u64,
) -> Result<(), LedgerError> {
    let hold = ledger.hold(from, units.into()).await?;
    ledger.post(Posting::default().debit(hold).credit(to, units.into())).await
}

fn over(available: u64) -> LedgerError {
    LedgerError::OverLimit { available: available.into() }
}

async fn holds_count_against_the_limit_until_they_are_dropped(place: Place) {
    let ledger = place.open().await;
    assert_eq!(ledger.hold(PEER, 1.into()).await.unwrap_err(), over(0));
    ledger.set_limit(PEER, 10.into());
    let hold = ledger.hold(PEER, 7.into()).await.unwrap();
    assert_eq!(ledger.hold(PEER, 4.into()).await.unwrap_err(), over(3));
    drop(hold);
    assert_eq!(pay(&*ledger, PEER, FEES, 10).await, Ok(()));
    assert_eq!(pay(&*ledger, PEER, FEES, 1).await, Err(over(0)));
}

async fn racing_holds_never_pass_the_limit(place: Place) {
    let ledger = place.open().await;
    ledger.set_limit(PEER, 1500.into());
    let paid = join_all((0..2000).map(|_| pay(&*ledger, PEER, FEES, 1))).await;
    assert_eq!(paid.iter().filter(|paid| paid.is_ok()).count(), 1500);
    assert_eq!((ledger.balance(&FEES).posted, ledger.audit().await), (-1500, Ok(vec![])));
}

async fn a_lowered_limit_stops_new_debt_until_the_old_is_paid(place: Place) {
    let ledger = place.open().await;
    ledger.set_limit(PEER, 100.into());
    pay(&*ledger, PEER, FEES, 80).await.unwrap();
    ledger.set_limit(PEER, 10.into());
    assert_eq!(pay(&*ledger, PEER, FEES, 1).await, Err(over(0)));
    let forced = |from, to, units: u64| Posting::because("why").force(from, to, units.into());
    ledger.post(forced(PEER, Account::Grants, 500)).await.unwrap();
    ledger.post(forced(Account::Grants, PEER, 575)).await.unwrap();
    assert_eq!(pay(&*ledger, PEER, FEES, 6).await, Err(over(5)));
    assert_eq!(pay(&*ledger, PEER, FEES, 5).await, Ok(()));
    let balance = ledger.balance(&PEER);
    assert_eq!((balance.posted, balance.traded_debits, balance.traded_credits), (10, 85, 0));
    assert_eq!(ledger.audit().await, Ok(vec![]));
}

async fn prepaid_credit_is_spent_only_down_to_zero(place: Place) {
    let ledger = place.open().await;
    ledger.set_limit(PEER, 100.into());
    pay(&*ledger, PEER, PREPAID, 5).await.unwrap();
    pay(&*ledger, PREPAID, FEES, 4).await.unwrap();
    assert_eq!(pay(&*ledger, PREPAID, FEES, 2).await, Err(over(1)));
}

async fn an_unbalanced_posting_changes_nothing(place: Place) {
    let ledger = place.open().await;
    ledger.set_limit(PEER, 10.into());
    let hold = ledger.hold(PEER, 5.into()).await.unwrap();
    let posting = Posting::default().debit(hold).credit(FEES, 6.into());
    assert_eq!(ledger.post(posting).await, Err(LedgerError::Unbalanced));
    assert_eq!(ledger.balance(&PEER).available(), 10.into());
}

async fn postings_and_memos_outlive_a_restart_and_holds_do_not(place: Place) {
    let ledger = place.open().await;
    ledger.set_limit(PEER, 20.into());
    pay(&*ledger, PEER, FEES, 3).await.unwrap();
    let kept = Digest::of(&[b"kept"]);
    let old = Digest::of(&[b"old"]);
    let memos = RawRecords::put(Posting::default(), &kept, &Mark, None);
    let memos = RawRecords::put(memos, &old, &Mark, Some(Timestamp::from_seconds(unix_now() - 1)));
    ledger.post(memos).await.unwrap();
    std::mem::forget(ledger.hold(PEER, 10.into()).await.unwrap());
    ledger.close().await;
    assert!(matches!(pay(&*ledger, PEER, FEES, 1).await, Err(LedgerError::Unavailable(_))));

    let ledger = place.open().await;
    ledger.set_limit(PEER, 20.into());
    assert_eq!(pay(&*ledger, PEER, FEES, 17).await, Ok(()));
    let marks = RawRecords::<Mark>::new(ledger.into());
    assert_eq!(marks.get(&kept).await, Ok(Some(Mark)));
    assert_eq!(marks.get(&old).await, Ok(None));
}

async fn balances_may_pass_64_bits_and_a_transfer_may_not(place: Place) {
    let ledger = place.open().await;
    let largest = i64::MAX as u64;
    for day in 0..3 {
        ledger.set_limit(Account::Spending { day }, Amount::MAX);
        pay(&*ledger, Account::Spending { day }, PEER, largest).await.unwrap();
    }
    assert_eq!(pay(&*ledger, PEER, FEES, largest + 1).await, Err(LedgerError::Overflow));
    ledger.close().await;
    assert_eq!(place.open().await.balance(&PEER).posted, -3 * i128::from(largest));
}

fn account() -> impl Strategy<Value = Account> {
    let stock = Account::Peer(PeerId::Stock("a:b".into()));
    prop::sample::select(vec![PEER, PREPAID, FEES, stock, Account::Spending { day: 1 }])
}

/// Debits, the two accounts that share their sum, and whether the posting is made or dropped.
type Step = (Vec<(Account, u64)>, [Account; 2], u64, bool);

async fn replay(place: Place, steps: Vec<Step>) {
    let ledger = place.open().await;
    let limit = |account: &Account| if matches!(account, Account::Prepaid(_)) { 0 } else { 150 };
    let mut model: BTreeMap<Account, i128> = BTreeMap::new();
    for (debits, [first, second], split, posted) in steps {
        let mut posting = Posting::default();
        let mut next = model.clone();
        let mut total = 0;
        for (account, units) in debits {
            ledger.set_limit(account.clone(), limit(&account).into());
            let balance = next.entry(account.clone()).or_default();
            let fits = units == 0 || *balance + i128::from(units) <= limit(&account).into();
            let hold = ledger.hold(account, units.into()).await;
            assert_eq!(hold.is_ok(), fits);
            if let Ok(hold) = hold {
                *balance += i128::from(units);
                total += units;
                posting = posting.debit(hold);
            }
        }
        for (account, units) in [(first, split.min(total)), (second, total - split.min(total))] {
            *next.entry(account.clone()).or_default() -= i128::from(units);
            posting = posting.credit(account, units.into());
        }
        if posted {
            ledger.post(posting).await.unwrap();
            model = next;
        }
    }
    model.retain(|_, balance| *balance != 0);
    assert_eq!(ledger.audit().await, Ok(vec![]));
    ledger.close().await;
    for books in [ledger.balances(), place.open().await.balances()] {
        assert_eq!(books.iter().map(|(_, balance)| balance.posted).sum::<i128>(), 0);
        assert!(books.iter().all(|(_, balance)| balance.held.is_zero()));
        let posted = books.into_iter().map(|(account, balance)| (account, balance.posted));
        assert_eq!(posted.filter(|(_, balance)| *balance != 0).collect::<BTreeMap<_, _>>(), model);
    }
    let mut db = stoa_migrations::Db::reader(&place.dir.path().join("ledger.db")).unwrap();
    let astray = "SELECT count(*) FROM accounts WHERE CAST(balance AS INTEGER) !=
        (SELECT total(amount) FROM transfers WHERE debit = accounts.id) -
        (SELECT total(amount) FROM transfers WHERE credit = accounts.id)";
    assert_eq!(db.first(astray, [], |row| row.integer(0)), Ok(Some(0)));
}

fn hold_to_a_model(place: fn() -> Place) {
    let debits = prop::collection::vec((account(), 0..100_u64), 0..3);
    let step = (debits, [account(), account()], 0..100_u64, prop::bool::weighted(0.8));
    let config = ProptestConfig {
        cases: 40,
        rng_seed: RngSeed::Fixed(2),
        failure_persistence: None,
        ..Default::default()
    };
    let replayed = TestRunner::new(config).run(&prop::collection::vec(step, 0..30), |steps| {
        tokio::runtime::Runtime::new().unwrap().block_on(replay(place(), steps));
        Ok(())
    });
    replayed.unwrap();
}
