//! Takes a buyer's payment: checks it, sees that it is used once, and has it settled.
//!
//! A payment whose request is gone when its transfer arrives, as after a crash, becomes the credit of its
//! wallet. A retry then spends that.

use std::sync::Arc;
use std::time::Duration;

use stoa_channels::{B256, ChainError, EvmAddress, Fate, U256};
use stoa_identity::{Digest, PublicKey};
use stoa_runtime::{Handles, Result, Turn, Turns};
use stoa_seams::{Backoff, Clock, Tasks};
use stoa_settlement::{Account, Amount, Ledger, LedgerError, Posting};
use stoa_treasury::chain_error;

use super::Token;
use super::exposure::Exposure;
pub(crate) use super::exposure::Slot;
use super::facilitator::{Facilitator, Verdict};
use super::incoming::{self, SETTLING, UNSUBMITTED};
pub(crate) use super::incoming::{Incoming, Stage};
use super::refusal::{NotTaken, Refusal};
use super::submitter::{GasSpent, Submitter};
use super::wire::{Payment, Resource, Terms};

/// For how long a buyer is asked to make its authorization valid.
const TIMEOUT: Duration = Duration::from_secs(300);
/// An authorization with less time left could expire before its block.
const LEAST_TIME_LEFT: Duration = Duration::from_secs(6);
/// Settling begins while an authorization has at least this long left.
const SETTLING_TIME: Duration = Duration::from_secs(30);
/// A reorganisation can put a transfer in a block that was read before.
const REORGANISATION_BLOCKS: u64 = 64;
/// For how long after its expiry a used nonce's transfer is looked for, as a node's logs can lag.
const LOG_PATIENCE: Duration = Duration::from_hours(1);
/// How far back the transfer of an authorization that comes here already used is looked for.
const RECENT_BLOCKS: u64 = 1800;
const FACILITATOR_TRIES: usize = 3;
/// The agent's node may be behind the facilitator's.
const LOOKS_AFTER_FACILITATOR: usize = 9;
const FIRST_LOOK: Duration = Duration::from_millis(50);
const LONGEST_LOOK: Duration = Duration::from_secs(2);

pub(crate) struct Checkout {
    token: Arc<Token>,
    ledger: Arc<dyn Ledger>,
    tasks: Tasks,
    pub(crate) least_price: Amount,
    exposure: Arc<Exposure>,
    submitter: Arc<Submitter>,
    facilitator: Option<Facilitator>,
    /// A facilitator's transactions can race for a nonce, so its second tries go one at a time.
    retry_turn: tokio::sync::Mutex<()>,
    turns: Turns<Digest>,
}

/// A payment that its payer has signed for this agent, with the sole right to act on it.
pub(crate) struct Signed {
    pub(crate) payment: Payment,
    pub(crate) resource: Resource,
    /// Its record, if it has come before.
    pub(crate) earlier: Option<Incoming>,
    _turn: Turn,
}

/// What the chain says of an authorization that is unused.
pub(crate) struct Standing {
    block: u64,
    /// The payer's tokens, or else why the transfer cannot be made. Its credit may pay all the same.
    funds: Result<U256, NotTaken>,
}

impl Standing {
    pub(crate) fn if_it_can_be_settled(self) -> Result<Self, NotTaken> {
        Ok(Self { block: self.block, funds: Ok(self.funds?) })
    }
}

impl Signed {
    /// Unique to the payment.
    pub(crate) fn nonce(&self) -> B256 {
        self.payment.authorization.nonce
    }

    pub(crate) fn payer(&self) -> PublicKey {
        PublicKey::of_wallet(self.payment.authorization.from.into())
    }

    /// For how long work may go on before settling must begin.
    pub(crate) fn time_to_spare(&self) -> Duration {
        self.payment.authorization.expires_at().since(Clock::now()).saturating_sub(SETTLING_TIME)
    }

    fn with_payment(&self, request: Digest) -> Digest {
        let value = self.payment.authorization.value.to_be_bytes::<32>();
        let identifier = self.payment.identifier.as_deref().unwrap_or_default();
        Digest::of(&[request.as_bytes(), &value, identifier.as_bytes()])
    }

    /// Refuses a payment that has come before with another request.
    pub(crate) fn check_repeats(&self, request: Digest) -> Result<(), Refusal> {
        let is_same =
            self.earlier.as_ref().is_none_or(|it| it.request == self.with_payment(request));
        is_same.then_some(()).ok_or(Refusal::UsedOtherwise)
    }
}

