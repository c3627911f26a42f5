//! A packet's way: checks, a hold, the next link or the receiver, the posting, the reply.

use std::sync::{Arc, Weak};
use std::time::{Duration, SystemTime};

use stoa_routing::Destination;
use stoa_seams::Clock;
use stoa_settlement::{Account, Amount, LedgerError, MAX_TRANSFER, Service};
use tokio::time::Instant;
use tracing::Instrument;

use crate::durable::{self, Arrival, Departure};
use crate::echo::Echo;
use crate::passing::{Passed, Payer, check_amount, not_nothing};
use crate::peer::InFlight;
use crate::traffic::Direction;
use crate::{
    Code, Connector, Incoming, Link, MAX_DATA_BYTES, MAX_LIFETIME, Prepare, Reject, Reply, Served,
    Shortfall, Target, Way,
};

/// The time that a hop keeps for passing the FULFILL back.
const EXPIRY_MARGIN: Duration = Duration::from_secs(1);

/// A packet that has passed the checks.
struct Admitted {
    place: InFlight,
    /// Its amount in this agent's units, if the peer has others.
    converted: Option<Amount>,
    /// `Some` if it is paid, and its sender will ask after it should no reply come.
    arrival: Option<Arc<Arrival>>,
}

impl Connector {
    pub(crate) fn on_prepare(
        self: &Arc<Self>,
        link: &Arc<Link>,
        prepare: Prepare,
        payment_id: Option<u64>,
        respond: impl FnOnce(&Link, Reply) + Send + 'static,
    ) {
        let arrived = Instant::now();
        let Admitted { place, converted, arrival } =
            match self.check(link, &prepare, payment_id, arrived) {
                Ok(checked) => checked,
                Err(reject) => {
                    self.note(Direction::In, link, &prepare, Some(reject.code), arrived);
                    return respond(link, self.signed(Err(reject)));
                }
            };
        let connector = self.clone();
        let link = link.clone();
        let span = tracing::debug_span!(
            parent: None,
            "incoming",
            peer = %link.peer(),
            destination = %prepare.destination,
            amount = %prepare.amount,
        );
        let answering = async move {
            let (reply, then) = match connector.handle(&link, &prepare, converted, arrival).await {
                Ok(Served { fulfill, then, .. }) => (Ok(fulfill), then),
                Err(reject) => (Err(reject), None),
            };
            drop(place);
            let refusal = reply.as_ref().err().map(|reject| reject.code);
            connector.note(Direction::In, &link, &prepare, refusal, arrived);
            respond(&link, connector.signed(reply));
            if let Some(then) = then {
                then();
            }
        };
        self.packets.spawn_to_finish("answer a packet", answering.instrument(span));
    }

    /// Every early return drops the hold, which voids it.
    async fn handle(
        self: &Arc<Self>,
        link: &Arc<Link>,
        prepare: &Prepare,
        converted: Option<Amount>,
        arrival: Option<Arc<Arrival>>,
    ) -> Result<Served, Reject> {
        let holding = self.hold_incoming(link, prepare, converted);
        // Half of its life, so that the REJECT is back in time.
        let inflow = tokio::time::timeout(time_left(prepare) / 2, holding).await;
        let inflow =
            inflow.map_err(|_| LedgerError::Unavailable("it does not answer".into()))??;
        let converted = converted.map(|amount| Box::new(Prepare { amount, ..prepare.clone() }));
        let routes = self.routes();
        let prepare = converted.as_deref().unwrap_or(prepare);
        let local = self.local_form(&routes, &prepare.destination);
        let destination = local.as_ref().unwrap_or(&prepare.destination);
        let arrival = arrival.as_ref();
        let (mut served, departure) =
            match (destination.as_str().strip_prefix("peer."), routes.lookup(destination)) {
                (Some(protocol), _) => {
                    (Box::pin(self.answer_peer(link, protocol, prepare)).await?, None)
                }
                (None, Destination::Here(rest)) => match Echo::read(prepare)? {
                    None => {
                        let incoming = Incoming { link, target: Target::Agent(rest), prepare };
                        (self.deliver(incoming, arrival.is_some()).await?, None)
                    }
                    Some(Echo::Response) => (self.pings.answer(prepare)?.into(), None),
                    Some(Echo::Request(back)) => {
                        let ways = self.ways(&back.destination, !back.amount.is_zero());
                        let ways = ways.unwrap_or_else(|_| vec![link.clone().into()]);
                        Box::pin(self.forward(link, ways, &back, arrival)).await?
                    }
                },
                (None, _) => {
                    let is_paid = !prepare.amount.is_zero();
                    let ways = self.ways_from(Some(link.peer()), &routes, destination, is_paid)?;
                    self.forward(link, ways, prepare, arrival).await?
                }
            };
        let mut posting = inflow.debit(std::mem::take(&mut served.posting));
        if let Some(arrival) = arrival {
            posting = posting.with_receipt(arrival.payer, arrival.id, served.fulfill.fulfillment);
        }
        self.book(posting, departure).await?;
        Ok(served)
    }

