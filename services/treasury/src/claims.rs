//! `peer.stoa.settle.v1`: a payer asks for terms, and sends claims. A claim is in the payer's books
//! before it leaves, and on the payee's disk with its credit, and either end may repeat itself.

use std::sync::Arc;
use std::time::Duration;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use stoa_channels::{B256, ChainError, Claim, EvmAddress, OnChain, Rail, Sighting, U256};
use stoa_connector::{Code, Reject};
use stoa_identity::{PeerId, PublicKey};
use stoa_runtime::{Error, ErrorKind, Result, invalid};
use stoa_settlement::{Account, Amount, Posting};

use super::chain_terms::ChainTerms;
use super::channels::Channel;
use super::netting::SmallerAmounts;
use super::network::Network;
use super::networks::Networks;
use super::{Activity, json, refusal};
use crate::Treasury;

pub(crate) const PROTOCOL: &str = "stoa.settle.v1";
const LINK_PATIENCE: Duration = Duration::from_secs(3);
/// Each is read from its chain at every poll.
const MAX_INCOMING: usize = 10_000;
const MAX_INCOMING_PER_PEER: usize = 16;

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Request {
    Terms {},
    Claim(Box<Claim>),
    /// The latest claim that the payee has on each of the payer's channels.
    Claims {},
    /// From a payee that is closing a channel: a claim for less than it has.
    Smaller {
        channel: B256,
        #[serde(flatten)]
        amounts: SmallerAmounts,
    },
}

/// How an agent takes payment.
#[derive(Serialize, Deserialize)]
pub(crate) struct PayeeTerms {
    pub(crate) address: EvmAddress,
    rails: Vec<AcceptedRail>,
}

#[derive(Serialize, Deserialize)]
struct AcceptedRail {
    #[serde(flatten)]
    rail: Rail,
    /// The shortest challenge period, in seconds.
    challenge: u64,
}

#[derive(Serialize, Deserialize)]
struct Credited {
    credited: U256,
    /// With a refusal: the claim for that amount, as proof.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    claim: Option<Claim>,
}

impl PayeeTerms {
    pub(crate) fn chains(&self) -> Vec<ChainTerms> {
        self.rails.iter().map(|offer| ChainTerms::of(&offer.rail, offer.challenge)).collect()
    }

    pub(crate) fn allow(&self, channel: &Channel) -> bool {
        let OnChain { payee, challenge, .. } = channel.seen;
        payee == self.address
            && self
                .rails
                .iter()
                .any(|offer| offer.rail == channel.claim.rail && offer.challenge <= challenge)
    }

    /// The chain to open a channel on, and the challenge period to give it.
    pub(crate) fn choose<'a>(
        &self,
        ours: &'a Networks,
        name: Option<&str>,
        peer: &str,
    ) -> Result<(&'a Network, u64)> {
        let named = || ours.iter().filter(|(own, _)| name.is_none_or(|name| name == *own));
        let mut shared = named().filter_map(|(name, network)| {
            Some((
                name,
                network,
                self.rails.iter().find(|offer| offer.rail == network.rail)?.challenge,
            ))
        });
        match (shared.next(), shared.next()) {
            // A payee could otherwise lock the deposit away for as long as it liked.
            (Some((name, network, challenge)), None) if challenge > network.challenge_seconds => Err(ErrorKind::Refused
                .because(format_args!("{peer} wants a challenge period of {challenge} seconds, which is over chains.{name}.challenge"))),
            (Some((_, network, _)), None) => Ok((network, network.challenge_seconds)),
            (Some(_), Some(_)) => Err(invalid(format_args!("{peer} takes several of the chains; choose one with --chain"))),
            (None, _) if named().next().is_none() => {
                Err(ErrorKind::Config.because("no such chain is set up in full, or the agent has not restarted since")
                    .hint(format_args!("`--rpc URL` sets one up on {peer}'s terms")))
            }
            (None, _) => {
                let theirs = |own: &Rail| self.rails.iter().map(|offer| offer.rail).find(|rail| rail.chain_id == own.chain_id);
                let reasons = named().map(|(name, Network { rail, .. })| match theirs(rail) {
                    None => format!("it does not use the chain of chains.{name}.id"),
                    Some(theirs) if theirs.contract != rail.contract => format!("its chains.{name}.contract is {}", theirs.contract),
                    Some(theirs) if theirs.token != rail.token => format!("its chains.{name}.token is {}", theirs.token),
                    Some(theirs) => format!("its chains.{name}.rate is {}", String::from_utf8_lossy(&json(&theirs.rate))),
                });
                Err(ErrorKind::Refused.because(format_args!("{peer} takes no such channel: {}", reasons.collect::<Vec<_>>().join("; "))))
            }
        }
    }
}

impl Treasury {
    pub(crate) async fn terms_of(&self, payee: PublicKey) -> Result<PayeeTerms> {
        self.ask_payee(payee, &Request::Terms {}).await
    }

