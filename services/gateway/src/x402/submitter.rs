//! Takes authorizations to the chain at the agent's own cost. Those that come while one batch is being
//! mined go together in the next, so a crowd waits for two blocks and not for one each.

use std::sync::Arc;

use serde::{Deserialize, Serialize};
use stoa_channels::{Authorization, ChainError, Submission, U256};
use stoa_seams::{Stopped, Tasks};
use stoa_settlement::{Ledger, LedgerError, Posting, Record, Records};
use tokio::sync::{Mutex, mpsc, oneshot};

use super::Token;

const MAX_WAITING: usize = 1024;
/// As many as geth's pool keeps of one sender's while they are out of order.
const MAX_BATCH: usize = 64;

type Waiting = (Authorization, oneshot::Sender<Result<Submission, ChainError>>);

/// What settling has cost in all.
#[derive(Default, Serialize, Deserialize)]
pub(crate) struct GasSpent {
    pub(crate) transactions: u64,
    pub(crate) wei: U256,
}

impl Record for GasSpent {
    const KIND: &'static str = "x402 gas";
}

pub(super) struct Submitter {
    token: Arc<Token>,
    ledger: Arc<dyn Ledger>,
    queue: mpsc::Sender<Waiting>,
    waiting: Mutex<mpsc::Receiver<Waiting>>,
}

impl Submitter {
    pub(super) fn new(token: &Arc<Token>, ledger: &Arc<dyn Ledger>) -> Arc<Self> {
        let (queue, waiting) = mpsc::channel(MAX_WAITING);
        Arc::new(Self {
            token: token.clone(),
            ledger: ledger.clone(),
            queue,
            waiting: waiting.into(),
        })
    }

    pub(super) fn start(self: &Arc<Self>, tasks: &Tasks) {
        tasks.spawn("settle x402 sales", self.clone().keep_submitting());
    }

    pub(super) async fn submit(
        &self,
        authorization: &Authorization,
    ) -> Result<Result<Submission, ChainError>, Stopped> {
        let (reply, outcome) = oneshot::channel();
        self.queue.send((authorization.clone(), reply)).await.map_err(|_| Stopped)?;
        outcome.await.map_err(|_| Stopped)
    }

    async fn keep_submitting(self: Arc<Self>) {
        let mut waiting = self.waiting.lock().await;
        let mut batch = Vec::new();
        while waiting.recv_many(&mut batch, MAX_BATCH).await > 0 {
            let (authorizations, replies): (Vec<_>, Vec<_>) = batch.drain(..).unzip();
            let outcomes = self.token.chain.submit(self.token.address, &authorizations).await;
            if let Err(error) = self.count_gas(outcomes.iter().flatten()).await {
                tracing::warn!("the gas of a settlement was not counted: {error}");
            }
            for (reply, outcome) in replies.into_iter().zip(outcomes) {
                let _ = reply.send(outcome);
            }
        }
    }

    pub(super) async fn gas_spent(&self) -> Result<GasSpent, LedgerError> {
        let name = self.token.chain_id.to_be_bytes();
        Ok(self.ledger.records().get(&name).await?.unwrap_or_default())
    }

    /// It reaches the disk with the sales' own postings.
    async fn count_gas(&self, mined: impl Iterator<Item = &Submission>) -> Result<(), LedgerError> {
        let mut spent = self.gas_spent().await?;
        for submission in mined {
            spent.transactions += 1;
            spent.wei = spent.wei.saturating_add(submission.fee);
        }
        let name = self.token.chain_id.to_be_bytes();
        self.ledger.post(Records::put(Posting::default().recoverable(), &name, &spent, None)).await
    }
}
