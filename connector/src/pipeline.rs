//! A packet's way: checks, a hold, the next link or the receiver, the posting, the reply.

use std::sync::{Arc, Weak};
use std::time::{Duration, Instant, SystemTime};

use interledger_packet::MaxPacketAmountDetails;
use stoa_identity::unix_now;
use stoa_routing::{Destination, RouteTable};
use stoa_settlement::{Account, Amount, LedgerError, Posting, Service};

use crate::peers::InFlight;
use crate::{
    Code, Connector, Incoming, Link, Prepare, Reject, Reply, Served, Shortfall, Target, Way,
};

/// No packet is waited on for longer, whatever its expiry.
pub const MAX_LIFETIME: Duration = Duration::from_secs(30);
/// The time that a hop keeps for passing the FULFILL back.
const EXPIRY_MARGIN: Duration = Duration::from_secs(1);
const SECONDS_PER_DAY: u64 = 86_400;

impl Connector {
    pub(crate) fn on_prepare(
        self: &Arc<Self>,
        link: &Arc<Link>,
        request_id: u32,
        prepare: Prepare,
    ) {
        let place = match self.check(link, &prepare) {
            Ok(place) => place,
            Err(reject) => return self.reply(link, request_id, Err(reject)),
        };
        let (connector, link) = (self.clone(), link.clone());
        self.packets.spawn(async move {
            let (reply, then) = match connector.handle(&link, &prepare).await {
                Ok(Served { fulfill, then, .. }) => (Ok(fulfill), then),
                Err(reject) => (Err(reject), None),
            };
            drop(place);
            connector.reply(&link, request_id, reply);
            then.into_iter().for_each(|then| then());
        });
    }

    /// Every early return drops the hold, which voids it.
    async fn handle(&self, link: &Arc<Link>, prepare: &Prepare) -> Result<Served, Reject> {
        let hold = self.ledger.hold(Account::Peer(link.peer().clone()), prepare.amount).await;
        let hold = hold.map_err(|error| no_credit(link, error))?;
        let routes = self.routes();
        let mut served = match (
            prepare.destination.as_str().strip_prefix("peer."),
            routes.lookup(&prepare.destination),
        ) {
            (Some(_), _) if !prepare.amount.is_zero() => {
                return Err(Reject::new(
                    Code::UNEXPECTED_PAYMENT,
                    "a request to `peer.` carries no money",
                ));
            }
            (Some("config"), _) => self.configure(link.peer())?.into(),
            (Some(rest), _) => {
                self.deliver(Incoming { link, target: Target::Peer(rest), prepare }).await?
            }
            (None, Destination::Here(rest)) => {
                self.deliver(Incoming { link, target: Target::Agent(rest), prepare }).await?
            }
            (None, _) => self.forward(link, &routes, prepare).await?,
        };
        self.ledger.post(std::mem::take(&mut served.posting).debit(hold)).await?;
        Ok(served)
    }

    fn check(&self, link: &Link, prepare: &Prepare) -> Result<InFlight, Reject> {
        let most = self.settings.max_packet_amount;
        if self.stopping.is_cancelled() {
            return Err(Reject::new(Code::PEER_UNREACHABLE, "the agent is stopping"));
        }
        if !link.peer.budgets.allow(prepare, Instant::now()) {
            return Err(Reject::new(Code::RATE_LIMITED, "rate-limited: too many packets a second"));
        }
        if prepare.expires_at <= SystemTime::now() {
            return Err(Reject::new(Code::TIMED_OUT, "the packet had expired when it arrived"));
        }
        if prepare.amount > most {
            let details = MaxPacketAmountDetails::new(prepare.amount.units(), most.units());
            return Err(Reject::new(
                Code::AMOUNT_TOO_LARGE,
                format!("a packet carries at most {most}"),
            )
            .with_data(details.to_bytes().to_vec()));
        }
        link.peer.admit().ok_or_else(|| Reject::new(Code::BUSY, "too many packets are in flight"))
    }

    async fn deliver(&self, incoming: Incoming<'_>) -> Result<Served, Reject> {
        let receiver = self.receiver.get().and_then(Weak::upgrade);
        let receiver = receiver
            .ok_or_else(|| Reject::new(Code::PEER_UNREACHABLE, "the agent is not serving"))?;
        let expires_at = incoming.prepare.expires_at;
        let patience =
            expires_at.duration_since(SystemTime::now()).unwrap_or_default().min(MAX_LIFETIME);
        match tokio::time::timeout(patience, receiver.receive(incoming)).await {
            Ok(Err(reject)) => Err(reject),
            // A FULFILL that is late, or has no link to go back on, would charge for nothing.
            Ok(Ok(served)) if SystemTime::now() < expires_at && !incoming.link.is_closed() => {
                Ok(served)
            }
            _ => Err(Reject::new(Code::TIMED_OUT, "the packet expired while it was being served")),
        }
    }