    /// Waits a moment for the link, which a command may only just have begun to dial.
    pub(crate) async fn ask_payee<T: DeserializeOwned>(
        &self,
        payee: PublicKey,
        request: &Request,
    ) -> Result<T> {
        let _ = tokio::time::timeout(LINK_PATIENCE, self.peering.linked_to(payee)).await;
        self.ask_peer(payee, PROTOCOL, request).await.map_err(|reject| Error::rejected(&reject))
    }

    /// Signs and books a claim for up to `wanted` more, and gives what it is worth. The caller has
    /// the turn.
    pub(crate) async fn raise_claim(
        &self,
        channel: &mut Channel,
        wanted: Amount,
    ) -> Result<Amount> {
        let rail = channel.claim.rail;
        let peer = PeerId::Agent(channel.peer);
        let before = rail.worth(channel.claim.amount);
        let amount =
            rail.at_most(before.saturating_add(wanted).min(rail.worth(channel.seen.deposit)));
        let paid = rail.worth(amount).excess_over(before);
        if !paid.is_zero() {
            self.spending
                .log_signing(format!("signed a claim for {amount} on channel {}", channel.id))
                .await?;
            let new = Channel {
                claim: channel.claim.raised(&self.wallet, channel.id, amount),
                ..channel.clone()
            };
            let posting = Posting::because(format!("claim for {amount} on channel {}", channel.id));
            self.save_channel(
                posting.force(Account::Peer(peer.clone()), Account::PaidOut(peer), paid),
                &new,
            )
            .await?;
            *channel = new;
        }
        Ok(paid)
    }

    /// Sends the latest claim, unless the payee has said that it has it. The caller has the turn.
    pub(crate) async fn deliver_claim(&self, channel: &mut Channel) -> Result<()> {
        if !channel.has_unsent_claim() {
            return Ok(());
        }
        let sent = self
            .ask_peer(channel.peer, PROTOCOL, &Request::Claim(channel.claim.clone().into()))
            .await;
        // The refusal of a repeated claim says what the payee has.
        let Credited { credited, claim } = sent.or_else(|reject| {
            serde_json::from_slice(&reject.data).map_err(|_| Error::rejected(&reject))
        })?;
        if let Some(later) =
            claim.filter(|claim| claim.amount > channel.claim.amount && channel.is_source_of(claim))
        {
            self.catch_up(channel, later.amount).await?;
        }
        if credited > channel.acknowledged {
            self.note_payment(PeerId::Agent(channel.peer));
        }
        channel.acknowledged = credited.min(channel.claim.amount);
        self.save_channel(Posting::default(), channel).await
    }

    /// Books a claim that was made, and that a ledger restored from a backup has forgotten.
    pub(crate) async fn catch_up(&self, channel: &mut Channel, amount: U256) -> Result<()> {
        let peer = PeerId::Agent(channel.peer);
        let worth =
            channel.booked_worth(amount).excess_over(channel.booked_worth(channel.claim.amount));
        let posting =
            Posting::because(format!("forgotten claim for {amount} on channel {}", channel.id));
        let (posting, claim) = match channel.is_outgoing {
            true => (
                posting.force(Account::Peer(peer.clone()), Account::PaidOut(peer), worth),
                channel.claim.raised(&self.wallet, channel.id, amount),
            ),
            // It is redeemed already, so its signature is not needed.
            false => (
                posting.force(Account::PaidIn(peer.clone()), Account::Peer(peer), worth),
                Claim { amount, ..channel.claim.clone() },
            ),
        };
        let new = Channel { claim, acknowledged: amount, ..channel.clone() };
        self.save_channel(posting, &new).await.map(|()| *channel = new)
    }

    pub(crate) async fn answer_payer(
        self: &Arc<Self>,
        payer: PublicKey,
        data: &[u8],
    ) -> Result<Vec<u8>, Reject> {
        let claim = match serde_json::from_slice(data)
            .map_err(|error| refusal(format!("invalid: {error}")))?
        {
            Request::Claim(claim) => *claim,
            Request::Claims {} => return Ok(json(&self.claims_from(payer))),
            Request::Smaller { channel, amounts } => {
                let lowering = self.run_whole(async move |treasury| {
                    treasury.lower_claim(payer, channel, amounts).await
                });
                return lowering
                    .await
                    .map(|claim| json(&claim))
                    .map_err(|_| refusal("blocked: the claim is not lowered"));
            }
            Request::Terms {} => {
                let offer = |network: &Network| AcceptedRail {
                    rail: network.rail,
                    challenge: network.challenge_seconds,
                };
                return Ok(json(&PayeeTerms {
                    address: self.wallet.address(),
                    rails: self.networks.accepted().map(offer).collect(),
                }));
            }
        };
        // One at a time from each peer, so that no stranger takes all the places, or floods the node.
        let busy = || Reject::new(Code::BUSY, "other claims are being checked");
        let place = self
            .try_turn(&PeerId::Agent(payer), Activity::Claiming)
            .zip(self.checks.clone().try_acquire_owned().ok());
        let place = place.ok_or_else(busy)?;
        let taking = self.run_whole(async move |treasury| {
            Ok((treasury.take_claim(payer, claim).await, drop(place)).0)
        });
        taking.await.map_err(|error| Reject::new(Code::PEER_UNREACHABLE, error.to_string()))?
    }

