//! Follows each channel on its chain: redeems in time, finishes a close, and then makes the books
//! say what the chain paid.

use std::sync::Arc;

use futures_util::{StreamExt, stream};
use stoa_channels::{B256, OnChain};
use stoa_identity::PeerId;
use stoa_runtime::{Error, ErrorKind, Result};
use stoa_settlement::{Account, Posting};

use super::channels::{Channel, ChannelStatus, chain_error};
use crate::Treasury;

const CHANNELS_AT_ONCE: usize = 8;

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
        let (mut latest, mut now) = self.refresh(channel).await?;
        let chain = &self.network_for(channel)?.chain;
        let id = channel.id;
        let rail = channel.claim.rail;
        let has_more =
            !channel.is_outgoing && !latest.closed && channel.claim.amount > latest.redeemed;
        if has_more && (channel.is_closing || instruction == Instruction::Redeem) {
            chain.redeem(id, &channel.claim).await.map_err(chain_error)?;
            (latest, now) = self.refresh(channel).await?;
        }
        let sent = match channel.is_outgoing {
            _ if !channel.is_closing || latest.closed || latest.payer.is_zero() => return Ok(()),
            false if latest.redeemed >= channel.claim.amount => chain.close(&rail, id).await,
            true if latest.closes_at == 0 => chain.request_close(&rail, id).await,
            true if now >= latest.closes_at => chain.close(&rail, id).await,
            _ => return Ok(()),
        };
        sent.map_err(chain_error)?;
        self.refresh(channel).await.map(drop)
    }

    /// Reads the channel, and gives it as the latest block has it, with that block's time.
    pub(crate) async fn refresh(&self, channel: &mut Channel) -> Result<(OnChain, u64)> {
        let network = self.network_for(channel)?;
        let rail = channel.claim.rail;
        let (latest, confirmed, now) = network
            .chain
            .channel(&rail, channel.id, network.confirmations)
            .await
            .map_err(chain_error)?;
        if confirmed.redeemed > channel.claim.amount {
            self.catch_up(channel, confirmed.redeemed).await?;
        }
        let mut new = Channel {
            seen: OnChain { closes_at: latest.closes_at, ..confirmed },
            ..channel.clone()
        };
        new.is_closing |= latest.closed || latest.closes_at > 0;
        // A closed channel stays closed, whatever a node that lags may say.
        if new == *channel || channel.seen.closed {
            return Ok((latest, now));
        }
        let mut posting =
            Posting::because(format!("channel {} closed with a claim unredeemed", channel.id));
        if confirmed.closed {
            // Both ends do this, so a claim that never became money is a debt again on both sides.
            let peer = PeerId::Agent(channel.peer);
            let unpaid =
                rail.worth(channel.claim.amount).excess_over(rail.worth(confirmed.redeemed));
            posting = match channel.is_outgoing {
                true => posting.force(Account::PaidOut(peer.clone()), Account::Peer(peer), unpaid),
                false => posting.force(Account::Peer(peer.clone()), Account::PaidIn(peer), unpaid),
            };
            new.claim.amount = confirmed.redeemed;
            new.acknowledged = confirmed.redeemed;
        }
        self.save_channel(posting, &new).await?;
        *channel = new;
        Ok((latest, now))
    }
}
