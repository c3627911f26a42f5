//! The one task that talks to the cluster. It keeps the order of its queue, and sends whatever has
//! queued up during one request as the next.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicI64, Ordering};
use std::time::Duration;

use tigerbeetle_unofficial::Account;
use tigerbeetle_unofficial::error::CreateTransferErrorKind as Failure;
use tigerbeetle_unofficial::transfer::Flags;
use tokio::sync::{mpsc, oneshot};
use tokio::time::{Instant, timeout_at};

use super::lines::{Line, lender_of};
use super::session::{Session, posted};
use crate::Amount;

const JOBS_PER_ROUND: usize = 8192;
/// A request of a killed process can reach the cluster after its successor has looked.
const STRAY_CHECK_INTERVAL: Duration = Duration::from_secs(10);

/// It needs no bound of its own: holds are refused while the cluster is silent, and every other job
/// follows from a hold, or from the operator.
pub(super) type Queue = mpsc::UnboundedSender<Job>;

/// A hold in the cluster. Dropping it voids it.
pub(crate) struct Pending {
    pub(super) id: u128,
    amount: u128,
    pub(super) queue: Option<Queue>,
}

impl Drop for Pending {
    fn drop(&mut self) {
        if let Some(queue) = self.queue.take() {
            let void = Line::ending(self.id, self.amount, Flags::VOID_PENDING_TRANSFER);
            let _ = queue.send(Job::Transfers(vec![void], Then::Nothing));
        }
    }
}

pub(super) enum Then {
    Nothing,
    Held(Queue, oneshot::Sender<Result<Pending, Failure>>),
    /// With the row in the outbox.
    Posted(i64),
}

pub(super) enum Job {
    Transfers(Vec<Line>, Then),
    Limit(u128, Amount),
    Ping(oneshot::Sender<()>),
    /// Every account, and the sum of this process's holds, once all earlier jobs are done.
    Read(oneshot::Sender<(Vec<Account>, i128)>),
}

pub(super) struct Worker {
    pub(super) session: Session,
    pub(super) delivered: Arc<AtomicI64>,
}

impl Worker {
    pub(super) async fn run(mut self, mut jobs: mpsc::UnboundedReceiver<Job>) {
        let mut check_at = Instant::now() + STRAY_CHECK_INTERVAL;
        loop {
            let mut taken = Vec::new();
            let done = match timeout_at(check_at, jobs.recv_many(&mut taken, JOBS_PER_ROUND)).await
            {
                Ok(0) => return,
                _ if Instant::now() < check_at => self.work(taken).await,
                _ => {
                    check_at = Instant::now() + STRAY_CHECK_INTERVAL;
                    self.work(taken).await.and(self.session.void_strays().await)
                }
            };
            if let Err(error) = done {
                return tracing::error!(
                    "TigerBeetle cannot be used until the agent restarts: {error}"
                );
            }
        }
    }

    async fn work(&mut self, jobs: Vec<Job>) -> Result<(), String> {
        let mut transfers = Vec::new();
        let mut limits = HashMap::new();
        for job in jobs {
            match job {
                Job::Transfers(_, Then::Held(_, waiter)) if waiter.is_closed() => {}
                Job::Transfers(lines, then) => {
                    self.set_limits(std::mem::take(&mut limits)).await?;
                    transfers.push((lines, then));
                }
                Job::Limit(account, limit) => {
                    self.transfer(std::mem::take(&mut transfers)).await?;
                    limits.insert(account, limit);
                }
                Job::Ping(asker) => {
                    self.session.lookup(&[self.session.ids.transit]).await?;
                    let _ = asker.send(());
                }
                Job::Read(reader) => {
                    self.transfer(std::mem::take(&mut transfers)).await?;
                    let _ = reader.send((self.session.all_accounts().await?, self.session.held));
                }
            }
        }
        self.transfer(transfers).await?;
        self.set_limits(limits).await
    }

    async fn transfer(&mut self, jobs: Vec<(Vec<Line>, Then)>) -> Result<(), String> {
        // They need no links, because the outbox finishes whatever is cut off.
        let chains: Vec<_> = jobs.iter().flat_map(|(lines, _)| lines.chunks(1)).collect();
        let mut outcomes = self.session.apply(&chains).await?.into_iter();
        for (lines, then) in jobs {
            let failure = outcomes.by_ref().take(lines.len()).fold(None, Option::or);
            match (then, failure) {
                (Then::Held(_, waiter), Some(failure)) => drop(waiter.send(Err(failure))),
                (Then::Held(queue, waiter), None) => {
                    drop(waiter.send(Ok(Pending {
                        id: lines[0].id,
                        amount: lines[0].amount,
                        queue: Some(queue),
                    })));
                }
                // The row stays in the outbox, and nothing is traded on books that have come apart.
                (Then::Posted(..), Some(failure)) => {
                    return Err(format!("it refused a posting: {failure:?}"));
                }
                (Then::Posted(row), None) => _ = self.delivered.fetch_max(row, Ordering::Relaxed),
                (Then::Nothing, _) => {}
            }
        }
        Ok(())
    }

    /// A limit cannot be taken back below the balance. The journal's own check covers the rest.
    async fn set_limits(&mut self, limits: HashMap<u128, Amount>) -> Result<(), String> {
        if limits.is_empty() {
            return Ok(());
        }
        let lenders =
            self.session.lookup(&limits.keys().copied().map(lender_of).collect::<Vec<_>>()).await?;
        let change =
            |(account, limit): (u128, Amount)| {
                let lender = lender_of(account);
                match i128::from(limit) - lenders.get(&lender).map_or(0, posted) {
                    0 => None,
                    more @ 1.. => Some([Line::plain(lender, account, more.unsigned_abs())]),
                    less => Some([Line::plain(account, lender, less.unsigned_abs())
                        .with(Flags::BALANCING_DEBIT)]),
                }
            };
        let changes: Vec<_> = limits.into_iter().filter_map(change).collect();
        self.session
            .apply(&changes.iter().map(|line| &line[..]).collect::<Vec<_>>())
            .await
            .map(drop)
    }
}
