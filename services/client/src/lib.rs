//! Paying other agents: for storage, queries, subscriptions and jobs through a [`Client`], and with
//! plain money through [`Payments`].

mod approving;
mod buying;
mod clearance;
mod client;
mod collecting;
mod credit;
mod errors;
mod files;
mod job_list;
mod job_news;
mod jobs;
mod lost_pages;
mod outside_jobs;
mod page_buyer;
mod pages;
mod path_fees;
mod payment;
mod ping;
mod purchases;
mod requests;
mod second_try;
mod sellers;
mod storing;
mod stream;
mod streaming;
mod subscription;
mod transfer;
mod watching;
mod window;

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use futures_util::stream::{BoxStream, try_unfold};
use parking_lot::Mutex;
use stoa_connector::Connector;
use stoa_handlers::Provider;
use stoa_identity::{Keys, PublicKey, VerifiedEvent};
use stoa_market::{Experience, Observation};
use stoa_peering::{FollowReader, Peering, Recipient};
use stoa_relay::{Filter, Store};
use stoa_runtime::{Config, Handles, Identity, Result};
use stoa_seams::Tasks;
use stoa_settlement::{Amount, Ledger};
use stoa_spending::Spending;

use self::path_fees::PathFees;
use self::purchases::OpenPurchases;
use self::subscription::Deposits;

pub use self::client::{Answer, Client, Contact, DEFAULT_MAX, KeepAlive};
pub use self::credit::{CreditAt, HeldCredit};
pub use self::errors::{garbled, is_refusal_of_input};
pub use self::files::{check_saving, save_to};
pub use self::job_list::{JobStatus, Side};
pub use self::jobs::Outcome;
pub use self::outside_jobs::OutsideJob;
pub use self::pages::Pages;
pub use self::ping::Ping;
pub use self::purchases::Listed;
pub use self::requests::{Attempt, Requests};
pub use self::storing::{Receipt, is_events_fault};
pub use self::stream::{Beneficiary, NoPathWithCredit, Paid, Payment, Payments, pointer};
pub use self::subscription::{Subscription, Update};
pub use self::watching::{Progress, Transferred, Watcher};

/// The service that makes clients, and remembers what they have bought and learnt.
pub struct Buyer {
    config: Arc<Config>,
    identity: Arc<Identity>,
    keys: Keys,
    tasks: Tasks,
    store: Store,
    ledger: Arc<dyn Ledger>,
    connector: Arc<Connector>,
    provider: Provider,
    spending: Arc<Spending>,
    peering: Arc<Peering>,
    path_fees: PathFees,
    sellers: sellers::Sellers,
    lost_pages: lost_pages::LostPages,
    deposits: Deposits,
    open_purchases: OpenPurchases,
    /// For counting the unread results that a file is.
    file_turn: tokio::sync::Mutex<()>,
    /// How each provider has done this agent's jobs.
    experience: Mutex<Experience>,
    observation_count: AtomicU64,
}

impl Buyer {
    pub fn new(handles: &Handles, spending: &Arc<Spending>, peering: &Arc<Peering>) -> Arc<Self> {
        let buyer = Arc::new(Self {
            config: handles.config.clone(),
            identity: handles.identity.clone(),
            keys: handles.keys.clone(),
            tasks: handles.tasks.clone(),
            store: handles.store.clone(),
            ledger: handles.ledger.clone(),
            connector: handles.connector.clone(),
            provider: handles.provider.clone(),
            spending: spending.clone(),
            peering: peering.clone(),
            path_fees: PathFees::default(),
            sellers: Default::default(),
            lost_pages: Default::default(),
            deposits: Deposits::default(),
            open_purchases: OpenPurchases::default(),
            file_turn: Default::default(),
            experience: Mutex::default(),
            observation_count: AtomicU64::default(),
        });
        peering.set_reader(buyer.clone());
        buyer
    }

    /// A client of this agent's own store, which is free.
    pub fn local(self: &Arc<Self>) -> Client {
        Client::new(self.clone(), None)
    }

    /// A client of the agent with this name, which may be this one.
    pub async fn client(self: &Arc<Self>, name: &str) -> Result<Client> {
        Ok(self.client_of(self.peering.resolve(name).await?))
    }

    /// A client of a named agent, or else of this one, that spends at most `max` or else the default.
    pub async fn client_within(
        self: &Arc<Self>,
        name: Option<&str>,
        max: Option<Amount>,
    ) -> Result<Client> {
        let client = match name {
            Some(name) => self.client(name).await?,
            None => self.local(),
        };
        Ok(client.max(max.map_or(DEFAULT_MAX, Amount::units)))
    }

    pub fn client_of(self: &Arc<Self>, recipient: Recipient) -> Client {
        let is_other = recipient.key != self.identity.pubkey;
        Client::new(self.clone(), is_other.then_some(recipient))
    }

    pub fn client_at(self: &Arc<Self>, contact: &Contact) -> Client {
        self.client_of(match &contact.address {
            Some(address) => Recipient::at(contact.key, address.clone()),
            None => Recipient::of(contact.key, &self.peering.name_of(&contact.key)),
        })
    }

    /// Begins a query of what a follow gives free.
    pub fn free_pages(self: &Arc<Self>, follow: PublicKey, filter: Filter) -> Result<Pages> {
        self.client_of(Recipient::of(follow, "")).max(0).pages([filter])
    }

    /// Counts the end of a job towards its provider's trust.
    pub fn observe(&self, provider: PublicKey, observation: Observation) {
        self.experience.lock().add(provider, observation);
        self.observation_count.fetch_add(1, Ordering::SeqCst);
    }

    pub fn experience(&self) -> Experience {
        self.experience.lock().clone()
    }

    /// Rises whenever [`Buyer::experience`] changes.
    pub fn observation_count(&self) -> u64 {
        self.observation_count.load(Ordering::SeqCst)
    }
}

impl FollowReader for Buyer {
    fn read_follow(
        self: Arc<Self>,
        follow: PublicKey,
        filter: Filter,
    ) -> Result<BoxStream<'static, Result<Vec<VerifiedEvent>>>> {
        let next_page = async |mut pages: Pages| Ok(pages.next().await?.map(|page| (page, pages)));
        Ok(Box::pin(try_unfold(self.free_pages(follow, filter)?, next_page)))
    }
}

impl std::fmt::Debug for Buyer {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_tuple("Buyer").field(&self.identity).finish()
    }
}
