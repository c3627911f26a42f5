//! `.push`: hands pushes to the subscriptions and jobs that this agent holds elsewhere.

use std::collections::HashMap;
use std::sync::Arc;

use parking_lot::Mutex;
use stoa_connector::{Reject, Served};
use stoa_identity::{Event, PublicKey};
use tokio::sync::{mpsc, oneshot};

use crate::request::{Request, refusal};
use crate::wire::{Push, RefusalKind};

type Key = (PublicKey, String);

#[derive(Default)]
pub(crate) struct Inboxes(Mutex<HashMap<Key, mpsc::Sender<ReceivedPush>>>);

/// A push from the right provider. Its events are not yet checked.
pub struct ReceivedPush {
    pub push: Push,
    /// Lets the provider send the next one.
    pub acknowledge: oneshot::Sender<()>,
}

/// Receives one subscription's pushes until it is dropped.
pub struct Inbox {
    inboxes: Arc<Inboxes>,
    key: Key,
    /// Keeps it open, though a later inbox for the same job takes its pushes.
    sender: mpsc::Sender<ReceivedPush>,
    pushes: mpsc::Receiver<ReceivedPush>,
}

impl Inboxes {
    pub(crate) fn has(&self, provider: PublicKey, id: String) -> bool {
        self.0.lock().contains_key(&(provider, id))
    }

    /// `id` is a subscription's, or a job's.
    pub(crate) fn open(self: &Arc<Self>, provider: PublicKey, id: String) -> Inbox {
        let key = (provider, id);
        let (sender, pushes) = mpsc::channel(1);
        self.0.lock().insert(key.clone(), sender.clone());
        Inbox { inboxes: self.clone(), key, sender, pushes }
    }
}

impl Inbox {
    /// The subscription's id.
    pub fn id(&self) -> &str {
        &self.key.1
    }

    /// Safe to cancel.
    pub async fn next(&mut self) -> Option<ReceivedPush> {
        self.pushes.recv().await
    }
}

impl Drop for Inbox {
    fn drop(&mut self) {
        let mut all = self.inboxes.0.lock();
        if all.get(&self.key).is_some_and(|latest| latest.same_channel(&self.sender)) {
            all.remove(&self.key);
        }
    }
}

impl Inboxes {
    pub(crate) async fn deliver(
        &self,
        request: &Request<'_>,
        mut push: Push,
        large: Option<Event>,
    ) -> Result<Served, Reject> {
        let unknown = || refusal(RefusalKind::Blocked, "there is no such subscription");
        let inbox = self.0.lock().get(&(request.payer, push.id.clone())).cloned();
        let inbox = inbox.filter(|_| request.amount.is_zero()).ok_or_else(unknown)?;
        push.events.extend(large);
        let (acknowledge, acknowledged) = oneshot::channel();
        inbox.send(ReceivedPush { push, acknowledge }).await.map_err(|_| unknown())?;
        request.pass_turn();
        acknowledged.await.map_err(|_| unknown())?;
        Ok(request.fulfill("").into())
    }
}
