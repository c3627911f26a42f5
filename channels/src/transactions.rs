//! Sees a wallet's transactions through: one at a time, or a batch under consecutive nonces.
//!
//! Each is on disk before it leaves, and stays there until its nonce is used. No answer to a send is
//! believed, since a gateway may broadcast and then report an error: only the chain says what happened.

use std::sync::Arc;
use std::time::Duration;

use alloy_consensus::{SignableTransaction, TxEip1559, TxEnvelope};
use alloy_eips::Encodable2718;
use alloy_primitives::{Address, B256, U64, U256};
use futures_util::{StreamExt, stream};
use serde::Deserialize;
use serde::de::IgnoredAny;
use serde_json::json;
use stoa_seams::{Backoff, Clock};
use tokio::time::Instant;

use crate::logs::Log;
use crate::node::Node;
use crate::outstanding::{Call, Fees};
use crate::{ChainError, ChainSettings, Outstanding, Wallet};

const PATIENCE: Duration = Duration::from_secs(120);
const FIRST_LOOK: Duration = Duration::from_millis(100);
const LONGEST_LOOK: Duration = Duration::from_secs(2);
/// Somebody waits for most transactions, so one that is in the pool is at first looked for often.
const FIRST_GLANCE: Duration = Duration::from_millis(2);
const LONGEST_GLANCE: Duration = Duration::from_millis(100);
const GLANCING_TIME: Duration = Duration::from_secs(5);
/// Calls to the node, for one batch.
const CALLS_AT_ONCE: usize = 16;
const MAX_SETBACKS: u8 = 6;
const BUMP_AFTER: Duration = Duration::from_secs(30);
/// After so many, only a rise of the market raises the price.
const MAX_BLIND_BUMPS: usize = 8;

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Receipt {
    pub(crate) transaction_hash: B256,
    block_number: U64,
    status: U64,
    pub(crate) contract_address: Option<Address>,
    #[serde(default)]
    pub(crate) logs: Vec<Log>,
    gas_used: Option<U256>,
    effective_gas_price: Option<U256>,
    /// What a rollup adds for its data.
    l1_fee: Option<U256>,
}

impl Receipt {
    /// In wei.
    pub(crate) fn fee(&self) -> U256 {
        let price = self.effective_gas_price.unwrap_or_default();
        let for_gas = self.gas_used.unwrap_or_default().saturating_mul(price);
        for_gas.saturating_add(self.l1_fee.unwrap_or_default())
    }
}

/// Where the node has a transaction.
#[expect(clippy::large_enum_variant, reason = "one is looked at as soon as it is made")]
enum Standing {
    Mined(Receipt),
    InPool,
    Absent,
    /// Its nonce is used. That was another transaction, or else the receipt is late.
    Overtaken,
}

/// Gives the answers in order.
async fn few_at_once<T>(calls: impl Iterator<Item = impl Future<Output = T>>) -> Vec<T> {
    stream::iter(Vec::from_iter(calls)).buffered(CALLS_AT_ONCE).collect().await
}

/// One wallet's transactions on one chain.
pub(crate) struct Transactions {
    pub(crate) node: Arc<Node>,
    pub(crate) wallet: Wallet,
    pub(crate) chain_id: u64,
    pub(crate) settings: ChainSettings,
}

impl Transactions {
    /// Returns once the call is mined, and the node's head has its block.
    pub(crate) async fn send(&self, call: Call) -> Result<Receipt, ChainError> {
        let queue = self.wallet.queue_on(self.chain_id);
        let _turn = queue.lock().await;
        let transaction = match self.wait_for_earlier(Some(&call)).await? {
            Some(earlier) if earlier.call == call => earlier,
            earlier => {
                let gas = self.estimate(&call).await?;
                self.sign_new(vec![(call, gas)], earlier).await?.remove(0)
            }
        };
        let failure = self.broadcast(&transaction).await.err();
        let receipt = self.see_through(transaction, failure).await?;
        self.wait_for_block(receipt.block_number).await;
        // If this fails, the next look finds that the nonce is used.
        let _ = self.settings.store.save(&[]).await;
        if receipt.status != U64::ONE {
            let hash = receipt.transaction_hash;
            return Err(ChainError::Refused(format!("the transaction {hash} was reverted")));
        }
        Ok(receipt)
    }