impl Checkout {
    pub(super) fn new(handles: &Handles, token: &Arc<Token>) -> Result<Arc<Self>> {
        let config = &handles.config.x402;
        let facilitator =
            config.facilitator.as_ref().map(|url| Facilitator::new(handles.web.net(), url));
        Ok(Arc::new(Self {
            token: token.clone(),
            ledger: handles.ledger.clone(),
            tasks: handles.tasks.clone(),
            least_price: config.least_price,
            exposure: Exposure::new(config.unsettled_each, config.unsettled_all),
            submitter: Submitter::new(token, &handles.ledger),
            facilitator: facilitator.transpose()?,
            retry_turn: Default::default(),
            turns: Turns::default(),
        }))
    }

    pub(super) fn start(&self) {
        self.submitter.start(&self.tasks);
    }

    pub(super) fn has_facilitator(&self) -> bool {
        self.facilitator.is_some()
    }

    pub(super) async fn gas_spent(&self) -> Result<GasSpent, LedgerError> {
        self.submitter.gas_spent().await
    }

    /// What a buyer is asked for a price.
    pub(crate) fn terms(&self, price: Amount) -> Terms {
        Terms {
            chain_id: self.token.chain_id,
            token: self.token.address,
            pay_to: self.token.wallet.address(),
            amount: self.token.amount_for(price.max(self.least_price)),
            timeout: TIMEOUT,
        }
    }

    /// Checks all that needs no chain, and waits for any request that has the same payment.
    pub(crate) async fn open(
        &self,
        payment: Payment,
        resource: Resource,
    ) -> Result<Signed, NotTaken> {
        let Terms { chain_id, token, pay_to, .. } = self.terms(Amount::ZERO);
        let authorization = &payment.authorization;
        if payment.chain_id != Some(chain_id) {
            return Err(Refusal::Chain(chain_id).into());
        }
        if payment.token.is_some_and(|given| given != token) {
            return Err(Refusal::Token(token).into());
        }
        if authorization.to != pay_to {
            return Err(Refusal::Recipient(pay_to).into());
        }
        if !authorization.is_signed(self.token.domain().await?) {
            return Err(Refusal::Signature.into());
        }
        let name = incoming::name_of(chain_id, token, authorization);
        let _turn = self.turns.take(name).await;
        let earlier = self.brought_up_to_date(name).await?;
        Ok(Signed { payment, resource, earlier, _turn })
    }

    /// Refuses an authorization that is for none of these prices, is out of its time, or is used.
    pub(crate) async fn verify(
        &self,
        signed: &Signed,
        prices: &[Amount],
    ) -> Result<Standing, NotTaken> {
        let authorization = &signed.payment.authorization;
        let amounts = Vec::from_iter(prices.iter().map(|price| self.terms(*price).amount));
        if !amounts.contains(&authorization.value) {
            let asked = amounts.first().copied().unwrap_or_default();
            return Err(Refusal::Amount { given: authorization.value, asked }.into());
        }
        if authorization.begins_at() > Clock::now() {
            return Err(Refusal::Early.into());
        }
        if authorization.expires_at() < Clock::now() + LEAST_TIME_LEFT {
            return Err(Refusal::Expired.into());
        }
        let Token { chain, address, .. } = &*self.token;
        let (block, is_used, funds, trial) = tokio::join!(
            chain.latest_block(),
            chain.is_used(*address, authorization),
            self.funds_for(signed),
            self.try_out(signed),
        );
        if is_used? {
            return Err(match signed.earlier {
                // Its transfer has been mined since `open` looked.
                Some(_) => NotTaken::unknown("it has just been mined"),
                None => self.refuse_as_used(signed, block?).await?.into(),
            });
        }
        Ok(Standing { block: block?, funds: funds.and_then(|funds| trial.map(|()| funds)) })
    }

    /// It is public by now and so buys no job, but tokens that it has brought are its wallet's credit.
    async fn refuse_as_used(&self, signed: &Signed, block: u64) -> Result<Refusal, NotTaken> {
        // No request has this hash, so none can spend the credit by the same authorization.
        let no_request = Digest::from_bytes(rand::random());
        let mut record = self.record(signed, None, no_request, signed.payer());
        record.unused_at = block.saturating_sub(RECENT_BLOCKS);
        let Some(transaction) = self.arrival_of(&record).await? else { return Ok(Refusal::Used) };
        self.credit(&record, transaction).await?;
        Ok(Refusal::UsedAsCredit)
    }

    async fn funds_for(&self, signed: &Signed) -> Result<U256, NotTaken> {
        let authorization = &signed.payment.authorization;
        let funds = self.token.chain.funds_of(authorization.from, self.token.address).await?;
        if funds < authorization.value { Err(Refusal::Funds(funds).into()) } else { Ok(funds) }
    }

