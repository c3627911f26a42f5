//! The agents that are known from the web: kept, made searchable, listed and refreshed.

mod crawl;
mod description;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use futures_util::{StreamExt, stream};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use stoa_client::Buyer;
use stoa_identity::did::Did;
use stoa_identity::{Digest, PublicKey, kind};
use stoa_market::{Catalog, Descriptor, Listing};
use stoa_peering::Peering;
use stoa_relay::{Filter, Query, Refusal, Sponsor, Store, StoreError};
use stoa_runtime::web::{Range, Web};
use stoa_runtime::{Config, Error, ErrorKind, Handles, Identity, LiveConfig, Result};
use stoa_seams::{Clock, Timestamp};
use stoa_settlement::{Ledger, Posting, Record, Records};
use stoa_trade::{Market, WebNames};
use url::Url;

pub use self::crawl::Discovery;
use self::description::{Described, context};
use crate::dids::Dids;
use crate::{DESCRIPTION_PATH, DIRECTORY_PATH};

/// The name under which an agent that has no descriptors is found.
const FOREIGN: &str = "x.anp.agent";
const PAGE_ITEMS: usize = 100;
const REFRESHES_AT_ONCE: usize = 8;
/// One that has not answered for this many refreshes is dropped.
const MAX_MISSES: u8 = 7;
/// Of the registrations from one host, so that it cannot fill the directory.
const MAX_PER_HOST: usize = 1000;

#[derive(Clone, Serialize, Deserialize)]
struct Entry {
    /// A Stoa agent's own, and for any other the hash of its URL.
    key: PublicKey,
    url: Url,
    name: String,
    did: Option<Did>,
    /// Only of an agent that is not Stoa.
    summary: Option<String>,
    /// It asked to be listed.
    is_registered: bool,
    typed: Option<Url>,
    checked_at: Timestamp,
    misses: u8,
}

impl Record for Entry {
    const KIND: &'static str = "described";
}

fn hash_as_key(text: &str) -> PublicKey {
    PublicKey::from_bytes(*Digest::of(&[text.as_bytes()]).as_bytes())
}

/// The service that describes this agent on the web, and knows the agents that it has read of there.
pub struct Directory {
    config: Arc<Config>,
    live: LiveConfig,
    identity: Arc<Identity>,
    web: Web,
    store: Store,
    ledger: Arc<dyn Ledger>,
    peering: Arc<Peering>,
    buyer: Arc<Buyer>,
    market: Arc<Market>,
    dids: Arc<Dids>,
    entries: Mutex<BTreeMap<PublicKey, Entry>>,
    /// This agent's own, signed, with the count of changes when it was made.
    description: Mutex<Option<(u64, bytes::Bytes)>>,
}

impl WebNames for Directory {
    fn web_name_of(&self, key: &PublicKey) -> Option<String> {
        let entry = self.entries.lock().get(key)?.clone();
        Some(
            entry
                .did
                .filter(|_| entry.summary.is_none())
                .map_or(entry.url.into(), |did| did.to_string()),
        )
    }
}

impl Directory {
    pub fn new(
        handles: &Handles,
        peering: &Arc<Peering>,
        buyer: &Arc<Buyer>,
        market: &Arc<Market>,
        dids: &Arc<Dids>,
    ) -> Arc<Self> {
        let directory = Arc::new(Self {
            config: handles.config.clone(),
            live: handles.live.clone(),
            identity: handles.identity.clone(),
            web: handles.web.clone(),
            store: handles.store.clone(),
            ledger: handles.ledger.clone(),
            peering: peering.clone(),
            buyer: buyer.clone(),
            market: market.clone(),
            dids: dids.clone(),
            entries: Mutex::default(),
            description: Mutex::default(),
        });
        market.set_web_names(directory.clone());
        directory
    }

    pub(crate) async fn remember(
        &self,
        url: &Url,
        range: &Range,
        described: Described,
        is_registered: bool,
    ) -> Result<()> {
        let Described { name, did, key, summary, capabilities } = described;
        let summary = key.is_none().then_some(summary);
        let key = key.unwrap_or_else(|| hash_as_key(url.as_str()));
        if key == self.identity.pubkey {
            return Ok(());
        }
        let mut entry = Entry {
            key,
            url: url.clone(),
            name,
            did,
            summary,
            is_registered,
            typed: range.typed.clone(),
            checked_at: Clock::now(),
            misses: 0,
        };
        {
            let mut all = self.entries.lock();
            let neighbours = || {
                all.values()
                    .filter(|other| other.is_registered && other.url.host() == url.host())
                    .count()
            };
            match all.get(&key) {
                Some(old) => entry.is_registered |= old.is_registered,
                None if all.len() >= self.config.discovery.max_agents as usize => {
                    return Err(ErrorKind::OverLimit.because("discovery.max_agents is used up"));
                }
                None if is_registered && neighbours() >= MAX_PER_HOST => {
                    return Err(ErrorKind::OverLimit
                        .because(format_args!("its host has {MAX_PER_HOST} agents here")));
                }
                None => {}
            }
            all.insert(key, entry.clone());
        }
        let sponsor =
            Sponsor { key: hash_as_key(Entry::KIND), quota_bytes: self.config.discovery.max_bytes };
        let stored =
            join_all(capabilities.into_iter().map(|event| self.store.insert(event, Some(sponsor))))
                .await;
        self.save_entry(&entry).await?;
        self.list_entry(&entry);
        let is_fault = |error: &StoreError| {
            matches!(error, StoreError::Failed(_) | StoreError::Refused(Refusal::Quota))
        };
        stored
            .into_iter()
            .filter_map(Result::err)
            .find(is_fault)
            .map_or(Ok(()), |error| Err(error.into()))
    }

