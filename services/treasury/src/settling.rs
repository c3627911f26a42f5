//! Paying a debt down: when it is large or old, when a peer's credit has run out, or when told to.

use std::collections::BTreeSet;
use std::sync::{Arc, Weak};
use std::time::Duration;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use stoa_channels::U256;
use stoa_identity::{Digest, PeerId, PublicKey};
use stoa_runtime::{ErrorKind, LastFailure, Result, invalid};
use stoa_seams::{Backoff, Clock, Timestamp};
use stoa_settlement::{Account, Amount, DecodeError, Posting, RawRecord, RawRecords};
use tokio::time::{Instant, sleep};

use super::channels::{Channel, ChannelState};
use super::{Activity, Turn};
use crate::Treasury;

const CHECK_INTERVAL: Duration = Duration::from_millis(200);
const LONGEST_RETRY: Duration = Duration::from_secs(30);

/// What to settle with a peer. By default, all that is owed to it, by any channel or engine.
#[derive(Debug, Clone, Default, Serialize, Deserialize, JsonSchema)]
#[serde(default)]
#[non_exhaustive]
pub struct Settlement {
    /// In the peer's units. More than is owed is an advance.
    pub amount: Option<Amount>,
    /// Only through channels on this chain.
    pub chain: Option<String>,
    /// Moves no money, and books a payment that was made by other means, for this reason.
    pub record: Option<String>,
    /// Whether the recorded payment came from the peer. By default it came from whoever owes.
    pub received: Option<bool>,
}

/// A settlement that is in the books.
#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Settled {
    /// What was paid or recorded.
    pub amount: Amount,
    /// It came from the peer.
    pub received: bool,
    /// The balance afterwards, positive when the peer owes us.
    #[serde(with = "crate::decimal")]
    #[schemars(with = "String", regex(pattern = "^-?[0-9]+$"))]
    pub balance: i128,
    /// Why it has not all reached the peer. A running agent keeps trying.
    pub pending: Option<String>,
}

/// When the debt to a peer was last nothing.
struct OwedSince(Timestamp);

impl RawRecord for OwedSince {
    type Name = PeerId;
    const KIND: &'static str = "debt age";

    fn key(peer: &Self::Name) -> Digest {
        Digest::of(&[b"owed since ", peer.to_string().as_bytes()])
    }

    fn encode(&self) -> Vec<u8> {
        self.0.seconds().to_be_bytes().into()
    }

    fn decode(_version: u32, bytes: Vec<u8>) -> Result<Self, DecodeError> {
        Ok(Self(Timestamp::from_seconds(u64::from_be_bytes(bytes[..].try_into()?))))
    }
}

impl Treasury {
    fn posted(&self, account: Account) -> i128 {
        self.ledger.balance(&account).posted
    }

    /// What we owe for trade. A peer's own advance is not sent back unasked.
    pub(crate) fn debt_to(&self, peer: &PeerId) -> Amount {
        let account = self.ledger.balance(&Account::Peer(peer.clone()));
        let bought = account.traded_credits + peer.key().map_or(0, |key| self.recovered(key));
        Amount::clamped((-account.posted).min(bought + self.posted(Account::PaidOut(peer.clone()))))
    }

    fn channels_to(&self, peer: &PeerId) -> Vec<Channel> {
        self.channels_where(|channel| channel.takes_claims() && Some(channel.peer) == peer.key())
    }

