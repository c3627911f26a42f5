//! Gets a quote, finds the path's fee, and pays exactly both.

use std::num::NonZeroUsize;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use lru::LruCache;
use parking_lot::Mutex;
use stoa_connector::{Code, Reject, Shortfall, Way};
use stoa_handlers::wire::{Envelope, service};
use stoa_handlers::{Addressing, Payload, Rejected};
use stoa_identity::{Digest, PeerId, PublicKey};
use stoa_peering::Recipient;
use stoa_routing::Address;
use stoa_runtime::config::Sealing;
use stoa_runtime::{Error, ErrorKind, Result};
use stoa_seams::Backoff;
use stoa_settlement::Amount;
use tokio::time::Instant;

use crate::Buyer;
use crate::clearance::Clearance;
use crate::errors::refused;

const MAX_SHORTFALLS: u8 = 5;
/// As long as a redial can take.
const OUTAGE_PATIENCE: Duration = Duration::from_secs(5);
const FIRST_RETRY: Duration = Duration::from_millis(20);
const LONGEST_RETRY: Duration = Duration::from_millis(500);
const REMEMBERED_PATHS: NonZeroUsize = NonZeroUsize::new(4096).unwrap();
/// No refusal says that a fee has fallen, so what was learnt is forgotten again.
const FEE_MEMORY: Duration = Duration::from_secs(60);

/// A recipient, a first hop, and the fee that was announced for that way.
type Path = (PublicKey, PeerId, Amount);

/// Fees that were found to be other than announced.
pub(crate) struct PathFees(Mutex<LruCache<Path, (Amount, Instant)>>);

impl Default for PathFees {
    fn default() -> Self {
        Self(Mutex::new(LruCache::sparse(REMEMBERED_PATHS)))
    }
}

impl PathFees {
    fn expected(&self, path: &Path) -> Amount {
        let learnt = self.0.lock().get(path).copied();
        learnt.filter(|(_, at)| at.elapsed() < FEE_MEMORY).map_or(path.2, |(fee, _)| fee)
    }

    fn learn(&self, path: Path, fee: Amount) {
        if fee != self.expected(&path) {
            self.0.lock().put(path, (fee, Instant::now()));
        }
    }
}

/// One request.
pub struct Order {
    pub(crate) service: &'static str,
    pub(crate) payload: Payload,
    pub(crate) envelope: Envelope,
    /// What must arrive. Zero asks for a quote.
    pub(crate) price: Amount,
    /// No hop may read it.
    pub(crate) is_private: bool,
}

impl Order {
    pub fn new(service: &'static str, payload: Payload, envelope: Envelope) -> Self {
        let envelope = Envelope { relayed: true, ..envelope };
        Self { service, payload, envelope, price: Amount::ZERO, is_private: false }
    }

    /// It moves neither money nor prepaid credit.
    fn is_free(&self) -> bool {
        self.price.is_zero() && self.envelope.credit.is_zero()
    }
}

/// The last word on a request. The errors around it are this agent's own.
pub(crate) type Reply = Result<Bytes, Rejected>;

/// What one call may still spend with one recipient.
pub struct Budget {
    pub(crate) buyer: Arc<Buyer>,
    pub(crate) recipient: Recipient,
    pub(crate) max: Amount,
    pub(crate) spent: Amount,
    /// What the provider took for the last request that was paid for, credit included.
    pub(crate) last_price: Amount,
    /// The money and credit of the last paid request, if that ended in R00. It is not in `spent`.
    pub(crate) unanswered: Amount,
    /// How long to keep trying while no path works.
    pub(crate) patience: Duration,
    /// It asks for private kinds, so no hop may read the answer.
    pub(crate) is_private: bool,
    /// Whether the last unpaid request was hidden from every hop. Only then may the answer hold
    /// private events, so a quote holds only for its own kind of way.
    was_hidden: Option<bool>,
    /// The purchase that its payments are for.
    pub(crate) purpose: Option<Digest>,
    pub(crate) clearance: std::sync::Arc<Clearance>,
}

