//! A subscription, as its reader sees it.

mod subscriber;

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use stoa_identity::VerifiedEvent;
use stoa_relay::{Feed, Filter, Phase};
use stoa_runtime::{Error, Result};
use stoa_settlement::Amount;
use tokio::sync::mpsc;

pub(crate) use self::subscriber::Deposits;
use self::subscriber::Subscriber;
use crate::Client;

/// Small, so that little is paid for that nobody reads.
const QUEUED_UPDATES: usize = 16;

/// What a subscription gives.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub enum Update {
    /// An event that is well signed, matches, and has not come before.
    Event(VerifiedEvent),
    /// The stored events have all come, and those that follow are live.
    EndOfStored,
}

pub(crate) type Updates = mpsc::Sender<Result<Update>>;

/// Stored events and then live ones, each once, through lost links and restarts of the provider.
/// It pays as it goes. Dropping it closes it.
#[derive(Debug)]
pub struct Subscription {
    updates: mpsc::Receiver<Result<Update>>,
    cost: Arc<AtomicU64>,
    _client: Client,
}

impl Subscription {
    /// Waits for the next update. `None` once the agent has stopped, or after an error.
    /// Safe to cancel.
    pub async fn next(&mut self) -> Result<Option<Update>> {
        self.updates.recv().await.transpose()
    }

    /// What it has used so far, fees included. The rest of a deposit stays as prepaid credit.
    pub fn paid(&self) -> Amount {
        self.cost.load(Ordering::Relaxed).into()
    }
}

impl Client {
    /// Subscribes to the events that match.
    pub async fn subscribe(&self, filter: Filter) -> Result<Subscription> {
        self.subscribe_to_any([filter]).await
    }

    /// Subscribes to the events that match any of the filters.
    pub async fn subscribe_to_any(
        &self,
        filters: impl IntoIterator<Item = Filter>,
    ) -> Result<Subscription> {
        let query = self.checked(filters)?;
        if self.buyer.tasks.is_stopping() {
            return Err(Error::stopped());
        }
        let (sender, updates) = mpsc::channel(QUEUED_UPDATES);
        let cost = Arc::<AtomicU64>::default();
        match self.budget_for(&query) {
            Some(budget) => {
                let subscriber = Subscriber::open(budget, query, sender, cost.clone()).await?;
                self.buyer.tasks.spawn_to_finish("keep a subscription", subscriber.run());
            }
            None => {
                self.buyer
                    .tasks
                    .spawn("read a feed", read_feed(self.buyer.store.feed(query, None), sender));
            }
        }
        Ok(Subscription { updates, cost, _client: self.clone() })
    }
}

async fn read_feed(mut feed: Feed, updates: Updates) -> Option<()> {
    loop {
        let delivery = tokio::select! {
            delivery = feed.next() => delivery,
            () = updates.closed() => return None,
        };
        let delivery = match delivery {
            Ok(delivery) => delivery,
            Err(error) => return updates.send(Err(Error::from(error))).await.ok(),
        };
        if delivery.phase == Phase::EndOfStored {
            updates.send(Ok(Update::EndOfStored)).await.ok()?;
        }
        for (stored, _) in delivery.events {
            updates.send(Ok(Update::Event(stored.event().clone()))).await.ok()?;
        }
    }
}
