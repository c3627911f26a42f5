//! Agent descriptions: making this agent's, and reading another's.

use bytes::Bytes;
use reqwest::StatusCode;
use serde::Deserialize;
use serde_json::{Value, json};
use stoa_identity::did::{Did, timestamp};
use stoa_identity::{Event, PublicKey, VerifiedEvent, kind, unix_now};
use stoa_market::Descriptor;
use stoa_peering::fetch_document;
use stoa_relay::Filter;
use stoa_runtime::web::Range;
use stoa_runtime::{ErrorKind, Result, invalid};
use url::Url;

use super::Directory;
use crate::{DESCRIPTION_PATH, LOGIN_PATH, REGISTER_PATH, RPC_PATH, openrpc};

pub(crate) const MAX_DESCRIPTION_BYTES: usize = 4 * 1024 * 1024;
const MAX_CAPABILITIES: usize = 1000;
const MAX_SUMMARY_CHARS: usize = 1000;
pub(crate) const REGISTRATION: &str = "ANP registration";

pub(crate) fn context() -> Value {
    json!({ "@vocab": "https://schema.org/", "did": "https://w3id.org/did#", "ad": "https://agent-network-protocol.com/ad#" })
}

/// What is kept of another agent's description.
pub(crate) struct Described {
    pub(crate) name: String,
    /// Its word alone, unless there is a key.
    pub(crate) did: Option<Did>,
    /// A Stoa agent's, which has signed for its DID, as that has for the description.
    pub(crate) key: Option<PublicKey>,
    pub(crate) summary: String,
    pub(crate) capabilities: Vec<VerifiedEvent>,
}

pub(crate) fn items<'a>(json: &'a Value, name: &str) -> impl Iterator<Item = &'a Value> + use<'a> {
    json[name].as_array().into_iter().flatten()
}

fn summary_of(json: &Value) -> String {
    let parts = [json].into_iter().chain(
        ["interfaces", "Infomations", "products"].into_iter().flat_map(|name| items(json, name)),
    );
    let texts =
        parts.flat_map(|part| [&part["name"], &part["description"]]).filter_map(Value::as_str);
    texts.flat_map(|text| text.chars().chain(". ".chars())).take(MAX_SUMMARY_CHARS).collect()
}

impl Directory {
    /// Its description as JSON-LD, signed by its main DID.
    pub async fn description(&self) -> Result<Bytes> {
        let cache = &self.description;
        let changes = self.market.change_count() + self.dids.change_count();
        if let Some((_, json)) = cache.lock().clone().filter(|(at, _)| *at == changes) {
            return Ok(json);
        }
        let config = self.live.load_full();
        let signer = self.dids.signer(None)?;
        // Withdrawn ones too, so that whoever reads this again learns of that.
        let events = self
            .buyer
            .local()
            .query(Filter::new().kind(kind::CAPABILITY).author(self.identity.pubkey))
            .await?
            .events;
        let product = |offer: &Descriptor| {
            json!({
                "@type": "Service",
                "name": offer.id.to_string(),
                "description": offer.description,
                "ad:pricing": offer.to_json()["pricing"],
            })
        };
        let interface = |protocol: &str, url: &str, description: &str| json!({ "type": "StructuredInterface", "protocol": protocol, "url": url, "description": description });
        let mut interfaces = vec![
            interface("Nostr", &self.identity.url, "Stores and serves events"),
            interface(
                "Interledger BTP",
                &format!("{}/btp", &self.identity.url),
                "Paid storage, queries, subscriptions and work",
            ),
            interface("AINP", &format!("{}/ainp", &self.identity.url), "Brokers intents"),
            interface(
                "HTTP",
                self.identity.web_address("/api/capabilities/search")?.as_str(),
                "Searches the capabilities that it knows of",
            ),
            interface(
                "did:wba",
                self.identity.web_address(LOGIN_PATH)?.as_str(),
                "Gives a token for a signed request",
            ),
        ];
        if config.discovery.registration {
            interfaces.push(interface(
                REGISTRATION,
                self.identity.web_address(REGISTER_PATH)?.as_str(),
                "Post {url} to have a description listed",
            ));
        }
        let offers = Vec::from_iter(events.iter().flat_map(|event| Descriptor::all_in(event)));
        if !offers.is_empty() {
            let server = self.identity.web_address(RPC_PATH)?;
            let mut methods =
                interface("openrpc", server.as_str(), "Does its offers' work, for prepaid credit");
            methods["content"] = openrpc::document(&self.identity.name, &server, &offers);
            interfaces.push(methods);
        }
        let url = self.identity.web_address(DESCRIPTION_PATH)?;
        let description = json!({
            "@context": context(),
            "@type": "ad:AgentDescription",
            "@id": url,
            "protocolType": "ANP",
            "protocolVersion": "1.0.0",
            "type": "AgentDescription",
            "url": url,
            "name": self.identity.name,
            "did": signer.did,
            "description": config.relay.description,
            "created": timestamp(unix_now()),
            "securityDefinitions": { "didwba_sc": { "scheme": "didwba", "in": "header", "name": "Authorization" } },
            "security": "didwba_sc",
            "interfaces": interfaces,
            "products": Vec::from_iter(offers.iter().map(product)),
            "stoa": {
                "pubkey": self.identity.pubkey,
                "ilp_address": self.identity.address,
                "unit": config.unit(),
                "prices": config.prices,
                "capabilities": events,
            },
        });
        let json = Bytes::from(signer.key.prove(&signer.did, description).to_string());
        *cache.lock() = Some((changes, json.clone()));
        Ok(json)
    }

    /// Logs in only if it is asked to.
    pub(crate) async fn fetch_description(&self, url: &Url, range: &Range) -> Result<Value> {
        let failed = |error| ErrorKind::Network.caused_by(error);
        let mut fetched = range.get(url, MAX_DESCRIPTION_BYTES).await.map_err(failed)?;
        if fetched.status == StatusCode::UNAUTHORIZED {
            fetched =
                self.dids.call(range, None, &fetched.url, None, MAX_DESCRIPTION_BYTES).await?;
        }
        fetched.into_json().map_err(failed)
    }

    pub(crate) async fn read_description(&self, url: &Url, range: &Range) -> Result<Described> {
        let json = self.fetch_description(url, range).await?;
        let name = json["name"]
            .as_str()
            .ok_or_else(|| invalid("it is no agent description, as it has no name"))?;
        let mut described = Described {
            name: format!("{name:.200}"),
            did: json["did"].as_str().and_then(|did| did.parse().ok()),
            key: None,
            summary: summary_of(&json),
            capabilities: Vec::new(),
        };
        if json.get("stoa").is_none() {
            return Ok(described);
        }
        let document = fetch_document(
            described.did.as_ref().ok_or_else(|| invalid("it names no DID"))?,
            range,
        )
        .await?;
        if document.is_deactivated()
            || document.signer_of(&json).is_none()
            || json["url"] != url.as_str()
        {
            return Err(invalid("its DID has not signed it for this URL"));
        }
        let key =
            document.nostr_key().ok_or_else(|| invalid("its DID is bound to no Nostr key"))?;
        let events = items(&json["stoa"], "capabilities")
            .take(MAX_CAPABILITIES)
            .filter_map(|event| Event::deserialize(event).ok());
        let own = events.filter(|event| event.pubkey == key && event.kind == kind::CAPABILITY);
        described.key = Some(key);
        described.capabilities = own.filter_map(|event| event.verify().ok()).collect();
        Ok(described)
    }
}
