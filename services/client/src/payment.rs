//! Sends one request at its price: finds a way and its fee, and pays exactly both.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use parking_lot::Mutex;
use stoa_connector::{Code, Reject, Shortfall, Way};
use stoa_handlers::wire::{Envelope, service};
use stoa_handlers::{Addressing, Payload, Rejected};
use stoa_identity::Digest;
use stoa_peering::Recipient;
use stoa_routing::Address;
use stoa_runtime::config::Sealing;
use stoa_runtime::{Error, ErrorKind, Result};
use stoa_seams::Backoff;
use stoa_settlement::Amount;
use stoa_spending::Allowance;
use tokio::time::Instant;

use crate::Buyer;
use crate::clearance::Clearance;
use crate::errors::refused;
use crate::path_fees::Path;

const MAX_SHORTFALLS: u8 = 5;
/// As long as a redial can take.
const OUTAGE_PATIENCE: Duration = Duration::from_secs(5);
const FIRST_RETRY: Duration = Duration::from_millis(20);
const LONGEST_RETRY: Duration = Duration::from_millis(500);

/// One request.
#[derive(Clone)]
pub struct Order {
    pub(crate) service: &'static str,
    pub(crate) payload: Payload,
    pub(crate) envelope: Envelope,
    /// What must arrive. Zero asks for a quote.
    pub(crate) price: Amount,
    /// No hop may read it.
    pub(crate) is_private: bool,
    /// Served twice, it would be done and charged once.
    pub(crate) is_repeatable: bool,
}

impl Order {
    pub fn new(service: &'static str, payload: Payload, envelope: Envelope) -> Self {
        let prices = [service::STORAGE, service::QUERY, service::WORK].contains(&service);
        let envelope = Envelope { relayed: true, prices, ..envelope };
        Self {
            service,
            payload,
            envelope,
            price: Amount::ZERO,
            is_private: false,
            is_repeatable: false,
        }
    }

    pub(crate) fn repeatable(self) -> Self {
        Self { is_repeatable: true, ..self }
    }

    /// It moves neither money nor prepaid credit.
    pub(crate) fn is_free(&self) -> bool {
        self.price.is_zero() && self.envelope.credit.is_zero()
    }
}

/// The last word on a request. The errors around it are this agent's own.
pub(crate) type Reply = Result<Bytes, Rejected>;

/// What one call may still spend with one recipient.
#[derive(Clone)]
pub struct Budget {
    pub(crate) buyer: Arc<Buyer>,
    pub(crate) recipient: Recipient,
    pub(crate) max: Amount,
    pub(crate) spent: Amount,
    /// What the provider took for the last request that was paid for, credit included.
    pub(crate) last_price: Amount,
    /// The money and credit of the last paid request, if no answer came. It is not in `spent`.
    pub(crate) unanswered: Amount,
    /// How long to keep trying while no path works.
    pub(crate) patience: Duration,
    /// It asks for private kinds, so no hop may read the answer.
    pub(crate) is_private: bool,
    /// Whether the last unpaid request was hidden from every hop. Only then may the answer hold
    /// private events, so a quote holds only for its own kind of way.
    pub(crate) was_hidden: Option<bool>,
    /// The purchase that its payments are for.
    pub(crate) purpose: Option<Digest>,
    pub(crate) clearance: Arc<Clearance>,
    pub(crate) allowance: Option<Allowance>,
    /// When a reply last came, to this or to another request of the same call.
    pub(crate) heard_at: Arc<Mutex<Instant>>,
}

