//! Follows each channel on its chain: redeems in time, finishes a close, and then makes the books
//! say what the chain paid.

use std::sync::Arc;
use std::time::Duration;

use futures_util::{StreamExt, stream};
use stoa_channels::{B256, OnChain, Sighting};
use stoa_identity::PeerId;
use stoa_runtime::{Error, ErrorKind, Result};
use stoa_settlement::{Account, Amount, Posting};

use super::channels::{Channel, ChannelStatus};
use super::network::chain_error;
use crate::Treasury;

pub(crate) const CHANNELS_AT_ONCE: usize = 8;
/// About what each call takes.
const REDEEM_GAS: u64 = 100_000;
const CLOSE_GAS: u64 = 60_000;
/// While there is no hurry, a claim must be worth so many times its gas.
const GAS_MULTIPLE: u64 = 10;

/// What the operator asks for, beyond what the chain calls for.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Instruction {
    Nothing,
    Redeem,
    Close,
}

impl Treasury {
    /// The channels that are not closed, with one agent or with one id, or else all.
    async fn channels_named(&self, name: Option<&str>) -> Result<Vec<Channel>> {
        let id = name
            .filter(|name| name.starts_with("0x"))
            .map(str::parse::<B256>)
            .transpose()
            .map_err(Error::invalid)?;
        let peer = match name.filter(|_| id.is_none()) {
            Some(agent) => Some(self.peering.resolve(agent).await?.key),
            None => None,
        };
        let is_named = |channel: &Channel| {
            id.is_none_or(|id| id == channel.id) && peer.is_none_or(|key| key == channel.peer)
        };
        let found = self.channels_where(|channel| is_named(channel) && !channel.seen.closed);
        match name.filter(|_| found.is_empty()) {
            Some(name) => {
                Err(ErrorKind::UnknownAgent
                    .because(format_args!("no channel is open for {name:.80}")))
            }
            None => Ok(found),
        }
    }

    /// Takes what has been claimed out onto the chain: from one agent's channels, one channel by its
    /// id, or all. A channel that fails has its `error` set, and the rest go on.
    pub async fn redeem(self: &Arc<Self>, agent_or_id: Option<&str>) -> Result<Vec<ChannelStatus>> {
        let mut channels = self.channels_named(agent_or_id).await?;
        channels.retain(|channel| !channel.is_outgoing);
        self.tend_each(channels, Instruction::Redeem).await
    }

    /// Closes one agent's channels, or one channel by its id. A payee redeems and closes at once. A
    /// payer starts the challenge period, and the running agent finishes when that has passed.
    pub async fn close_channel(self: &Arc<Self>, agent_or_id: &str) -> Result<Vec<ChannelStatus>> {
        let channels = self.channels_named(Some(agent_or_id)).await?;
        self.tend_each(channels, Instruction::Close).await
    }

    pub(crate) async fn watch_chain(self: Arc<Self>, name: String) {
        let is_here = |channel: &Channel| {
            self.network_of(&channel.claim.rail).is_some_and(|(own, _)| *own == name)
        };
        while let Some(network) = self.networks.get(&name) {
            if let Err(error) = network.chain.follow_up().await {
                tracing::warn!("a transaction on {name} is not being looked after: {error}");
            }
            let channels = self.channels_where(|channel| !channel.seen.closed && is_here(channel));
            let _ = self.tend_each(channels, Instruction::Nothing).await;
            tokio::time::sleep(network.poll).await;
        }
    }

    async fn tend_each(
        self: &Arc<Self>,
        channels: Vec<Channel>,
        instruction: Instruction,
    ) -> Result<Vec<ChannelStatus>> {
        self.run_whole(async move |treasury| {
            let tending =
                stream::iter(channels).map(|channel| treasury.clone().tend(channel, instruction));
            Ok(tending.buffered(CHANNELS_AT_ONCE).collect().await)
        })
        .await
    }

    async fn tend(self: Arc<Self>, channel: Channel, instruction: Instruction) -> ChannelStatus {
        let (_turn, fresh) = self.take(&channel).await;
        let Some(mut channel) = fresh else { return self.status_of(&channel) };
        let old_error = channel.error.take();
        channel.error =
            self.advance(&mut channel, instruction).await.err().map(|error| error.to_string());
        if let Some(error) =
            channel.error.as_ref().filter(|error| Some(*error) != old_error.as_ref())
        {
            tracing::error!(
                "the channel {} with {} is not being looked after: {error}",
                channel.id,
                self.peering.name_of(&channel.peer)
            );
        }
        if let Some(kept) = self.channels.lock().get_mut(&channel.id) {
            kept.error.clone_from(&channel.error);
        }
        self.status_of(&channel)
    }

    /// Each step is chosen from what the chain says now, so any can be cut off and taken again.
    async fn advance(&self, channel: &mut Channel, instruction: Instruction) -> Result<()> {
        if instruction == Instruction::Close && !channel.is_closing {
            channel.is_closing = true;
            self.save_channel(Posting::default(), channel).await?;
        }
        let head_age = match instruction {
            Instruction::Nothing => self.network_for(channel)?.head_age(),
            Instruction::Redeem | Instruction::Close => Duration::ZERO,
        };
        let sighting = self.refresh_within(channel, head_age).await?;
        if sighting.latest.closed || sighting.latest.payer.is_zero() {
            return Ok(());
        }
        match channel.is_outgoing {
            true => self.advance_as_payer(channel, sighting).await,
            false => self.advance_as_payee(channel, sighting, instruction).await,
        }
    }

