//! What the broker holds, and one step from one state of that to the next.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use stoa_identity::did::Did;
use stoa_identity::{Digest, PublicKey};
use stoa_market::ainp::{Envelope, ErrorCode, Fault, IntentTerms};
use stoa_market::negotiation::{Group, Negotiation, Proposal};
use stoa_seams::{Clock, TimestampMs};
use stoa_settlement::{
    Account, Amount, DecodeError, LedgerError, Posting, RawRecord, RawRecords, Record, Records,
};
use stoa_treasury::EscrowHolder;
use tokio::sync::OwnedMutexGuard;

use super::approvals::Poll;
use crate::broker::Broker;

const MAX_FREE_BINDINGS: usize = 100_000;
/// What was paid for waits this long for its buyer, however short a ttl its seller gave it.
const ANSWER_LIFE: Duration = Duration::from_hours(24);
const MAX_LETTERS_EACH: usize = 1000;
const MAX_LETTERS: usize = 100_000;
const MAX_MAIL_BYTES: usize = 1024 * 1024 * 1024;

/// The money that an intent has in escrow, and on what terms it leaves.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Stake {
    pub(super) payer: PublicKey,
    pub(super) amount: Amount,
    pub(super) is_negotiated: bool,
    pub(super) capability: Option<String>,
    pub(super) split: Value,
    pub(super) evidence: Vec<String>,
    pub(super) timeout_ms: u64,
    pub(super) erase_at: Option<TimestampMs>,
    /// What its recipient pays by accepting it, if it is an invoice.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(super) invoiced: Option<Amount>,
    /// The poll in which its answer is a vote, if it is a request for approval.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(super) poll: Option<Digest>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(super) resale: Option<Resale>,
}

/// The seller that the broker's own agent is to hire for an intent.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub(crate) struct Resale {
    pub(crate) seller: PublicKey,
    pub(crate) most: Amount,
}

/// An envelope on its way, without its body. An intent stays until its end.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Letter {
    pub(super) name: Digest,
    pub(super) id: String,
    pub(super) trace: Value,
    pub(super) from: Did,
    pub(super) to: Did,
    pub(super) rank: u16,
    pub(super) queued_at: TimestampMs,
    pub(super) expires_at: TimestampMs,
    /// It waited for its recipient, and is not urgent, so it is flushed at a pace.
    pub(super) is_paced: bool,
    pub(super) attempts: u8,
    /// Its recipient has said that it has it on disk.
    pub(super) is_taken: bool,
    pub(super) stake: Option<Stake>,
    bytes: usize,
    /// The socket that it last went down, and when it may go down another.
    #[serde(skip)]
    pub(super) carried: Option<(u64, TimestampMs)>,
}

impl Record for Letter {
    const KIND: &'static str = "ainp-letter";
}

/// Terms that have been agreed on, until an intent uses them.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Deal {
    pub(super) name: Digest,
    pub(super) id: String,
    pub(super) buyer: Did,
    pub(super) seller: Did,
    /// The other sellers of a group. The intent may go to any of them.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub(super) partners: Vec<Did>,
    pub(super) payer: PublicKey,
    pub(super) proposal: Proposal,
    pub(super) escrowed: Amount,
    pub(super) expires_at: TimestampMs,
}

impl Record for Deal {
    const KIND: &'static str = "ainp-deal";
}

/// What an advertisement takes of the index, and for how long.
pub(super) struct Advert {
    pub(super) expires_at: TimestampMs,
    pub(super) bytes: usize,
}

/// A negotiation that is open.
#[derive(Clone)]
pub(super) enum Talk {
    Pair { negotiation: Negotiation, buyer: Did, seller: Did, payer: PublicKey },
    Group { group: Group, payer: PublicKey },
}

/// The Nostr key that a DID has shown.
#[derive(Serialize, Deserialize)]
struct KeyBinding(Did, PublicKey);

impl Record for KeyBinding {
    const KIND: &'static str = "ainp-binding";
}

