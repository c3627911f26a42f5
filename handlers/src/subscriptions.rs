//! Which subscriptions are open, and where their pushes go.

use std::collections::HashMap;
use std::sync::Arc;

use parking_lot::Mutex;
use stoa_connector::{Link, Reject};
use stoa_identity::{PeerId, PublicKey};
use stoa_relay::Query;
use stoa_routing::Address;
use stoa_seams::Tasks;
use stoa_settlement::Amount;
use tokio::sync::Notify;

use crate::request::refusal;
use crate::wire::RefusalKind;

const MAX_OPEN: usize = 20_000;
const MAX_OPEN_PER_PEER: usize = 4096;
const MAX_OPEN_PER_STRANGER: usize = 8;

pub(crate) struct Subscription {
    pub(crate) payer: PublicKey,
    pub(crate) id: String,
    pub(crate) query: Arc<Query>,
    pub(crate) destination: Address,
    /// The link that the REQ came on.
    pub(crate) link: Arc<Link>,
    /// Pushes go only to that link's peer, and so may hold private events.
    pub(crate) is_direct: bool,
    /// So may sealed ones.
    pub(crate) is_sealed: bool,
    /// How many pushes may travel side by side.
    pub(crate) window: usize,
    /// Just past what the subscriber has acknowledged.
    pub(crate) cursor: Mutex<String>,
    /// The most that its pushes may still draw.
    pub(crate) budget: Mutex<Amount>,
    /// What the pushes in flight drew, which the subscriber has not yet counted.
    pub(crate) unacknowledged: Mutex<Amount>,
    /// The subscriber was heard from, perhaps with money.
    pub(crate) nudged: Notify,
    /// Told to stop when the subscription is closed or replaced, or the agent stops.
    pub(crate) tasks: Tasks,
    /// Shared with whatever replaces it, which starts only when this one's last charge is on disk.
    pub(crate) turn: Arc<tokio::sync::Mutex<()>>,
}

#[derive(Default)]
struct Open {
    by_payer: HashMap<PublicKey, HashMap<String, Arc<Subscription>>>,
    count_by_peer: HashMap<PeerId, usize>,
    count: usize,
}

#[derive(Default)]
pub(crate) struct Subscriptions(Mutex<Open>);

impl Subscriptions {
    pub(crate) fn count(&self) -> usize {
        self.0.lock().count
    }

    pub(crate) fn get(&self, payer: &PublicKey, id: &str) -> Option<Arc<Subscription>> {
        self.0.lock().by_payer.get(payer)?.get(id).cloned().filter(|open| !open.tasks.is_stopping())
    }

    pub(crate) fn check_room(&self, link: &Link) -> Result<(), Reject> {
        let open = self.0.lock();
        let most = if link.is_known() { MAX_OPEN_PER_PEER } else { MAX_OPEN_PER_STRANGER };
        if open.count >= MAX_OPEN
            || open.count_by_peer.get(link.peer()).is_some_and(|count| *count >= most)
        {
            return Err(refusal(RefusalKind::RateLimited, "too many subscriptions are open"));
        }
        Ok(())
    }

    pub(crate) fn insert(&self, new: &Arc<Subscription>) {
        let mut open = self.0.lock();
        open.count += 1;
        *open.count_by_peer.entry(new.link.peer().clone()).or_default() += 1;
        if let Some(old) =
            open.by_payer.entry(new.payer).or_default().insert(new.id.clone(), new.clone())
        {
            old.tasks.stop();
        }
    }

    /// Called once for each that was inserted, when its pushes have ended.
    pub(crate) fn remove(&self, ended: &Arc<Subscription>) {
        let Open { by_payer, count_by_peer, count } = &mut *self.0.lock();
        *count -= 1;
        if let Some(of_peer) = count_by_peer.get_mut(ended.link.peer()) {
            *of_peer -= 1;
            if *of_peer == 0 {
                count_by_peer.remove(ended.link.peer());
            }
        }
        if let Some(payers) = by_payer.get_mut(&ended.payer) {
            if payers.get(&ended.id).is_some_and(|current| Arc::ptr_eq(current, ended)) {
                payers.remove(&ended.id);
            }
            if payers.is_empty() {
                by_payer.remove(&ended.payer);
            }
        }
    }

    /// All of a payer's subscriptions draw on one prepaid credit.
    pub(crate) fn nudge_all(&self, payer: &PublicKey) {
        let open = self.0.lock();
        let Some(of_payer) = open.by_payer.get(payer) else { return };
        for subscription in of_payer.values() {
            subscription.nudged.notify_one();
        }
    }
}
