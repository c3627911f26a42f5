//! The ledger on TigerBeetle, which holds the money and enforces the limits. A posting goes first
//! to the agent's own journal, with what only that can keep, such as a claim or a proof of service.
//! From there it reaches the cluster at once, or after an outage or a crash.

mod lines;
mod session;
mod worker;

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use parking_lot::Mutex;
use stoa_identity::PublicKey;
use stoa_seams::Tasks;
use tigerbeetle_unofficial::error::CreateTransferErrorKind as Failure;
use tigerbeetle_unofficial::transfer::Flags;
use tokio::sync::{RwLock, mpsc, oneshot};
use tokio::task::AbortHandle;
use tokio::time::timeout;

use self::lines::{Ids, Line, lender_of};
use self::session::{Session, Waiting, posted};
pub(crate) use self::worker::Pending;
use self::worker::{Job, Queue, Then, Worker};
use crate::posting::{OnCommit, Outbox};
use crate::{
    Account, Amount, Balance, EmbeddedLedger, Hold, Ledger, LedgerError, MAX_TRANSFER, Posting,
};

const RELEASE: &str = "0.16.78";
const START_PATIENCE: Duration = Duration::from_secs(10);
/// Long enough for the cluster to choose a new leader.
const HOLD_PATIENCE: Duration = Duration::from_secs(3);

#[derive(Debug, Clone)]
pub struct Cluster {
    pub id: u128,
    /// Of every replica, in order.
    pub addresses: Vec<String>,
}

pub struct TigerBeetleLedger {
    journal: EmbeddedLedger,
    ids: Ids,
    queue: Queue,
    outbox: Outbox,
    waiting: Waiting,
    limits: Mutex<HashMap<Account, Amount>>,
    /// An audit takes this alone, to see the journal and the cluster at one moment.
    posting: RwLock<()>,
    worker: AbortHandle,
}

fn unavailable(cause: impl std::fmt::Display) -> LedgerError {
    LedgerError::Unavailable(format!("TigerBeetle: {cause}").into())
}

/// For each account on which the two differ: its id, the journal's balance, and the cluster's.
fn differences(
    ids: &Ids,
    journal: &[(Account, Balance)],
    cluster: &[tigerbeetle_unofficial::Account],
) -> Vec<(String, u128, i128, i128)> {
    let mut theirs = HashMap::<u128, i128>::new();
    for account in cluster.iter().filter(|account| account.id() != ids.opening) {
        *theirs.entry(account.id() | 1).or_default() += posted(account);
    }
    let mut all: Vec<_> = journal
        .iter()
        .map(|(account, balance)| {
            let id = ids.of(account);
            (account.to_string(), id, balance.posted, theirs.remove(&id).unwrap_or(0))
        })
        .collect();
    all.extend(theirs.into_iter().map(|(id, balance)| (format!("account {id}"), id, 0, balance)));
    all.retain(|(.., ours, theirs)| ours != theirs);
    all
}

/// Connects, finishes what the last process left undone, and reads every account.
async fn resume(
    journal: &EmbeddedLedger,
    cluster: Cluster,
    owner: PublicKey,
) -> Result<(Session, Vec<tigerbeetle_unofficial::Account>), LedgerError> {
    let place = format!("cluster {} at {}", cluster.id, cluster.addresses.join(","));
    let failed = |cause: String| unavailable(format_args!("{place}: {cause}"));
    let mut session = Session::new(cluster, Ids::new(owner)).map_err(failed)?;
    let greeted = timeout(START_PATIENCE, session.lookup(&[session.ids.transit])).await;
    greeted
        .unwrap_or_else(|_| Err("it does not answer; is it running, with that cluster id, and with room for another client?".into()))
        .map_err(failed)?;

    let sql = "SELECT id, transfers FROM outbox ORDER BY id";
    let outbox = journal
        .read(|db| db.rows(sql, [], |row| Ok((row.integer(0)?, lines::decode(&row.blob(1)?)))))
        .await?;
    // One that fails, as on a cluster that was replaced, shows as a difference in the balances.
    session
        .apply(&outbox.iter().flat_map(|(_, lines)| lines.chunks(1)).collect::<Vec<_>>())
        .await
        .map_err(failed)?;
    journal
        .delivered
        .store(outbox.last().map_or(0, |(row, _)| *row), std::sync::atomic::Ordering::Relaxed);
    session.held = 0;
    session.void_strays().await.map_err(failed)?;
    let accounts = session.all_accounts().await.map_err(failed)?;
    Ok((session, accounts))
}