/// What has been found out over the attempts at one order.
#[derive(Default)]
struct Attempts {
    shortfalls: u8,
    /// The provider has the parts of a large payload.
    has_parts: bool,
}

/// What a refusal says is missing. RFC 27 would use F04, and not every agent sends the data.
pub(crate) fn shortfall(reject: &Reject, expected: Amount) -> Option<Shortfall> {
    if !matches!(
        reject.code,
        Code::INVALID_AMOUNT
            | Code::INSUFFICIENT_DESTINATION_AMOUNT
            | Code::INSUFFICIENT_SOURCE_AMOUNT
    ) {
        return None;
    }
    stoa_toon::decode(&reject.data).ok().or_else(|| {
        let required: Amount = reject.message.rsplit_once("Required: ")?.1.trim().parse().ok()?;
        Some(Shortfall::new(required, expected.min(required.excess_over(1.into()))))
    })
}

impl Budget {
    pub fn new(buyer: Arc<Buyer>, recipient: Recipient, max: Amount) -> Self {
        Self {
            buyer,
            recipient,
            max,
            spent: Amount::ZERO,
            last_price: Amount::ZERO,
            unanswered: Amount::ZERO,
            patience: OUTAGE_PATIENCE,
            is_private: false,
            was_hidden: None,
            purpose: None,
            clearance: Clearance::new(max, None),
        }
    }

    /// Asks the price, and pays it.
    pub(crate) async fn buy(&mut self, mut order: Order) -> Result<Reply> {
        let mut attempts = Attempts::default();
        let quote = self.place(&mut order, &mut attempts).await?;
        match quoted(&quote) {
            Some(quote) => self.pay_as_quoted(order, &quote, &mut attempts).await,
            None => Ok(quote),
        }
    }

    /// Pays for an order that was quoted apart.
    pub async fn pay(&mut self, order: Order, quote: &Shortfall) -> Result<Reply> {
        self.pay_as_quoted(order, quote, &mut Attempts::default()).await
    }

    /// Prepaid credit goes first, unless a subscription is counting on it.
    async fn pay_as_quoted(
        &mut self,
        mut order: Order,
        quote: &Shortfall,
        attempts: &mut Attempts,
    ) -> Result<Reply> {
        let spent = self.spent;
        let is_kept = self.buyer.deposits.are_in_use_at(&self.recipient.key);
        let credit =
            quote.credit.filter(|_| !is_kept && quote.required <= self.max.excess_over(spent));
        if let Some(credit) = credit.map(|credit| credit.min(quote.required)) {
            order.price = quote.required.excess_over(credit);
            order.envelope.credit = credit;
            self.spent = spent.saturating_add(credit);
            let reply = self.place(&mut order, attempts).await;
            if !matches!(reply, Ok(Ok(_))) {
                self.spent = spent;
            }
            // Another request may have used the credit meanwhile.
            if !reply.as_ref().is_ok_and(|reply| quoted(reply).is_some()) {
                return reply;
            }
        }
        order.price = quote.required;
        order.envelope.credit = Amount::ZERO;
        self.place(&mut order, attempts).await
    }

    /// Where a provider outside the follow graph can reach one of this agent's services.
    pub(crate) fn own_address(&self, service: &str) -> Option<Address> {
        self.buyer
            .connector
            .public_address()
            .child(service)
            .ok()
            .filter(|_| self.recipient.is_outside)
    }

    /// Sends the order at its price. If that is zero, a quote is the reply.
    pub async fn send(&mut self, mut order: Order) -> Result<Reply> {
        self.place(&mut order, &mut Attempts::default()).await
    }

    /// Counts an earlier request that ended in R00, once its recipient has shown that it was paid.
    pub(crate) fn count_as_paid(&mut self, outlay: Amount) {
        self.spent = self.spent.saturating_add(outlay);
        self.clearance.note_paid(outlay);
    }

