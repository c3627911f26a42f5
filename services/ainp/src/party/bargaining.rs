//! Answers the OFFERs that come to this agent as a seller, alone or as one of a group.

use std::sync::Arc;
use std::time::Duration;

use serde::Deserialize;
use serde_json::{Value, json};
use stoa_client::Client;
use stoa_identity::PublicKey;
use stoa_identity::did::Did;
use stoa_market::ainp::{Envelope, MessageType};
use stoa_market::negotiation::{Bargainer, GroupTerms, Message, Phase, Proposal, Status, Voter};
use stoa_market::{DataRetention, PricingModel, Purpose, Search};
use stoa_seams::{Clock, TimestampMs};
use stoa_settlement::Amount;
use stoa_trade::OpenOffer;

use crate::party::Intents;

/// What a seller pays another's broker for one round, fees included.
const MOST_FOR_A_ROUND: u64 = 100;
const MAX_SALES: usize = 10_000;
/// Longer than any negotiation.
const GROUP_LIFE: Duration = Duration::from_mins(11);

/// Why an OFFER is rejected before any bargaining.
#[derive(Debug, thiserror::Error)]
enum NotForSale {
    #[error("{0:.200} is not on offer")]
    Unknown(String),
    #[error("no offer fits that description")]
    NoneFits,
    #[error(
        "name one of the offers in terms.capability, or say what is wanted in terms.description"
    )]
    Unnamed,
    #[error("that offer is sold by subscription or by session, and not by intent")]
    NotByIntent,
    #[error("too many negotiations are open")]
    Busy,
    #[error(transparent)]
    Malformed(#[from] stoa_market::negotiation::NegotiationError),
}

/// This agent's place in a group's negotiation.
pub(super) struct Seat {
    voter: Voter,
    until: TimestampMs,
}

fn description_in<'a>(letter: &'a Envelope, theirs: &'a Proposal) -> Option<&'a str> {
    let places = [
        theirs.term("description"),
        &letter.payload()["description"],
        &letter.json()["to_query"]["description"],
    ];
    places.into_iter().find_map(Value::as_str)
}

impl Intents {
    /// The one that the terms name, or else the only one, or else the one that fits their description.
    async fn offer_meant_by(
        &self,
        letter: &Envelope,
        theirs: &Proposal,
    ) -> Result<OpenOffer, NotForSale> {
        let open = if let Some(name) = theirs.term("capability").as_str() {
            self.offers.open_offer(name).ok_or_else(|| NotForSale::Unknown(name.into()))?
        } else if let Some(only) = self.only_offer() {
            only
        } else {
            let mut search =
                Search::about(description_in(letter, theirs).ok_or(NotForSale::Unnamed)?);
            search.provider = Some(self.identity.pubkey);
            search.include_conflicts = true;
            let found =
                self.market.find_for_stranger(search, Purpose::Show).await.unwrap_or_default();
            let best = found.results.iter().find_map(|it| self.offers.open_offer(&it.capability()));
            best.ok_or(NotForSale::NoneFits)?
        };
        let is_by_intent = open.offer.pricing != PricingModel::Subscription
            && open.offer.max_per_session.is_none();
        if is_by_intent { Ok(open) } else { Err(NotForSale::NotByIntent) }
    }

    /// The list price, with those of the other side's terms that this offer can keep.
    fn opening_for(&self, open: &OpenOffer, theirs: &Proposal, can_encrypt: bool) -> Proposal {
        let mut opening = Proposal::new(open.price.units());
        opening.latency_ms = open.offer.latency_ms as f64;
        opening.privacy = match theirs.is_encrypted() && !can_encrypt {
            true => Some("public".into()),
            false => theirs.privacy.clone(),
        };
        let can_keep = |(name, value): &(String, Value)| match name.as_str() {
            "capability" | "escrow_required" | "description" => true,
            "data_retention" => DataRetention::deserialize(value)
                .is_ok_and(|longest| open.offer.retention <= longest),
            _ => false,
        };
        opening.terms.extend(theirs.terms.clone().into_iter().filter(can_keep));
        // The deal must say which offer it is for.
        if self.only_offer().is_none() {
            opening.terms.entry("capability").or_insert(open.id.to_string().into());
        }
        opening
    }