    async fn forward(
        &self,
        from: &Link,
        routes: &RouteTable,
        prepare: &Prepare,
    ) -> Result<Served, Reject> {
        let is_paid = !prepare.amount.is_zero();
        let ways = self.ways_from(Some(from.peer()), routes, &prepare.destination, is_paid)?;
        let fee = if is_paid { self.settings.fee } else { Amount::ZERO };
        let onward = Prepare {
            amount: after_fee(prepare.amount, fee)?,
            expires_at: onward_expiry(prepare)?,
            ..prepare.clone()
        };
        let mut passing = self.loops.enter(prepare, Some(from.peer()))?;
        let mut dead_end = None;
        for way in ways {
            match way.link.request(&onward).await {
                Ok(fulfill) => {
                    let posting = Posting::default()
                        .credit(Account::Peer(way.link.peer().clone()), onward.amount)
                        .credit(Account::Earnings(Service::Forward), fee);
                    return Ok(Served { fulfill, posting, then: None });
                }
                // The best way's reason says most.
                Err(reject) if reject.code.is_dead_end() => dead_end = dead_end.or(Some(reject)),
                Err(reject) => return Err(reject),
            }
        }
        passing.is_dead_end = true;
        Err(dead_end.unwrap_or_else(|| Reject::new(Code::UNREACHABLE, "no route")))
    }

    /// Sends a packet of this agent's own. If it is fulfilled, the books have it on return.
    pub async fn send(self: &Arc<Self>, way: &Way, prepare: Prepare) -> Reply {
        let stopping = || Reject::new(Code::PEER_UNREACHABLE, "this agent is stopping");
        if self.stopping.is_cancelled() {
            return Err(stopping());
        }
        if prepare.amount.is_zero() {
            return self.pay(&way.link, &prepare).await;
        }
        // A task of its own, so that the debt is booked even if the caller stops waiting.
        let (connector, link) = (self.clone(), way.link.clone());
        self.packets
            .spawn(async move { connector.pay(&link, &prepare).await })
            .await
            .map_err(|_| stopping())?
    }

    async fn pay(&self, link: &Link, prepare: &Prepare) -> Reply {
        let (today, cap) =
            (Account::Spending { day: unix_now() / SECONDS_PER_DAY }, self.settings.spend_per_day);
        if !prepare.amount.is_zero() {
            self.ledger.set_limit(today.clone(), cap).await?;
        }
        let hold = self.ledger.hold(today, prepare.amount).await.map_err(|error| match error {
            LedgerError::OverLimit { available } => Reject::new(
                Code::APPLICATION,
                format!("blocked: limits.spend_per_day is {cap}, and {available} is left today"),
            ),
            other => other.into(),
        })?;
        let _passing = self.loops.enter(prepare, None)?;
        let fulfill = link.request(prepare).await?;
        self.ledger
            .post(
                Posting::default()
                    .debit(hold)
                    .credit(Account::Peer(link.peer().clone()), prepare.amount),
            )
            .await?;
        Ok(fulfill)
    }

    pub(crate) fn reply(&self, link: &Link, request_id: u32, mut reply: Reply) {
        if let Err(reject) = &mut reply {
            reject.triggered_by.get_or_insert_with(|| self.settings.address.clone());
        }
        link.reply(request_id, reply);
    }
}

fn no_credit(link: &Link, error: LedgerError) -> Reject {
    match error {
        LedgerError::OverLimit { .. } if !link.peer.is_known() => Reject::new(
            Code::INSUFFICIENT_LIQUIDITY,
            "no credit: this agent does not follow the one that sent it the packet",
        ),
        other => other.into(),
    }
}

/// A paid packet must still be a paid one when it goes on.
fn after_fee(amount: Amount, fee: Amount) -> Result<Amount, Reject> {
    if fee.is_zero() || amount > fee {
        return Ok(amount.excess_over(fee));
    }
    let shortfall = Shortfall::new(fee.checked_add(1.into()).unwrap_or(Amount::MAX), amount);
    Err(Reject::new(
        Code::INSUFFICIENT_SOURCE_AMOUNT,
        format!("nothing is left after the fee of {fee}"),
    )
    .with_record(&shortfall))
}

fn onward_expiry(prepare: &Prepare) -> Result<SystemTime, Reject> {
    let now = SystemTime::now();
    let onward = prepare.expires_at.checked_sub(EXPIRY_MARGIN).filter(|onward| *onward > now);
    let onward = onward.ok_or_else(|| {
        Reject::new(Code::INSUFFICIENT_TIMEOUT, "too little time is left to forward it")
    })?;
    Ok(onward.min(now + MAX_LIFETIME))
}