    /// The fee that a paid packet would meet now.
    pub(crate) fn expected_fee(&self) -> Amount {
        let ways = self.buyer.connector.ways(&self.recipient.address, true);
        let best = ways.ok().and_then(|ways| ways.into_iter().next());
        best.map_or(Amount::ZERO, |way| self.buyer.path_fees.expected(&self.path(&way)))
    }

    fn path(&self, way: &Way) -> Path {
        (self.recipient.key, way.link.peer().clone(), way.fee)
    }

    async fn place(&mut self, order: &mut Order, attempts: &mut Attempts) -> Result<Reply> {
        let deadline = Instant::now() + self.patience;
        let mut backoff = Backoff::doubling(FIRST_RETRY, LONGEST_RETRY);
        loop {
            let reply = self.try_each_way(order, attempts).await?;
            let may_mend = reply.as_ref().is_err_and(|Rejected { reject, .. }| match reject.code {
                Code::INSUFFICIENT_LIQUIDITY => false,
                // After silence, money may have arrived.
                Code::TIMED_OUT => order.is_free(),
                code => code.is_temporary() || code.is_dead_end(),
            });
            if !may_mend || Instant::now() >= deadline || self.buyer.tasks.is_stopping() {
                return Ok(reply);
            }
            backoff.wait().await;
        }
    }

    async fn try_each_way(&mut self, order: &mut Order, attempts: &mut Attempts) -> Result<Reply> {
        let destination = self.recipient.address.child(order.service).map_err(Error::invalid)?;
        let ways = match self.ways(&destination, order) {
            Ok(ways) => ways,
            Err(reject) => return Ok(Err(reject.into())),
        };
        let mut best_reason = None;
        for way in &ways {
            match self.pay_along(way, &destination, order, attempts).await? {
                Err(rejected)
                    if rejected.reject.code.is_dead_end()
                        || rejected.reject.code == Code::INSUFFICIENT_LIQUIDITY =>
                {
                    best_reason.get_or_insert(rejected);
                }
                reply => {
                    if order.is_free() {
                        self.was_hidden = Some(self.is_hidden_on(way, order));
                    }
                    return Ok(reply);
                }
            }
        }
        Ok(Err(best_reason.unwrap_or_else(|| Reject::no_route().into())))
    }

    fn is_direct(&self, way: &Way) -> bool {
        way.link.peer().key() == Some(self.recipient.key)
    }

    fn is_sealed_on(&self, way: &Way, order: &Order) -> bool {
        match self.buyer.config.sealing {
            Sealing::Always => true,

            Sealing::Private => !self.is_direct(way) && (order.is_private || self.is_private),
            _ => !self.is_direct(way),
        }
    }

    fn is_hidden_on(&self, way: &Way, order: &Order) -> bool {
        self.is_direct(way) || self.is_sealed_on(way, order)
    }

    fn ways(&self, destination: &Address, order: &Order) -> Result<Vec<Way>, Reject> {
        let ways = self.buyer.connector.ways(destination, !self.max.is_zero());
        let mut ways = ways.map_err(|reject| {
            let message = reject.message.replace(destination.as_str(), &self.recipient.name);
            Reject::new(reject.code, format!("{message}; see `stoa status` and `stoa routes`"))
        })?;
        let quoted =
            self.was_hidden.filter(|_| order.service == service::QUERY && !order.is_free());
        ways.retain(|way| {
            quoted.is_none_or(|was_hidden| was_hidden == self.is_hidden_on(way, order))
        });
        Ok(ways)
    }

