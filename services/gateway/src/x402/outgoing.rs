//! This agent's own authorizations. Each is on disk before it leaves, and counts as spent from then
//! until the chain shows that it has lapsed unused.

use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use serde_json::Value;
use stoa_channels::{Authorization, B256, EvmAddress, Fate};
use stoa_connector::Connector;
use stoa_identity::{Digest, random_nonce};
use stoa_runtime::{Config, ErrorKind, Handles, Result, Turn, Turns};
use stoa_seams::{Clock, Tasks, Timestamp};
use stoa_settlement::{Account, Amount, Index, Ledger, LedgerError, Posting, Record, Records};
use stoa_spending::{Allowance, Spending};
use stoa_treasury::chain_error;
use url::Url;

use super::Token;
use super::wire::{Demand, Terms, Version};

/// As long as a request id is remembered.
const MEMORY: Duration = Duration::from_hours(30 * 24);
/// For how long the same request counts as a retry of one that got no answer.
const RETRY_WINDOW: Duration = Duration::from_hours(24);
const MAX_REUSABLE: usize = 256;
/// The authorizations of one review share a reading of the chain's head.
const HEAD_AGE: Duration = Duration::from_millis(500);

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Stage {
    Open,
    Used,
    Lapsed,
}

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Outgoing {
    /// The hash of the request, with its URL and whose budget pays.
    request: Digest,
    origin: String,
    chain_id: u64,
    token: EvmAddress,
    pub(crate) authorization: Authorization,
    pub(crate) version: Version,
    /// As it is sent.
    pub(crate) payment: Value,
    pub(crate) cost: Amount,
    /// The UTC day whose spending it counts in.
    day: u64,
    budget: Option<Digest>,
    made_at: Timestamp,
    stage: Stage,
    /// Sending it again would bring nothing more.
    is_closed: bool,
}

const OPEN: Index<Outgoing> = Index::new("open", |it| (it.stage == Stage::Open).then(String::new));
const UNANSWERED: Index<Outgoing> =
    Index::new("unanswered", |it| (!it.is_closed).then(|| it.request.to_string()));
const PAID_TO: Index<Outgoing> =
    Index::new("paid to", |it| (it.stage == Stage::Used).then(|| it.origin.clone()));

impl Record for Outgoing {
    const KIND: &'static str = "x402 purchase";
    const INDEXES: &'static [Index<Self>] = &[OPEN, UNANSWERED, PAID_TO];
}

impl Outgoing {
    fn write(&self, posting: Posting) -> Posting {
        let until = (self.stage != Stage::Open).then(|| Clock::now() + MEMORY);
        Records::put(posting, self.authorization.nonce.as_slice(), self, until)
    }

    fn posting(&self, what: &str) -> Posting {
        Posting::because(format!(
            "x402 to {}, {what}: nonce {}",
            self.origin, self.authorization.nonce
        ))
    }
}

/// An authorization, with the sole right to send it.
pub(crate) struct InUse {
    pub(crate) outgoing: Outgoing,
    _turn: Turn,
}

/// What an authorization is wanted for.
pub(crate) struct Purchase<'a> {
    pub(crate) url: &'a Url,
    pub(crate) request: Digest,
    /// For the person who approves it.
    pub(crate) details: String,
    pub(crate) max: Amount,
    pub(crate) allowance: Option<&'a Allowance>,
}

pub(crate) struct Authorizations {
    config: Arc<Config>,
    token: Arc<Token>,
    tasks: Tasks,
    ledger: Arc<dyn Ledger>,
    connector: Arc<Connector>,
    spending: Arc<Spending>,
    sending: Turns<B256>,
    changing: Turns<B256>,
}

impl Authorizations {
    pub(super) fn new(
        handles: &Handles,
        spending: &Arc<Spending>,
        token: &Arc<Token>,
    ) -> Arc<Self> {
        Arc::new(Self {
            config: handles.config.clone(),
            token: token.clone(),
            tasks: handles.tasks.clone(),
            ledger: handles.ledger.clone(),
            connector: handles.connector.clone(),
            spending: spending.clone(),
            sending: Turns::default(),
            changing: Turns::default(),
        })
    }

    pub(super) fn outstanding(&self) -> Amount {
        Amount::clamped(-self.ledger.balance(&Account::Authorized).posted)
    }

    /// The cheapest of a seller's terms that is in this agent's token, with its cost.
    pub(crate) fn cheapest<'a>(
        &self,
        ways: impl Iterator<Item = (Terms, &'a Value)>,
    ) -> Option<(Terms, &'a Value, Amount)> {
        let payable =
            ways.filter_map(|(terms, json)| Some((terms.clone(), json, self.cost_of(&terms)?)));
        payable.min_by_key(|(terms, ..)| terms.amount)
    }