impl TigerBeetleLedger {
    /// Fails unless the cluster answers, and has the journal's balances.
    pub async fn open(
        journal: EmbeddedLedger,
        cluster: Cluster,
        owner: PublicKey,
    ) -> Result<Self, LedgerError> {
        let (session, accounts) = resume(&journal, cluster, owner).await?;
        if let Some((name, _, ours, theirs)) =
            differences(&session.ids, &journal.balances(), &accounts).first()
        {
            return Err(unavailable(format_args!(
                "{name} has {theirs} there and {ours} in ledger.db; `stoa ledger migrate` brings the balances over"
            )));
        }
        let ids = session.ids;
        let waiting = session.waiting.clone();
        let (queue, jobs) = mpsc::unbounded_channel();
        let worker = Worker { session, delivered: journal.delivered.clone() };
        let worker = Tasks::new().spawn("talk to TigerBeetle", worker.run(jobs)).abort_handle();
        let own_queue = queue.clone();
        Ok(Self {
            outbox: Arc::new(move |postings| plan(&ids, &own_queue, postings)),
            journal,
            ids,
            queue,
            waiting,
            limits: Mutex::default(),
            posting: RwLock::default(),
            worker,
        })
    }

    /// Gives the cluster the journal's balances, and says how many it changed. It moves only the
    /// differences, so it can be run again. If the agent has already traded there, the cluster may
    /// be right and the journal stale, and so that takes `may_overwrite`.
    pub async fn migrate(
        journal: &EmbeddedLedger,
        cluster: Cluster,
        owner: PublicKey,
        may_overwrite: bool,
    ) -> Result<usize, LedgerError> {
        let (mut session, accounts) = resume(journal, cluster, owner).await?;
        let ids = session.ids;
        let opening = session.ids.opening;
        let changes = differences(&ids, &journal.balances(), &accounts);
        let has_traded = accounts
            .iter()
            .any(|account| account.id() == ids.transit && account.credits_posted() > 0);
        if has_traded && !changes.is_empty() && !may_overwrite {
            return Err(unavailable(
                "this agent has traded there, and ledger.db differs; if ledger.db is the right one, add --force",
            ));
        }
        let chain = |(_, id, ours, theirs): &(String, u128, i128, i128)| match ours - theirs {
            more @ 1.. => Line::forced(*id, opening, more.unsigned_abs()).to_vec(),
            less => vec![Line::plain(
                opening,
                if lender_of(*id) == ids.transit { ids.transit } else { *id },
                less.unsigned_abs(),
            )],
        };
        let chains: Vec<_> = changes.iter().map(chain).collect();
        let outcomes = session
            .apply(&chains.iter().map(Vec::as_slice).collect::<Vec<_>>())
            .await
            .map_err(unavailable)?;
        outcomes
            .into_iter()
            .flatten()
            .next()
            .map_or(Ok(changes.len()), |failure| Err(unavailable(format_args!("{failure:?}"))))
    }

    fn is_silent_for(&self, patience: Duration) -> bool {
        self.waiting.lock().is_some_and(|since| since.elapsed() > patience)
    }

    async fn read(
        &self,
        patience: Duration,
    ) -> Result<(Vec<tigerbeetle_unofficial::Account>, i128), LedgerError> {
        let (reader, accounts) = oneshot::channel();
        let _ = self.queue.send(Job::Read(reader));
        timeout(patience, accounts)
            .await
            .ok()
            .and_then(Result::ok)
            .ok_or_else(|| unavailable("it does not answer"))
    }
}

/// Takes the postings' holds in the cluster, and gives the transfers that use them. Each account
/// gets one credit for them all.
fn plan(ids: &Ids, queue: &Queue, postings: &mut [Posting]) -> (Vec<u8>, OnCommit) {
    let mut lines = Vec::new();
    let mut pendings = Vec::new();
    let mut credits = BTreeMap::<&Account, u128>::new();
    for Posting { holds, credits: own, .. } in postings {
        for hold in holds {
            let amount = hold.amount.units().into();
            match hold.pending.take() {
                Some(pending) => {
                    lines.push(Line::ending(pending.id, amount, Flags::POST_PENDING_TRANSFER));
                    pendings.push(pending);
                }
                None => lines.extend(Line::forced(ids.of(&hold.account), ids.transit, amount)),
            }
        }
        for (account, amount) in &*own {
            *credits.entry(account).or_default() += u128::from(amount.units());
        }
    }
    lines.extend(
        credits
            .into_iter()
            .map(|(account, amount)| Line::plain(ids.transit, ids.of(account), amount)),
    );
    let queue = queue.clone();
    let noted = lines::encode(&lines);
    let send = move |row| {
        pendings.iter_mut().for_each(|pending| pending.queue = None);
        let _ = queue.send(Job::Transfers(lines, Then::Posted(row)));
    };
    (noted, Box::new(send))
}