    /// Sends calls that are harmless to repeat, without waiting for one before the next. Gives an outcome
    /// for each, in order. A receipt may be that of a revert.
    pub(crate) async fn send_together(&self, calls: Vec<Call>) -> Vec<Result<Receipt, ChainError>> {
        let queue = self.wallet.queue_on(self.chain_id);
        let _turn = queue.lock().await;
        let earlier = match self.wait_for_earlier(None).await {
            Ok(earlier) => earlier,
            Err(error) => return calls.iter().map(|_| Err(error.clone())).collect(),
        };
        let estimates = few_at_once(calls.iter().map(|call| self.estimate(call))).await;
        let viable = calls.into_iter().zip(&estimates);
        let viable = viable.filter_map(|(call, gas)| Some((call, *gas.as_ref().ok()?))).collect();
        let (receipts, failure) = match self.sign_new(viable, earlier).await {
            Ok(batch) => self.see_batch_through(batch).await,
            Err(error) => (Vec::new(), Some(error)),
        };
        // One that is not mined holds up all those after it.
        let failure = failure.unwrap_or(ChainError::Refused("it was not sent".into()));
        let mut receipts = receipts.into_iter();
        let outcome = |estimate: Result<u64, ChainError>| {
            estimate.and_then(|_| receipts.next().ok_or_else(|| failure.clone()))
        };
        estimates.into_iter().map(outcome).collect()
    }

    /// Gives the receipts up to the first that has none, and why that is.
    async fn see_batch_through(
        &self,
        batch: Vec<Outstanding>,
    ) -> (Vec<Receipt>, Option<ChainError>) {
        let sent = few_at_once(batch.iter().map(|it| self.broadcast(it))).await;
        let mut receipts = Vec::new();
        while let Some(next) = batch.get(receipts.len()) {
            let failure = sent[receipts.len()].clone().err();
            match self.see_through(next.clone(), failure).await {
                Ok(receipt) => receipts.push(receipt),
                Err(error) => return (receipts, Some(error)),
            }
            // Most of the others are in the same block.
            let others = batch[receipts.len()..].iter().map(|it| self.receipt_of(it.hash()));
            let mined = few_at_once(others).await;
            receipts.extend(mined.into_iter().map_while(|receipt| receipt.ok().flatten()));
        }
        if let Some(last) = receipts.last() {
            self.wait_for_block(last.block_number).await;
            // If this fails, the next look finds that the nonces are used.
            let _ = self.settings.store.save(&[]).await;
        }
        (receipts, None)
    }

    /// Looks after a transaction that nobody waits for, and gives it unless its nonce is used. One that
    /// the node does not have is not sent again, because its caller may have given up on it.
    pub(crate) async fn follow_up(&self) -> Result<Option<Outstanding>, ChainError> {
        let queue = self.wallet.queue_on(self.chain_id);
        let Ok(_turn) = queue.try_lock() else {
            return Ok(self.settings.store.load().await?.into_iter().next());
        };
        let Some(mut transaction) = self.unmined().await? else { return Ok(None) };
        if self.is_in_pool(&transaction).await? {
            self.bump_if_due(&mut transaction).await?;
        }
        Ok(Some(transaction))
    }

    async fn unmined(&self) -> Result<Option<Outstanding>, ChainError> {
        let kept = self.settings.store.load().await?;
        if kept.is_empty() {
            return Ok(None);
        }
        let next_nonce = self.next_nonce().await?;
        match kept.into_iter().find(|transaction| transaction.nonce >= next_nonce) {
            Some(first) => Ok(Some(first)),
            None => self.settings.store.save(&[]).await.map(|()| None),
        }
    }

    /// Gives an earlier transaction whose nonce the call is to share, so that only one takes effect.
    async fn wait_for_earlier(
        &self,
        call: Option<&Call>,
    ) -> Result<Option<Outstanding>, ChainError> {
        let deadline = Instant::now() + PATIENCE;
        let mut backoff = Backoff::doubling(FIRST_LOOK, LONGEST_LOOK);
        while let Some(mut earlier) = self.unmined().await? {
            if Some(&earlier.call) == call {
                return Ok(Some(earlier));
            }
            if !self.is_in_pool(&earlier).await? {
                return self.unmined().await;
            }
            if Instant::now() > deadline {
                let hash = earlier.hash();
                return Err(ChainError::Refused(format!("the earlier {hash} is not mined yet")));
            }
            self.bump_if_due(&mut earlier).await?;
            backoff.wait().await;
        }
        Ok(None)
    }