    /// `None` unless they are in this agent's token, on its chain.
    pub(crate) fn cost_of(&self, terms: &Terms) -> Option<Amount> {
        let is_ours = terms.chain_id == self.token.chain_id && terms.token == self.token.address;
        is_ours.then(|| self.token.cost(terms.amount).unwrap_or(Amount::MAX))
    }

    /// One that the request has had before and that may still bring its answer: the one with this nonce,
    /// or else any that nobody is sending. One that has expired may too, as a seller that was paid from
    /// the wallet's credit never takes it to the chain.
    pub(crate) async fn reusable(
        self: &Arc<Self>,
        request: Digest,
        nonce: Option<B256>,
    ) -> Result<Option<InUse>> {
        if let Some(nonce) = nonce {
            return self.unless_closed(nonce, self.sending.take(nonce).await).await;
        }
        let records = self.ledger.records();
        for earlier in records.find(UNANSWERED, &request.to_string(), MAX_REUSABLE).await? {
            let nonce = earlier.authorization.nonce;
            let is_recent = Clock::now().since(earlier.made_at) < RETRY_WINDOW;
            if let Some(turn) = self.sending.try_take(nonce).filter(|_| is_recent)
                && let Some(found) = self.unless_closed(nonce, turn).await?
            {
                return Ok(Some(found));
            }
        }
        Ok(None)
    }

    async fn unless_closed(&self, nonce: B256, _turn: Turn) -> Result<Option<InUse>> {
        let found = self.ledger.records::<Outgoing>().get(nonce.as_slice()).await?;
        Ok(found.filter(|it| !it.is_closed).map(|outgoing| InUse { outgoing, _turn }))
    }

    /// Signs a payment, if every limit allows it. It is on disk, and counted, on return.
    pub(crate) async fn authorize(
        self: &Arc<Self>,
        demand: &Demand,
        purchase: Purchase<'_>,
    ) -> Result<InUse> {
        let token = &self.token;
        let origin = purchase.url.origin().ascii_serialization();
        let (terms, accepted, cost) = self.cheapest(demand.ways_to_pay()).ok_or_else(|| {
            ErrorKind::Refused.because(format_args!(
                "{origin} takes no exact payment in the token {} on chain {}, which chains.{} has",
                token.address, token.chain_id, token.chain_name
            ))
        })?;
        self.check_limits(&origin, &terms, cost, purchase.max).await?;
        if cost > self.spending.unapproved_most() {
            let action = format!("pay {cost} by x402 to {} at {}", terms.pay_to, purchase.url);
            self.spending.authorize(action, purchase.details).await?;
        }

        let domain = token.domain().await.map_err(chain_error)?;
        let longest = self.config.x402.max_validity.duration().unwrap_or_default();
        let until = Clock::now() + terms.timeout.min(longest);
        let nonce = B256::from(rand::random::<[u8; 32]>());
        let authorization =
            Authorization::new(&token.wallet, domain, terms.pay_to, terms.amount, until, nonce);
        let outgoing = Outgoing {
            request: purchase.request,
            origin,
            chain_id: token.chain_id,
            token: token.address,
            version: demand.version,
            payment: demand.payment(accepted, &authorization, &random_nonce()),
            authorization,
            cost,
            day: 0,
            budget: purchase.allowance.map(Allowance::id),
            made_at: Clock::now(),
            stage: Stage::Open,
            is_closed: false,
        };
        let _turn = self.sending.take(nonce).await;
        // A task of its own, so that a caller who stops waiting leaves nothing half counted.
        let counting = self.clone().count(outgoing, purchase.allowance.cloned());
        Ok(InUse { outgoing: self.tasks.run("authorize by x402", counting).await??, _turn })
    }

    /// Before any approval, which a refusal should not use up.
    async fn check_limits(
        self: &Arc<Self>,
        origin: &str,
        terms: &Terms,
        cost: Amount,
        max: Amount,
    ) -> Result<()> {
        if cost > max {
            let error = ErrorKind::OverLimit
                .because(format_args!("{origin} asks {cost}, and the limit is {max} (--max)"));
            return Err(error.hint(format_args!(
                "it takes a `max` of at least {}",
                self.config.asset.show(cost)
            )));
        }
        if self.ledger.balance(&self.connector.spending()).available() < cost {
            // An agent that runs for one command has not yet looked for what has lapsed.
            self.review().await?;
            let available = self.ledger.balance(&self.connector.spending()).available();
            if available < cost {
                return Err(over_daily_limit(cost, available));
            }
        }
        let funds = self.token.chain.funds(self.token.address).await.map_err(chain_error)?;
        // A seller that has been paid before may hold a refund, which a signature alone spends.
        if funds < terms.amount && self.ledger.records().find(PAID_TO, origin, 1).await?.is_empty()
        {
            return Err(ErrorKind::Refused.because(format_args!(
                "{origin} asks {} of the token {}, and the wallet {} has {funds}",
                terms.amount,
                self.token.address,
                self.token.wallet.address()
            )));
        }
        Ok(())
    }

