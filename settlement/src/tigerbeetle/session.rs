//! Requests to the cluster, one at a time. With no server a request waits for ever, and the callers
//! keep the time.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tigerbeetle_unofficial::error::{
    CreateAccountErrorKind, CreateAccountsError, CreateTransferErrorKind as Failure,
    CreateTransfersError, SendError, SendErrorKind,
};
use tigerbeetle_unofficial::transfer::Flags;
use tigerbeetle_unofficial::{Account, Client, QueryFilter, account};
use tokio::time::Instant;

use super::Cluster;
use super::lines::{Ids, Line};

/// What fits the largest request. A server that takes less says so, and then this is halved.
const MAX_BATCH: usize = 8189;
const PAGE: u32 = 200;
const RECONNECT_DELAY: Duration = Duration::from_millis(250);

/// Since when the request under way has had no answer.
pub(super) type Waiting = Arc<Mutex<Option<Instant>>>;

pub(super) struct Session {
    cluster: Cluster,
    client: Client,
    pub(super) ids: Ids,
    pub(super) waiting: Waiting,
    run: u64,
    batch: usize,
    existing: HashSet<u128>,
    /// The sum of this process's holds.
    pub(super) held: i128,
}

fn connect(cluster: &Cluster) -> Result<Client, String> {
    Client::new(cluster.id, cluster.addresses.join(","))
        .map_err(|error| format!("its addresses cannot be used: {error}"))
}

pub(super) fn posted(account: &Account) -> i128 {
    (account.debits_posted() as i128).wrapping_sub(account.credits_posted() as i128)
}

impl Session {
    pub(super) fn new(cluster: Cluster, ids: Ids) -> Result<Self, String> {
        let client = connect(&cluster)?;
        let existing = HashSet::new();
        Ok(Self {
            cluster,
            client,
            ids,
            waiting: Waiting::default(),
            run: rand::random(),
            batch: MAX_BATCH,
            existing,
            held: 0,
        })
    }

    fn begin(&self) -> &Client {
        self.waiting.lock().get_or_insert_with(Instant::now);
        &self.client
    }

    /// `None` means that the request is to be made again.
    async fn end<T>(&mut self, reply: Result<T, SendError>) -> Result<Option<T>, String> {
        let error = match reply {
            Ok(reply) => return Ok(Some(reply).inspect(|_| *self.waiting.lock() = None)),
            Err(error) => error,
        };
        match error.kind() {
            SendErrorKind::TooMuchData if self.batch > 1 => self.batch /= 2,
            SendErrorKind::ClientEvicted => {
                tracing::warn!(
                    "TigerBeetle evicted this client, as it does when more than 64 are connected"
                );
                tokio::time::sleep(RECONNECT_DELAY).await;
                self.client = connect(&self.cluster)?;
            }
            SendErrorKind::ClientReleaseTooLow => return Err(unmatched("newer")),
            SendErrorKind::ClientReleaseTooHigh => return Err(unmatched("older")),
            _ => return Err(error.to_string()),
        }
        Ok(None)
    }

    async fn create_accounts(&mut self, chains: &[&[Line]]) -> Result<(), String> {
        let missing: HashSet<u128> = (chains.iter().copied().flatten())
            .flat_map(|line| [line.debit, line.credit])
            .filter(|id| *id != 0 && !self.existing.contains(id))
            .collect();
        let mut missing = Vec::from_iter(missing);
        while !missing.is_empty() {
            let rest = missing.len().saturating_sub(self.batch);
            let accounts: Vec<_> =
                missing[rest..].iter().map(|id| self.ids.new_account(*id)).collect();
            let reply = match self.begin().create_accounts(accounts).await {
                Err(CreateAccountsError::Send(error)) => Err(error),
                Err(CreateAccountsError::Api(errors))
                    if errors
                        .as_slice()
                        .iter()
                        .all(|e| matches!(e.kind(), CreateAccountErrorKind::Exists)) =>
                {
                    Ok(())
                }
                Err(error) => return Err(error.to_string()),
                Ok(()) => Ok(()),
            };
            if self.end(reply).await?.is_some() {
                self.existing.extend(missing.drain(rest..));
            }
        }
        Ok(())
    }