    /// `failure` is that of its first broadcast.
    async fn see_through(
        &self,
        mut transaction: Outstanding,
        mut failure: Option<ChainError>,
    ) -> Result<Receipt, ChainError> {
        let began = Instant::now();
        let mut backoff = Backoff::doubling(FIRST_LOOK, LONGEST_LOOK);
        let mut glances = Backoff::doubling(FIRST_GLANCE, LONGEST_GLANCE);
        let mut setbacks = 0;
        loop {
            let standing = self.standing(&transaction).await;
            let is_in_pool = matches!(standing, Ok(Standing::InPool));
            let step = match standing {
                Ok(Standing::Mined(receipt)) => return Ok(receipt),
                Ok(Standing::InPool) => self.bump_if_due(&mut transaction).await,
                Ok(Standing::Absent) => self.send_again(&mut transaction, failure.as_ref()).await,
                Ok(Standing::Overtaken) => Err(ChainError::Refused("its nonce is used".into())),
                Err(error) => Err(error),
            };
            failure = step.err();
            setbacks = if failure.is_some() { setbacks + 1 } else { 0 };
            if setbacks >= MAX_SETBACKS || began.elapsed() > PATIENCE {
                let cause = failure.map_or("it is waiting".into(), |error| error.to_string());
                return Err(ChainError::OutcomeUnknown { hash: transaction.hash(), cause });
            }
            match is_in_pool && began.elapsed() < GLANCING_TIME {
                true => glances.wait().await,
                false => backoff.wait().await,
            }
        }
    }

    async fn standing(&self, transaction: &Outstanding) -> Result<Standing, ChainError> {
        for hash in transaction.hashes.iter().rev() {
            if let Some(receipt) = self.receipt_of(*hash).await? {
                return Ok(Standing::Mined(receipt));
            }
        }
        if self.is_in_pool(transaction).await? {
            return Ok(Standing::InPool);
        }
        let is_overtaken = self.next_nonce().await? > transaction.nonce;
        Ok(if is_overtaken { Standing::Overtaken } else { Standing::Absent })
    }

    async fn receipt_of(&self, hash: B256) -> Result<Option<Receipt>, ChainError> {
        self.node.ask("eth_getTransactionReceipt", json!([hash])).await
    }

    /// At the same price, unless the node has named a rival or the market has moved well away.
    async fn send_again(
        &self,
        transaction: &mut Outstanding,
        last_failure: Option<&ChainError>,
    ) -> Result<(), ChainError> {
        let has_rival = matches!(
            last_failure,
            Some(ChainError::Refused(why)) if why.contains("replacement") && why.contains("underpriced")
        );
        if has_rival || self.node.block("latest").await?.base_fee() > transaction.fees.most {
            self.bump(transaction).await?;
        } else if matches!(last_failure, Some(ChainError::Refused(_))) {
            self.mark_down(transaction).await?;
        }
        self.broadcast(transaction).await
    }

    /// A wallet that could not afford one price may afford today's.
    async fn mark_down(&self, transaction: &mut Outstanding) -> Result<(), ChainError> {
        let fees = self.market().await?;
        if fees.most < transaction.fees.most / 4 * 3 {
            self.reprice(transaction, fees).await?;
        }
        Ok(())
    }

    async fn bump_if_due(&self, transaction: &mut Outstanding) -> Result<(), ChainError> {
        if Clock::now().since(transaction.signed_at) >= BUMP_AFTER && self.bump(transaction).await?
        {
            self.broadcast(transaction).await?;
        }
        Ok(())
    }

    /// Signs it at a higher price. Says whether there was one to offer.
    async fn bump(&self, transaction: &mut Outstanding) -> Result<bool, ChainError> {
        let market = self.market().await?;
        let may_rise =
            transaction.hashes.len() <= MAX_BLIND_BUMPS || market.most > transaction.fees.most;
        let higher = transaction.fees.bumped(market, self.settings.fee_ceiling);
        let Some(fees) = higher.filter(|_| may_rise) else { return Ok(false) };
        self.reprice(transaction, fees).await.map(|()| true)
    }

    /// Signs it at another price, and keeps that in place of the last.
    async fn reprice(&self, transaction: &mut Outstanding, fees: Fees) -> Result<(), ChainError> {
        let repriced = self.signed(Outstanding { fees, ..transaction.clone() })?;
        let mut all = self.settings.store.load().await?;
        for kept in all.iter_mut().filter(|kept| kept.nonce == repriced.nonce) {
            kept.clone_from(&repriced);
        }
        self.settings.store.save(&all).await?;
        *transaction = repriced;
        Ok(())
    }

