//! ADVERTISE puts capabilities in the agent's one index.

use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use stoa_identity::PublicKey;
use stoa_identity::did::Did;
use stoa_market::ainp::{ErrorCode, Fault, malformed, units};
use stoa_market::{Arrival, Catalog, Descriptor, Embedding, Found, Geo, Listing};
use stoa_seams::{Clock, TimestampMs};
use stoa_settlement::{LedgerError, Record, Records};

use super::state::{Advert, State, Step};
use super::{Admitted, Source, name_of};
use crate::broker::Broker;

const MAX_CAPABILITIES: usize = 100;
const MAX_LIFE: Duration = Duration::from_hours(7 * 24);
/// How the names that advertised capabilities are filed under begin.
pub(crate) const ADVERT_NAMES: &str = "x.ainp_";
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

/// The specification's descriptor, with what it speaks of and gives no field: a price, a latency
/// and a place.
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
    geo: Option<Geo>,
    examples: Option<Value>,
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
        let name = format!("{ADVERT_NAMES}{:.40}.c{number}", tag.unwrap_or_default());
        let price = capability
            .price
            .map(|price| units(price).ok_or_else(|| malformed("a price is from 0 to a trillion")))
            .transpose()?;
        let pricing = price.map(|price| {
            let coins = price.units() as f64 / 10_f64.powi(self.config.asset.scale.into());
            json!({ "currency": self.config.currency(), "model": "per_request", "amount": coins, "units": price, "unit": self.config.unit() })
        });
        let mut json = json!({
            "pricing": pricing, "geo": capability.geo, "examples": capability.examples,
            "name": name, "version": "1.0", "description": capability.description, "tags": capability.tags,
            "embedding": capability.embedding, "constraints": { "p95_latency_ms": capability.latency_ms },
            "ainp": { "did": did, "price": price, "capability": capability.name, "credentials": issuers },
        });
        // Programs that read a search's `metadata` expect what is not given to be absent.
        json.as_object_mut().into_iter().for_each(|fields| fields.retain(|_, it| !it.is_null()));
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
        self.advertisers.lock().insert(kept.account, kept.did.clone());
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
            self.advertisers.lock().retain(|_, advertiser| *advertiser != did);
            self.watch.lock().forget_advert(&did);
        }
        Ok(())
    }

    /// The DID that has advertised it here. A descriptor that came as an event could name anyone's.
    pub(crate) fn advertiser_of(&self, offer: &Found) -> Option<Did> {
        let did = Did::deserialize(&offer.metadata["ainp"]["did"]).ok()?;
        (self.account_for(&did) == offer.provider_agent_id).then_some(did)
    }
}

fn size_of(kept: &StoredAdvert) -> usize {
    kept.descriptors.iter().map(|json| json.to_string().len()).sum()
}
