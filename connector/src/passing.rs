//! Hands a packet to the next hop, and books what comes of it.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use interledger_packet::MaxPacketAmountDetails;
use stoa_identity::{Digest, PeerId, PublicKey};
use stoa_settlement::{Account, Amount, Funding, MAX_TRANSFER, Posting};
use tokio::time::Instant;

use crate::durable::{Arrival, Departure};
use crate::exchange::Outflow;
use crate::traffic::Direction;
use crate::{Code, Connector, Fulfill, Link, Prepare, Reject, Reply};

/// Other packets may use up the room that one settlement makes.
const MAX_SETTLEMENTS: u8 = 8;

/// Someone who will stand by a packet even if its outcome is known only after its expiry.
#[derive(Clone)]
pub(crate) enum Payer<'a> {
    Own { account: Account, purpose: Option<Digest> },
    Upstream { arrival: &'a Arc<Arrival>, outlay: Amount },
}

/// A packet that the next hop has fulfilled.
pub(crate) struct Passed<'a> {
    pub(crate) fulfill: Fulfill,
    /// Credits the next hop. The caller adds the debit, and gives it to [`Connector::book`].
    pub(crate) posting: Posting,
    pub(crate) departure: Option<Departure<'a>>,
}

impl Connector {
    /// Without a `payer` the packet's expiry is final, because a later fulfillment would be this
    /// agent's loss.
    pub(crate) async fn pass(
        &self,
        link: &Link,
        prepare: &Prepare,
        payer: Option<Payer<'_>>,
    ) -> Result<Passed<'_>, Reject> {
        let mut settlements = 0;
        loop {
            let sent_at = Instant::now();
            let reject = match self.pass_once(link, prepare, payer.clone()).await {
                Err(reject) if settlements < MAX_SETTLEMENTS => reject,
                outcome => return outcome,
            };
            if !self.settle_after(&reject, link, prepare, sent_at).await {
                return Err(reject);
            }
            settlements += 1;
        }
    }

    async fn pass_once(
        &self,
        link: &Link,
        prepare: &Prepare,
        payer: Option<Payer<'_>>,
    ) -> Result<Passed<'_>, Reject> {
        let exchange = link.peer.exchange();
        let most = exchange.and_then(|rate| rate.to_ours(MAX_TRANSFER)).unwrap_or(Amount::MAX);
        check_amount(link, prepare.amount, most.min(MAX_TRANSFER))?;
        let payee =
            link.peer().key().filter(|_| link.keeps_receipts() && !prepare.amount.is_zero());
        if let Some((payee, payer)) = payee.zip(payer) {
            return self.pass_durably(link, prepare, payee, payer).await;
        }

        let theirs = exchange
            .map(|rate| not_nothing(prepare.amount, rate.to_theirs(prepare.amount)))
            .transpose()?;
        let outflow = Outflow::hold(&*self.ledger, link.peer(), prepare.amount, theirs).await?;
        let converted = theirs.map(|amount| Prepare { amount, ..prepare.clone() });
        let fulfill = self.request(link, converted.as_ref().unwrap_or(prepare), None).await?;
        Ok(Passed { fulfill, posting: outflow.credit(Posting::default()), departure: None })
    }

    /// Agents that link count in one unit, so there is nothing to convert.
    async fn pass_durably(
        &self,
        link: &Link,
        prepare: &Prepare,
        payee: PublicKey,
        payer: Payer<'_>,
    ) -> Result<Passed<'_>, Reject> {
        let (funding, arrival) = match payer {
            Payer::Own { account, purpose } => {
                (Funding { account, outlay: prepare.amount, upstream_id: None, purpose }, None)
            }
            Payer::Upstream { arrival, outlay } => {
                let account = Account::Peer(PeerId::Agent(arrival.payer));
                let upstream_id = Some(arrival.id);
                (Funding { account, outlay, upstream_id, purpose: None }, Some(arrival.clone()))
            }
        };
        let departure = self.departures.open(payee, prepare, funding, arrival).await?;
        match self.request(link, prepare, Some(departure.id)).await {
            Ok(fulfill) => {
                // No flush is needed: the open row and the payee's receipt would make it again.
                let posting = Posting::default()
                    .credit(Account::Peer(link.peer().clone()), prepare.amount)
                    .recoverable();
                Ok(Passed { fulfill, posting, departure: Some(departure) })
            }
            // Nobody knows yet. Dropping the departure makes the payment pending.
            Err(reject) if reject.code == Code::TIMED_OUT => Err(reject),
            Err(reject) => {
                self.book(Posting::default(), Some(departure)).await?;
                Err(reject)
            }
        }
    }

    async fn request(&self, link: &Link, prepare: &Prepare, payment_id: Option<u64>) -> Reply {
        let sent = Instant::now();
        let reply = link.request(prepare, payment_id).await;
        let refusal = reply.as_ref().err().map(|reject| reject.code);
        self.note(Direction::Out, link, prepare, refusal, sent);
        reply
    }

    /// Posts a packet's outcome, and closes its payment if it has one.
    pub(crate) async fn book(
        &self,
        posting: Posting,
        departure: Option<Departure<'_>>,
    ) -> Result<(), Reject> {
        let Some(departure) = departure else { return Ok(self.ledger.post(posting).await?) };
        // The payment is then pending, and any other code would call it void.
        let unbooked = |_| Reject::new(Code::TIMED_OUT, "the outcome could not be booked yet");
        self.ledger.post(posting.closing(departure.id)).await.map_err(unbooked)?;
        departure.closed();
        Ok(())
    }
}

pub(crate) fn check_amount(link: &Link, amount: Amount, most: Amount) -> Result<(), Reject> {
    if !amount.is_zero() && !link.peer.is_unit_agreed.load(Ordering::Relaxed) {
        return Err(Reject::new(Code::PEER_UNREACHABLE, "the parent has not confirmed its asset"));
    }
    if amount <= most { Ok(()) } else { Err(too_large(amount, most)) }
}

pub(crate) fn too_large(amount: Amount, most: Amount) -> Reject {
    let details = MaxPacketAmountDetails::new(amount.units(), most.units());
    Reject::new(Code::AMOUNT_TOO_LARGE, format!("a packet carries at most {most}"))
        .with_data(details.to_bytes().to_vec())
}

pub(crate) fn not_nothing(amount: Amount, converted: Option<Amount>) -> Result<Amount, Reject> {
    let converted = converted.filter(|converted| amount.is_zero() || !converted.is_zero());
    converted.ok_or_else(|| {
        Reject::new(Code::INSUFFICIENT_SOURCE_AMOUNT, "nothing is left after the conversion")
    })
}
