//! DISCOVER and `to_query` search the agent's one index, which has all that `find` shows.

use std::collections::HashSet;

use serde::Deserialize;
use serde_json::{Value, json};
use stoa_identity::PublicKey;
use stoa_identity::did::Did;
use stoa_market::ainp::{ErrorCode, Fault, IntentTerms, MessageType, credits, malformed};
use stoa_market::{BUILT_IN, Embedding, Flag, Found, Geo, MAX_RESULTS, Purpose, Search};
use stoa_seams::Clock;
use stoa_settlement::Amount;

use super::Admitted;
use super::state::Step;
use crate::broker::Broker;
use crate::envelopes::internal;

const MAX_MATCHES: usize = 10;
/// A match that is within the budget may be this much poorer than the best.
const MOST_SHORTFALL: f64 = 0.15;
/// Within this of the best, one that is online goes first.
const AS_GOOD: f64 = 0.02;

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
    geo: Option<Geo>,
}

pub(super) struct Candidate {
    /// Who takes the intent.
    pub(super) did: Did,
    pub(super) price: Option<Amount>,
    pub(super) capability: Option<String>,
    /// A seller that takes no intents here. The broker takes the intent, and hires this one.
    pub(super) hired: Option<PublicKey>,
    found: Found,
    geo: Option<Geo>,
    distance_km: Option<f64>,
}

impl Query {
    /// Vectors are compared only within one model, so words find the rest.
    fn searches(&self, fallback: Option<&Embedding>) -> Vec<Search> {
        let words = Some(&self.description).filter(|words| !words.trim().is_empty());
        let vector = self.embedding.as_ref().or(fallback.filter(|_| words.is_none()));
        let search = |embedding: Option<&Embedding>, words: Option<&String>| {
            let mut search = Search::default();
            search.embedding = embedding.cloned();
            search.q = words.cloned();
            search.tags.clone_from(&self.tags);
            search.min_trust = self.min_trust;
            search.limit = Some(MAX_RESULTS);
            search
        };
        let by_words = (words.is_some() || vector.is_none()).then(|| search(None, words));
        vector.map(|vector| search(Some(vector), None)).into_iter().chain(by_words).collect()
    }

    /// `None` where either has no place.
    fn is_near(&self, candidate: &Candidate) -> Option<bool> {
        self.geo.as_ref()?.meets(candidate.geo.as_ref()?)
    }

    fn admits(&self, candidate: &Candidate) -> bool {
        let is_within = |value: Option<f64>, most: Option<f64>| {
            value.zip(most).is_none_or(|(value, most)| value <= most)
        };
        is_within(candidate.price.map(credits), self.max_cost)
            && is_within(candidate.latency_ms().as_f64(), self.max_latency_ms)
            && self.is_near(candidate) != Some(false)
    }
}

impl Candidate {
    fn latency_ms(&self) -> &Value {
        &self.found.metadata["constraints"]["p95_latency_ms"]
    }
}

impl Broker {
    /// The best capability of each seller. The doubtful come last, and before them any that names no
    /// place where the query has one.
    async fn candidates(
        &self,
        &Admitted { envelope, account, .. }: &Admitted<'_>,
        fallback: Option<&Embedding>,
    ) -> Result<Vec<Candidate>, Fault> {
        let query = envelope.json().get("to_query").unwrap_or(envelope.payload());
        let mut query: Query = serde_path_to_error::deserialize(query)
            .map_err(|error| malformed(format_args!("to_query: {error}")))?;
        query.geo = query.geo.or(Geo::deserialize(&envelope.payload()["semantics"]["geo"]).ok());
        if query.geo.as_ref().is_some_and(|geo| !geo.is_on_earth()) {
            return Err(malformed("geo has both lat and lon, in degrees"));
        }
        let purpose =
            if envelope.kind == MessageType::Intent { Purpose::Spend } else { Purpose::Show };
        for search in query.searches(fallback) {
            search.validate().map_err(malformed)?;
            let findings = match account == self.identity.pubkey {
                true => self.market.search(search, true, purpose).await,
                false => self.market.find_for_stranger(search, purpose).await,
            };
            let found = findings.map_err(internal)?.results.into_iter();
            let mut all = Vec::from_iter(found.filter_map(|found| self.candidate(found, account)));
            let mut seen = HashSet::from([account]);
            all.retain(|one| query.admits(one) && seen.insert(one.found.provider_agent_id));
            for one in &mut all {
                one.distance_km = query
                    .geo
                    .as_ref()
                    .zip(one.geo.as_ref())
                    .and_then(|(here, there)| here.distance_km(there));
            }
            let is_doubtful = |one: &Candidate| {
                one.found.down || one.found.flags.iter().any(|flag| *flag != Flag::Unrated)
            };
            all.sort_by_key(|one| (is_doubtful(one), query.is_near(one).is_none()));
            if !all.is_empty() {
                return Ok(all);
            }
        }
        Ok(Vec::new())
    }