/// A letter's envelope, encrypted, by the letter's name.
struct Body(String);

impl RawRecord for Body {
    type Name = Digest;
    const KIND: &'static str = "letter body";

    fn key(name: &Self::Name) -> Digest {
        *name
    }

    fn encode(&self) -> Vec<u8> {
        self.0.clone().into()
    }

    fn decode(_version: u32, bytes: Vec<u8>) -> Result<Self, DecodeError> {
        Ok(Self(String::from_utf8(bytes)?))
    }
}

#[derive(Default)]
pub(super) struct State {
    /// By recipient, in the order of arrival.
    pub(super) letters: HashMap<Did, Vec<Letter>>,
    count: usize,
    bytes: usize,
    pub(super) deals: HashMap<Digest, Deal>,
    pub(super) polls: HashMap<Digest, Poll>,
    pub(super) talks: HashMap<Digest, Talk>,
    pub(super) adverts: HashMap<Did, Advert>,
}

impl Letter {
    pub(super) fn of(envelope: &Envelope, to: Did, rank: u16) -> Self {
        let now = Clock::now_ms();
        let trace = envelope.json()["trace_id"].as_str().map(|trace| format!("{trace:.128}"));
        Self {
            // One envelope can go to each of a group.
            name: super::name_of(&[&envelope.name().to_string(), to.as_str()]),
            id: envelope.id.clone(),
            trace: trace.into(),
            from: envelope.from.clone(),
            to,
            rank,
            queued_at: now,
            expires_at: envelope.expires_at(),
            is_paced: false,
            attempts: 0,
            is_taken: false,
            stake: None,
            bytes: envelope.json().to_string().len(),
            carried: None,
        }
    }

    /// For the end of an intent.
    pub(super) fn of_answer(envelope: &Envelope, to: Did) -> Self {
        let letter = Self::of(envelope, to, u16::MAX);
        Self { expires_at: letter.expires_at.max(Clock::now_ms() + ANSWER_LIFE), ..letter }
    }

    pub(super) fn bytes(&self) -> usize {
        self.bytes
    }
}

impl State {
    /// Whether it holds nothing that can expire.
    pub(super) fn is_empty(&self) -> bool {
        self.letters.is_empty()
            && self.deals.is_empty()
            && self.polls.is_empty()
            && self.talks.is_empty()
            && self.adverts.is_empty()
    }

    pub(super) fn letters_for(&self, did: &Did) -> &[Letter] {
        self.letters.get(did).map_or(&[], Vec::as_slice)
    }

    pub(super) fn check_room(&self, letter: &Letter) -> Result<(), Fault> {
        let is_full = self.letters_for(&letter.to).len() >= MAX_LETTERS_EACH
            || self.count >= MAX_LETTERS
            || self.bytes + letter.bytes > MAX_MAIL_BYTES;
        let full = || Fault {
            retry_after_ms: Some(60_000),
            ..ErrorCode::RateLimitExceeded
                .because("too much is waiting for that agent, or at this broker")
        };
        if is_full { Err(full()) } else { Ok(()) }
    }

    pub(super) fn put(&mut self, letter: Letter) {
        let letters = self.letters.entry(letter.to.clone()).or_default();
        match letters.iter_mut().find(|old| old.name == letter.name) {
            Some(old) => *old = letter,
            None => {
                self.count += 1;
                self.bytes += letter.bytes;
                letters.push(letter);
            }
        }
    }

    fn remove(&mut self, letter: &Letter) {
        let Some(letters) = self.letters.get_mut(&letter.to) else { return };
        for gone in letters.extract_if(.., |other| other.name == letter.name) {
            self.count -= 1;
            self.bytes -= gone.bytes;
        }
        if letters.is_empty() {
            self.letters.remove(&letter.to);
        }
    }
}

