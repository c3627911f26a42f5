//! `discover`: reads a domain's directory, card and x402 list, and keeps their sellers for searches.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use stoa_anp::Discovery;
use stoa_identity::PublicKey;
use stoa_market::{Arrival, Catalog, Descriptor, Listing};
use stoa_runtime::web::{Fetched, Range, typed_url};
use stoa_runtime::{Error, ErrorKind, Result};
use stoa_seams::{Clock, Timestamp};
use stoa_settlement::{Posting, Record, Records};
use url::Url;

use super::WebBuyer;
use super::listings::{Seller, items, key_of, read_card, read_resource, stoa_terms_in};
use crate::x402::wire::Terms;
use crate::{CARD_PATH, LISTING_PATH};

const MAX_DOCUMENT_BYTES: usize = 4 * 1024 * 1024;
const PAGE_ITEMS: usize = 100;
const MAX_PAGES: usize = 1000;
const TIME_LIMIT: Duration = Duration::from_secs(600);
/// A seller that is not discovered again is forgotten after this.
const MEMORY: Duration = Duration::from_hours(30 * 24);

/// A seller, and where it was read of.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Known {
    pub(super) seller: Seller,
    /// What the operator typed.
    pub(super) source: Url,
    read_at: Timestamp,
}

impl Record for Known {
    const KIND: &'static str = "web seller";
}

#[derive(Default)]
pub(super) struct Sellers(Mutex<BTreeMap<PublicKey, Known>>);

impl Sellers {
    pub(super) fn get(&self, key: &PublicKey) -> Option<Known> {
        self.0.lock().get(key).cloned()
    }

    /// Those that have an offer of this name.
    pub(super) fn offering(&self, name: &str) -> Vec<Known> {
        let all = self.0.lock();
        all.values()
            .filter(|it| it.seller.offers.iter().any(|offer| offer.name == name))
            .cloned()
            .collect()
    }
}

/// `base` if it ends with the path already, and otherwise the path under it.
pub(super) fn under(base: &Url, path: &str) -> Url {
    let mut url = base.clone();
    if !base.path().ends_with(path) {
        url.set_path(&format!("{}{path}", base.path().trim_end_matches('/')));
    }
    url
}

pub(super) async fn json_at(range: &Range, url: &Url) -> Result<Value> {
    let json = range.get(url, MAX_DOCUMENT_BYTES).await.and_then(Fetched::into_json);
    json.map_err(|error| ErrorKind::Network.about(url, error))
}

impl WebBuyer {
    /// Reads what a domain has of an ANP directory, an A2A card and a list of x402 resources, so that
    /// `find` finds what they offer. It is an error if it has none.
    pub async fn discover(&self, domain: &str) -> Result<Discovery> {
        let source = typed_url(domain).map_err(Error::invalid)?;
        let range = self.web.range(Some(&source));
        let (directory, card, resources) = tokio::join!(
            self.directory.discover(domain),
            self.card_at(&source, &range),
            self.resources_at(&source, &range),
        );
        let mut found = match directory {
            Ok(found) => found,
            Err(error) if card.is_none() && resources.is_none() => {
                return Err(
                    error.hint("it has no A2A 1.0 card and no list of x402 resources either")
                );
            }
            Err(_) => Discovery::default(),
        };
        // A Stoa agent's card says again what its directory has said, and signed.
        let card =
            card.filter(|(_, is_stoas)| !is_stoas || found.verified == 0).map(|(card, _)| card);
        let (resources, cut_off) = resources.unwrap_or_default();
        found.cut_off = found.cut_off.or(cut_off);
        found.a2a_skills = card.as_ref().map_or(0, |card| card.offers.len());
        found.x402_resources = resources.len();
        self.replace_sellers(&source, card.into_iter().chain(resources).collect()).await?;
        Ok(found)
    }

    /// With whether it is a Stoa agent's.
    async fn card_at(&self, source: &Url, range: &Range) -> Option<(Seller, bool)> {
        let url = if source.path().ends_with(".json") {
            source.clone()
        } else {
            under(source, CARD_PATH)
        };
        let card = json_at(range, &url).await.ok()?;
        Some((read_card(&url, &card, &self.config.unit())?, stoa_terms_in(&card).is_some()))
    }

