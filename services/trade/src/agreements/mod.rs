//! The meta-protocol: two agents settle on the shapes of a job, test them, and keep the agreement.
//! docs/agreements.md has the steps.

mod assistant;
mod buyer;
mod provider;

use std::sync::Arc;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use stoa_client::{Buyer, Client};
use stoa_handlers::Provider;
use stoa_identity::{Digest, Draft, Event, Keys, kind};
use stoa_market::{Candidate, Interface, Need, Protocol, hash_of};
use stoa_runtime::{Config, Error, Handles, Identity, Result};
use stoa_seams::Net;
use stoa_settlement::{Amount, Ledger, Posting, Record, Records};

use crate::market::Market;

const LISTED: usize = 1000;

/// A buyer's turn.
#[derive(Serialize, Deserialize)]
struct Proposal {
    need: String,
    candidates: Vec<Candidate>,
    /// In the second round: which of the counter-offers is meant, and the hash to be signed for.
    capability: Option<String>,
    agreement: Option<Digest>,
}

#[derive(Serialize, Deserialize)]
struct CounterOffer {
    capability: String,
    #[serde(flatten)]
    interface: Interface,
}

/// A provider's turn.
#[derive(Serialize, Deserialize)]
#[serde(tag = "status", rename_all = "lowercase")]
enum Verdict {
    Accepted { candidate: usize, offer: CounterOffer, agreement: Option<Digest> },
    Countered { offers: Vec<CounterOffer> },
    Refused { reason: String },
}

/// A protocol whose tests passed, and that the provider has signed for.
#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Agreement {
    /// The SHA-256 of `protocol`, by RFC 8785.
    pub hash: String,
    /// In the buyer's words.
    pub need: String,
    /// `{provider, capability, buyers, providers, mapping}`.
    #[schemars(with = "serde_json::Map<String, Value>")]
    pub protocol: Value,
    /// The provider's answer that names the hash.
    pub acceptance: Event,
}

#[doc(hidden)]
impl Record for Agreement {
    const KIND: &'static str = "agreement";
}

/// A need to settle on with an agent, and any job to have done by the result.
#[derive(Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct AgreeRequest {
    pub agent: String,
    pub need: Need,
    pub input: Option<Value>,
    pub max: Option<Amount>,
    #[serde(default)]
    pub share: bool,
}

/// How an agreement was come by, and any job that was done under it.
#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Deal {
    /// What holds now.
    pub agreement: Agreement,
    /// It was negotiated in this call, and not kept from an earlier one.
    pub negotiated: bool,
    /// The job's result in the buyer's shape, or null if there was no job.
    pub output: Value,
    /// For the tests and the job, fees included.
    pub paid: Amount,
}

impl Agreement {
    fn terms(&self) -> Result<Protocol> {
        Protocol::deserialize(&self.protocol).map_err(Error::invalid)
    }
}

/// By which others with the same two shapes find a shared mapping.
fn pair_hash(buyers: &Interface, providers: &Interface) -> String {
    hash_of(&[buyers, providers]).to_string()
}

/// The service that agrees on protocols, as a buyer and as a provider.
pub struct Agreements {
    config: Arc<Config>,
    identity: Arc<Identity>,
    keys: Keys,
    net: Net,
    ledger: Arc<dyn Ledger>,
    provider: Provider,
    buyer: Arc<Buyer>,
    market: Arc<Market>,
}

impl Agreements {
    pub fn new(handles: &Handles, buyer: &Arc<Buyer>, market: &Arc<Market>) -> Arc<Self> {
        Arc::new(Self {
            config: handles.config.clone(),
            identity: handles.identity.clone(),
            keys: handles.keys.clone(),
            net: handles.web.net().clone(),
            ledger: handles.ledger.clone(),
            provider: handles.provider.clone(),
            buyer: buyer.clone(),
            market: market.clone(),
        })
    }

    /// Agrees, and then hires and shares if the request says so.
    pub async fn agree_as_asked(&self, request: AgreeRequest) -> Result<Deal> {
        let provider = self.buyer.client_within(Some(&request.agent), request.max).await?;
        let deal = match &request.input {
            Some(input) => self.hire_by(&provider, &request.need, input).await?,
            None => self.agree(&provider, &request.need).await?,
        };
        if request.share {
            self.share(&provider.after_spending(deal.paid), &deal.agreement).await?;
        }
        Ok(deal)
    }

    /// The last 1,000 agreements that it made as a buyer.
    pub async fn agreements(&self) -> Result<Vec<Agreement>> {
        self.ledger.records::<Agreement>().newest(LISTED).await.map_err(Error::from)
    }

    async fn kept_agreement(&self, name: Digest) -> Result<Option<Agreement>> {
        self.ledger.records::<Agreement>().get(name.as_bytes()).await.map_err(Error::from)
    }

    async fn keep_agreement(&self, name: Digest, agreement: &Agreement) -> Result<()> {
        self.ledger
            .post(Records::put(Posting::default(), name.as_bytes(), agreement, None))
            .await
            .map_err(Error::from)
    }

    /// Publishes an agreement's protocol under its hash, here and at the provider, where other buyers
    /// look for a mapping. The need and the tests stay private.
    pub async fn share(&self, client: &Client, agreement: &Agreement) -> Result<()> {
        let terms = agreement.terms()?;
        let draft =
            Draft::new(kind::AGREEMENT, agreement.protocol.to_string()).tag(["d", &agreement.hash]);
        let event = self.keys.sign(draft.tag(["x", &pair_hash(&terms.buyers, &terms.providers)]));
        self.buyer.local().publish_event(event.clone()).await?;
        client.publish_event(event).await.map(drop)
    }
}
