//! ADVERTISE puts capabilities in the agent's one index, and DISCOVER and `to_query` search that.

use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use stoa_identity::PublicKey;
use stoa_identity::did::Did;
use stoa_market::ainp::{
    Envelope, ErrorCode, Fault, IntentTerms, MessageType, credits, malformed, units,
};
use stoa_market::{
    Arrival, Catalog, Descriptor, Embedding, Flag, Found, Listing, MAX_RESULTS, Search,
};
use stoa_seams::{Clock, TimestampMs};
use stoa_settlement::{Amount, LedgerError, Record, Records};

use super::state::{Advert, State, Step};
use super::{Admitted, Source, name_of};
use crate::broker::Broker;
use crate::envelopes::internal;

const MAX_CAPABILITIES: usize = 100;
const MAX_LIFE: Duration = Duration::from_hours(7 * 24);
const MAX_MATCHES: usize = 10;
/// For a search by keyword.
const LEAST_SHARE_OF_WORDS: f64 = 0.5;
/// A match that is within the budget may be this much poorer than the best.
const MOST_SHORTFALL: f64 = 0.15;
/// The specification's cosine distance for a false advertisement, from the other side.
const LEAST_LIKENESS: f32 = 0.5;

#[derive(Serialize, Deserialize)]
struct StoredAdvert {
    did: Did,
    account: PublicKey,
    expires_at: TimestampMs,
    descriptors: Vec<Value>,
    is_misleading: bool,
}

impl Record for StoredAdvert {
    const KIND: &'static str = "ainp-advert";
}

/// The specification's descriptor, with what it speaks of and gives no field: a price and a latency.
#[derive(Deserialize)]
struct Capability {
    description: String,
    embedding: Option<Embedding>,
    #[serde(default)]
    tags: Vec<String>,
    #[serde(alias = "compute_price")]
    price: Option<f64>,
    latency_ms: Option<u64>,
    name: Option<String>,
}

#[derive(Deserialize)]
struct Query {
    #[serde(default)]
    description: String,
    embedding: Option<Embedding>,
    #[serde(default)]
    tags: Vec<String>,
    min_trust: Option<f64>,
    max_latency_ms: Option<f64>,
    max_cost: Option<f64>,
}

pub(super) struct Candidate {
    pub(super) did: Did,
    pub(super) price: Option<Amount>,
    pub(super) capability: Option<String>,
    found: Found,
}

/// Its place in the registry, apart from anything that the same agent has published as events.
fn shelf_of(did: &Did) -> PublicKey {
    PublicKey::from_bytes(*name_of(&[StoredAdvert::KIND, did.as_str()]).as_bytes())
}

impl Broker {
    fn descriptor_of(
        &self,
        did: &Did,
        number: usize,
        capability: &Capability,
        issuers: &[Did],
    ) -> Result<Value, Fault> {
        // By its first tag, which is the cluster in which it may be an outlier.
        let tag = capability
            .tags
            .first()
            .map(|tag| tag.to_lowercase().replace(|c: char| !c.is_ascii_alphanumeric(), "_"));
        let name = format!("x.ainp_{:.40}.c{number}", tag.unwrap_or_default());
        let price = capability
            .price
            .map(|price| units(price).ok_or_else(|| malformed("a price is from 0 to a trillion")))
            .transpose()?;
        let json = json!({
            "name": name, "version": "1.0", "description": capability.description, "tags": capability.tags,
            "embedding": capability.embedding, "constraints": { "p95_latency_ms": capability.latency_ms },
            "ainp": { "did": did, "price": price, "capability": capability.name, "credentials": issuers },
        });
        Descriptor::from_json(&json).map(|_| json).map_err(malformed)
    }

    /// Whether a vector that is said to be of this agent's own model is far from its description.
    async fn misleads(&self, capabilities: &[Capability]) -> bool {
        for Capability { description, embedding, .. } in capabilities {
            if let Some(given) = embedding
                && let Some(own) = self.market.embed_like(given, description).await
                && own.similarity(given).is_some_and(|cosine| cosine < LEAST_LIKENESS)
            {
                return true;
            }
        }
        false
    }

