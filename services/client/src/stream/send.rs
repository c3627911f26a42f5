//! Sends a STREAM payment: finds by unfulfillable probes what the path takes and carries, and then
//! delivers the amount in packets that may each lose no more than was found.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use futures_util::future::join_all;
use stoa_connector::stream::{Carrier, Frame, StreamKeys, StreamPacket, close};
use stoa_connector::{Asset, Code, Connector, Exchange, MAX_LIFETIME, Prepare, Reject};
use stoa_identity::Digest;
use stoa_routing::Address;
use stoa_runtime::{Error, ErrorKind, Result, invalid};
use stoa_seams::Clock;
use stoa_settlement::Amount;
use tokio::time::{Instant, sleep, timeout};

use super::progress::{Progress, Round};
use super::{Beneficiary, NoPathWithCredit, Paid, Payment, pointer};
use crate::Attempt;
use crate::DEFAULT_MAX;
use crate::stream::Payments;

const STREAM: u64 = 1;
const PACKETS_IN_FLIGHT: u64 = 32;
const MAX_PROBES: usize = 200;
/// Rounds in a row that deliver nothing.
const MAX_SETBACKS: u32 = 6;
const OUTAGE_PATIENCE: Duration = Duration::from_secs(5);
const RETRY: Duration = Duration::from_millis(100);

/// A packet's amount here and at the receiver.
#[derive(Debug, Clone, Copy)]
struct Size {
    sent: u64,
    arrives: u64,
}

/// What the receiver wrote back, and whether it took the money.
struct Response {
    is_fulfilled: bool,
    packet: Option<StreamPacket>,
}

struct Connection {
    connector: Arc<Connector>,
    /// `Some` if the payment has a request id.
    attempt: Option<Attempt>,
    destination: Address,
    keys: StreamKeys,
    sequence: AtomicU64,
    /// The largest packet that the path may carry.
    largest: u64,
    max: u64,
    /// Converts between this agent's units and the receiver's, if those count the same asset.
    par: Option<Option<Exchange>>,
    total: Paid,
}

/// `number × above / below`, rounded up.
fn scaled_up(number: u64, above: u64, below: u64) -> u64 {
    (u128::from(number) * u128::from(above))
        .div_ceil(below.max(1).into())
        .try_into()
        .unwrap_or(u64::MAX)
}

impl Payments {
    /// Pays a wallet or another agent. If it stops part way, the error says how much has arrived.
    pub async fn pay(&self, payment: Payment) -> Result<Paid> {
        if payment.amount.is_zero() {
            return Err(invalid("the amount must be above zero"));
        }
        if let Some(key) = &payment.prepaid_for {
            self.provider.sender().keys().with(key).map_err(Error::invalid)?;
        }
        let mut attempt = None;
        let mut total = Paid::NOTHING;
        if let Some(id) = &payment.request_id {
            let asked =
                Payment { max: payment.max.or(Some(DEFAULT_MAX.into())), ..payment.clone() };
            let attempt = attempt.insert(self.requests.attempt(id, "pay", &asked).await?);
            match Progress::recall(attempt, &self.ledger).await? {
                Some(earlier) if earlier.is_done() => return Ok(earlier.total),
                Some(earlier) => total = earlier.total,
                None => {}
            }
        }
        let (destination, secret) = match (pointer::endpoint(&payment.to)?, payment.prepaid_for) {
            (Some(_), Some(_)) => {
                return Err(invalid(
                    "prepaid credit is bought from an agent, or at its URL /pay/KEY",
                ));
            }
            (Some(url), None) => pointer::resolve(&self.net, url).await?,
            (None, key) => {
                let to = self.peering.resolve(&payment.to).await?;
                if to.key == self.identity.pubkey {
                    return Err(invalid("an agent cannot pay itself"));
                }
                self.connection_to(
                    &to.key,
                    &to.address,
                    key.map_or(Beneficiary::Agent, Beneficiary::PrepaidCredit),
                )?
            }
        };
        let mut max = payment.max.unwrap_or(DEFAULT_MAX.into());
        let free = self.spending.unapproved_most();
        if max > free && (payment.amount > free || payment.in_their_units) {
            let whose = if payment.in_their_units { " of its units" } else { "" };
            let beneficiary = payment.prepaid_for;
            let details =
                beneficiary.map_or(String::new(), |key| format!("as prepaid credit for {key}"));
            let to = match self.peering.key_of(&payment.to) {
                Ok(Some(key)) => self.peering.named(&key),
                _ => payment.to.clone(),
            };
            self.spending
                .authorize(
                    format!("pay {}{whose} to {to}, for at most {max}", payment.amount),
                    details,
                )
                .await?;
        } else {
            max = max.min(free);
        }
        let connection = Connection {
            connector: self.connector.clone(),
            attempt,
            destination,
            keys: StreamKeys::new(secret.as_bytes()),
            sequence: AtomicU64::new(1),
            largest: u64::MAX,
            max: max.units(),
            par: None,
            total,
        };
        if connection.attempt.is_none() {
            return connection.pay(payment).await;
        }
        // A task of its own, so that no later attempt begins while packets of this one are in flight.
        self.tasks.run("pay by STREAM", connection.pay(payment)).await?
    }
}