    /// Pays a peer now, or records a payment.
    pub async fn settle(self: &Arc<Self>, peer: &str, settlement: Settlement) -> Result<Settled> {
        let peer = self.peering.resolve_peer(peer).await?;
        // Paying what is owed loses nothing, and happens unasked.
        if settlement.record.is_some() || settlement.amount.is_some() {
            let who = peer
                .key()
                .map_or_else(|| self.peering.peer_name(&peer), |key| self.peering.named(&key));
            let amount =
                settlement.amount.map_or("the whole balance".into(), |amount| amount.to_string());
            self.spending
                .authorize(
                    format!("settle {amount} with {who}"),
                    serde_json::json!(settlement).to_string(),
                )
                .await?;
        }
        self.run_whole(async move |treasury| {
            let turn = treasury.turn(&peer, Activity::Paying).await;
            // The operator's word stands, but channels that the books have forgotten count first.
            treasury.may_be_settled(&turn, &peer).await?;
            let is_owed_to_us = settlement.record.is_some() && treasury.agreed_balance(&peer) > 0;
            let received = settlement.received.unwrap_or(is_owed_to_us);
            let (amount, pending) = match &settlement.record {
                Some(reason) => (
                    treasury.record_payment(&peer, settlement.amount, received, reason).await?,
                    None,
                ),
                None if received => {
                    return Err(invalid("only a recorded payment can be received"));
                }
                None => {
                    let owed = Amount::clamped(-treasury.posted(Account::Peer(peer.clone())));
                    let wanted = settlement.amount.unwrap_or(owed);
                    let before = treasury.channels_to(&peer);
                    let (paid, pending) = treasury
                        .pay_peer(&turn, &peer, wanted, settlement.chain.as_deref())
                        .await?;
                    // The payment is made, so an error here must not invite another.
                    let _ = treasury.note_ordered_advance(before, paid.excess_over(owed)).await;
                    (paid, pending)
                }
            };
            treasury.trust_books_on(&peer).await?;
            Ok(Settled { amount, received, balance: treasury.agreed_balance(&peer), pending })
        })
        .await
    }

    async fn record_payment(
        &self,
        peer: &PeerId,
        amount: Option<Amount>,
        is_received: bool,
        reason: &str,
    ) -> Result<Amount> {
        let balance = self.agreed_balance(peer);
        let amount =
            amount.unwrap_or(Amount::clamped(if is_received { balance } else { -balance }));
        let posting =
            Posting::because(super::statements::checked_reason("recorded payment", reason)?);
        let own = Account::Peer(peer.clone());
        self.post(match is_received {
            true => posting.force(Account::PaidIn(peer.clone()), own, amount),
            false => posting.force(own, Account::PaidOut(peer.clone()), amount),
        })
        .await
        .map(|()| amount)
    }

    /// Sends again whatever is booked and unacknowledged, and then pays up to `wanted`. Gives what
    /// it booked, and why any of that, or of `wanted`, is still to come.
    async fn pay_peer(
        &self,
        _: &Turn,
        peer: &PeerId,
        wanted: Amount,
        chain: Option<&str>,
    ) -> Result<(Amount, Option<String>)> {
        let by_channel = self.pay_by_channel(peer, wanted, chain).await;
        let Some(engine) = self.engine_for(peer).filter(|_| chain.is_none()) else {
            return by_channel;
        };
        let paid = by_channel.map_or(Amount::ZERO, |(paid, _)| paid);
        let unsent =
            self.has_unsent_claim(peer).then(|| "the peer has not yet taken a claim".to_owned());
        match self.pay_by_engine(engine, peer, wanted.excess_over(paid)).await {
            Ok((_, pending)) => Ok((wanted, pending.or(unsent))),
            Err(error) if paid.is_zero() => Err(error),
            Err(error) => Ok((paid, Some(error.to_string()))),
        }
    }

    pub(crate) fn has_unsent_claim(&self, peer: &PeerId) -> bool {
        self.channels_to(peer).iter().any(Channel::has_unsent_claim)
    }

    async fn pay_by_channel(
        &self,
        peer: &PeerId,
        wanted: Amount,
        chain: Option<&str>,
    ) -> Result<(Amount, Option<String>)> {
        if let Some(name) = chain.filter(|name| self.networks.get(name).is_none()) {
            return Err(invalid(format_args!("no chain named {name:.80} is set up")));
        }
        let mut channels = self.channels_to(peer);
        channels.retain(|c| {
            chain.is_none_or(|name| {
                self.network_of(&c.claim.rail).is_some_and(|(own, _)| own == name)
            })
        });
        let Some(key) = peer.key().filter(|_| !channels.is_empty()) else {
            let error = ErrorKind::Refused.because(format_args!(
                "no channel or engine leads to {}",
                self.peering.peer_name(peer)
            ));
            return Err(error.hint("see `stoa channel open`, or `stoa settle --record`"));
        };
        self.pay_through(key, channels, wanted).await
    }

