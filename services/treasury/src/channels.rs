//! This agent's payment channels, and the operator's verbs on them.

use std::sync::Arc;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use stoa_channels::{B256, ChainError, Claim, EvmAddress, OnChain, Rail, U256};
use stoa_identity::{PeerId, PublicKey};
use stoa_runtime::{ErrorKind, Result, invalid};
use stoa_settlement::{Amount, Posting, Record, Records};

use super::network::{Network, chain_error};
use super::{Activity, Treasury, Turn};

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Channel {
    pub(crate) id: B256,
    pub(crate) peer: PublicKey,
    /// This agent is the payer.
    pub(crate) is_outgoing: bool,
    /// The latest, whose worth is in the books.
    pub(crate) claim: Claim,
    /// What the payee has said that it has.
    pub(crate) acknowledged: U256,
    /// As last confirmed.
    pub(crate) seen: OnChain,
    /// No more claims are made or taken. It is on disk before any transaction that closes.
    pub(crate) is_closing: bool,
    /// Only the chain knows of it, so it can only be closed. Its `peer` is this agent, and nothing
    /// of it is in the books.
    #[serde(default)]
    pub(crate) is_stray: bool,
    /// What the operator has paid ahead through it on purpose. That stays paid when it closes.
    #[serde(default)]
    pub(crate) ordered_advance: Amount,
    /// The deposit in the latest block, which may not be confirmed yet.
    #[serde(skip)]
    pub(crate) latest_deposit: U256,
    #[serde(skip)]
    pub(crate) error: Option<String>,
}

impl Record for Channel {
    const KIND: &'static str = "channel";
}

impl Channel {
    /// One from which this agent pays, and has paid nothing yet.
    pub(crate) fn outgoing(id: B256, peer: PublicKey, claim: Claim) -> Self {
        Self {
            id,
            peer,
            is_outgoing: true,
            claim: Claim::empty(claim.rail, claim.payer, claim.nonce),
            acknowledged: U256::ZERO,
            seen: OnChain::default(),
            is_closing: false,
            is_stray: false,
            ordered_advance: Amount::ZERO,
            latest_deposit: U256::ZERO,
            error: None,
        }
    }

    /// What claims for this amount count for in the books.
    pub(crate) fn booked_worth(&self, amount: U256) -> Amount {
        if self.is_stray { Amount::ZERO } else { self.claim.rail.worth(amount) }
    }

    pub(crate) fn takes_claims(&self) -> bool {
        self.is_outgoing && !self.is_closing && !self.is_stray
    }

    /// Its latest claim is booked, and the payee has not said that it has it.
    pub(crate) fn has_unsent_claim(&self) -> bool {
        self.acknowledged < self.claim.amount
    }

    /// Whether its payer signed the claim for this channel.
    pub(crate) fn is_source_of(&self, claim: &Claim) -> bool {
        let signature = claim.signature.clone();
        Claim { amount: claim.amount, signature, ..self.claim.clone() }.is_signed(self.id)
    }

    pub(crate) fn state(&self) -> ChannelState {
        match self.seen {
            OnChain { closed: true, .. } => ChannelState::Closed,
            OnChain { payer: EvmAddress::ZERO, .. } if self.is_closing => ChannelState::Closed,
            _ if self.is_closing => ChannelState::Closing,
            OnChain { payer: EvmAddress::ZERO, .. } => ChannelState::Opening,
            _ => ChannelState::Open,
        }
    }

    pub(crate) fn activity(&self) -> Activity {
        if self.is_outgoing { Activity::Paying } else { Activity::Receiving }
    }
}

/// Where a channel is in its life.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum ChannelState {
    /// Not yet confirmed on the chain.
    Opening,
    /// It takes claims.
    Open,
    /// One end has begun to close it.
    Closing,
    /// The rest of the deposit is back with the payer.
    Closed,
}

/// A payment channel. Its amounts are in the agent's units.
#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
#[schemars(rename = "Channel")]
#[non_exhaustive]
pub struct ChannelStatus {
    /// Its id in the contract.
    pub id: String,
    /// The agent at the other end, or its wallet if the agent is not known.
    pub peer: String,
    /// The chain's name in the config, or else its id.
    pub chain: String,
    /// This agent is the payer.
    pub outgoing: bool,
    /// Where it is in its life.
    pub state: ChannelState,
    /// What is confirmed to be in it.
    pub deposit: Amount,
    /// What more has been deposited, and is not yet confirmed.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub confirming: Option<Amount>,
    /// What has been paid through it.
    pub claimed: Amount,
    /// The part of that which the payee is known to hold a claim for.
    pub acknowledged: Amount,
    /// The part which the payee has taken out.
    pub redeemed: Amount,
    /// When the challenge period ends, in seconds since 1970.
    pub closes_at: Option<u64>,
    /// Why the last look at it failed.
    pub error: Option<String>,
}

impl Treasury {
    pub(crate) fn channels_where(&self, is_wanted: impl Fn(&Channel) -> bool) -> Vec<Channel> {
        self.channels.lock().values().filter(|channel| is_wanted(channel)).cloned().collect()
    }

    /// A channel is watched by its contract, whatever has become of its rate.
    pub(crate) fn network_of(&self, rail: &Rail) -> Option<(&String, &Network)> {
        let is_at =
            |other: &Rail| (other.chain_id, other.contract) == (rail.chain_id, rail.contract);
        let networks = self.networks.iter().filter(|(_, network)| is_at(&network.rail));
        networks.min_by_key(|(_, network)| network.rail.token != rail.token)
    }