    async fn advance_as_payer(&self, channel: &mut Channel, sighting: Sighting) -> Result<()> {
        let chain = &self.network_for(channel)?.chain;
        let rail = channel.claim.rail;
        let sent = match sighting.latest.closes_at {
            _ if !channel.is_closing => return Ok(()),
            0 => chain.request_close(&rail, channel.id).await,
            closes_at if sighting.time >= closes_at => chain.close(&rail, channel.id).await,
            _ => return Ok(()),
        };
        sent.map_err(chain_error)?;
        self.refresh(channel).await.map(drop)
    }

    /// No gas is spent unasked on less than it brings.
    async fn advance_as_payee(
        &self,
        channel: &mut Channel,
        Sighting { latest, time, .. }: Sighting,
        instruction: Instruction,
    ) -> Result<()> {
        if channel.is_closing && !self.net_debt(channel, latest.redeemed).await? {
            // The payer has a quarter of the challenge period in which to take its debt back.
            let is_early = latest.closes_at.saturating_sub(time) > latest.challenge / 4 * 3;
            if is_early && instruction == Instruction::Nothing {
                return Ok(());
            }
        }
        let network = self.network_for(channel)?;
        let rail = channel.claim.rail;
        let worth = rail.worth(channel.claim.amount).excess_over(rail.worth(latest.redeemed));
        // A close that the payer has not begun was ordered here.
        let must_close =
            instruction == Instruction::Close || (channel.is_closing && latest.closes_at == 0);
        let brings_more_than = async |gas| {
            Result::<_>::Ok(!worth.is_zero() && worth > network.cost_of(gas, &rail).await?.least)
        };
        let will_redeem = match channel.is_closing {
            _ if must_close || instruction == Instruction::Redeem => true,
            true => brings_more_than(REDEEM_GAS).await?,
            false => self.is_worth_redeeming_early(channel, worth).await?,
        };
        // Closing only hastens the payer's refund.
        let will_close =
            must_close || (channel.is_closing && brings_more_than(REDEEM_GAS + CLOSE_GAS).await?);
        if will_redeem && channel.claim.amount > latest.redeemed {
            network.chain.redeem(channel.id, &channel.claim).await.map_err(chain_error)?;
            self.refresh(channel).await?;
        }
        if will_redeem && will_close {
            network.chain.close(&rail, channel.id).await.map_err(chain_error)?;
            self.refresh(channel).await?;
        }
        Ok(())
    }

    /// So that a payee that is away for a challenge period loses no large claim.
    async fn is_worth_redeeming_early(&self, channel: &Channel, worth: Amount) -> Result<bool> {
        let network = self.network_for(channel)?;
        if network.redeem_at.is_zero() || worth < network.redeem_at {
            return Ok(false);
        }
        Ok(worth >= network.cost_of(GAS_MULTIPLE * REDEEM_GAS, &channel.claim.rail).await?.most)
    }

    /// Reads the channel, and makes its record and the books follow.
    pub(crate) async fn refresh(&self, channel: &mut Channel) -> Result<Sighting> {
        self.refresh_within(channel, Duration::ZERO).await
    }

    pub(crate) async fn look_at(&self, channel: &Channel, head_age: Duration) -> Result<Sighting> {
        let chain = &self.network_for(channel)?.chain;
        let sighting = chain.channel(&channel.claim.rail, channel.id, &channel.seen, head_age);
        sighting.await.map_err(chain_error)
    }

    async fn refresh_within(&self, channel: &mut Channel, head_age: Duration) -> Result<Sighting> {
        let sighting = self.look_at(channel, head_age).await?;
        let Sighting { latest, confirmed, .. } = sighting;
        if confirmed.redeemed > channel.claim.amount {
            self.catch_up(channel, confirmed.redeemed).await?;
        }
        let mut new = Channel {
            seen: OnChain { closes_at: latest.closes_at, ..confirmed },
            latest_deposit: latest.deposit,
            ..channel.clone()
        };
        new.is_closing |= latest.closed || latest.closes_at > 0;
        // A closed channel stays closed, whatever a node that lags may say.
        if new == *channel || channel.seen.closed {
            return Ok(sighting);
        }
        let mut posting =
            Posting::because(format!("channel {} closed with a claim unredeemed", channel.id));
        if confirmed.closed {
            // Both ends do this, so a claim that never became money is a debt again on both sides.
            let peer = PeerId::Agent(channel.peer);
            let unpaid = channel
                .booked_worth(channel.claim.amount)
                .excess_over(channel.booked_worth(confirmed.redeemed));
            posting = match channel.is_outgoing {
                true => posting.force(Account::PaidOut(peer.clone()), Account::Peer(peer), unpaid),
                false => posting.force(Account::Peer(peer.clone()), Account::PaidIn(peer), unpaid),
            };
            new.claim.amount = confirmed.redeemed;
            new.acknowledged = confirmed.redeemed;
        }
        self.save_channel(posting, &new).await?;
        *channel = new;
        Ok(sighting)
    }
}