impl Stake {
    pub(super) fn of(payer: PublicKey, amount: Amount, terms: &IntentTerms) -> Self {
        Self {
            payer,
            amount,
            is_negotiated: false,
            capability: None,
            split: Value::Null,
            evidence: terms.evidence.clone(),
            timeout_ms: terms.timeout.as_millis() as u64,
            erase_at: terms.erase_at,
            invoiced: None,
            poll: None,
            resale: None,
        }
    }

    /// Whether it pays, and gives time enough, so that a failure is its recipient's.
    pub(super) fn is_fair(&self) -> bool {
        !self.amount.is_zero() && self.timeout_ms >= 5000
    }
}

type Change = Box<dyn FnOnce(&mut State, &Broker) + Send>;

/// One posting, and the changes in memory that follow it. Nobody else sees the state meanwhile.
pub(super) struct Step {
    pub(super) state: OwnedMutexGuard<State>,
    /// What the sender pays the broker, and into escrow.
    pub(super) fee: Amount,
    pub(super) stake: Amount,
    /// What it pays another, which the posting already credits.
    paid_out: Amount,
    pub(super) reply: Option<Envelope>,
    posting: Posting,
    changes: Vec<Change>,
}

impl Step {
    pub(super) fn price(&self) -> Amount {
        self.fee.saturating_add(self.stake).saturating_add(self.paid_out)
    }

    /// Has the sender pay into another's account.
    pub(super) fn pay_out(&mut self, to: Account, amount: Amount) {
        self.paid_out = self.paid_out.saturating_add(amount);
        self.write(|posting| posting.credit(to, amount));
    }

    pub(super) fn write(&mut self, add: impl FnOnce(Posting) -> Posting) {
        self.posting = add(std::mem::take(&mut self.posting));
    }

    pub(super) fn then(&mut self, change: impl FnOnce(&mut State, &Broker) + Send + 'static) {
        self.changes.push(Box::new(change));
    }

    pub(super) fn into_parts(self, broker: &Arc<Broker>) -> (Posting, Box<dyn FnOnce() + Send>) {
        let Self { mut state, posting, changes, .. } = self;
        let broker = broker.clone();
        (
            posting,
            Box::new(move || changes.into_iter().for_each(|change| change(&mut state, &broker))),
        )
    }

    pub(super) fn update(&mut self, letter: Letter) {
        self.write(|posting| Records::put(posting, letter.name.as_bytes(), &letter, None));
        self.then(|state, broker| {
            broker.presence.wake(&letter.to);
            state.put(letter);
        });
    }

    pub(super) fn send(
        &mut self,
        broker: &Broker,
        letter: Letter,
        envelope: &Envelope,
    ) -> Result<(), Fault> {
        let body = Body(broker.envelopes.sealed_at_rest(envelope)?);
        self.write(|posting| RawRecords::put(posting, &letter.name, &body, None));
        self.update(letter);
        Ok(())
    }

    pub(super) fn discard(&mut self, letter: Letter) {
        self.write(|posting| Records::<Letter>::erase(posting, letter.name.as_bytes()));
        self.write(|posting| RawRecords::<Body>::erase(posting, &letter.name));
        self.then(move |state, _| state.remove(&letter));
    }

    pub(super) fn put_deal(&mut self, deal: Deal) {
        self.write(|posting| Records::put(posting, deal.name.as_bytes(), &deal, None));
        self.then(|state, _| _ = state.deals.insert(deal.name, deal));
    }

    pub(super) fn drop_deal(&mut self, name: Digest) {
        self.write(|posting| Records::<Deal>::erase(posting, name.as_bytes()));
        self.then(move |state, _| _ = state.deals.remove(&name));
    }

    /// Only for one who pays or advertises, so that strangers cannot fill the books with these.
    pub(super) fn bind(&mut self, broker: &Broker, did: &Did, key: PublicKey) {
        let has_room = broker.bindings.lock().len() < MAX_FREE_BINDINGS;
        let is_wanted = !self.price().is_zero() || (!self.changes.is_empty() && has_room);
        if is_wanted {
            self.bind_anyway(broker, did, key);
        }
    }