impl Connection {
    async fn pay(mut self, payment: Payment) -> Result<Paid> {
        let goal = self.open(&payment).await.map_err(|error| self.explained(error))?;
        let delivered = self.deliver(goal).await;
        self.close().await;
        let Paid { paid, delivered: arrived, .. } = self.total;
        delivered.map(|()| self.total.clone()).map_err(|error| match paid.is_zero() {
            true => self.explained(error),
            false => error.hint(format_args!("{arrived} of {goal} had arrived, for {paid}")),
        })
    }

    /// Marks an error that another way of paying may mend.
    fn explained(&self, error: Error) -> Error {
        match self.total.paid.is_zero()
            && matches!(error.code(), Some("F02" | "F08" | "T01" | "T04"))
        {
            true => error.clone().with_source(NoPathWithCredit(error)),
            false => error,
        }
    }

    /// Does nothing without a request id.
    async fn save(&mut self, goal: u64, round: Option<Round>) -> Result<()> {
        let Some(attempt) = &mut self.attempt else { return Ok(()) };
        attempt.save(&Progress { goal, total: self.total.clone(), round }).await
    }

    fn round_of(&self, size: Size, count: u64) -> Round {
        let ways = self.connector.ways(&self.destination, true).unwrap_or_default();
        let purpose = |_| Digest::of(&[stoa_identity::random_nonce().as_bytes()]);
        Round {
            sent: size.sent,
            arrives: size.arrives,
            purposes: (0..count).map(purpose).collect(),
            is_durable: ways.iter().all(|way| way.link.keeps_receipts()),
        }
    }

    /// With no `least`, the packet cannot be fulfilled.
    async fn send(
        &self,
        amount: u64,
        least: Option<u64>,
        frames: Vec<Frame>,
        purpose: Option<Digest>,
    ) -> Result<Response, Reject> {
        let sequence = self.sequence.fetch_add(1, Ordering::Relaxed);
        let data = self.keys.seal(
            Carrier::Prepare,
            &StreamPacket { sequence, amount: least.unwrap_or(0).into(), frames },
        );
        let condition = match least {
            Some(_) => Digest::of(&[self.keys.fulfillment(&data).as_bytes()]),
            None => Digest::of(&[stoa_identity::random_nonce().as_bytes()]),
        };
        let destination = self.destination.clone();
        let expires_at = Clock::system_time() + MAX_LIFETIME;
        let prepare = Prepare { amount: amount.into(), expires_at, condition, destination, data };
        let reply = self.connector.send_by_any_way(prepare, purpose).await;
        let open = |carrier, data: &[u8]| {
            self.keys.open(carrier, data).filter(|packet| packet.sequence == sequence)
        };
        match reply {
            Ok(fulfill) => {
                Ok(Response { is_fulfilled: true, packet: open(Carrier::Fulfill, &fulfill.data) })
            }
            Err(reject) => match open(Carrier::Reject, &reject.data) {
                None => Err(reject),
                packet => Ok(Response { is_fulfilled: false, packet }),
            },
        }
    }

    /// Sends what cannot be fulfilled, and waits out a short outage.
    async fn ask(&self, amount: u64, frames: Vec<Frame>) -> Result<Option<StreamPacket>, Reject> {
        let deadline = Instant::now() + OUTAGE_PATIENCE;
        loop {
            match self.send(amount, None, frames.clone(), None).await {
                Err(reject)
                    if Error::rejected(&reject).is_outage() && Instant::now() < deadline =>
                {
                    sleep(RETRY).await
                }
                reply => return reply.map(|response| response.packet),
            }
        }
    }

