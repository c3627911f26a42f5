//! Turns a price into a posting, and sees that what a hop could replay is served once.

use stoa_connector::{Fulfill, Reject, Served, Shortfall};
use stoa_seams::Timestamp;
use stoa_settlement::{Account, Amount, LedgerError, Mark, Posting, RawRecords, Service};

use crate::locks::RequestLock;
use crate::request::{Request, invalid, with_fields};
use crate::wire::{PriceList, feature};
use crate::{Prices, Provider};

/// What one request costs.
pub(crate) struct Charge {
    /// The service, or the deposit, that takes whatever the fee leaves of the payment.
    pub(crate) main: Account,
    pub(crate) price: Amount,
    /// The part of the price that goes elsewhere.
    pub(crate) fee: Option<(Service, Amount)>,
    /// Serve it once even if it moves no prepaid credit.
    pub(crate) is_once: bool,
    /// When a replay would be refused for its age anyway.
    pub(crate) stale_at: Option<Timestamp>,
}

impl Charge {
    pub(crate) fn new(service: Service, price: Amount) -> Self {
        Self { main: Account::Earnings(service), price, fee: None, is_once: false, stale_at: None }
    }
}

/// Money that is held for a service. Dropping it charges nothing.
pub(crate) struct Bill {
    pub(crate) posting: Posting,
    lock: Option<RequestLock>,
}

impl Bill {
    pub(crate) fn served(self, fulfill: Fulfill) -> Served {
        self.served_then(fulfill, || {})
    }

    pub(crate) fn served_then(
        self,
        fulfill: Fulfill,
        then: impl FnOnce() + Send + 'static,
    ) -> Served {
        let Self { posting, lock } = self;
        let then = move || {
            drop(lock);
            then();
        };
        Served { fulfill, posting, then: Some(Box::new(then)), is_kept: false }
    }
}

impl Provider {
    /// Adds to a quote what its payer needs to pay at once the next time.
    pub(crate) fn with_price_list(&self, request: &Request<'_>, quote: Reject) -> Reject {
        let Prices { store, store_per_kib, query, query_per_event, forward, .. } =
            **self.prices.load();
        let list = PriceList {
            features: vec![feature::EXACT.into(), feature::WINDOWS.into()],
            store,
            store_per_kib,
            query,
            query_per_event,
            pass_on: if self.can_pass_on(request) { forward } else { Amount::ZERO },
            prepaid: self.ledger.balance(&Account::Prepaid(request.payer)).available(),
        };
        with_fields(quote, &list)
    }

    /// The quote, unless the guess is just what its payer would have sent after one.
    fn wrong_guess(&self, request: &Request<'_>, price: Amount) -> Option<Shortfall> {
        let usable = self.ledger.balance(&Account::Prepaid(request.payer)).available().min(price);
        let from_credit = if request.envelope.keeps_credit { Amount::ZERO } else { usable };
        let is_right = request.envelope.credit == from_credit
            && request.amount == price.excess_over(from_credit);
        let credit = Some(usable).filter(|it| !it.is_zero());
        (!is_right).then(|| Shortfall { credit, ..Shortfall::new(price, request.amount) })
    }

    /// What the packet would have to carry, if its amount and credit will not do.
    pub(crate) fn shortfall(&self, request: &Request<'_>, price: Amount) -> Option<Shortfall> {
        if request.envelope.exact {
            return self.wrong_guess(request, price);
        }
        if request.amount >= price {
            return None;
        }
        let prepaid = self.ledger.balance(&Account::Prepaid(request.payer)).available();
        let required = price.excess_over(request.envelope.credit.min(prepaid));
        let credit = Some(prepaid.min(price))
            .filter(|it| !it.is_zero() && request.envelope.credit.is_zero());
        (request.amount < required)
            .then(|| Shortfall { credit, ..Shortfall::new(required, request.amount) })
    }

    pub(crate) async fn bill(&self, request: &Request<'_>, charge: Charge) -> Result<Bill, Reject> {
        let (mut bill, mut paid) =
            self.hold_payment(request, charge.price, charge.is_once, charge.stale_at).await?;
        if let Some((service, fee)) = charge.fee {
            paid = paid.excess_over(fee);
            bill.posting = bill.posting.credit(Account::Earnings(service), fee);
        }
        bill.posting = bill.posting.credit(charge.main, paid);
        Ok(bill)
    }

    /// A bill with its debits alone, and what it must credit: the price, or all that came if more.
    pub(crate) async fn hold_payment(
        &self,
        request: &Request<'_>,
        price: Amount,
        is_once: bool,
        stale_at: Option<Timestamp>,
    ) -> Result<(Bill, Amount), Reject> {
        if let Some(shortfall) = self.shortfall(request, price) {
            return Err(shortfall.into());
        }
        let from_credit = price.excess_over(request.amount);
        let mut bill = Bill { posting: Posting::default(), lock: None };
        if is_once || !from_credit.is_zero() {
            bill.lock = Some(self.lock_unless_served(request).await?);

            let hold = self.ledger.hold(Account::Prepaid(request.payer), from_credit).await;
            let hold = hold.map_err(|error| match error {
                LedgerError::OverLimit { .. } => Shortfall::new(price, request.amount).into(),
                other => Reject::from(other),
            })?;
            bill.posting =
                RawRecords::put(bill.posting.debit(hold), &request.condition, &Mark, stale_at);
        }
        Ok((bill, request.amount.max(price)))
    }

    /// The condition covers the whole request, nonce and all, so it names a replay.
    async fn lock_unless_served(&self, request: &Request<'_>) -> Result<RequestLock, Reject> {
        if request.envelope.nonce.as_ref().is_none_or(String::is_empty) {
            return Err(invalid(
                "a request that moves prepaid credit or changes a subscription needs a `nonce`",
            ));
        }
        let lock = self.locks.try_lock(request.condition)?;
        match self.ledger.raw_records::<Mark>().get(&request.condition).await? {
            Some(_) => Err(request.duplicate("the request was already served", "")),
            None => Ok(lock),
        }
    }
}