    /// Takes the channels in order, each as far as its deposit goes.
    async fn pay_through(
        &self,
        key: PublicKey,
        channels: Vec<Channel>,
        wanted: Amount,
    ) -> Result<(Amount, Option<String>)> {
        let terms = self.terms_of(key).await?;
        let mut left = wanted;
        let mut obstacle = None;
        for mut channel in channels {
            let paying = async {
                let rail = channel.claim.rail;
                let booked = rail.worth(channel.claim.amount);
                self.deliver_claim(&mut channel).await?;
                // A deposit may have been confirmed since the last look.
                if rail.worth(channel.seen.deposit).excess_over(rail.worth(channel.claim.amount))
                    < left
                {
                    let _ = self.refresh(&mut channel).await;
                }
                // Either step may have found a claim that the books had forgotten.
                left = left.excess_over(rail.worth(channel.claim.amount).excess_over(booked));
                if channel.state() == ChannelState::Open {
                    if !terms.allow(&channel) {
                        let cause = "the peer no longer takes the channel's chain, rate or challenge period";
                        return Err(ErrorKind::Refused
                            .because(cause)
                            .hint("close it, and open another"));
                    }
                    left = left.excess_over(self.raise_claim(&mut channel, left).await?);
                }
                self.deliver_claim(&mut channel).await
            };
            obstacle = obstacle.or(paying.await.err());
        }
        let short = || {
            ErrorKind::Refused.because(format_args!(
                "{left} is left to pay, and no confirmed deposit can cover it; add to one with `stoa channel open`"
            ))
        };
        match (wanted.excess_over(left), obstacle.or_else(|| (!left.is_zero()).then(short))) {
            (Amount::ZERO, Some(error)) => Err(error),
            (paid, obstacle) => Ok((paid, obstacle.map(|error| error.to_string()))),
        }
    }

    pub(crate) fn note_payment(&self, peer: PeerId) {
        self.paid_at.lock().insert(peer, Instant::now());
    }

    /// Answers a next hop's T04 by paying what is owed, or else a little in advance. Says whether to
    /// try again.
    pub async fn settle_for_credit(
        self: &Arc<Self>,
        key: PublicKey,
        needed: Amount,
        sent_at: Instant,
    ) -> bool {
        let peer = PeerId::Agent(key);
        let has_channel = !self.channels_to(&peer).is_empty();
        if !has_channel && (self.engine_for(&peer).is_none() || self.debt_to(&peer).is_zero()) {
            return false;
        }
        let paying = self.run_whole(async move |treasury| {
            let turn = treasury.turn(&peer, Activity::Paying).await;
            // The books may be a claim ahead of the peer, and would then call for an advance.
            if treasury.has_unsent_claim(&peer) {
                let _ = treasury.pay_peer(&turn, &peer, Amount::ZERO, None).await;
            }
            // The refusal and that payment may have crossed.
            if treasury.paid_at.lock().get(&peer).is_some_and(|paid_at| *paid_at > sent_at) {
                return Ok(true);
            }
            if treasury.may_be_settled(&turn, &peer).await? {
                return Ok(false);
            }
            let debt = match has_channel {
                true => Amount::clamped(-treasury.posted(Account::Peer(peer.clone()))),
                false => treasury.debt_to(&peer),
            };
            let paid = match debt {
                Amount::ZERO => treasury.pay_advance(&turn, key, needed).await?,
                debt => treasury.pay_peer(&turn, &peer, debt, None).await?.0,
            };
            Ok(!paid.is_zero())
        });
        paying
            .await
            .inspect_err(|error| {
                tracing::warn!("cannot pay {}: {error}", self.peering.name_of(&key))
            })
            .unwrap_or(false)
    }

    /// An advance goes only through a channel, and stays small however often a peer says T04.
    async fn pay_advance(&self, _: &Turn, key: PublicKey, needed: Amount) -> Result<Amount> {
        let peer = PeerId::Agent(key);
        let account = self.ledger.balance(&Account::Peer(peer.clone()));
        let advance = self.config.settlement.advance;
        let lacking = i128::from(needed) + account.promised - account.posted;
        let mut channels = self.channels_to(&peer);
        // The claim that waits on a channel may be all that the peer lacks.
        channels.retain(|channel| !channel.has_unsent_claim());
        if channels.is_empty() || advance.is_zero() || lacking + i128::from(advance) <= 0 {
            return Ok(Amount::ZERO);
        }
        let wanted = advance.max(Amount::clamped(lacking));
        self.pay_through(key, channels, wanted).await.map(|(paid, _)| paid)
    }