    async fn open_sale(
        &self,
        broker: &Client,
        letter: &Envelope,
        offer: &Message,
    ) -> Result<Message, NotForSale> {
        let theirs = offer.proposal.clone().unwrap_or_default();
        let open = self.offer_meant_by(letter, &theirs).await?;
        // As its own broker, this agent has nobody to hide anything from.
        let can_encrypt = self.is_own_broker(broker) || letter.from.key().is_some();
        let opening = self.opening_for(&open, &theirs, can_encrypt);
        let (sale, answer) =
            Bargainer::seller(offer, opening, open.floor, self.strategy(), Clock::now_ms())?;
        let mut sales = self.sales.lock();
        if sales.len() >= MAX_SALES {
            return Err(NotForSale::Busy);
        }
        sales.insert((broker.provider(), letter.from.clone(), offer.negotiation_id.clone()), sale);
        Ok(answer)
    }

    /// With no offer that fits, it has nothing to sell and no price to ask.
    async fn take_seat(
        &self,
        key: (PublicKey, String),
        letter: &Envelope,
        offer: &Message,
    ) -> Option<()> {
        let participants =
            GroupTerms::deserialize(&letter.payload()["proposal"]).ok()?.participants;
        let own: &Did = participants.iter().find(|did| self.dids.is_own_did(did))?;
        let theirs = offer.proposal.as_ref()?;
        let open = self.offer_meant_by(letter, theirs).await.ok();
        let mut opening =
            open.as_ref().map(|open| self.opening_for(open, theirs, letter.from.key().is_some()));
        if let Some(opening) = &mut opening {
            opening.terms.remove("escrow_required");
        }
        let voter = Voter {
            did: own.clone(),
            sellers: participants.iter().filter(|did| **did != letter.from).count(),
            offer: opening,
            floor: open.map_or(Amount::ZERO, |open| open.floor),
        };
        let now = Clock::now_ms();
        let mut seats = self.seats.lock();
        seats.retain(|_, seat| seat.until > now);
        (seats.len() < MAX_SALES)
            .then(|| _ = seats.insert(key, Seat { voter, until: now + GROUP_LIFE }))
    }

    async fn answer_to(
        &self,
        broker: &Client,
        letter: &Envelope,
        said: &Message,
    ) -> Option<Message> {
        let now = Clock::now_ms();
        {
            let mut sales = self.sales.lock();
            sales.retain(|_, sale| {
                sale.negotiation.status() == Status::Open && sale.negotiation.deadline() >= now
            });
            let key = (broker.provider(), letter.from.clone(), said.negotiation_id.clone());
            if let Some(sale) = sales.get_mut(&key) {
                return sale.hear(said, now);
            }
        }
        if !self.sells_here(broker) || !matches!(said.phase, Phase::Offer | Phase::Counter) {
            return None;
        }
        let without_terms =
            |phase, reason| Message { phase, proposal: None, reason, ..said.clone() };
        let is_for_group = letter.payload()["proposal"].get("participants").is_some();
        if said.phase == Phase::Offer && !is_for_group {
            let answer = self.open_sale(broker, letter, said).await;
            return Some(
                answer
                    .unwrap_or_else(|cause| without_terms(Phase::Reject, Some(cause.to_string()))),
            );
        }
        let key = (broker.provider(), said.negotiation_id.clone());
        if said.phase == Phase::Offer {
            self.take_seat(key.clone(), letter, said).await;
        }
        let vote =
            self.seats.lock().get(&key).and_then(|seat| seat.voter.vote(said, &*self.strategy()));
        Some(vote.unwrap_or_else(|| without_terms(Phase::Abstain, None)))
    }

    pub(super) async fn take_proposal(self: &Arc<Self>, client: &Client, letter: &Envelope) {
        let Ok(said) = Message::deserialize(letter.payload()) else { return };
        if let Some((seller, waiting)) = self.purchases.lock().get(&said.negotiation_id) {
            if *seller == letter.from {
                let _ = waiting.try_send(said);
            }
            return;
        }
        let Some(answer) = self.answer_to(client, letter, &said).await else { return };
        let fields = json!({ "to_did": letter.from, "trace_id": letter.json()["trace_id"], "payload": answer });
        let Ok(answer) = self.envelopes.envelope(MessageType::Negotiate, fields) else { return };
        let broker = client.for_task().max(MOST_FOR_A_ROUND);
        let intents = self.clone();
        self.tasks.spawn("answer a proposal", async move { intents.post(&broker, answer).await });
    }
}
