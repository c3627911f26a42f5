//! Sees a wallet's transactions through, one at a time.
//!
//! Each is on disk before it leaves, and stays there until its nonce is used. No answer to a send is
//! believed, since a gateway may broadcast and then report an error: only the chain says what happened.

use std::sync::Arc;
use std::time::Duration;

use alloy_consensus::{SignableTransaction, TxEip1559, TxEnvelope};
use alloy_eips::Encodable2718;
use alloy_primitives::{Address, B256, U64};
use serde::Deserialize;
use serde::de::IgnoredAny;
use serde_json::json;
use stoa_seams::{Backoff, Clock};
use tokio::time::Instant;

use crate::node::Node;
use crate::outstanding::{Call, Fees};
use crate::{ChainError, ChainSettings, Outstanding, Wallet};

const PATIENCE: Duration = Duration::from_secs(120);
const FIRST_LOOK: Duration = Duration::from_millis(100);
const LONGEST_LOOK: Duration = Duration::from_secs(2);
const MAX_SETBACKS: u8 = 6;
const BUMP_AFTER: Duration = Duration::from_secs(30);
/// After so many, only a rise of the market raises the price.
const MAX_BLIND_BUMPS: usize = 8;

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Receipt {
    transaction_hash: B256,
    block_number: U64,
    status: U64,
    pub(crate) contract_address: Option<Address>,
}

/// Where the node has a transaction.
enum Standing {
    Mined(Receipt),
    InPool,
    Absent,
    /// Its nonce is used. That was another transaction, or else the receipt is late.
    Overtaken,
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
        let transaction = match self.wait_for_earlier(&call).await? {
            Some(earlier) if earlier.call == call => earlier,
            earlier => self.sign_new(call, earlier.map(|earlier| earlier.nonce)).await?,
        };
        let receipt = self.see_through(transaction).await?;
        self.wait_for_block(receipt.block_number).await;
        // If this fails, the next look finds that the nonce is used.
        let _ = self.settings.store.save(None).await;
        if receipt.status != U64::ONE {
            let hash = receipt.transaction_hash;
            return Err(ChainError::Refused(format!("the transaction {hash} was reverted")));
        }
        Ok(receipt)
    }

    /// Looks after a transaction that nobody waits for, and gives it unless its nonce is used. One that
    /// the node does not have is not sent again, because its caller may have given up on it.
    pub(crate) async fn follow_up(&self) -> Result<Option<Outstanding>, ChainError> {
        let queue = self.wallet.queue_on(self.chain_id);
        let Ok(_turn) = queue.try_lock() else { return self.settings.store.load().await };
        let Some(mut transaction) = self.unmined().await? else { return Ok(None) };
        if self.is_in_pool(&transaction).await? {
            self.bump_if_due(&mut transaction).await?;
        }
        Ok(Some(transaction))
    }

    async fn unmined(&self) -> Result<Option<Outstanding>, ChainError> {
        let Some(transaction) = self.settings.store.load().await? else { return Ok(None) };
        if self.next_nonce().await? <= transaction.nonce {
            return Ok(Some(transaction));
        }
        self.settings.store.save(None).await.map(|()| None)
    }

    /// Gives an earlier transaction whose nonce the call is to share, so that only one takes effect.
    async fn wait_for_earlier(&self, call: &Call) -> Result<Option<Outstanding>, ChainError> {
        let deadline = Instant::now() + PATIENCE;
        let mut backoff = Backoff::doubling(FIRST_LOOK, LONGEST_LOOK);
        while let Some(mut earlier) = self.unmined().await? {
            if earlier.call == *call {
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

    async fn see_through(&self, mut transaction: Outstanding) -> Result<Receipt, ChainError> {
        let deadline = Instant::now() + PATIENCE;
        let mut backoff = Backoff::doubling(FIRST_LOOK, LONGEST_LOOK);
        let mut setbacks = 0;
        let mut failure = self.broadcast(&transaction).await.err();
        loop {
            let step = match self.standing(&transaction).await {
                Ok(Standing::Mined(receipt)) => return Ok(receipt),
                Ok(Standing::InPool) => self.bump_if_due(&mut transaction).await,
                Ok(Standing::Absent) => self.send_again(&mut transaction, failure.as_ref()).await,
                Ok(Standing::Overtaken) => Err(ChainError::Refused("its nonce is used".into())),
                Err(error) => Err(error),
            };
            failure = step.err();
            setbacks = if failure.is_some() { setbacks + 1 } else { 0 };
            if setbacks >= MAX_SETBACKS || Instant::now() > deadline {
                let cause = failure.map_or("it is waiting".into(), |error| error.to_string());
                return Err(ChainError::OutcomeUnknown { hash: transaction.hash(), cause });
            }
            backoff.wait().await;
        }
    }

    async fn standing(&self, transaction: &Outstanding) -> Result<Standing, ChainError> {
        for hash in transaction.hashes.iter().rev() {
            if let Some(receipt) = self.node.ask("eth_getTransactionReceipt", json!([hash])).await?
            {
                return Ok(Standing::Mined(receipt));
            }
        }
        if self.is_in_pool(transaction).await? {
            return Ok(Standing::InPool);
        }
        let is_overtaken = self.next_nonce().await? > transaction.nonce;
        Ok(if is_overtaken { Standing::Overtaken } else { Standing::Absent })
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
            *transaction =
                self.signed_and_kept(Outstanding { fees, ..transaction.clone() }).await?;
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
        *transaction = self.signed_and_kept(Outstanding { fees, ..transaction.clone() }).await?;
        Ok(true)
    }

    async fn sign_new(&self, call: Call, nonce: Option<u64>) -> Result<Outstanding, ChainError> {
        let from = self.wallet.address();
        let trial = json!({ "from": from, "to": call.to, "value": call.value, "data": call.input });
        let estimate = self.node.ask::<U64>("eth_estimateGas", json!([trial])).await;
        let gas: u64 = estimate.map_err(|error| self.explained(error))?.to();
        let nonce = match nonce {
            Some(nonce) => nonce,
            None => self.next_nonce().await?,
        };
        let unsigned = Outstanding {
            call,
            nonce,
            gas: gas.saturating_add(gas / 4),
            fees: self.market().await?,
            signed_at: Clock::now(),
            signed: Default::default(),
            hashes: Vec::new(),
        };
        self.signed_and_kept(unsigned).await
    }

    async fn signed_and_kept(&self, mut draft: Outstanding) -> Result<Outstanding, ChainError> {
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
        self.settings.store.save(Some(&draft)).await.map(|()| draft)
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
        let base_fee = self.node.block("latest").await?.base_fee();
        Fees::at_market(base_fee, self.node.tip().await?, self.settings.fee_ceiling)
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
