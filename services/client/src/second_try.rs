//! Gets a request round a link that has gone silent. Its packet cannot be called back, so one that is
//! safe to repeat is sent again beside it, once that link is known to be quiet and is avoided.

use std::pin::pin;
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use stoa_connector::QUIET_AFTER;
use stoa_handlers::wire::feature;
use stoa_runtime::Result;
use stoa_settlement::Amount;
use tokio::time::{Instant, sleep_until, timeout};

use crate::payment::{Attempts, Budget, Order, Reply, quoted};

/// For the first packet's own answer, once the second has found it served.
const GRACE: Duration = Duration::from_millis(500);

fn is_served(reply: &Reply) -> bool {
    reply.as_ref().map_or_else(|rejected| rejected.is_duplicate || rejected.was_paid, |_| true)
}

impl Budget {
    /// Sends the order at its price. If the reply is that it was served before and `unanswered` is not
    /// zero, this call's first packet may be what paid for it.
    pub(crate) async fn place(
        &mut self,
        order: &mut Order,
        attempts: &mut Attempts,
    ) -> Result<Reply> {
        if !order.is_repeatable || !(order.is_free() || self.seller_has(feature::EXACT)) {
            return self.persist(order, attempts).await;
        }
        let mut spare = Self { patience: Duration::ZERO, unanswered: Amount::ZERO, ..self.clone() };
        let copy = order.clone();
        // Parts take long on a slow link, and sending them again would only slow them more.
        let link_of_parts = self.best_way().map(|way| way.link).filter(|_| copy.payload.is_large());
        let mut sent_at = Instant::now();
        let second = {
            let mut first = pin!(self.persist(order, attempts));
            loop {
                tokio::select! {
                    biased;
                    reply = &mut first => return reply,
                    () = spare.silence_since(sent_at) => sent_at = Instant::now(),
                }
                if link_of_parts.as_ref().is_some_and(|link| !link.is_quiet()) {
                    continue;
                }
                let spent = spare.spent;
                let mut again = spare.try_again(copy.clone());
                let (first_reply, second) = tokio::select! {
                    biased;
                    reply = &mut first => match reply {
                        Ok(Ok(_)) => return reply,
                        // The second may be carrying money, so its outcome must be heard.
                        _ => (Some(reply), again.as_mut().await),
                    },
                    second = &mut again => (None, second),
                };
                drop(again);
                match (first_reply, second) {
                    (None, None) => {}
                    (None, Some(second)) if spare.spent == spent => {
                        match timeout(GRACE, &mut first).await {
                            Ok(Ok(Ok(data))) => return Ok(Ok(data)),
                            _ => break second,
                        }
                    }
                    (_, Some(second)) => break second,
                    (Some(reply), None) => return reply,
                }
            }
        };
        let was_paid_by_second = spare.spent != self.spent;
        let unanswered =
            if was_paid_by_second { Amount::ZERO } else { self.unanswered.max(spare.unanswered) };
        *self = Self { patience: self.patience, unanswered, ..spare };
        Ok(second)
    }

    /// Ends once nothing has come for a while. A slow link that still answers is not silent.
    async fn silence_since(&self, sent_at: Instant) {
        loop {
            let heard_at = sent_at.max(*self.heard_at.lock());
            sleep_until(heard_at + QUIET_AFTER).await;
            if *self.heard_at.lock() <= heard_at {
                return;
            }
        }
    }

    /// Asks with no money first, and pays only if the request has not arrived. `None` settles nothing.
    fn try_again(&mut self, mut order: Order) -> BoxFuture<'_, Option<Reply>> {
        let was_free = order.is_free();
        order.is_repeatable = false;
        order.price = Amount::ZERO;
        order.envelope.credit = Amount::ZERO;
        order.envelope.exact = false;
        order.envelope.run = None;
        order.envelope.again |= !was_free;
        let trying = async move {
            let mut attempts = Attempts::default();
            let reply =
                timeout(QUIET_AFTER, self.persist(&mut order, &mut attempts)).await.ok()?.ok()?;
            let reply = match quoted(&reply) {
                Some(_) if was_free => return Some(reply),
                // The first try may be waiting for a person, who is to be asked only once.
                Some(quote) if !self.is_cleared_for(quote.required) => return None,
                Some(quote) => self.pay_as_quoted(order, &quote, &mut attempts).await.ok()?,
                None => reply,
            };
            // After R00 the money may have arrived, which the caller must be told.
            (is_served(&reply) || !self.unanswered.is_zero()).then_some(reply)
        };
        trying.boxed()
    }
}
