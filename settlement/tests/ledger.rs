//! What a ledger must do.
#![cfg(test)]

use std::collections::BTreeMap;

use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use stoa_identity::{Digest, PeerId, PublicKey, unix_now};
use stoa_settlement::{
    Account, Amount, EmbeddedLedger, Ledger, LedgerError, Memo, Posting, Service,
};
use tempfile::TempDir;

const KEY: PublicKey = PublicKey::from_bytes([1; 32]);
const PEER: Account = Account::Peer(PeerId::Agent(KEY));
const PREPAID: Account = Account::Prepaid(KEY);
const FEES: Account = Account::Earnings(Service::Forward);

fn open(dir: &TempDir) -> EmbeddedLedger {
    EmbeddedLedger::open(&dir.path().join("ledger.db")).unwrap()
}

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

#[tokio::test]
async fn holds_count_against_the_limit_until_they_are_dropped() {
    let dir = TempDir::new().unwrap();
    let ledger = open(&dir);
    assert_eq!(ledger.hold(PEER, 1.into()).await.unwrap_err(), over(0));
    ledger.set_limit(PEER, 10.into()).await.unwrap();
    let hold = ledger.hold(PEER, 7.into()).await.unwrap();
    assert_eq!(ledger.hold(PEER, 4.into()).await.unwrap_err(), over(3));
    drop(hold);
    assert_eq!(pay(&ledger, PEER, FEES, 10).await, Ok(()));
    assert_eq!(pay(&ledger, PEER, FEES, 1).await, Err(over(0)));
}

#[tokio::test]
async fn prepaid_credit_is_spent_only_down_to_zero() {
    let dir = TempDir::new().unwrap();
    let ledger = open(&dir);
    ledger.set_limit(PEER, 100.into()).await.unwrap();
    pay(&ledger, PEER, PREPAID, 5).await.unwrap();
    pay(&ledger, PREPAID, FEES, 4).await.unwrap();
    assert_eq!(pay(&ledger, PREPAID, FEES, 2).await, Err(over(1)));
}

#[tokio::test]
async fn an_unbalanced_posting_changes_nothing() {
    let dir = TempDir::new().unwrap();
    let ledger = open(&dir);
    ledger.set_limit(PEER, 10.into()).await.unwrap();
    let hold = ledger.hold(PEER, 5.into()).await.unwrap();
    let posting = Posting::default().debit(hold).credit(FEES, 6.into());
    assert_eq!(ledger.post(posting).await, Err(LedgerError::Unbalanced));
    assert_eq!(ledger.balance(&PEER).await.unwrap().available(), 10.into());
}

#[tokio::test]
async fn postings_and_memos_outlive_a_restart_and_holds_do_not() {
    let dir = TempDir::new().unwrap();
    let ledger = open(&dir);
    ledger.set_limit(PEER, 20.into()).await.unwrap();
    pay(&ledger, PEER, FEES, 3).await.unwrap();
    let memo =
        |name: &[u8], keep_until| Memo { key: Digest::of(&[name]), value: vec![], keep_until };
    let memos =
        Posting::default().memo(memo(b"kept", None)).memo(memo(b"old", Some(unix_now() - 1)));
    ledger.post(memos).await.unwrap();
    std::mem::forget(ledger.hold(PEER, 10.into()).await.unwrap());
    ledger.close().await;
    assert!(matches!(pay(&ledger, PEER, FEES, 1).await, Err(LedgerError::Unavailable(_))));

    let ledger = open(&dir);
    ledger.set_limit(PEER, 20.into()).await.unwrap();
    assert_eq!(ledger.balance(&PEER).await.unwrap().available(), 17.into());
    assert_eq!(ledger.memo(Digest::of(&[b"kept"])).await, Ok(Some(vec![])));
    assert_eq!(ledger.memo(Digest::of(&[b"old"])).await, Ok(None));
}

#[tokio::test]
async fn balances_may_pass_64_bits_and_a_transfer_may_not() {
    let dir = TempDir::new().unwrap();
    let ledger = open(&dir);
    let largest = i64::MAX as u64;
    for day in 0..3 {
        ledger.set_limit(Account::Spending { day }, Amount::MAX).await.unwrap();
        pay(&ledger, Account::Spending { day }, PEER, largest).await.unwrap();
    }
    assert_eq!(pay(&ledger, PEER, FEES, largest + 1).await, Err(LedgerError::Overflow));
    ledger.close().await;
    assert_eq!(open(&dir).balance(&PEER).await.unwrap().posted, -3 * i128::from(largest));
}

fn account() -> impl Strategy<Value = Account> {
    let stock = Account::Peer(PeerId::Stock("a:b".into()));
    prop::sample::select(vec![PEER, PREPAID, FEES, stock, Account::Spending { day: 1 }])
}

/// Debits, the two accounts that share their sum, and whether the posting is made or dropped.
type Step = (Vec<(Account, u64)>, [Account; 2], u64, bool);

async fn replay(steps: Vec<Step>) {
    let dir = TempDir::new().unwrap();
    let ledger = open(&dir);
    let limit = |account: &Account| if matches!(account, Account::Prepaid(_)) { 0 } else { 150 };
    let mut model: BTreeMap<Account, i128> = BTreeMap::new();
    for (debits, [first, second], split, posted) in steps {
        let (mut posting, mut next, mut total) = (Posting::default(), model.clone(), 0);
        for (account, units) in debits {
            ledger.set_limit(account.clone(), limit(&account).into()).await.unwrap();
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
    ledger.close().await;
    for books in [ledger.balances().await.unwrap(), open(&dir).balances().await.unwrap()] {
        assert_eq!(books.iter().map(|(_, balance)| balance.posted).sum::<i128>(), 0);
        assert!(books.iter().all(|(_, balance)| balance.held.is_zero()));
        let posted = books.into_iter().map(|(account, balance)| (account, balance.posted));
        assert_eq!(posted.filter(|(_, balance)| *balance != 0).collect::<BTreeMap<_, _>>(), model);
    }
    let mut db = stoa_migrations::Db::reader(&dir.path().join("ledger.db")).unwrap();
    let astray = "SELECT count(*) FROM accounts WHERE CAST(balance AS INTEGER) !=
        (SELECT total(amount) FROM transfers WHERE debit = accounts.id) -
        (SELECT total(amount) FROM transfers WHERE credit = accounts.id)";
    assert_eq!(db.first(astray, [], |row| row.integer(0)), Ok(Some(0)));
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 40, rng_seed: RngSeed::Fixed(2), failure_persistence: None, ..Default::default()
    })]

    #[test]
    fn the_books_sum_to_zero_and_match_a_plain_model(steps in prop::collection::vec(
        (prop::collection::vec((account(), 0..100_u64), 0..3), [account(), account()], 0..100_u64,
            prop::bool::weighted(0.8)),
        0..30,
    )) {
        tokio::runtime::Runtime::new().unwrap().block_on(replay(steps));
    }
}