    fn check(
        &self,
        link: &Link,
        prepare: &Prepare,
        payment_id: Option<u64>,
        now: Instant,
    ) -> Result<Admitted, Reject> {
        if self.tasks.is_stopping() {
            return Err(Reject::new(Code::PEER_UNREACHABLE, "the agent is stopping"));
        }
        if !link.peer.budgets.allow(prepare, now) {
            return Err(Reject::new(Code::RATE_LIMITED, "rate-limited: too many packets a second"));
        }
        link.peer.clock.read(link, prepare);
        if let Ok(late) = Clock::system_time().duration_since(prepare.expires_at) {
            let seconds = late.as_secs();
            let reason = format!(
                "the packet had expired when it arrived, {seconds} s before by this agent's clock; is either clock wrong?"
            );
            return Err(Reject::new(Code::TIMED_OUT, reason));
        }
        let exchange = link.peer.exchange();
        let most = self.terms().max_packet_amount.min(MAX_TRANSFER);
        let most = exchange.map_or(Some(most), |rate| rate.to_theirs(most)).unwrap_or(Amount::MAX);
        check_amount(link, prepare.amount, most.min(MAX_TRANSFER))?;
        let converted = exchange
            .map(|rate| not_nothing(prepare.amount, rate.to_ours(prepare.amount)))
            .transpose()?;
        let place = link
            .peer
            .admit()
            .ok_or_else(|| Reject::new(Code::BUSY, "too many packets are in flight"))?;
        let arrival = match link.peer().key().zip(payment_id).filter(|_| !prepare.amount.is_zero())
        {
            Some((payer, id)) => Some(self.arrivals.admit(payer, id).ok_or_else(overtaken)?),
            None => None,
        };
        Ok(Admitted { place, converted, arrival })
    }

    /// A request to `peer.` is never forwarded.
    async fn answer_peer(
        self: &Arc<Self>,
        link: &Arc<Link>,
        protocol: &str,
        prepare: &Prepare,
    ) -> Result<Served, Reject> {
        if !prepare.amount.is_zero() {
            return Err(Reject::new(
                Code::UNEXPECTED_PAYMENT,
                "a request to `peer.` carries no money",
            ));
        }
        match protocol {
            durable::PROTOCOL => self.tell_outcomes(link, &prepare.data).await.map(Served::from),
            "config" => self.configure(link).map(Served::from),
            "route.control" => {
                self.take_route_request(link, prepare.data.clone()).map(Served::from)
            }
            "route.update" => self.take_routes(link, prepare.data.clone()).map(Served::from),
            _ => {
                self.deliver(Incoming { link, target: Target::Peer(protocol), prepare }, false)
                    .await
            }
        }
    }