#[async_trait]
impl Ledger for TigerBeetleLedger {
    fn journal(&self) -> &EmbeddedLedger {
        &self.journal
    }

    fn set_limit(&self, account: Account, limit: Amount) {
        // Under the lock, so that no hold that counts on the new limit is queued before it.
        let mut limits = self.limits.lock();
        if limits.insert(account.clone(), limit) != Some(limit) {
            let _ = self.queue.send(Job::Limit(self.ids.of(&account), limit));
            self.journal.set_limit(account, limit);
        }
    }

    async fn hold(&self, account: Account, amount: Amount) -> Result<Hold, LedgerError> {
        // A stranger has no account in the cluster, and must not be able to make one.
        if amount.is_zero() || amount > MAX_TRANSFER || self.balance(&account) == Balance::default()
        {
            return self.journal.hold(account, amount).await;
        }
        let (waiter, placed) = oneshot::channel();
        if !self.is_silent_for(HOLD_PATIENCE) {
            let line = Line::plain(self.ids.of(&account), self.ids.transit, amount.units().into())
                .with(Flags::PENDING);
            let _ =
                self.queue.send(Job::Transfers(vec![line], Then::Held(self.queue.clone(), waiter)));
        } else {
            drop(waiter);
        }
        let pending = match timeout(HOLD_PATIENCE, placed).await {
            Ok(Ok(Ok(pending))) => pending,
            Ok(Ok(Err(Failure::ExceedsCredits | Failure::IdAlreadyFailed))) => {
                return Err(LedgerError::OverLimit {
                    available: self.balance(&account).available(),
                });
            }
            Ok(Ok(Err(failure))) => {
                return Err(unavailable(format_args!("it refused a hold: {failure:?}")));
            }
            _ => return Err(unavailable("it does not answer")),
        };
        let mut hold = self.journal.hold(account, amount).await?;
        hold.pending = Some(pending);
        Ok(hold)
    }

    async fn post(&self, mut posting: Posting) -> Result<(), LedgerError> {
        posting.outbox = (!posting.holds.is_empty()).then(|| self.outbox.clone());
        let _turn = self.posting.read().await;
        self.journal.post(posting).await
    }

    async fn check(&self) -> Result<(), LedgerError> {
        let (asker, answer) = oneshot::channel();
        if self.is_silent_for(HOLD_PATIENCE) || self.queue.send(Job::Ping(asker)).is_err() {
            return Err(unavailable("it does not answer"));
        }
        match timeout(HOLD_PATIENCE, answer).await {
            Ok(Ok(())) => self.journal.check().await,
            _ => Err(unavailable("it does not answer")),
        }
    }

    async fn audit(&self) -> Result<Vec<String>, LedgerError> {
        let mut faults = self.journal.audit().await?;
        // The first read finds a silent cluster without holding up any posting.
        self.read(START_PATIENCE).await?;
        let _alone = self.posting.write().await;
        let (accounts, held) = self.read(HOLD_PATIENCE).await?;
        let stray = accounts.iter().map(|a| a.debits_pending() as i128).sum::<i128>() - held;
        faults
            .extend((stray != 0).then(|| format!("{stray} is held in TigerBeetle for no packet")));
        let found = differences(&self.ids, &self.balances(), &accounts);
        faults.extend(found.into_iter().map(|(name, _, ours, theirs)| {
            format!("{name} has {theirs} in TigerBeetle, and {ours} in the journal")
        }));
        Ok(faults)
    }

    async fn close(&self) {
        if !self.is_silent_for(HOLD_PATIENCE) {
            let _ = self.read(HOLD_PATIENCE).await;
        }
        self.journal.close().await;
        self.worker.abort();
    }
}

impl Drop for TigerBeetleLedger {
    fn drop(&mut self) {
        self.worker.abort();
    }
}