    /// `None` if this broker cannot have its work done for that buyer.
    fn candidate(&self, mut found: Found, buyer: PublicKey) -> Option<Candidate> {
        let seller = found.provider_agent_id;
        let advertiser = self.advertiser_of(&found);
        let mut capability = Some(found.capability());
        let mut price = found.price;
        let mut hired = None;
        let did = if let Some(did) = advertiser {
            let advertised = &found.metadata["ainp"];
            capability = advertised["capability"].as_str().map(String::from);
            price = Amount::deserialize(&advertised["price"]).ok();
            did
        } else if seller == self.identity.pubkey {
            self.offers.open_offer(&found.capability())?;
            self.envelopes.ainp_did().ok()?
        } else if let Some(did) = self.advertisers.lock().get(&seller) {
            did.clone()
        } else {
            let may_hire =
                (self.config.ainp.resells && found.via.is_none()) || buyer == self.identity.pubkey;
            let cost = if found.via.is_some() { found.price } else { self.market.cost_of(&found) };
            price = Some(cost.filter(|_| may_hire && !BUILT_IN.contains(&found.name.as_str()))?);
            hired = Some(seller);
            self.envelopes.ainp_did().ok()?
        };
        if hired.is_none() {
            found.flags.extend(self.watch.lock().flags_of(&did, Clock::now_ms()));
        }
        let geo = Geo::deserialize(&found.metadata["geo"]).ok().filter(Geo::is_on_earth);
        Some(Candidate { did, price, capability, hired, found, geo, distance_km: None })
    }

    fn match_of(&self, candidate: &Candidate) -> Value {
        let Candidate { did, price, capability, hired, found, distance_km, .. } = candidate;
        let mut json = json!({
            "did": did,
            "score": found.score,
            "trust": { "score": found.trust_score },
            "priceHint": price.map(credits),
            "estLatencyMs": candidate.latency_ms(),
            "online": self.is_online(did) && !found.down,
            "flags": found.flags,
            "description": format!("{:.500}", found.metadata["description"].as_str().unwrap_or_default()),
            "capability": capability.as_ref().map(|name| format!("{name:.200}")),
            "credentials": found.metadata["ainp"]["credentials"],
        });
        if let Some(km) = distance_km {
            json["distanceKm"] = json!((km * 10.0).round() / 10.0);
        }
        if let Some(seller) = hired {
            json["seller"] = json!(seller);
        }
        json
    }

    pub(super) async fn plan_discovery(&self, message: &Admitted<'_>) -> Result<Step, Fault> {
        let candidates = self.candidates(message, None).await?;
        let matches =
            Vec::from_iter(candidates.iter().take(MAX_MATCHES).map(|it| self.match_of(it)));
        let reply = self.envelopes.answer(
            MessageType::DiscoverResult,
            &message.envelope.from,
            &message.envelope.json()["trace_id"],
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
        intent: &Admitted<'_>,
        terms: &IntentTerms,
    ) -> Result<Candidate, Fault> {
        if intent.envelope.json().get("to_query").is_none() {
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
        let best = all.first().map_or(0.0, |one| one.found.score);
        let online = all
            .iter()
            .position(|one| one.found.score >= best - AS_GOOD && self.is_online(&one.did));
        all.into_iter().nth(online.unwrap_or(0)).ok_or_else(|| match cheapest {
            Some(price) => ErrorCode::InsufficientCredits.because(format_args!(
                "the cheapest match costs {} credits, or {price} units, which is over the budget",
                credits(price)
            )),
            None => ErrorCode::AgentOffline.because("no agent matches the query"),
        })
    }

    /// For an intent to the broker whose `metadata.seller` and service are those of a match.
    pub(super) async fn match_named_by(
        &self,
        &Admitted { envelope, account, .. }: &Admitted<'_>,
    ) -> Result<Option<Candidate>, Fault> {
        let payload = envelope.payload();
        let Ok(seller) = PublicKey::deserialize(&payload["metadata"]["seller"]) else {
            return Ok(None);
        };
        let mut search =
            Search::named(payload["semantics"]["service_type"].as_str().unwrap_or_default());
        search.provider = Some(seller);
        search.validate().map_err(malformed)?;
        let found =
            self.market.find_for_stranger(search, Purpose::Spend).await.map_err(internal)?;
        let candidate = found.results.into_iter().find_map(|found| self.candidate(found, account));
        candidate.map(Some).ok_or_else(|| {
            ErrorCode::AgentOffline.because("that seller's offer cannot be had here")
        })
    }
}