    pub(crate) fn network_for(&self, channel: &Channel) -> Result<&Network> {
        let Rail { chain_id, contract, .. } = channel.claim.rail;
        self.network_of(&channel.claim.rail).map(|(_, network)| network).ok_or_else(|| {
            ErrorKind::Config.because(format_args!(
                "no chain in the config has the id {chain_id} and the contract {contract}"
            ))
        })
    }

    /// Waits until nothing else is at work on the channel, and reads it afresh.
    pub(crate) async fn take(&self, channel: &Channel) -> (Turn, Option<Channel>) {
        let turn = self.turn(&PeerId::Agent(channel.peer), channel.activity()).await;
        (turn, self.channels.lock().get(&channel.id).cloned())
    }

    pub(crate) async fn save_channel(&self, posting: Posting, channel: &Channel) -> Result<()> {
        self.post(Records::put(posting, &channel.id.0, channel, None)).await?;
        self.channels.lock().insert(channel.id, channel.clone());
        Ok(())
    }

    pub(crate) fn status_of(&self, channel: &Channel) -> ChannelStatus {
        let rail = channel.claim.rail;
        let network = self.network_of(&channel.claim.rail);
        let unwatched = self.network_for(channel).err().filter(|_| !channel.seen.closed);
        let deposit = rail.worth(channel.seen.deposit);
        let confirming = rail.worth(channel.latest_deposit).excess_over(deposit);
        ChannelStatus {
            id: channel.id.to_string(),
            peer: match channel.is_stray {
                true => channel.seen.payee.to_string(),
                false => self.peering.name_of(&channel.peer),
            },
            chain: network.map_or(rail.chain_id.to_string(), |(name, _)| name.clone()),
            outgoing: channel.is_outgoing,
            state: channel.state(),
            deposit,
            confirming: Some(confirming).filter(|amount| !amount.is_zero()),
            claimed: rail.worth(channel.claim.amount),
            acknowledged: rail.worth(channel.acknowledged),
            redeemed: rail.worth(channel.seen.redeemed),
            closes_at: Some(channel.seen.closes_at).filter(|at| *at > 0),
            error: unwatched.map(|error| error.to_string()).or(channel.error.clone()),
        }
    }

    /// Its payment channels, both ways, as it last saw them.
    pub fn channels(&self) -> Vec<ChannelStatus> {
        self.channels_where(|_| true).iter().map(|channel| self.status_of(channel)).collect()
    }

    /// Locks a deposit from which to pay a linked agent, or adds to the one that there is. Without a
    /// `chain`, the only one that both agents use is meant.
    pub async fn open_channel(
        self: &Arc<Self>,
        agent: &str,
        deposit: Amount,
        chain: Option<&str>,
    ) -> Result<ChannelStatus> {
        if deposit.is_zero() {
            return Err(invalid("the deposit must be above zero"));
        }
        let key = self.peering.resolve(agent).await?.key;
        let chain = chain.map(String::from);
        let place = chain.as_ref().map_or(String::new(), |name| format!(" on {name}"));
        self.spending
            .authorize(
                format!("deposit {deposit} in a channel to {}{place}", self.peering.named(&key)),
                String::new(),
            )
            .await?;
        self.run_whole(async move |treasury| {
            let terms = treasury.terms_of(key).await?;
            let (network, challenge) = terms.choose(
                &treasury.networks,
                chain.as_deref(),
                &treasury.peering.name_of(&key),
            )?;
            let rail = network.rail;
            let _turn = treasury.turn(&PeerId::Agent(key), Activity::Paying).await;
            let is_usable =
                |old: &Channel| old.takes_claims() && old.peer == key && old.claim.rail == rail;
            let mut old = treasury.channels_where(is_usable).pop();
            let mut is_on_chain = false;
            if let Some(old) = &mut old {
                is_on_chain = !treasury.refresh(old).await?.latest.payer.is_zero();
            }
            let is_new = old.take_if(|old| old.is_closing).is_some() || old.is_none();
            let mut channel = old.unwrap_or_else(|| treasury.new_channel(key, rail));
            // On disk first, so that a crash cannot leave a deposit that nothing knows of.
            treasury.save_channel(Posting::default(), &channel).await?;
            let amount = rail.at_least(deposit);
            let salt = channel.claim.salt(&treasury.identity.pubkey, &key);
            treasury
                .spending
                .log_signing(format!("deposited {amount} in channel {}", channel.id))
                .await?;
            let sent = match is_on_chain && !is_new {
                true => network.chain.top_up(&rail, channel.id, amount).await,
                false => network.chain.open(&rail, salt, terms.address, amount, challenge).await,
            };
            let has_left = matches!(sent, Ok(()) | Err(ChainError::OutcomeUnknown { .. }));
            if is_new && !has_left {
                treasury.post(Records::<Channel>::erase(Posting::default(), &channel.id.0)).await?;
                treasury.channels.lock().remove(&channel.id);
            }
            sent.map_err(chain_error).map_err(|error| match has_left {
                true => {
                    error.hint("before you repeat it, give `stoa channel list` time to confirm it")
                }
                false => error,
            })?;
            // The deposit is made, so an error here must not invite another.
            let _ = treasury.refresh(&mut channel).await;
            Ok(treasury.status_of(&channel))
        })
        .await
    }

    fn new_channel(&self, peer: PublicKey, rail: Rail) -> Channel {
        let nonce = B256::from(
            stoa_identity::Digest::of(&[stoa_identity::random_nonce().as_bytes()]).as_bytes(),
        );
        let claim = Claim::empty(rail, self.wallet.address(), nonce);
        Channel::outgoing(claim.channel(&self.identity.pubkey, &peer), peer, claim)
    }
}
