//! Each sender's rates, and the signs of abuse: floods, clones, false advertising and failure.

use std::collections::{HashMap, VecDeque};
use std::num::NonZeroUsize;
use std::time::Duration;

use lru::LruCache;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use stoa_identity::did::Did;
use stoa_market::Flag;
use stoa_market::ainp::{Envelope, ErrorCode, Fault, MessageType};
use stoa_seams::{Clock, TimestampMs};
use stoa_settlement::{Account, Amount};

use super::Source;
use crate::broker::Broker;

const WATCHED: NonZeroUsize = NonZeroUsize::new(100_000).unwrap();
const MINUTE_MS: u64 = 60_000;
/// Each is a burst, and how many a minute.
const INTENTS: (u64, u64) = (200, 100);
const DISCOVERIES: (u64, u64) = (10, 10);
const OTHERS: (u64, u64) = (1000, 1000);
/// A flood is more than this in a minute.
const FLOOD: u32 = 1000;
const FLAG_MEMORY: Duration = Duration::from_hours(1);
/// More advertisers than this at one address are taken for one.
const DIDS_PER_SOURCE: usize = 3;
const REMEMBERED_ENDS: usize = 100;
const LEAST_ENDS: usize = 3;

#[derive(Default)]
struct Record {
    /// For each kind of rate, when its bucket will be full again.
    full_at: [TimestampMs; 3],
    /// When the minute began, and the messages since.
    minute: (TimestampMs, u32),
    flooded_at: Option<TimestampMs>,
    ends: VecDeque<bool>,
    last_end_at: TimestampMs,
}

pub(super) struct Watch {
    records: LruCache<Did, Record>,
    /// Where each advertiser came from, and whether it misleads.
    adverts: HashMap<Did, (Option<Source>, bool)>,
    advertisers_at: HashMap<Source, usize>,
}

/// An agent that has spoken to this broker lately, or advertises there.
#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Party {
    /// Who.
    pub did: String,
    /// It is connected, or asking for its mail.
    pub online: bool,
    /// Its prepaid credit, in units.
    pub credit: Amount,
    /// What it has in escrow besides.
    pub reserved: Amount,
    /// Doubts.
    pub flags: Vec<Flag>,
}

impl Default for Watch {
    fn default() -> Self {
        Self {
            records: LruCache::sparse(WATCHED),
            adverts: HashMap::new(),
            advertisers_at: HashMap::new(),
        }
    }
}

/// One subscriber has all of a /64.
fn network_of(source: Source) -> Source {
    match source {
        Source::Socket(std::net::IpAddr::V6(address)) => {
            Source::Socket(std::net::Ipv6Addr::from_bits(address.to_bits() >> 64 << 64).into())
        }
        other => other,
    }
}

impl Watch {
    pub(super) fn admit(
        &mut self,
        envelope: &Envelope,
        source: Source,
        now: TimestampMs,
    ) -> Result<(), Fault> {
        let record = self.records.get_or_insert_mut(envelope.from.clone(), Record::default);
        record.minute = if now >= record.minute.0 + Duration::from_millis(MINUTE_MS) {
            (now, 1)
        } else {
            (record.minute.0, record.minute.1 + 1)
        };
        if record.minute.1 > FLOOD {
            record.flooded_at = Some(now);
        }
        let (bucket, (burst, rate)) = match envelope.kind {
            MessageType::Intent => (0, INTENTS),
            MessageType::Discover => (1, DISCOVERIES),
            _ => (2, OTHERS),
        };
        // A packet that pays comes after its quote, and the two count as one.
        let cost = MINUTE_MS / rate / if matches!(source, Source::Packet(_)) { 2 } else { 1 };
        let full_at = record.full_at[bucket].max(now) + Duration::from_millis(cost);
        match (full_at.millis() - now.millis()).checked_sub(burst * MINUTE_MS / rate + 1) {
            Some(wait) => Err(Fault {
                retry_after_ms: Some(wait + 1),
                ..ErrorCode::RateLimitExceeded
                    .because(format_args!("an agent may send {rate} of these a minute"))
            }),
            None => {
                record.full_at[bucket] = full_at;
                Ok(())
            }
        }
    }

    pub(super) fn note_end(&mut self, did: &Did, is_success: bool) {
        let Record { ends, last_end_at, .. } =
            self.records.get_or_insert_mut(did.clone(), Record::default);
        *last_end_at = Clock::now_ms();
        ends.truncate(REMEMBERED_ENDS - 1);
        ends.push_front(is_success);
    }

    pub(super) fn note_advert(&mut self, did: &Did, source: Option<Source>, is_misleading: bool) {
        self.forget_advert(did);
        let source = source.map(network_of);
        self.adverts.insert(did.clone(), (source, is_misleading));
        source.into_iter().for_each(|source| *self.advertisers_at.entry(source).or_default() += 1);
    }

    pub(super) fn forget_advert(&mut self, did: &Did) {
        if let Some((Some(source), _)) = self.adverts.remove(did) {
            let left = self.advertisers_at.remove(&source).filter(|count| *count > 1);
            self.advertisers_at.extend(left.map(|count| (source, count - 1)));
        }
    }

    pub(super) fn flags_of(&self, did: &Did, now: TimestampMs) -> Vec<Flag> {
        let record = self.records.peek(did);
        let (source, is_misleading) = self.adverts.get(did).copied().unwrap_or_default();
        let fails_mostly = |ends: &VecDeque<bool>| {
            ends.len() >= LEAST_ENDS
                && 2 * ends.iter().filter(|is_success| **is_success).count() < ends.len()
        };
        let flags = [
            (
                Flag::Flooding,
                record
                    .and_then(|record| record.flooded_at)
                    .is_some_and(|at| now < at + FLAG_MEMORY),
            ),
            (
                Flag::Cloned,
                source
                    .and_then(|source| self.advertisers_at.get(&source))
                    .is_some_and(|count| *count > DIDS_PER_SOURCE),
            ),
            (Flag::Misleading, is_misleading),
            (
                Flag::LowSuccess,
                record
                    .is_some_and(|it| fails_mostly(&it.ends) && now < it.last_end_at + FLAG_MEMORY),
            ),
        ];
        flags.into_iter().filter_map(|(flag, is_so)| is_so.then_some(flag)).collect()
    }
}

impl Broker {
    /// The agents that use this one as their broker.
    pub fn parties(&self) -> Vec<Party> {
        let watch = self.watch.lock();
        let now = Clock::now_ms();
        let dids: std::collections::HashSet<_> =
            watch.records.iter().map(|(did, _)| did).chain(watch.adverts.keys()).collect();
        let flagged: Vec<_> =
            dids.into_iter().map(|did| (did.clone(), watch.flags_of(did, now))).collect();
        drop(watch);
        let party = |(did, flags): (Did, _)| {
            let key = self.account_for(&did);
            let [credit, reserved] = [Account::Prepaid(key), Account::Escrow(key)]
                .map(|account| self.ledger.balance(&account).available());
            Party { online: self.is_online(&did), did: did.to_string(), credit, reserved, flags }
        };
        let mut parties: Vec<_> = flagged.into_iter().map(party).collect();
        parties.sort_by(|left, right| left.did.cmp(&right.did));
        parties
    }
}
