//! Finds the channels that books from a backup do not have: from the claims that their payees show,
//! or else from the chain's logs.

use std::sync::Arc;

use stoa_channels::{B256, Claim, Rail};
use stoa_identity::{PeerId, PublicKey};
use stoa_runtime::{ErrorKind, Result};
use stoa_settlement::Posting;

use super::channels::{Channel, ChannelStatus};
use super::claims::Request;
use super::network::{Network, chain_error};
use super::{Activity, Treasury, Turn};

/// As many as fit in a packet.
const MAX_SHOWN_CLAIMS: usize = 48;

impl Treasury {
    /// The latest claim on each of a payer's channels, the open ones first.
    pub(crate) fn claims_from(&self, payer: PublicKey) -> Vec<Claim> {
        let mut channels =
            self.channels_where(|channel| !channel.is_outgoing && channel.peer == payer);
        channels.sort_by_key(|channel| channel.seen.closed);
        channels.into_iter().take(MAX_SHOWN_CLAIMS).map(|channel| channel.claim).collect()
    }

    /// Books the channels on which a payee has claims. Only the chain and this agent's own signature
    /// are believed. A payee that cannot be asked shows none.
    pub(crate) async fn adopt_channels_to(&self, _: &Turn, payee: PublicKey) {
        if let Err(error) = self.adopt_shown_channels(payee).await {
            tracing::debug!("the channels to {payee} were not asked for: {error}");
        }
    }

    async fn adopt_shown_channels(&self, payee: PublicKey) -> Result<()> {
        if self.networks.is_empty() {
            return Ok(());
        }
        let shown: Vec<Claim> = self.ask_payee(payee, &Request::Claims {}).await?;
        for claim in shown.into_iter().take(MAX_SHOWN_CLAIMS) {
            let id = claim.channel(&self.identity.pubkey, &payee);
            let known = self.channels.lock().get(&id).cloned().filter(|known| !known.is_stray);
            if let Some(mut known) = known {
                let is_later = claim.amount > known.claim.amount && known.is_source_of(&claim);
                if is_later && !known.seen.closed {
                    self.catch_up(&mut known, claim.amount).await?;
                }
                continue;
            }
            // No signature covers the rate.
            let is_configured = self.networks.values().any(|network| network.rail == claim.rail);
            if !is_configured || claim.payer != self.wallet.address() {
                continue;
            }
            let mut channel = Channel::outgoing(id, payee, claim.clone());
            let on_chain = self.look_at(&channel, Default::default()).await?.latest;
            if on_chain.payer != claim.payer || on_chain.token != claim.rail.token {
                continue;
            }
            if channel.is_source_of(&claim) {
                self.catch_up(&mut channel, claim.amount).await?;
            }
            self.refresh(&mut channel).await?;
        }
        Ok(())
    }

    /// Finds this wallet's deposits that the books do not have, in each chain's logs from a block on.
    /// Gives those channels. One on which no linked agent shows a claim can only be closed.
    pub async fn recover_channels(self: &Arc<Self>, from_block: u64) -> Result<Vec<ChannelStatus>> {
        if self.networks.is_empty() {
            return Err(ErrorKind::Config.because("no chain is set up in full"));
        }
        self.run_whole(async move |treasury| {
            let known: Vec<B256> = treasury.channels.lock().keys().copied().collect();
            for key in treasury.connector.linked_peers().iter().filter_map(PeerId::key) {
                let turn = treasury.turn(&PeerId::Agent(key), Activity::Paying).await;
                treasury.adopt_channels_to(&turn, key).await;
            }
            for network in treasury.networks.values() {
                treasury.adopt_strays(network, from_block).await?;
            }
            let found = treasury
                .channels_where(|channel| channel.is_outgoing && !known.contains(&channel.id));
            Ok(found.iter().map(|channel| treasury.status_of(channel)).collect())
        })
        .await
    }

    async fn adopt_strays(&self, network: &Network, from_block: u64) -> Result<()> {
        let opened = network.chain.opened_channels(&network.rail, from_block).await;
        for id in opened.map_err(chain_error)? {
            if self.channels.lock().contains_key(&id) {
                continue;
            }
            let mut channel = self.stray(id, network.rail);
            let sighting = self.look_at(&channel, network.head_age()).await?;
            if !sighting.latest.closed {
                // Another table may have the same contract, with this channel's token and its rate.
                let rail = Rail { token: sighting.latest.token, ..network.rail };
                let rate = self.network_of(&rail).map_or(rail.rate, |(_, best)| best.rail.rate);
                channel.claim.rail = Rail { rate, ..rail };
                channel.seen = sighting.confirmed;
                self.save_channel(Posting::default(), &channel).await?;
            }
        }
        Ok(())
    }

    fn stray(&self, id: B256, rail: Rail) -> Channel {
        let claim = Claim::empty(rail, self.wallet.address(), B256::ZERO);
        Channel { is_stray: true, ..Channel::outgoing(id, self.identity.pubkey, claim) }
    }
}