    fn payable_peers(&self) -> BTreeSet<PeerId> {
        let channels = self.channels_where(Channel::takes_claims);
        channels
            .iter()
            .map(|channel| PeerId::Agent(channel.peer))
            .chain(self.engine_peers())
            .collect()
    }

    pub(crate) async fn keep_debts_paid(self: Arc<Self>) {
        loop {
            for peer in self.payable_peers() {
                if let Some(watching) = self.try_turn(&peer, Activity::Watching) {
                    self.tasks.spawn("keep paying", self.clone().keep_paying(peer, watching));
                }
            }
            sleep(Duration::from_secs(1)).await;
        }
    }

    async fn keep_paying(self: Arc<Self>, peer: PeerId, _watching: Turn) {
        let mut backoff = Backoff::jittered(CHECK_INTERVAL, LONGEST_RETRY);
        let mut last_failure = LastFailure::default();
        let mut owed_since = None;
        // A payment that was booked before a restart may not have been delivered.
        let mut is_pending = true;
        let mut last_link = Weak::new();
        while !self.channels_to(&peer).is_empty() || self.engine_for(&peer).is_some() {
            if let Some(link) =
                self.connector.link(&peer).filter(|link| Arc::as_ptr(link) != last_link.as_ptr())
            {
                last_link = Arc::downgrade(&link);
                self.repeat_claims(&peer).await;
            }
            let error = self
                .pay_if_due(&peer, is_pending, &mut owed_since)
                .await
                .unwrap_or_else(|error| Some(error.to_string()));
            if let Some(error) = last_failure.news(error.as_ref()) {
                tracing::warn!(
                    "settling with {} is delayed: {error}",
                    self.peering.peer_name(&peer)
                );
            }
            if error.is_none() {
                backoff.reset();
            }
            is_pending = error.is_some();

            backoff.wait().await;
        }
    }

    /// Either end may have come back from a backup. One that fails now is sent again later.
    async fn repeat_claims(&self, peer: &PeerId) {
        let _turn = self.turn(peer, Activity::Paying).await;
        for mut channel in self.channels_to(peer) {
            channel.acknowledged = U256::ZERO;
            if self.deliver_claim(&mut channel).await.is_err() {
                let _ = self.save_channel(Posting::default(), &channel).await;
            }
        }
    }

    async fn pay_if_due(
        &self,
        peer: &PeerId,
        is_pending: bool,
        owed_since: &mut Option<Timestamp>,
    ) -> Result<Option<String>> {
        let turn = self.turn(peer, Activity::Paying).await;
        let config = &self.config.settlement;
        let debt = self.debt_to(peer);
        let age = self.age_of_debt(peer, debt, owed_since).await?;
        let is_due = debt > config.threshold
            || (!debt.is_zero() && config.max_age.duration().is_some_and(|most| age >= most));
        let is_unsent = self.has_unsent_claim(peer)
            || (self.engine_for(peer).is_some() && (is_pending || self.owes_engine(peer)));
        if !is_due && !is_unsent {
            return Ok(None);
        }
        if is_due && self.may_be_settled(&turn, peer).await? {
            return Ok(Some("it may have been paid since the backup; see `stoa ledger audit`, then `stoa settle`".into()));
        }
        let (paid, pending) =
            self.pay_peer(&turn, peer, if is_due { debt } else { Amount::ZERO }, None).await?;
        if !paid.is_zero() {
            self.age_of_debt(peer, Amount::ZERO, owed_since).await?;
        }
        Ok(pending)
    }

    /// The time since the debt was last nothing. It is on disk, or restarts would keep a debt young.
    /// `since` is the earliest time while there is no debt.
    async fn age_of_debt(
        &self,
        peer: &PeerId,
        debt: Amount,
        since: &mut Option<Timestamp>,
    ) -> Result<Duration> {
        let now = Clock::now();
        let old = match *since {
            Some(old) => old,
            None => self
                .ledger
                .raw_records::<OwedSince>()
                .get(peer)
                .await?
                .map_or(Timestamp::MIN, |stored| stored.0),
        };
        let new = match old {
            _ if debt.is_zero() => Timestamp::MIN,
            Timestamp::MIN => now,
            old => old,
        };
        if new != old {
            self.post(RawRecords::put(Posting::default(), peer, &OwedSince(new), None)).await?;
        }
        *since = Some(new);
        Ok(now.since(new))
    }
}