    /// It replaces the sender's last one. What it says of its own trust is ignored.
    pub(super) async fn plan_advert(
        &self,
        &Admitted { envelope, source, account }: &Admitted<'_>,
    ) -> Result<Step, Fault> {
        let capabilities: Vec<Capability> =
            serde_path_to_error::deserialize(&envelope.payload()["capabilities"])
                .map_err(|error| malformed(format_args!("capabilities: {error}")))?;
        if capabilities.len() > MAX_CAPABILITIES {
            return Err(malformed(format_args!(
                "an agent advertises at most {MAX_CAPABILITIES} capabilities"
            )));
        }
        let did = envelope.from.clone();
        let issuers = self.vouchers_for(envelope).await?;
        let descriptors = capabilities
            .iter()
            .enumerate()
            .map(|(number, one)| self.descriptor_of(&did, number, one, &issuers))
            .collect::<Result<_, _>>()?;
        let expires_at = envelope.expires_at().min(Clock::now_ms() + MAX_LIFE);
        let kept = StoredAdvert {
            did,
            account,
            expires_at,
            descriptors,
            is_misleading: self.misleads(&capabilities).await,
        };

        let mut step = self.step().await;
        let limits = &self.config.discovery;
        let others = step.state.adverts.iter().filter(|(did, _)| **did != kept.did);
        let (count, bytes) = others.fold((1, size_of(&kept)), |(count, bytes), (_, advert)| {
            (count + 1, bytes + advert.bytes)
        });
        if count > limits.max_agents || bytes as u64 > limits.max_bytes {
            return Err(ErrorCode::RateLimitExceeded.because("the index is full"));
        }
        step.reply = self.done(envelope, json!({ "advertised": capabilities.len(), "expires_at": expires_at, "credentials": issuers }))?;
        step.write(|posting| {
            Records::put(
                posting,
                kept.did.as_str().as_bytes(),
                &kept,
                Some(expires_at.whole_seconds()),
            )
        });
        step.then(move |state, broker| broker.list_advert(state, &kept, Some(source)));
        Ok(step)
    }

    fn list_advert(&self, state: &mut State, kept: &StoredAdvert, source: Option<Source>) {
        let mut catalog = Catalog::default();
        let now = Clock::now().seconds();
        // The order of arrival only tells apart the listings of DIDs that share an account.
        let arrival = Arrival(now, rand::random());
        let descriptors =
            kept.descriptors.iter().filter_map(|json| Descriptor::from_json(json).ok());
        catalog.listings.extend(
            descriptors
                .map(|descriptor| Arc::new(Listing::new(kept.account, descriptor, now, arrival))),
        );
        self.market.shelve(shelf_of(&kept.did), catalog);
        state
            .adverts
            .insert(kept.did.clone(), Advert { expires_at: kept.expires_at, bytes: size_of(kept) });
        self.watch.lock().note_advert(&kept.did, source, kept.is_misleading);
    }

    pub(super) async fn recall_adverts(&self, state: &mut State) -> Result<(), LedgerError> {
        let all: Vec<StoredAdvert> = self.ledger.records::<StoredAdvert>().all().await?;
        all.iter().for_each(|kept| self.list_advert(state, kept, None));
        Ok(())
    }

    pub(super) async fn expire_adverts(&self) -> Result<(), Fault> {
        let mut state = self.state.lock().await;
        let now = Clock::now_ms();
        for (did, _) in state.adverts.extract_if(|_, advert| advert.expires_at < now) {
            self.market.shelve(shelf_of(&did), Catalog::default());
            self.watch.lock().forget_advert(&did);
        }
        Ok(())
    }

    /// Advertisers and this agent's own offers: the best capability of each, and the doubtful last.
    async fn candidates(
        &self,
        envelope: &Envelope,
        fallback: Option<&Embedding>,
    ) -> Result<Vec<Candidate>, Fault> {
        let query = envelope.json().get("to_query").unwrap_or(envelope.payload());
        let query: Query = serde_path_to_error::deserialize(query)
            .map_err(|error| malformed(format_args!("to_query: {error}")))?;
        let mut base = Search::default();
        base.tags = query.tags;
        base.min_trust = query.min_trust;
        base.limit = Some(MAX_RESULTS);
        let words = Some(query.description).filter(|words| !words.trim().is_empty());
        // Vectors are compared only within one model, so words find the rest.
        let mut ways = Vec::from_iter(
            query
                .embedding
                .or(fallback.cloned().filter(|_| words.is_none()))
                .map(|vector| (Some(vector), None)),
        );
        ways.extend((words.is_some() || ways.is_empty()).then_some((None, words)));
        for (embedding, words) in ways {
            let mut search = base.clone();
            search.embedding = embedding;
            search.q = words;
            search.validate().map_err(malformed)?;
            let has_words = search.q.is_some();
            let stoa_trade::Findings { results: mut found, note, .. } =
                self.market.find_for_stranger(search).await.map_err(internal)?;
            // An intent pays for its match, and one shared word is too little for that.
            if envelope.kind == MessageType::Intent && has_words && note.is_some() {
                found.retain(|one| one.score >= LEAST_SHARE_OF_WORDS);
            }
            let mut all: Vec<_> =
                found.into_iter().filter_map(|found| self.candidate(found)).collect();
            let is_within = |value: Option<f64>, most: Option<f64>| {
                value.zip(most).is_none_or(|(value, most)| value <= most)
            };
            let mut seen = std::collections::HashSet::from([envelope.from.clone()]);
            all.retain(|one| {
                is_within(one.price.map(credits), query.max_cost)
                    && is_within(
                        one.found.metadata["constraints"]["p95_latency_ms"].as_f64(),
                        query.max_latency_ms,
                    )
                    && seen.insert(one.did.clone())
            });
            all.sort_by_key(|one| one.found.flags.iter().any(|flag| *flag != Flag::Unrated));
            if !all.is_empty() {
                return Ok(all);
            }
        }
        Ok(Vec::new())
    }