    /// Learns the receiver's asset, and gives the amount in its units.
    async fn open(&mut self, payment: &Payment) -> Result<u64> {
        let ours = &self.connector.settings().asset.clone();
        let hello = self
            .ask(0, vec![Frame::NewAddress(String::new()), Frame::AssetDetails(ours.clone())])
            .await;
        let frames = hello
            .map_err(|reject| Error::rejected(&reject))?
            .map(|packet| packet.frames)
            .unwrap_or_default();
        let theirs: Option<Asset> = frames.into_iter().find_map(|frame| match frame {
            Frame::AssetDetails(asset) => Some(asset),
            _ => None,
        });
        self.par = theirs.as_ref().and_then(|theirs| Exchange::between(ours, theirs, None).ok());
        self.total.asset_code = theirs.as_ref().map(|asset| format!("{:.40}", asset.code));
        self.total.asset_scale = theirs.as_ref().map(|asset| asset.scale);
        let theirs =
            theirs.map_or("an asset that it does not name".into(), |asset| format!("{asset:.60}"));
        let goal = match self.par {
            _ if payment.in_their_units => Some(payment.amount),
            Some(None) => Some(payment.amount),
            Some(Some(par)) => par
                .to_theirs(payment.amount)
                .filter(|goal| par.to_ours(*goal) == Some(payment.amount)),
            None => None,
        };
        goal.map(Amount::units).ok_or_else(|| {
            let cause = format!(
                "the receiver counts in {theirs}, and {} of ours is no exact amount of that",
                payment.amount
            );
            ErrorKind::Refused
                .because(cause)
                .hint("give the amount in its units, with --their-units")
        })
    }

    /// What an amount of the receiver's is worth here, if that is known.
    fn at_par(&self, theirs: u64) -> Option<u64> {
        Some(self.par?.map_or(Some(theirs.into()), |par| par.to_ours(theirs.into()))?.units())
    }

    fn left(&self) -> u64 {
        self.max.saturating_sub(self.total.paid.units())
    }

    /// The smallest packet that delivers `wanted`, or else the largest that can be sent.
    async fn plan(&mut self, wanted: u64) -> Result<Size> {
        let mut short = Size { sent: 0, arrives: 0 };
        let mut enough = None::<Size>;
        let mut next = self.at_par(wanted).unwrap_or(1);
        // A probe that overshoots may pass a credit limit that the payment would not.
        let mut too_dear = None::<(u64, Reject)>;
        for _ in 0..MAX_PROBES {
            if let Some((_, reject)) =
                too_dear.as_ref().filter(|(sent, _)| enough.is_none() && *sent <= short.sent + 1)
            {
                return Err(Error::rejected(reject));
            }
            let most = enough.map_or(self.largest.min(self.left()), |enough| enough.sent - 1);
            if short.sent >= most {
                return Ok(enough.unwrap_or(short));
            }
            if let Some((over, _)) = too_dear.as_ref().filter(|(over, _)| next >= *over) {
                next = short.sent.midpoint(*over);
            }
            let sent = next.clamp(short.sent + 1, most);
            let arrives = match self
                .ask(sent, vec![Frame::Money { stream: STREAM, shares: 1 }])
                .await
            {
                Ok(packet) => packet.map_or(0, |packet| packet.amount.units()),
                Err(reject) if reject.code == Code::INSUFFICIENT_SOURCE_AMOUNT => 0,
                Err(reject) if reject.code == Code::AMOUNT_TOO_LARGE => {
                    self.shrink(sent, &reject);
                    enough = enough.filter(|enough| enough.sent <= self.largest);
                    continue;
                }
                Err(reject) if reject.code == Code::INSUFFICIENT_LIQUIDITY && enough.is_none() => {
                    too_dear = Some((sent, reject));
                    continue;
                }
                Err(reject) => return Err(Error::rejected(&reject)),
            };
            let is_first_hit = arrives == wanted && enough.is_none();
            match arrives < wanted {
                true => short = Size { sent, arrives },
                false => enough = Some(Size { sent, arrives }),
            }
            next = match enough {
                // Unless the receiver's units are coarser than ours, one less will be too little.
                Some(_) if is_first_hit => sent - 1,
                Some(enough) => short.sent.midpoint(enough.sent),
                None if short.arrives == 0 => short.sent.saturating_mul(2),
                None => scaled_up(short.sent, wanted, short.arrives),
            };
        }
        Err(ErrorKind::Network.because("the path gives no steady answer"))
    }