    async fn count(
        self: Arc<Self>,
        mut outgoing: Outgoing,
        allowance: Option<Allowance>,
    ) -> Result<Outgoing> {
        let cost = outgoing.cost;
        let today = self.connector.spending();
        if let Account::Spending { day } = today {
            outgoing.day = day;
        }
        let hold = self.ledger.hold(today, cost).await.map_err(|error| match error {
            LedgerError::OverLimit { available } => over_daily_limit(cost, available),
            other => other.into(),
        })?;
        if let Some(allowance) = &allowance {
            allowance.reserve(cost).await?;
        }
        let Authorization { value, to, nonce, valid_before, .. } = outgoing.authorization;
        let deed = format!(
            "authorized {value} of the token {} on chain {} for {to} at {}, until {valid_before}, with the nonce {nonce}",
            outgoing.token, outgoing.chain_id, outgoing.origin
        );
        let writing = async {
            self.spending.log_signing(deed).await?;
            let posting = outgoing.posting("authorized").transfer(hold, Account::Authorized);
            Result::<()>::Ok(self.ledger.post(outgoing.write(posting)).await?)
        };
        let written = writing.await;
        if let Some(allowance) = allowance.filter(|_| written.is_err()) {
            allowance.release(cost).await;
        }
        written.map(|()| outgoing)
    }

    /// Notes that the request has had all that it will get, so that the same one again pays anew.
    pub(crate) async fn close(self: &Arc<Self>, in_use: &InUse) -> Result<()> {
        let nonce = in_use.outgoing.authorization.nonce;
        let _turn = self.changing.take(nonce).await;
        let Some(outgoing) = self.ledger.records::<Outgoing>().get(nonce.as_slice()).await? else {
            return Ok(());
        };
        Ok(self
            .ledger
            .post(Outgoing { is_closed: true, ..outgoing }.write(Posting::default()))
            .await?)
    }

    /// Asks the chain what has become of an authorization, and books that.
    pub(crate) async fn follow(
        self: &Arc<Self>,
        outgoing: &Outgoing,
        max_age: Duration,
    ) -> Result<Fate> {
        match outgoing.stage {
            Stage::Used => return Ok(Fate::Used),
            Stage::Lapsed => return Ok(Fate::Lapsed),
            Stage::Open if outgoing.chain_id != self.token.chain_id => return Ok(Fate::Open),
            Stage::Open => {}
        }
        let asking = self.token.chain.fate_of(outgoing.token, &outgoing.authorization, max_age);
        let fate = asking.await.map_err(chain_error)?;
        let stage = match fate {
            Fate::Used => Stage::Used,
            Fate::Lapsed => Stage::Lapsed,
            Fate::Open | Fate::Expired => return Ok(fate),
        };
        let booking = self.clone().book(outgoing.authorization.nonce, stage);
        self.tasks.run("book an authorization", booking).await?.map(|()| fate)
    }

    async fn book(self: Arc<Self>, nonce: B256, stage: Stage) -> Result<()> {
        let _turn = self.changing.take(nonce).await;
        let found = self.ledger.records::<Outgoing>().get(nonce.as_slice()).await?;
        let Some(open) = found.filter(|it| it.stage == Stage::Open) else { return Ok(()) };
        let Outgoing { cost, day, budget, .. } = open;
        let posting = match stage {
            // The chain would show it again after a power cut.
            Stage::Used => open
                .posting("taken")
                .force(Account::Authorized, Account::Wallet, cost)
                .recoverable(),
            _ => open.posting("lapsed").force(Account::Authorized, Account::Spending { day }, cost),
        };
        self.ledger.post(Outgoing { stage, ..open }.write(posting)).await?;
        if let Some(id) = budget.filter(|_| stage == Stage::Lapsed)
            && let Some(allowance) = self.spending.allowance_with_id(id).await?
        {
            allowance.release(cost).await;
        }
        Ok(())
    }

    /// Books what the chain has decided about each that is open.
    pub(crate) async fn review(self: &Arc<Self>) -> Result<()> {
        for outgoing in self.ledger.records().all_in(OPEN).await? {
            self.follow(&outgoing, HEAD_AGE).await?;
        }
        Ok(())
    }
}

fn over_daily_limit(cost: Amount, available: Amount) -> stoa_runtime::Error {
    ErrorKind::OverLimit
        .because(format_args!("that takes {cost}, and {available} is left of limits.spend_per_day"))
        .hint("`stoa config set limits.spend_per_day AMOUNT` raises it")
}
