//! Keeps the registry of capabilities current, and searches it. docs/market.md has the rules.

mod built_in;
mod catalogs;
mod find;
mod hire;
mod hub;
mod meaning;
mod opinions;
mod spread;

use std::sync::Arc;

use parking_lot::{Mutex, RwLock};
use stoa_identity::{Draft, unix_now};
use stoa_market::{Experience, Registry};
use stoa_relay::Filter;
use stoa_runtime::{Config, Error, Mode, Result};
use tokio::sync::Notify;
use tokio_util::sync::CancellationToken;

use crate::Agent;

pub(crate) use self::built_in::built_in_job;
pub use self::find::Findings;
pub(crate) use self::hire::Hiring;
pub use self::hub::fetch_model;

const MAX_WAITING_SEARCHES: usize = 64;

pub(crate) struct Market {
    registry: RwLock<Registry>,
    /// Cancelled once the store has been read.
    loaded: CancellationToken,
    /// Events have gone or been hidden without a trace in any feed.
    pub(crate) is_stale: Notify,
    /// When each claim to a name first came. The lock also gives readers of the store their turns.
    claims: Arc<tokio::sync::Mutex<catalogs::Claims>>,

    assessment: Mutex<Option<Arc<opinions::Assessment>>>,
    changes: tokio::sync::watch::Sender<u64>,
    wanted: spread::Wanted,
    meaning: meaning::Meaning,
    /// For strangers' searches.
    waiting_searches: tokio::sync::Semaphore,
    search_turn: tokio::sync::Mutex<()>,
}

impl Market {
    pub(crate) fn new(config: &Config) -> Self {
        Self {
            registry: RwLock::new(Registry::new(config.market.overrides())),
            loaded: CancellationToken::new(),
            is_stale: Notify::new(),
            claims: Default::default(),

            assessment: Mutex::default(),
            changes: Default::default(),
            wanted: Default::default(),
            meaning: Default::default(),
            waiting_searches: tokio::sync::Semaphore::new(MAX_WAITING_SEARCHES),
            search_turn: Default::default(),
        }
    }

    pub(crate) fn change_count(&self) -> u64 {
        *self.changes.borrow()
    }

    pub(crate) fn note_change(&self) {
        self.changes.send_modify(|count| *count += 1);
    }
}

impl Agent {
    /// Starts the tasks that follow the store and the follows, and opens for business.
    pub(crate) async fn keep_market(&self) -> Result<()> {
        self.recall_directory().await?;
        if self.core.mode == Mode::Offline {
            return Ok(());
        }
        self.core.buyer.recall_experience().await?;
        self.core.tasks.spawn("keep catalogs", self.for_task().keep_catalogs());
        self.core.tasks.spawn("fetch wanted catalogs", self.for_task().fetch_wanted_catalogs());
        self.core.tasks.spawn("keep vectors", self.for_task().keep_vectors());
        if self.core.mode == Mode::Serving {
            self.add_built_ins();
            self.core.tasks.spawn("keep directory", self.for_task().keep_directory());
            self.open_offers().await?;
            let published = self.published_offers().await?;
            let is_on_offer = |name: &str| published.keys().any(|id| id.to_string() == name);
            self.core.provider.resume_jobs(is_on_offer).await?;
            self.core.tasks.spawn("collect results", self.core.buyer.clone().collect_results());
            self.core.tasks.spawn("announce", crate::nostr::announce(self.for_task()));
        }
        Ok(())
    }

    /// Publishes an addressable event of this agent's, unless the one that it replaces says the same.
    pub(crate) async fn say_in_market(&self, draft: Draft) -> Result<()> {
        let slot = draft.tags.iter().find_map(|tag| tag.get(1).filter(|_| tag[0] == "d")).cloned();
        let own = Filter::new()
            .kind(draft.kind)
            .author(self.public_key())
            .tag("d", slot.unwrap_or_default());
        let last = self.core.buyer.local().query(own).await?.events.pop();
        if last
            .as_ref()
            .is_none_or(|last| (&last.content, &last.tags) != (&draft.content, &draft.tags))
        {
            let time = unix_now().max(last.map_or(0, |last| last.created_at + 1));
            self.core.buyer.local().publish(draft.at(time)).await?;
        }
        match self.core.market.loaded.is_cancelled() {
            true => self.read_catalog(self.public_key()).await,
            false => Ok(()),
        }
    }

    async fn until_loaded(&self) -> Result<()> {
        Ok(self.core.tasks.unless_stopped(self.core.market.loaded.cancelled()).await?)
    }
}