    fn bind_anyway(&mut self, broker: &Broker, did: &Did, key: PublicKey) {
        if broker.bindings.lock().get(did) != Some(&key) {
            let did = did.clone();
            self.write(|posting| {
                Records::put(posting, did.as_str().as_bytes(), &KeyBinding(did.clone(), key), None)
            });
            self.then(move |_, broker| _ = broker.bindings.lock().insert(did, key));
        }
    }

    pub(super) async fn release(
        &mut self,
        broker: &Broker,
        payer: PublicKey,
        amount: Amount,
        to: Account,
    ) -> Result<(), Fault> {
        let hold = broker.ledger.hold(Account::Escrow(payer), amount).await?;
        self.write(|posting| posting.transfer(hold, to));
        Ok(())
    }

    pub(super) async fn refund(
        &mut self,
        broker: &Broker,
        payer: PublicKey,
        amount: Amount,
    ) -> Result<(), Fault> {
        self.release(
            broker,
            payer,
            amount,
            if payer == broker.identity.pubkey {
                Account::Refunds
            } else {
                Account::Prepaid(payer)
            },
        )
        .await
    }
}

impl Broker {
    pub(super) async fn step(&self) -> Step {
        let state = self.state.clone().lock_owned().await;
        self.stirred.notify_waiters();
        Step {
            state,
            fee: Amount::ZERO,
            stake: Amount::ZERO,
            paid_out: Amount::ZERO,
            reply: None,
            posting: Posting::default(),
            changes: Vec::new(),
        }
    }

    /// `None` if it is gone, or cannot be read.
    pub(super) async fn envelope_of(&self, letter: Digest) -> Result<Option<Envelope>, Fault> {
        let body = self.ledger.raw_records::<Body>().get(&letter).await?;
        Ok(body.and_then(|Body(sealed)| self.envelopes.opened_at_rest(&sealed)))
    }

    /// Moves what a DID was paid before its key was known to that key.
    pub(super) async fn adopt_credit(
        self: &Arc<Self>,
        did: &Did,
        key: PublicKey,
    ) -> Result<(), Fault> {
        let ledger = &self.ledger;
        let unbound = Account::Prepaid(PublicKey::nobodys(did.as_str()));
        if ledger.balance(&unbound).available().is_zero() {
            return Ok(());
        }
        let mut step = self.step().await;
        let hold = ledger.hold(unbound.clone(), ledger.balance(&unbound).available()).await?;
        step.posting =
            Posting::because("a DID showed its key").transfer(hold, Account::Prepaid(key));
        step.bind_anyway(self, did, key);
        self.commit(step).await
    }

    pub(super) async fn recall_broker(&self) -> Result<(), LedgerError> {
        let bindings = self.ledger.records::<KeyBinding>().all().await?;
        self.bindings.lock().extend(bindings.into_iter().map(|KeyBinding(did, key)| (did, key)));
        let mut state = self.state.lock().await;
        let mut letters = self.ledger.records::<Letter>().all().await?;
        letters.sort_by_key(|letter| letter.queued_at);
        letters.into_iter().for_each(|letter| state.put(letter));
        state.deals.extend(
            self.ledger.records::<Deal>().all().await?.into_iter().map(|deal| (deal.name, deal)),
        );
        let polls = self.ledger.records::<Poll>().all().await?;
        state.polls.extend(polls.into_iter().map(|poll| (poll.name, poll)));
        self.recall_adverts(&mut state).await
    }
}

#[async_trait]
impl EscrowHolder for Broker {
    async fn escrowed(&self) -> Vec<(PublicKey, Amount)> {
        let state = self.state.lock().await;
        let stakes = state
            .letters
            .values()
            .flatten()
            .filter_map(|letter| letter.stake.as_ref())
            .map(|stake| (stake.payer, stake.amount));
        stakes.chain(state.deals.values().map(|deal| (deal.payer, deal.escrowed))).collect()
    }
}