    /// With why the list was not read to its end. `None` if there is none.
    async fn resources_at(
        &self,
        source: &Url,
        range: &Range,
    ) -> Option<(Vec<Seller>, Option<String>)> {
        let list = under(source, LISTING_PATH);
        let most = self.config.discovery.max_agents as usize;
        let cost_of = |terms: &Terms| self.x402.sides().ok()?.authorizations.cost_of(terms);
        let deadline = tokio::time::Instant::now() + TIME_LIMIT;
        let mut sellers = BTreeMap::new();
        let mut offset = 0;
        for _ in 0..MAX_PAGES {
            let mut url = list.clone();
            url.query_pairs_mut()
                .append_pair("limit", &PAGE_ITEMS.to_string())
                .append_pair("offset", &offset.to_string());
            let page = match json_at(range, &url).await {
                Ok(page) if page["items"].is_array() && page.get("x402Version").is_some() => page,
                _ if offset == 0 => return None,
                Ok(_) => break,
                Err(error) => {
                    return Some((sellers.into_values().collect(), Some(error.to_string())));
                }
            };
            let before = sellers.len();
            let read = items(&page["items"]).filter_map(|item| read_resource(&list, item, cost_of));
            sellers.extend(read.take(most - before).map(|seller| (seller.url.clone(), seller)));
            let count = items(&page["items"]).count() as u64;
            offset += count;
            if count == 0
                || page["pagination"]["total"].as_u64().is_none_or(|total| offset >= total)
            {
                return Some((sellers.into_values().collect(), None));
            }
            if sellers.len() >= most || tokio::time::Instant::now() > deadline {
                break;
            }
        }
        let cut_off = format!(
            "its x402 list passes {MAX_PAGES} pages, {TIME_LIMIT:?} or discovery.max_agents"
        );
        Some((sellers.into_values().collect(), Some(cut_off)))
    }

    /// Makes these all that is known from one source.
    async fn replace_sellers(&self, source: &Url, sellers: Vec<Seller>) -> Result<()> {
        let read_at = Clock::now();
        let new = sellers
            .into_iter()
            .map(|seller| (key_of(&seller.url), Known { seller, source: source.clone(), read_at }));
        let new = BTreeMap::from_iter(new);
        let (gone, kept): (Vec<_>, Vec<_>) = {
            let all = self.sellers.0.lock();
            let others = all.iter().filter(|(key, _)| !new.contains_key(key));
            others
                .map(|(key, known)| (*key, known.source == *source))
                .partition(|(_, is_gone)| *is_gone)
        };
        if kept.len() + new.len() > self.config.discovery.max_agents as usize {
            return Err(ErrorKind::OverLimit.because("discovery.max_agents is used up"));
        }
        let erasing = gone.iter().fold(Posting::default(), |posting, (key, _)| {
            Records::<Known>::erase(posting, key.as_bytes())
        });
        let until = Some(read_at + MEMORY);
        let posting = new.iter().fold(erasing, |posting, (key, known)| {
            Records::put(posting, key.as_bytes(), known, until)
        });
        self.ledger.post(posting).await?;
        for (key, _) in gone {
            self.sellers.0.lock().remove(&key);
            self.market.shelve(key, Catalog::default());
        }
        new.into_values().for_each(|known| self.list(known));
        Ok(())
    }

    fn list(&self, known: Known) {
        let key = key_of(&known.seller.url);
        let read_at = known.read_at.seconds();
        let descriptors =
            known.seller.offers.iter().map(|offer| known.seller.descriptor_of(offer, &self.config));
        let descriptors = descriptors.filter_map(|json| Descriptor::from_json(&json).ok());
        let mut catalog = Catalog::default();
        catalog.listings.extend(
            descriptors.map(|it| Arc::new(Listing::new(key, it, read_at, Arrival(read_at, 0)))),
        );
        self.sellers.0.lock().insert(key, known);
        self.market.shelve(key, catalog);
    }

    pub async fn recall_sellers(&self) -> Result<()> {
        self.ledger.records::<Known>().all().await?.into_iter().for_each(|known| self.list(known));
        Ok(())
    }
}