    /// The gas to allow a call, with a margin. It fails if the call would.
    pub(crate) async fn estimate(&self, call: &Call) -> Result<u64, ChainError> {
        let from = self.wallet.address();
        let trial = json!({ "from": from, "to": call.to, "value": call.value, "data": call.input });
        let estimate = self.node.ask::<U64>("eth_estimateGas", json!([trial])).await;
        let gas: u64 = estimate.map_err(|error| self.explained(error))?.to();
        Ok(gas.saturating_add(gas / 4))
    }

    /// Signs calls with their gas, and keeps them. The first takes the nonce of any that it `replaces`.
    async fn sign_new(
        &self,
        calls: Vec<(Call, u64)>,
        replaces: Option<Outstanding>,
    ) -> Result<Vec<Outstanding>, ChainError> {
        if calls.is_empty() {
            return Ok(Vec::new());
        }
        let first_nonce = async {
            match replaces {
                Some(earlier) => Ok(earlier.nonce),
                None => self.next_nonce().await,
            }
        };
        let (first_nonce, fees) = tokio::try_join!(first_nonce, self.market())?;
        let sign = |((call, gas), place): ((Call, u64), u64)| {
            self.signed(Outstanding {
                call,
                nonce: first_nonce.saturating_add(place),
                gas,
                fees,
                signed_at: Clock::now(),
                signed: Default::default(),
                hashes: Vec::new(),
            })
        };
        let batch = calls.into_iter().zip(0..).map(sign).collect::<Result<Vec<_>, _>>()?;
        self.settings.store.save(&batch).await.map(|()| batch)
    }

    fn signed(&self, mut draft: Outstanding) -> Result<Outstanding, ChainError> {
        let transaction = TxEip1559 {
            chain_id: self.chain_id,
            nonce: draft.nonce,
            gas_limit: draft.gas,
            max_fee_per_gas: draft.fees.most,
            max_priority_fee_per_gas: draft.fees.tip,
            to: draft.call.to.into(),
            value: draft.call.value,
            input: draft.call.input.clone(),
            ..TxEip1559::default()
        };
        let signature = self.wallet.sign(transaction.signature_hash());
        let signature = signature.map_err(|error| ChainError::Refused(error.to_string()))?;
        let signed = TxEnvelope::from(transaction.into_signed(signature));
        draft.hashes.push(*signed.hash());
        draft.signed = signed.encoded_2718().into();
        draft.signed_at = Clock::now();
        Ok(draft)
    }

    async fn broadcast(&self, transaction: &Outstanding) -> Result<(), ChainError> {
        let sent = self.node.ask("eth_sendRawTransaction", json!([transaction.signed])).await;
        sent.map(|IgnoredAny| ()).map_err(|error| self.explained(error))
    }

    /// Some chains give a receipt before its block, and the next call would not see its effect.
    async fn wait_for_block(&self, number: U64) {
        let mut backoff = Backoff::doubling(FIRST_LOOK, LONGEST_LOOK);
        let deadline = Instant::now() + BUMP_AFTER;
        let is_behind = async || self.node.block("latest").await.is_ok_and(|it| it.number < number);
        while is_behind().await && Instant::now() < deadline {
            backoff.wait().await;
        }
    }

    async fn market(&self) -> Result<Fees, ChainError> {
        let (latest, tip) = tokio::try_join!(self.node.block("latest"), self.node.tip())?;
        Fees::at_market(latest.base_fee(), tip, self.settings.fee_ceiling)
    }

    async fn next_nonce(&self) -> Result<u64, ChainError> {
        let params = json!([self.wallet.address(), "latest"]);
        Ok(self.node.ask::<U64>("eth_getTransactionCount", params).await?.to())
    }

    /// At any of its prices, since a bump may not have arrived.
    async fn is_in_pool(&self, transaction: &Outstanding) -> Result<bool, ChainError> {
        for hash in transaction.hashes.iter().rev() {
            let found: Option<IgnoredAny> =
                self.node.ask("eth_getTransactionByHash", json!([hash])).await?;
            if found.is_some() {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Names the wallet that lacks gas.
    fn explained(&self, error: ChainError) -> ChainError {
        match error {
            ChainError::Refused(why)
                if why.to_lowercase().contains("funds") || why.contains("allowance") =>
            {
                let wallet = self.wallet.address();
                ChainError::Refused(format!("the wallet {wallet} needs coin for gas: {why}"))
            }
            other => other,
        }
    }
}