/// What has been found out over the attempts at one order.
#[derive(Default)]
pub(crate) struct Attempts {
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
            allowance: None,
            heard_at: Arc::new(Instant::now().into()),
        }
    }

    /// What is left to spend.
    pub(crate) fn left(&self) -> Amount {
        self.max.excess_over(self.spent)
    }

    /// For one of several requests that go side by side.
    pub(crate) fn share(&self, max: Amount) -> Self {
        Self { max, spent: Amount::ZERO, unanswered: Amount::ZERO, ..self.clone() }
    }

    pub(crate) fn seller_has(&self, feature: &str) -> bool {
        self.buyer.sellers.has_named(&self.recipient.key, feature)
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

    /// Counts a request that its recipient has fulfilled, or has since shown to have been paid.
    pub(crate) fn count_as_paid(&mut self, outlay: Amount) {
        self.spent = self.spent.saturating_add(outlay);
        self.clearance.note_paid(outlay);
    }

    /// The fee that a paid packet would meet now.
    pub(crate) fn expected_fee(&self) -> Amount {
        self.best_way().map_or(Amount::ZERO, |way| self.buyer.path_fees.expected(&self.path(&way)))
    }

    pub(crate) fn best_way(&self) -> Option<Way> {
        self.buyer.connector.ways(&self.recipient.address, true).ok()?.into_iter().next()
    }

    fn path(&self, way: &Way) -> Path {
        (self.recipient.key, way.link.peer().clone(), way.fee)
    }

    /// Tries for as long as no way works, within its patience.
    pub(crate) async fn persist(
        &mut self,
        order: &mut Order,
        attempts: &mut Attempts,
    ) -> Result<Reply> {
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
                    if order.is_free() || order.envelope.exact {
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
        let was_quoted = !order.is_free() && !order.envelope.exact;
        let quoted = self.was_hidden.filter(|_| order.service == service::QUERY && was_quoted);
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
            if let Some(allowance) = &self.allowance {
                allowance.reserve(outlay).await?;
            }
            if !order.is_free() {
                // Before it leaves, because the caller may stop waiting.
                self.unanswered = outlay;
            }
            let reply = sender.send(addressing, amount, &order.payload, envelope).await;
            let code = reply.as_ref().err().map(|rejected| rejected.reject.code);
            if code != Some(Code::TIMED_OUT) {
                *self.heard_at.lock() = Instant::now();
                if !order.is_free() {
                    self.unanswered = Amount::ZERO;
                }
            }
            let rejected = match reply {
                Err(rejected) if !rejected.was_paid => rejected,
                fulfilled => {
                    if is_paid {
                        buyer.path_fees.learn(self.path(way), fee);
                    }
                    self.count_as_paid(outlay);
                    if !order.is_free() {
                        self.last_price = order.price.saturating_add(order.envelope.credit);
                    }
                    return Ok(fulfilled);
                }
            };
            if let Some(allowance) = &self.allowance
                && rejected.reject.code != Code::TIMED_OUT
            {
                allowance.release(outlay).await;
            }
            if rejected.reject.code == Code::INVALID_AMOUNT {
                buyer.sellers.note_quote(key, &rejected.reject.data);
            }
            let is_eaten = rejected.reject.code == Code::INSUFFICIENT_SOURCE_AMOUNT;
            let missing = shortfall(&rejected.reject, order.price);
            attempts.has_parts = is_eaten || missing.is_some();
            if !is_paid || !attempts.has_parts || order.envelope.exact {
                return Ok(Err(rejected));
            }
            attempts.shortfalls += 1;
            if attempts.shortfalls > MAX_SHORTFALLS {
                return Err(refused(&rejected).hint("the price or the fees keep rising"));
            }
            (order.price, fee) = match missing {
                Some(Shortfall { required, received, .. }) if !is_eaten => {
                    // Another request has used credit that this one counted on.
                    let lacking = required.excess_over(order.price);
                    order.envelope.credit = order.envelope.credit.excess_over(lacking);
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
        let left = self.left().excess_over(order.envelope.credit);
        order.price.checked_add(fee).filter(|amount| *amount <= left).ok_or_else(|| {
            let error = ErrorKind::OverLimit.because(format_args!(
                "{} asks {} and the path {fee}, but only {left} is left of the limit of {} (--max)",
                self.recipient.name, order.price, self.max
            ));
            let needed = self.max.excess_over(left).saturating_add(order.price).saturating_add(fee);
            error.hint(format_args!(
                "it takes a `max` of at least {}",
                self.buyer.config.asset.show(needed)
            ))
        })
    }
}

/// Whether a smaller payment may pass.
pub(crate) fn is_too_much(Rejected { reject, .. }: &Rejected) -> bool {
    matches!(reject.code, Code::INSUFFICIENT_LIQUIDITY | Code::AMOUNT_TOO_LARGE)
        || reject.is_daily_cap
}

/// The price, if the reply is a quote.
pub(crate) fn quoted(reply: &Reply) -> Option<Shortfall> {
    let quote = shortfall(&reply.as_ref().err()?.reject, Amount::ZERO);
    quote.filter(|quote| !quote.required.is_zero())
}
