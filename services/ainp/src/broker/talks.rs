//! The broker follows each negotiation, so that what it later charges is what both sides signed.

use std::sync::Arc;
use std::time::Duration;

use serde::Deserialize;
use serde_json::json;
use stoa_identity::did::Did;
use stoa_identity::{Digest, PublicKey};
use stoa_market::ainp::{Envelope, ErrorCode, Fault, MessageType, malformed};
use stoa_market::negotiation::{Group, GroupTerms, Message, Negotiation, Phase, Role, Status};
use stoa_runtime::off_thread;
use stoa_seams::Clock;
use stoa_settlement::{Account, Amount};
use stoa_trade::Market;

use super::state::{Deal, Letter, Step, Talk};
use super::{Admitted, name_of};
use crate::broker::Broker;

const MAX_OPEN: usize = 10_000;
const DEAL_LIFE: Duration = Duration::from_secs(600);
/// Longer than any round.
const MESSAGE_LIFE: Duration = Duration::from_secs(60);

fn failed(cause: impl ToString) -> Fault {
    ErrorCode::NegotiationFailed.because(cause)
}

impl Broker {
    pub(super) async fn plan_talk(&self, message: &Admitted<'_>) -> Result<Step, Fault> {
        let envelope = message.envelope;
        let now = Clock::now_ms();
        let said: Message =
            serde_path_to_error::deserialize(envelope.payload()).map_err(malformed)?;
        let group = envelope.payload()["proposal"]
            .get("participants")
            .filter(|_| said.phase == Phase::Offer);
        let names_no_price = matches!(said.phase, Phase::Offer | Phase::Counter)
            && !envelope.payload()["proposal"]["price"].is_number();
        let trust = match group {
            Some(_) => Some(
                off_thread(&self.market, Market::assessment)
                    .await
                    .map_err(crate::envelopes::internal)?,
            ),
            None => None,
        };
        let mut step = self.step().await;
        let name = name_of(&["negotiation", &said.negotiation_id]);
        step.fee = self.config.ainp.round;
        let talk = match (step.state.talks.get(&name).cloned(), trust) {
            (Some(Talk::Group { mut group, payer }), _) => {
                let news = group.vote(&envelope.from, &said, now).map_err(failed)?;
                news.map_or(Ok(()), |news| self.announce(&mut step, group.members(), &news))?;
                Talk::Group { group, payer }
            }
            (_, None) if names_no_price => return Err(malformed("the proposal has no price")),
            (Some(pair), _) => self.pass_between(&mut step, message, pair, &said, name).await?,
            (None, _) if step.state.talks.len() + step.state.deals.len() >= MAX_OPEN => {
                return Err(ErrorCode::RateLimitExceeded.because("too many negotiations are open"));
            }
            (None, _) if step.state.deals.contains_key(&name) => {
                return Err(failed("that negotiation has ended in an agreement"));
            }
            (None, Some(trust)) => {
                let mut terms =
                    GroupTerms::deserialize(&envelope.payload()["proposal"]).map_err(malformed)?;
                terms.participants.iter_mut().for_each(|did| *did = self.usual_did(did));
                let group = Group::open(
                    &said,
                    terms,
                    &envelope.from,
                    |did| trust.reputations.of(&self.account_for(did)).score,
                    now,
                )
                .map_err(failed)?;
                for member in group.members().filter(|member| **member != envelope.from) {
                    self.pass_on(&mut step, envelope, member)?;
                }
                Talk::Group { group, payer: message.account }
            }
            (None, None) => {
                let negotiation = Negotiation::open(&said, now).map_err(failed)?;
                let seller = self.usual_did(
                    envelope
                        .to
                        .as_ref()
                        .filter(|to| **to != envelope.from)
                        .ok_or_else(|| failed("an OFFER needs another agent as its to_did"))?,
                );
                if !self.is_online(&seller) {
                    return Err(
                        ErrorCode::AgentOffline.because(format_args!("{seller} is offline"))
                    );
                }
                self.pass_on(&mut step, envelope, &seller)?;
                Talk::Pair {
                    negotiation,
                    buyer: envelope.from.clone(),
                    seller,
                    payer: message.account,
                }
            }
        };
        keep_if_open(&mut step, name, talk);
        Ok(step)
    }