    /// Finds what else would stop the transfer, such as a frozen account or a seller with no gas.
    async fn try_out(&self, signed: &Signed) -> Result<(), NotTaken> {
        let chain = &self.token.chain;
        if let Some(facilitator) = &self.facilitator {
            let verdict =
                facilitator.verify(&signed.payment, &self.terms_met_by(signed).await?).await;
            return match verdict {
                Ok(Verdict::Yes) => Ok(()),
                Ok(Verdict::No(reason)) => Err(Refusal::Transfer(reason).into()),
                Err(error) => {
                    Err(NotTaken::Unavailable(format!("the facilitator: {error}").into()))
                }
            };
        }
        let (coin, trial) = tokio::join!(
            chain.funds(EvmAddress::ZERO),
            chain.rehearse(self.token.address, &signed.payment.authorization),
        );
        if coin?.is_zero() {
            let wallet = self.token.wallet.address();
            return Err(NotTaken::Unavailable(
                format!("the wallet {wallet} needs coin for gas").into(),
            ));
        }
        trial.map_err(refusal_or_trouble)
    }

    async fn terms_met_by(&self, signed: &Signed) -> Result<serde_json::Value, ChainError> {
        let terms =
            Terms { amount: signed.payment.authorization.value, ..self.terms(Amount::ZERO) };
        Ok(terms.to_json(signed.payment.version, self.token.domain().await?, &signed.resource))
    }

    /// The payment's record as it will be kept, which for a retry is the one that there is.
    pub(crate) fn record(
        &self,
        signed: &Signed,
        standing: Option<&Standing>,
        request: Digest,
        beneficiary: PublicKey,
    ) -> Incoming {
        signed.earlier.clone().unwrap_or_else(|| Incoming {
            chain_id: self.token.chain_id,
            token: self.token.address,
            authorization: signed.payment.authorization.clone(),
            worth: self.token.worth(signed.payment.authorization.value),
            beneficiary,
            request: signed.with_payment(request),
            asked_at: Clock::now(),
            unused_at: standing.map_or(0, |it| it.block.saturating_sub(REORGANISATION_BLOCKS)),
            stage: Stage::Settling,
            is_accounted_for: false,
        })
    }

    /// Gives the payment a place among the unsettled. If the wallet's tokens are all spoken for by its
    /// other payments, it waits to see what those leave.
    pub(crate) async fn reserve(
        &self,
        signed: &Signed,
        standing: Standing,
    ) -> Result<Slot, NotTaken> {
        let authorization = &signed.payment.authorization;
        let worth = self.token.worth(authorization.value);
        let mut funds = standing.funds?;
        loop {
            let change = self.exposure.change();
            if let Some(slot) =
                self.exposure.enter(authorization.from, funds, authorization.value, worth)
            {
                return Ok(slot);
            }
            let time_left = authorization.expires_at().since(Clock::now() + LEAST_TIME_LEFT);
            tokio::time::timeout(time_left.min(TIMEOUT), change)
                .await
                .map_err(|_| Refusal::Funds(funds))?;
            funds = self.funds_for(signed).await?;
        }
    }

    /// Writes the record, with whatever `posting` has, and returns once the tokens have arrived. The
    /// caller books them.
    pub(crate) async fn settle(
        &self,
        signed: &Signed,
        record: &Incoming,
        posting: Posting,
    ) -> Result<B256, NotTaken> {
        self.ledger.post(record.write(posting, Stage::Settling)).await?;
        let failure = match &self.facilitator {
            Some(facilitator) => return self.settle_through(facilitator, signed, record).await,
            None => match self
                .submitter
                .submit(&record.authorization)
                .await
                .map_err(NotTaken::unknown)?
            {
                Ok(mined) if mined.has_arrived => return Ok(mined.transaction),
                Ok(_) => Refusal::Transfer("it was reverted".into()).into(),
                Err(error @ ChainError::OutcomeUnknown { .. }) => NotTaken::unknown(error),
                Err(error) => refusal_or_trouble(error),
            },
        };
        // Somebody else may have taken it to the chain first.
        self.arrival_of(record).await.map_err(NotTaken::unknown)?.ok_or(failure)
    }

    /// Only the chain is believed, for a facilitator may report a failure of what went through.
    async fn settle_through(
        &self,
        facilitator: &Facilitator,
        signed: &Signed,
        record: &Incoming,
    ) -> Result<B256, NotTaken> {
        let terms = self.terms_met_by(signed).await?;
        let mut turn = None;
        let mut failure = NotTaken::unknown("the facilitator was not asked");
        for _ in 0..FACILITATOR_TRIES {
            let verdict = facilitator.settle(&signed.payment, &terms).await;
            let is_claimed = matches!(verdict, Ok(Verdict::Yes));
            let mut backoff = Backoff::doubling(FIRST_LOOK, LONGEST_LOOK);
            for _ in 0..if is_claimed { LOOKS_AFTER_FACILITATOR } else { 1 } {
                if let Some(transaction) =
                    self.arrival_of(record).await.map_err(NotTaken::unknown)?
                {
                    return Ok(transaction);
                }
                backoff.wait().await;
            }
            failure = match verdict {
                Ok(Verdict::Yes) => {
                    return Err(NotTaken::unknown(
                        "the chain lacks what the facilitator has settled",
                    ));
                }
                Ok(Verdict::No(reason)) => {
                    NotTaken::unknown(format!("the facilitator: {reason:.200}"))
                }
                Err(error) => NotTaken::unknown(format!("the facilitator: {error}")),
            };
            self.funds_for(signed).await.map_err(|_| NotTaken::unknown(failure.to_string()))?;
            if turn.is_none() {
                turn = Some(self.retry_turn.lock().await);
            }
        }
        Err(failure)
    }