    /// Adds each shortfall until the packet is fulfilled or refused for another reason.
    async fn pay_along(
        &mut self,
        way: &Way,
        destination: &Address,
        order: &mut Order,
        attempts: &mut Attempts,
    ) -> Result<Reply> {
        let buyer = self.buyer.clone();
        let key = self.recipient.key;
        let sender = buyer.provider.sender();
        let is_paid = !order.price.is_zero();
        let addressing = Addressing {
            way,
            to: key,
            destination,
            is_sealed: self.is_sealed_on(way, order),
            purpose: self.purpose,
        };
        let mut fee =
            if is_paid { buyer.path_fees.expected(&self.path(way)) } else { Amount::ZERO };
        loop {
            let amount = self.afford(order, fee, way.fee)?;
            let outlay = amount.saturating_add(order.envelope.credit);
            self.clearance
                .clear(&self.buyer, outlay, || self.buyer.peering.named(&key), order.service)
                .await?;
            if !std::mem::take(&mut attempts.has_parts)
                && let Err(rejected) = sender.send_parts(addressing, &order.payload).await
            {
                return Ok(Err(rejected));
            }
            // Agents in the graph have compared their units at login. Beyond a connector they may differ.
            let asset = (self.recipient.is_outside || way.link.relation().is_some())
                .then(|| buyer.connector.settings().asset.clone());
            let envelope = Envelope { asset, ..order.envelope.clone() };
            let rejected = match sender.send(addressing, amount, &order.payload, envelope).await {
                Err(rejected) if !rejected.was_paid => rejected,
                fulfilled => {
                    if is_paid {
                        buyer.path_fees.learn(self.path(way), fee);
                    }
                    self.spent = self.spent.saturating_add(amount);
                    self.clearance.note_paid(outlay);
                    if !order.is_free() {
                        self.last_price = order.price.saturating_add(order.envelope.credit);
                        self.unanswered = Amount::ZERO;
                    }
                    return Ok(fulfilled);
                }
            };
            if rejected.reject.code == Code::TIMED_OUT && !order.is_free() {
                self.unanswered = outlay;
            }
            let is_eaten = rejected.reject.code == Code::INSUFFICIENT_SOURCE_AMOUNT;
            let missing = shortfall(&rejected.reject, order.price);
            attempts.has_parts = is_eaten || missing.is_some();
            if !is_paid || !attempts.has_parts {
                return Ok(Err(rejected));
            }
            attempts.shortfalls += 1;
            if attempts.shortfalls > MAX_SHORTFALLS {
                return Err(refused(&rejected).hint("the price or the fees keep rising"));
            }
            (order.price, fee) = match missing {
                Some(Shortfall { required, received, .. }) if !is_eaten => {
                    (required.max(1.into()), amount.excess_over(received))
                }
                // The fees took it all, so they are at least what was sent.
                Some(Shortfall { required, received, .. }) => {
                    let more = required.excess_over(received).excess_over(1.into());
                    (order.price, amount.saturating_add(more))
                }
                None => (order.price, amount),
            };
        }
    }

    /// The packet's amount, if it may be spent.
    fn afford(&self, order: &Order, fee: Amount, announced_fee: Amount) -> Result<Amount> {
        let surprise = fee.excess_over(announced_fee);
        if let Some(deposit) = order.envelope.min
            && surprise.units() > deposit.units() / 2
        {
            return Err(ErrorKind::Refused.because(format_args!(
                "a hop on the way to {} would keep {fee} of a deposit of {deposit}",
                self.recipient.name
            )));
        }
        let left = self.max.excess_over(self.spent);
        order.price.checked_add(fee).filter(|amount| *amount <= left).ok_or_else(|| {
            ErrorKind::OverLimit.because(format_args!(
                "{} asks {} and the path {fee}, but only {left} is left of the limit of {} (--max)",
                self.recipient.name, order.price, self.max
            ))
        })
    }
}

/// The price, if the reply is a quote.
pub(crate) fn quoted(reply: &Reply) -> Option<Shortfall> {
    let quote = shortfall(&reply.as_ref().err()?.reject, Amount::ZERO);
    quote.filter(|quote| !quote.required.is_zero())
}