    async fn take_claim(&self, payer: PublicKey, claim: Claim) -> Result<Vec<u8>, Reject> {
        let peer = PeerId::Agent(payer);
        let rail = claim.rail;
        let id = claim.channel(&payer, &self.identity.pubkey);
        if !claim.is_signed(id) {
            return Err(refusal(
                "invalid: the claim is not signed by its payer, for that chain and these two agents",
            ));
        }
        let _turn = self.turn(&peer, Activity::Receiving).await;
        let known = self.channels.lock().get(&id).cloned();
        // One id may be opened on two chains, and its record can hold only one.
        if known.as_ref().is_some_and(|known| known.claim.rail != rail) {
            return Err(refusal("invalid: the channel was first used with another chain or rate"));
        }
        if let Some(have) =
            known.as_ref().map(|known| &known.claim).filter(|have| have.amount >= claim.amount)
        {
            let data = json(&Credited { credited: have.amount, claim: Some(have.clone()) });
            return Err(refusal(format!(
                "duplicate: a claim for {} is already credited",
                have.amount
            ))
            .with_data(data));
        }
        let network = self.networks.accepted().find(|network| network.rail == rail);
        let network = network.ok_or_else(|| {
            refusal("blocked: this agent does not take that chain, contract, token and rate")
        })?;
        let is_open = |channel: &Channel| !channel.is_outgoing && !channel.seen.closed;
        let open = if known.is_none() { self.channels_where(is_open) } else { Vec::new() };
        if open.len() >= MAX_INCOMING
            || open.iter().filter(|channel| channel.peer == payer).count() >= MAX_INCOMING_PER_PEER
        {
            return Err(refusal("rate-limited: too many channels are open"));
        }

        let last_seen = known.as_ref().map(|known| known.seen).unwrap_or_default();
        let sighting = network.chain.channel(&rail, id, &last_seen, Duration::ZERO).await;
        let Sighting { latest, confirmed: seen, .. } = sighting.map_err(unreadable_chain)?;
        if known.as_ref().is_some_and(|known| known.is_closing)
            || latest.closed
            || latest.closes_at > 0
        {
            return Err(refusal("blocked: the channel is closing"));
        }
        check(&claim, &seen, self.wallet.address(), network.challenge_seconds)?;
        // Books that do not know the channel have none of it, even what has been redeemed.
        let before = known.map_or(U256::ZERO, |known| known.claim.amount);
        let credited = claim.amount;
        let worth = rail.worth(claim.amount).excess_over(rail.worth(before));
        if worth.is_zero() {
            return Err(refusal("invalid: the claim adds less than one unit"));
        }
        let channel = Channel {
            id,
            peer: payer,
            is_outgoing: false,
            claim,
            acknowledged: credited,
            seen,
            is_closing: false,
            is_stray: false,
            ordered_advance: Amount::ZERO,
            latest_deposit: latest.deposit,
            error: None,
        };
        let posting = Posting::because(format!("claim for {credited} on channel {id}"));
        let saved = self
            .save_channel(
                posting.force(Account::PaidIn(peer.clone()), Account::Peer(peer), worth),
                &channel,
            )
            .await;
        saved
            .map_err(|_| not_now("the ledger is unavailable"))
            .map(|()| json(&Credited { credited, claim: None }))
    }
}

fn not_now(why: &str) -> Reject {
    Reject::new(Code::INTERNAL, format!("error: the claim cannot be taken now: {why}"))
}

/// The node's own words stay here, because they can name the operator's account.
fn unreadable_chain(error: ChainError) -> Reject {
    tracing::warn!("a claim cannot be checked: {error}");
    not_now(match error {
        ChainError::Unreachable(_) => "the payee's node is out of reach",
        ChainError::MissingState => "the payee's node lacks the state of the confirmed block",
        _ => "the payee cannot read the chain",
    })
}

fn check(
    claim: &Claim,
    confirmed: &OnChain,
    payee: EvmAddress,
    least_challenge: u64,
) -> Result<(), Reject> {
    if claim.amount > confirmed.deposit {
        return Err(refusal(format!(
            "invalid: the claim is over the confirmed deposit of {}",
            confirmed.deposit
        )));
    }
    if (confirmed.payer, confirmed.payee, confirmed.token) != (claim.payer, payee, claim.rail.token)
    {
        return Err(refusal("invalid: the channel is for another payee or token"));
    }
    if confirmed.challenge < least_challenge {
        return Err(refusal(format!(
            "invalid: the challenge period is under {least_challenge} seconds"
        )));
    }
    Ok(())
}