    /// With `is_durable`, the payer will ask after the payment if it gets no reply.
    async fn deliver(&self, incoming: Incoming<'_>, is_durable: bool) -> Result<Served, Reject> {
        let receiver = self.receiver.get().and_then(Weak::upgrade);
        let receiver = receiver
            .ok_or_else(|| Reject::new(Code::PEER_UNREACHABLE, "the agent is not serving"))?;
        let expires_at = incoming.prepare.expires_at;
        let can_reach_payer =
            |served: &Served| !incoming.link.is_closed() || (is_durable && served.is_kept);
        match tokio::time::timeout(time_left(incoming.prepare), receiver.receive(incoming)).await {
            Ok(Err(reject)) => Err(reject),
            Ok(Ok(served)) if served.fulfill.data.len() > MAX_DATA_BYTES => {
                Err(Reject::new(Code::APPLICATION, "error: the answer does not fit a packet"))
            }
            // A FULFILL that is late, or has no way back, would charge for nothing.
            Ok(Ok(served)) if Clock::system_time() < expires_at && can_reach_payer(&served) => {
                Ok(served)
            }
            _ => Err(Reject::new(Code::TIMED_OUT, "the packet expired while it was being served")),
        }
    }

    async fn forward(
        &self,
        from: &Link,
        ways: Vec<Way>,
        prepare: &Prepare,
        arrival: Option<&Arc<Arrival>>,
    ) -> Result<(Served, Option<Departure<'_>>), Reject> {
        let is_paid = !prepare.amount.is_zero();
        let fee = if is_paid { self.terms().fee } else { Amount::ZERO };
        let onward = Prepare {
            amount: after_fee(prepare.amount, fee)?,
            expires_at: onward_expiry(prepare)?,
            ..prepare.clone()
        };
        let mut passing = self.loops.enter(prepare, Some(from.peer()))?;
        let mut dead_end = None;
        for way in ways {
            let payer = arrival.map(|arrival| Payer::Upstream { arrival, outlay: prepare.amount });
            match self.pass(&way.link, &onward, payer).await {
                Ok(Passed { fulfill, posting, departure }) => {
                    let posting = posting.credit(Account::Earnings(Service::Forward), fee);
                    return Ok((
                        Served { fulfill, posting, then: None, is_kept: false },
                        departure,
                    ));
                }
                // The best way's reason says most.
                Err(reject) if reject.code.is_dead_end() => dead_end = dead_end.or(Some(reject)),
                Err(reject) => return Err(reject),
            }
        }
        passing.is_dead_end = true;
        Err(dead_end.unwrap_or_else(Reject::no_route))
    }

    /// Names this agent in a refusal that was made here.
    pub(crate) fn signed(&self, mut reply: Reply) -> Reply {
        if let Err(reject) = &mut reply {
            reject.triggered_by.get_or_insert_with(|| self.settings.address.clone());
        }
        reply
    }
}

fn time_left(prepare: &Prepare) -> Duration {
    prepare.expires_at.duration_since(Clock::system_time()).unwrap_or_default().min(MAX_LIFETIME)
}

fn overtaken() -> Reject {
    Reject::new(Code::BUSY, "the packet came after a question about it, or about a later one")
}

/// A paid packet must still be a paid one when it goes on.
fn after_fee(amount: Amount, fee: Amount) -> Result<Amount, Reject> {
    if fee.is_zero() || amount > fee {
        return Ok(amount.excess_over(fee));
    }
    let shortfall = Shortfall::new(fee.saturating_add(1.into()), amount);
    Err(Reject::new(
        Code::INSUFFICIENT_SOURCE_AMOUNT,
        format!("nothing is left after the fee of {fee}"),
    )
    .with_record(&shortfall))
}

fn onward_expiry(prepare: &Prepare) -> Result<SystemTime, Reject> {
    let now = Clock::system_time();
    let onward = prepare.expires_at.checked_sub(EXPIRY_MARGIN).filter(|onward| *onward > now);
    let onward = onward.ok_or_else(|| {
        Reject::new(Code::INSUFFICIENT_TIMEOUT, "too little time is left to forward it")
    })?;
    Ok(onward.min(now + MAX_LIFETIME))
}