    async fn arrival_of(&self, record: &Incoming) -> Result<Option<B256>, ChainError> {
        self.token.chain.arrival_of(record.token, &record.authorization, record.unused_at).await
    }

    /// Books tokens that have arrived as the credit of the record's beneficiary.
    pub(crate) async fn credit(
        &self,
        record: &Incoming,
        transaction: B256,
    ) -> Result<Incoming, LedgerError> {
        let stage = Stage::Credited { transaction };
        let posting =
            record.arrival(transaction).credit(Account::Prepaid(record.beneficiary), record.worth);
        self.ledger.post(record.write(posting, stage)).await?;
        Ok(Incoming { stage, ..record.clone() })
    }

    /// A payment's record, after the chain has had its say on one that was settling. The caller has
    /// the turn.
    async fn brought_up_to_date(&self, name: Digest) -> Result<Option<Incoming>, NotTaken> {
        let record = self.ledger.records::<Incoming>().get(name.as_bytes()).await?;
        let Some(settling) = record.as_ref().filter(|it| it.stage == Stage::Settling) else {
            return Ok(record);
        };
        let fate =
            self.token.chain.fate_of(settling.token, &settling.authorization, Duration::ZERO);
        let is_void = match fate.await.map_err(NotTaken::unknown)? {
            Fate::Used => match self.arrival_of(settling).await.map_err(NotTaken::unknown)? {
                Some(transaction) => {
                    return self
                        .credit(settling, transaction)
                        .await
                        .map(Some)
                        .map_err(NotTaken::unknown);
                }
                None => {
                    settling.authorization.expires_at().min(settling.asked_at + TIMEOUT)
                        + LOG_PATIENCE
                        < Clock::now()
                }
            },
            Fate::Lapsed => true,
            Fate::Open | Fate::Expired => false,
        };
        if is_void {
            self.ledger.post(settling.erase()).await?;
        }
        Ok(record.filter(|_| !is_void))
    }

    /// Looks after the payments that were left settling. None is sent again, because its buyer may have
    /// given up.
    pub(super) async fn review(&self) -> Result<()> {
        self.token.chain.follow_up().await.map_err(chain_error)?;
        for record in self.ledger.records().all_in(SETTLING).await? {
            let is_ours =
                (record.chain_id, record.token) == (self.token.chain_id, self.token.address);
            if let Some(_turn) = self.turns.try_take(record.name()).filter(|_| is_ours) {
                let looking = self.brought_up_to_date(record.name());
                looking.await.map_err(|error| stoa_runtime::ErrorKind::Network.caused_by(error))?;
            }
        }
        for record in self.ledger.records().all_in(UNSUBMITTED).await? {
            let due = record.authorization.expires_at().min(record.asked_at + LOG_PATIENCE);
            let is_due =
                due + SETTLING_TIME < Clock::now() && record.chain_id == self.token.chain_id;
            if let Some(_turn) = self.turns.try_take(record.name()).filter(|_| is_due) {
                self.account_for(record).await?;
            }
        }
        Ok(())
    }

    /// An authorization that served only as a signature may yet have been submitted by somebody else.
    async fn account_for(&self, mut record: Incoming) -> Result<()> {
        let posting = match self.arrival_of(&record).await.map_err(chain_error)? {
            Some(transaction) => record
                .arrival(transaction)
                .credit(Account::Prepaid(record.beneficiary), record.worth),
            None => Posting::default(),
        };
        record.is_accounted_for = true;
        Ok(self.ledger.post(record.write(posting, record.stage)).await?)
    }
}

/// A revert is the payment's fault. A node's other words are not for strangers.
fn refusal_or_trouble(error: ChainError) -> NotTaken {
    match error {
        ChainError::Reverted(_) => Refusal::Transfer("the token refuses it".into()).into(),
        ChainError::Refused(words) if words.to_lowercase().contains("revert") => {
            Refusal::Transfer("the token refuses it".into()).into()
        }
        other => other.into(),
    }
}