    fn candidate(&self, mut found: Found) -> Option<Candidate> {
        if found.provider_agent_id == self.identity.pubkey && found.metadata.get("ainp").is_none() {
            let capability =
                Some(found.capability()).filter(|name| self.offers.open_offer(name).is_some())?;
            return Some(Candidate {
                did: self.envelopes.ainp_did().ok()?,
                price: found.price,
                capability: Some(capability),
                found,
            });
        }
        let (did, price, capability) = Deserialize::deserialize(json!(
            ["did", "price", "capability"].map(|name| &found.metadata["ainp"][name])
        ))
        .ok()?;
        // A descriptor that came as an event could name anyone's DID.
        if self.account_for(&did) != found.provider_agent_id {
            return None;
        }
        found.flags.extend(self.watch.lock().flags_of(&did, Clock::now_ms()));
        Some(Candidate { did, price, capability, found })
    }

    pub(super) async fn plan_discovery(
        &self,
        &Admitted { envelope, .. }: &Admitted<'_>,
    ) -> Result<Step, Fault> {
        let entry = |Candidate { did, price, capability, found }: Candidate| {
            json!({
                "did": did, "score": found.score, "trust": { "score": found.trust_score }, "priceHint": price.map(credits),
                "estLatencyMs": found.metadata["constraints"]["p95_latency_ms"], "online": self.is_online(&did), "flags": found.flags,
                "description": format!("{:.500}", found.metadata["description"].as_str().unwrap_or_default()),
                "capability": capability.map(|name| format!("{name:.200}")), "credentials": found.metadata["ainp"]["credentials"],
            })
        };
        let matches: Vec<_> = self
            .candidates(envelope, None)
            .await?
            .into_iter()
            .take(MAX_MATCHES)
            .map(entry)
            .collect();
        let reply = self.envelopes.answer(
            MessageType::DiscoverResult,
            &envelope.from,
            &envelope.json()["trace_id"],
            json!({ "payload": { "matches": matches } }),
        )?;
        let mut step = self.step().await;
        step.fee = self.config.ainp.discovery;
        step.reply = Some(reply);
        Ok(step)
    }

    /// The best match within the budget. One that is flagged as false or failing gets nothing by meaning.
    pub(super) async fn route(
        &self,
        intent: &Envelope,
        terms: &IntentTerms,
    ) -> Result<Candidate, Fault> {
        if intent.json().get("to_query").is_none() {
            return Err(malformed("an intent has a to_did or a to_query"));
        }
        let mut all = self.candidates(intent, Some(&terms.embedding)).await?;
        all.retain(|one| {
            !one.found.flags.iter().any(|flag| matches!(flag, Flag::Misleading | Flag::LowSuccess))
        });
        let least = all.first().map_or(0.0, |one| one.found.score - MOST_SHORTFALL);
        all.retain(|one| one.found.score >= least);
        let cheapest = all.iter().filter_map(|one| one.price).min();
        all.retain(|one| one.price.is_none_or(|price| price <= terms.budget));
        // Of those that fit as well as the best, one that is online.
        let best = all.first().map_or(0.0, |one| one.found.score);
        let at = all
            .iter()
            .position(|one| one.found.score >= best - 0.02 && self.is_online(&one.did))
            .unwrap_or(0);
        all.into_iter().nth(at).ok_or_else(|| match cheapest {
            Some(price) => ErrorCode::InsufficientCredits
                .because(format_args!("the cheapest match costs {} credits", credits(price))),
            None => ErrorCode::AgentOffline.because("no agent matches the query"),
        })
    }
}

fn size_of(kept: &StoredAdvert) -> usize {
    kept.descriptors.iter().map(|json| json.to_string().len()).sum()
}