    async fn save_entry(&self, entry: &Entry) -> Result<()> {
        let posting = Records::put(Posting::default(), entry.key.as_bytes(), entry, None);
        self.ledger.post(posting).await.map_err(Error::from)
    }

    /// A Stoa agent's capabilities reach the registry through the store.
    fn list_entry(&self, entry: &Entry) {
        let Some(summary) = &entry.summary else { return };
        let json = json!({ "name": FOREIGN, "version": "1.0", "description": summary, "agent": { "name": entry.name, "url": entry.url, "did": entry.did } });
        let mut catalog = Catalog::default();
        catalog.listings.extend(Descriptor::from_json(&json).map(|found| {
            Arc::new(Listing::new(
                entry.key,
                found,
                entry.checked_at.seconds(),
                stoa_market::Arrival(entry.checked_at.seconds(), 0),
            ))
        }));
        self.market.shelve(entry.key, catalog);
    }

    /// Where a Stoa agent that is known from the web listens, and how far a request to it may go.
    pub fn public_port_of(&self, key: &PublicKey) -> Option<(Url, Range)> {
        let entry = self.entries.lock().get(key).filter(|entry| entry.summary.is_none())?.clone();
        Some((entry.url.join(".").ok()?, self.web.range(entry.typed.as_ref())))
    }

    pub async fn recall_directory(&self) -> Result<()> {
        let entries: Vec<Entry> = self.ledger.records::<Entry>().all().await?;
        entries.iter().for_each(|entry| self.list_entry(entry));
        self.entries.lock().extend(entries.into_iter().map(|entry| (entry.key, entry)));
        Ok(())
    }

    pub async fn keep_directory(self: Arc<Self>) {
        let Some(interval) = self.config.discovery.refresh.duration() else { return };
        loop {
            tokio::time::sleep(interval.clamp(Duration::from_secs(1), Duration::from_secs(60)))
                .await;
            let is_due = |entry: &&Entry| entry.checked_at + interval <= Clock::now();
            let due: Vec<_> = self.entries.lock().values().filter(is_due).cloned().collect();
            let directory = &self;
            let refresh = |entry| async move {
                if let Err(error) = directory.refresh_entry(entry).await {
                    tracing::warn!("the directory was not refreshed: {error}");
                }
            };
            stream::iter(due).for_each_concurrent(REFRESHES_AT_ONCE, refresh).await;
        }
    }

    async fn refresh_entry(&self, mut entry: Entry) -> Result<()> {
        let range = self.web.range(entry.typed.as_ref());
        let is_same = |new: &Described| new.key == entry.summary.is_none().then_some(entry.key);
        if let Some(described) =
            self.read_description(&entry.url, &range).await.ok().filter(is_same)
        {
            return self.remember(&entry.url, &range, described, false).await;
        }
        entry.checked_at = Clock::now();
        entry.misses += 1;
        if entry.misses < MAX_MISSES {
            self.entries.lock().insert(entry.key, entry.clone());
            return self.save_entry(&entry).await;
        }
        self.entries.lock().remove(&entry.key);
        if entry.summary.is_some() {
            self.market.shelve(entry.key, Catalog::default());
        } else if !self.peering.graph().is_member(&entry.key) {
            let its_own = Filter::new().kind(kind::CAPABILITY).author(entry.key);
            self.store
                .delete(&Arc::new(Query::of_operator(vec![its_own]).map_err(Error::invalid)?))
                .await?;
            self.market.mark_stale();
        }
        self.ledger
            .post(Records::<Entry>::erase(Posting::default(), entry.key.as_bytes()))
            .await
            .map_err(Error::from)
    }

    /// Lists the description of an agent that has logged in, and keeps it fresh from then on.
    pub async fn take_registration(&self, caller: &Did, url: &str) -> Result<()> {
        let refused = |cause: Error| ErrorKind::Refused.caused_by(cause);
        let url: Url = url.parse().map_err(Error::invalid)?;
        let range = self.web.range(None);
        let described = self.read_description(&url, &range).await.map_err(refused)?;
        if described.did.as_ref() != Some(caller) {
            return Err(ErrorKind::Refused.because("the description is that of another DID"));
        }
        self.remember(&url, &range, described, true).await.map_err(refused)
    }

    /// This agent, and those that have registered.
    pub fn directory_page(&self, after: Option<PublicKey>) -> Result<Value> {
        let item = |name: &str, url: &Url| json!({ "@type": "ad:AgentDescription", "name": name, "@id": url });
        let link = |after: Option<PublicKey>| {
            self.identity.web_address(
                &after.map_or(DIRECTORY_PATH.into(), |key| format!("{DIRECTORY_PATH}?after={key}")),
            )
        };
        let mut items =
            Vec::from_iter(after.is_none().then_some(item(
                &self.identity.name,
                &self.identity.web_address(DESCRIPTION_PATH)?,
            )));
        let all = self.entries.lock();
        let mut listed =
            all.values().filter(|entry| entry.is_registered && Some(entry.key) > after);
        let some: Vec<_> = listed.by_ref().take(PAGE_ITEMS).collect();
        items.extend(some.iter().map(|entry| item(&entry.name, &entry.url)));
        let mut page = json!({ "@context": context(), "@type": "CollectionPage", "url": link(after)?, "items": items });
        if listed.next().is_some() {
            page["next"] = json!(link(some.last().map(|entry| entry.key))?);
        }
        Ok(page)
    }
}