    async fn pass_between(
        &self,
        step: &mut Step,
        message: &Admitted<'_>,
        mut talk: Talk,
        said: &Message,
        name: Digest,
    ) -> Result<Talk, Fault> {
        let Talk::Pair { negotiation, buyer, seller, payer } = &mut talk else { return Ok(talk) };
        let (role, other) = match &message.envelope.from {
            from if from == buyer && message.account == *payer => (Role::Buyer, &*seller),
            from if from == seller => (Role::Seller, &*buyer),
            _ => return Err(ErrorCode::Unauthorized.because("that negotiation is between others")),
        };
        negotiation.apply(role, said, Clock::now_ms()).map_err(failed)?;
        self.pass_on(step, message.envelope, other)?;
        if negotiation.status() == Status::Agreed {
            let proposal = negotiation.proposal().clone();
            let escrowed = if proposal.term("escrow_required") == true {
                proposal.price
            } else {
                Amount::ZERO
            };
            // A buyer's packet brings the money. Anyone else's must be there already.
            if role == Role::Buyer && matches!(message.source, super::Source::Packet(_)) {
                step.stake = escrowed;
            } else {
                let hold = self.hold_funds(*payer, escrowed).await;
                let hold = hold.map_err(|_| {
                    ErrorCode::EscrowRequired
                        .because("the buyer's credit does not cover the escrow")
                })?;
                step.write(|posting| posting.transfer(hold, Account::Escrow(*payer)));
            }
            let id = said.negotiation_id.clone();
            let expires_at = Clock::now_ms() + DEAL_LIFE;
            step.put_deal(Deal {
                name,
                id,
                buyer: buyer.clone(),
                seller: seller.clone(),
                partners: Vec::new(),
                payer: *payer,
                proposal,
                escrowed,
                expires_at,
            });
        }
        Ok(talk)
    }

    fn pass_on(&self, step: &mut Step, envelope: &Envelope, to: &Did) -> Result<(), Fault> {
        let mut letter = Letter::of(envelope, self.usual_did(to), u16::MAX);
        letter.expires_at = Clock::now_ms() + MESSAGE_LIFE;
        step.state.check_room(&letter)?;
        step.send(self, letter, envelope)
    }

    /// The broker's own word, to everyone.
    fn announce<'a>(
        &self,
        step: &mut Step,
        members: impl Iterator<Item = &'a Did>,
        news: &Message,
    ) -> Result<(), Fault> {
        for member in members {
            let envelope = self
                .envelopes
                .envelope(MessageType::Negotiate, json!({ "to_did": member, "payload": news }))?;
            // One whose mail is full holds up nobody else.
            let _ = self.pass_on(step, &envelope, member);
        }
        Ok(())
    }

    pub(super) async fn expire_talks(self: &Arc<Self>) -> Result<(), Fault> {
        let mut step = self.step().await;
        let now = Clock::now_ms();
        let is_late = |talk: &Talk| {
            now > match talk {
                Talk::Pair { negotiation, .. } => negotiation.deadline(),
                Talk::Group { group, .. } => group.deadline(),
            }
        };
        for (name, mut talk) in Vec::from_iter(
            step.state
                .talks
                .iter()
                .filter(|(_, talk)| is_late(talk))
                .map(|(name, talk)| (*name, talk.clone())),
        ) {
            let _ = match &mut talk {
                Talk::Pair { negotiation, buyer, seller, .. } => {
                    negotiation.tick(now);
                    self.announce(
                        &mut step,
                        [&*buyer, &*seller].into_iter(),
                        &negotiation.message(Phase::Timeout, None),
                    )
                }
                Talk::Group { group, .. } => group
                    .tick(now)
                    .map_or(Ok(()), |news| self.announce(&mut step, group.members(), &news)),
            };
            keep_if_open(&mut step, name, talk);
        }
        for deal in
            Vec::from_iter(step.state.deals.values().filter(|deal| deal.expires_at <= now).cloned())
        {
            step.refund(self, deal.payer, deal.escrowed).await?;
            step.drop_deal(deal.name);
        }
        self.commit(step).await
    }
}

/// Its initiator buys, from those that have accepted. `None` if there is nothing to pay.
fn deal_of(group: &Group, name: Digest, payer: PublicKey) -> Option<Deal> {
    let mut sellers = group.supporters().cloned();
    Some(Deal {
        name,
        id: group.id().into(),
        buyer: group.initiator().clone(),
        seller: sellers.next().filter(|_| !group.proposal().price.is_zero())?,
        partners: sellers.collect(),
        payer,
        proposal: group.proposal().clone(),
        escrowed: Amount::ZERO,
        expires_at: Clock::now_ms() + DEAL_LIFE,
    })
}

fn keep_if_open(step: &mut Step, name: Digest, talk: Talk) {
    let status = match &talk {
        Talk::Pair { negotiation, .. } => negotiation.status(),
        Talk::Group { group, .. } => group.status(),
    };
    if status == Status::Agreed
        && let Talk::Group { group, payer } = &talk
        && let Some(deal) = deal_of(group, name, *payer)
    {
        step.put_deal(deal);
    }
    step.then(move |state, _| {
        _ = if status == Status::Open {
            state.talks.insert(name, talk)
        } else {
            state.talks.remove(&name)
        }
    });
}