    /// Each chain is applied whole or not at all. Gives why each failed, if it did.
    pub(super) async fn apply(
        &mut self,
        chains: &[&[Line]],
    ) -> Result<Vec<Option<Failure>>, String> {
        self.create_accounts(chains).await?;
        let mut outcomes = Vec::with_capacity(chains.len());
        while outcomes.len() < chains.len() {
            let mut transfers = Vec::new();
            let mut chain_of = Vec::new();
            for (number, chain) in chains[outcomes.len()..].iter().enumerate() {
                if number > 0 && transfers.len() + chain.len() > self.batch {
                    break;
                }
                transfers.extend(
                    (1..)
                        .zip(*chain)
                        .map(|(place, line)| line.to_transfer(place < chain.len(), self.run)),
                );
                chain_of.resize(transfers.len(), number);
            }
            let reply = match self.begin().create_transfers(transfers).await {
                Ok(()) => Ok(Vec::new()),
                Err(CreateTransfersError::Api(errors)) => {
                    Ok(errors.as_slice().iter().map(|e| (e.index() as usize, e.kind())).collect())
                }
                Err(CreateTransfersError::Send(error)) => Err(error),
                Err(error) => return Err(error.to_string()),
            };
            let Some(errors) = self.end(reply).await? else { continue };
            let mut results = vec![None; chain_of.last().map_or(1, |last| last + 1)];
            // A chain whose first transfer exists was applied before, whole.
            for (at, failure) in errors
                .into_iter()
                .filter(|(_, e)| !matches!(e, Failure::Exists | Failure::LinkedEventFailed))
            {
                results[chain_of[at]] = Some(failure);
            }
            outcomes.extend(results);
        }
        let applied = chains.iter().zip(&outcomes).filter(|(_, failure)| failure.is_none());
        self.held += applied.flat_map(|(chain, _)| *chain).map(Line::held_change).sum::<i128>();
        Ok(outcomes)
    }

    pub(super) async fn lookup(
        &mut self,
        mut ids: &[u128],
    ) -> Result<HashMap<u128, Account>, String> {
        let mut found = HashMap::new();
        while !ids.is_empty() {
            let (some, rest) = ids.split_at(ids.len().min(PAGE as usize));
            let reply = self.begin().lookup_accounts(some.to_vec()).await;
            if let Some(accounts) = self.end(reply).await? {
                found.extend(accounts.into_iter().map(|account| (account.id(), account)));
                ids = rest;
            }
        }
        Ok(found)
    }

    pub(super) async fn all_accounts(&mut self) -> Result<Vec<Account>, String> {
        let mut all: Vec<Account> = Vec::new();
        loop {
            let mut filter = QueryFilter::new(PAGE).with_user_data_128(self.ids.owner);
            if let Some(last) = all.last() {
                filter.set_timestamp_min(last.timestamp() + Duration::from_nanos(1));
            }
            let reply = self.begin().query_accounts(Box::new(filter)).await;
            match self.end(reply).await? {
                Some(page) if page.is_empty() => break,
                page => all.extend(page.into_iter().flatten()),
            }
        }
        self.existing.extend(all.iter().map(Account::id));
        Ok(all)
    }

    /// Voids the holds that a killed process left. They have no timeout, because a posting must be
    /// able to use its hold after an outage of any length.
    pub(super) async fn void_strays(&mut self) -> Result<(), String> {
        let transit = self.ids.transit;
        let pending =
            self.lookup(&[transit]).await?.get(&transit).map_or(0, Account::credits_pending);
        let mut unexplained = pending as i128 - self.held;
        let mut ended = HashSet::new();
        let mut voids = Vec::new();
        let flags = account::FilterFlags::CREDITS | account::FilterFlags::REVERSED;
        let mut filter = account::Filter::new(transit, PAGE).with_flags(flags);
        while unexplained > 0 {
            let reply = self.begin().get_account_transfers(Box::new(filter)).await;
            let Some(page) = self.end(reply).await? else { continue };
            let Some(oldest) = page.last() else { break };
            filter = filter.with_timestamp_max(oldest.timestamp() - Duration::from_nanos(1));
            for transfer in page {
                if !transfer.flags().contains(Flags::PENDING) {
                    ended.insert(transfer.pending_id());
                } else if !ended.remove(&transfer.id()) && transfer.user_data_64() != self.run {
                    unexplained -= transfer.amount() as i128;
                    voids.push([Line::ending(
                        transfer.id(),
                        transfer.amount(),
                        Flags::VOID_PENDING_TRANSFER,
                    )]);
                }
            }
        }
        let own = self.held;
        self.apply(&voids.iter().map(|void| &void[..]).collect::<Vec<_>>()).await?;
        self.held = own;
        Ok(())
    }
}

fn unmatched(server: &str) -> String {
    format!("its release is {server} than this client, release {}, can work with", super::RELEASE)
}