    /// An F08 gives the amount that was too large and the limit, in the refuser's units.
    fn shrink(&mut self, sent: u64, reject: &Reject) {
        let details =
            reject.data.as_chunks().0.iter().map(|number| u128::from(u64::from_be_bytes(*number)));
        let limit = match details.collect::<Vec<_>>()[..] {
            // Fees on the way make this a little high, and the next refusal mends that.
            [received, most] if most < received => {
                (u128::from(sent) * most).div_ceil(received) as u64
            }
            _ => sent / 2,
        };
        self.largest = self.largest.min(limit).min(sent - 1);
    }

    fn check(&self, size: Size, wanted: u64) -> Result<()> {
        let cost = if size.arrives >= wanted {
            size.sent
        } else {
            scaled_up(wanted, size.sent, size.arrives)
        };
        if size.arrives == 0 && size.sent < self.left() {
            return Err(ErrorKind::Refused.because(format_args!(
                "nothing arrives of {}, the most that the path carries",
                size.sent
            )));
        }
        if size.arrives == 0 || cost > self.left() {
            let cause = format!(
                "it would cost more than the {} that is left of the limit of {} (--max)",
                self.left(),
                self.max
            );
            return Err(ErrorKind::OverLimit.because(cause));
        }
        Ok(())
    }

    async fn deliver(&mut self, goal: u64) -> Result<()> {
        let mut plan = None::<Size>;
        let mut setbacks = 0;
        while let Some(wanted) =
            goal.checked_sub(self.total.delivered.units()).filter(|wanted| *wanted > 0)
        {
            let size = match plan.filter(|size| size.arrives <= wanted) {
                Some(size) => size,
                None => self.plan(wanted).await?,
            };
            self.check(size, wanted)?;
            let count = (wanted / size.arrives).clamp(1, PACKETS_IN_FLIGHT);
            let round = self.round_of(size, count);
            self.save(goal, Some(round.clone())).await?;
            let packet = |purpose| {
                let frames = vec![Frame::Money { stream: STREAM, shares: 1 }];
                let purpose = Some(purpose).filter(|_| self.attempt.is_some());
                self.send(size.sent, Some(size.arrives), frames, purpose)
            };
            let before = self.total.packets;
            let mut failures = Vec::new();
            for reply in join_all(round.purposes.into_iter().map(packet)).await {
                match reply {
                    Ok(Response { is_fulfilled: true, packet }) => self.count(size, packet),
                    Ok(Response { packet, .. }) => failures.push(declined(size, packet)),
                    Err(reject) => failures.push(Error::rejected(&reject)),
                }
            }
            plan = Some(size).filter(|_| failures.is_empty());
            setbacks = if self.total.packets > before { 0 } else { setbacks + 1 };
            // After silence the money may have arrived, and must not be sent again.
            if let Some(unknown) = failures.iter().find(|error| error.code() == Some("R00")) {
                return Err(unknown.clone().hint("more may have arrived than is known"));
            }
            self.save(goal, None).await?;
            match failures.pop() {
                Some(error) if setbacks >= MAX_SETBACKS => return Err(error),
                Some(_) => sleep(RETRY * setbacks).await,
                None => {}
            }
        }
        Ok(())
    }

    fn count(&mut self, size: Size, reply: Option<StreamPacket>) {
        // A hop can spoil the reply, but the receiver took no less than was asked.
        let arrived = reply.map_or(0, |reply| reply.amount.units()).max(size.arrives);
        self.total.add(size.sent, arrived);
    }

    async fn close(&self) {
        let code = close::NO_ERROR;
        let message = String::new();
        let frames = vec![
            Frame::StreamClose { stream: STREAM, code, message: message.clone() },
            Frame::ConnectionClose { code, message },
        ];
        let _ = timeout(Duration::from_secs(2), self.send(0, Some(0), frames, None)).await;
    }
}

/// Why the receiver itself refused a packet.
fn declined(size: Size, reply: Option<StreamPacket>) -> Error {
    let reason = |frame: Frame| match frame {
        Frame::ConnectionClose { message, .. } | Frame::StreamClose { message, .. } => {
            Some(format!("it closed the connection: {message:.200}"))
        }
        Frame::MaxMoney { receive_max, total_received, .. }
            if receive_max.saturating_sub(total_received) < size.arrives =>
        {
            Some(format!("it takes only {} more", receive_max.saturating_sub(total_received)))
        }
        _ => None,
    };
    let cause = reply.and_then(|reply| reply.frames.into_iter().find_map(reason));
    ErrorKind::Refused.because(format_args!(
        "the receiver refused: {}",
        cause.as_deref().unwrap_or("less arrived than the path had let through before")
    ))
}
