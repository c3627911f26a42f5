//! Finds a request's price, by a guess or by a quote, and pays it. Prepaid credit goes first, unless a
//! subscription is counting on it.

use stoa_connector::{Code, Shortfall};
use stoa_handlers::Rejected;
use stoa_handlers::wire::feature;
use stoa_runtime::{ErrorKind, Result};
use stoa_settlement::Amount;

use crate::payment::{Attempts, Budget, Order, Reply, quoted};

/// Whether the amount of a guess, and not the request, is what was refused.
fn is_about_the_amount(Rejected { reject, was_paid, .. }: &Rejected) -> bool {
    let codes = [
        Code::INVALID_AMOUNT,
        Code::INSUFFICIENT_SOURCE_AMOUNT,
        Code::INSUFFICIENT_LIQUIDITY,
        Code::AMOUNT_TOO_LARGE,
    ];
    !was_paid && (reject.is_daily_cap || codes.contains(&reject.code))
}

impl Budget {
    /// Pays the guess if there is one. Otherwise, and if it is wrong, pays the quoted price.
    pub(crate) async fn buy(&mut self, mut order: Order, guess: Option<Amount>) -> Result<Reply> {
        let mut attempts = Attempts::default();
        let reply = self.guess_or_ask(&mut order, guess, &mut attempts).await?;
        match quoted(&reply) {
            Some(quote) => self.pay_as_quoted(order, &quote, &mut attempts).await,
            None => Ok(reply),
        }
    }

    /// Gives the answer, or else a quote. The order is then as it was.
    pub(crate) async fn guess_or_ask(
        &mut self,
        order: &mut Order,
        guess: Option<Amount>,
        attempts: &mut Attempts,
    ) -> Result<Reply> {
        if let Some(price) = guess.filter(|price| self.may_guess(*price)) {
            let mut guessed = self.as_guess(order.clone(), price);
            match self.place(&mut guessed, attempts).await {
                Ok(reply) if quoted(&reply).is_some() => return Ok(reply),
                // The real price may be less, or nothing.
                Ok(Err(rejected)) if is_about_the_amount(&rejected) => {}
                Err(error) if error.kind() == ErrorKind::OverLimit => {}
                outcome => return outcome,
            }
        }
        self.place(order, attempts).await
    }

    /// A provider that does not know `exact` would keep an excess. Nobody is asked to approve a guess.
    pub(crate) fn may_guess(&self, price: Amount) -> bool {
        let outlay = price.saturating_add(self.expected_fee());
        !price.is_zero()
            && self.seller_has(feature::EXACT)
            && outlay <= self.left()
            && self.is_cleared_for(price)
    }

    /// Whether that price may be paid without asking anybody.
    pub(crate) fn is_cleared_for(&self, price: Amount) -> bool {
        self.clearance.covers(&self.buyer, price.saturating_add(self.expected_fee()))
    }

    pub(crate) fn as_guess(&self, mut order: Order, price: Amount) -> Order {
        order.envelope.exact = true;
        order.envelope.keeps_credit = self.keeps_credit();
        self.set_price(&mut order, price, self.buyer.sellers.credit_at(&self.recipient.key));
        order
    }

    fn keeps_credit(&self) -> bool {
        self.buyer.deposits.are_in_use_at(&self.recipient.key)
    }

    /// The credit is counted as used from now, so that a request beside this one does not count on it.
    fn set_price(&self, order: &mut Order, price: Amount, credit: Amount) {
        let credit = if self.keeps_credit() { Amount::ZERO } else { credit.min(price) };
        order.price = price.excess_over(credit);
        order.envelope.credit = credit;
        self.buyer.sellers.change_credit(&self.recipient.key, |had| had.excess_over(credit));
    }

    /// Pays for an order that was quoted apart.
    pub async fn pay(&mut self, order: Order, quote: &Shortfall) -> Result<Reply> {
        self.pay_as_quoted(order, quote, &mut Attempts::default()).await
    }

    pub(crate) async fn pay_as_quoted(
        &mut self,
        mut order: Order,
        quote: &Shortfall,
        attempts: &mut Attempts,
    ) -> Result<Reply> {
        if let Some(credit) = quote.credit.filter(|_| quote.required <= self.left()) {
            self.set_price(&mut order, quote.required, credit);
            let reply = self.place(&mut order, attempts).await?;
            // Another request may have used the credit meanwhile.
            if quoted(&reply).is_none() {
                return Ok(reply);
            }
        }
        self.set_price(&mut order, quote.required, Amount::ZERO);
        self.place(&mut order, attempts).await
    }
}
