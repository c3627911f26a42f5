//! NEG-OPEN, NEG-MSG and NEG-CLOSE (NIP-77).

use std::collections::HashMap;
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use serde_json::json;
use stoa_relay::{Filter, ReconcileError, message};
use stoa_seams::blocking;
use tokio::sync::mpsc;
use tokio::time::timeout;

use crate::access::{Refusal, Session, failed};

const MAX_OPEN: usize = 16;
const IDLE_TIMEOUT: Duration = Duration::from_secs(120);

/// One connection's, by id. Dropping a sender ends its reconciliation.
#[derive(Default)]
pub(crate) struct Reconciliations(HashMap<String, mpsc::Sender<String>>);

impl Reconciliations {
    pub(crate) fn open<'a>(
        &mut self,
        session: &'a Session,
        id: String,
        filters: Vec<Filter>,
        first: String,
    ) -> Option<BoxFuture<'a, ()>> {
        self.0.retain(|other, messages| *other != id && !messages.is_closed());
        if self.0.len() >= MAX_OPEN {
            let reason =
                format!("rate-limited: a connection has at most {MAX_OPEN} reconciliations");
            session.outbox.push(message::neg_error(&id, reason));
            return None;
        }
        let (sender, messages) = mpsc::channel(1);
        self.0.insert(id.clone(), sender);
        let running = async move {
            if let Err(reason) = reconcile(session, &id, filters, first, messages).await {
                session.outbox.push(message::neg_error(&id, reason));
            }
        };
        Some(running.boxed())
    }

    pub(crate) fn pass(&mut self, session: &Session, id: &str, message: String) {
        if self.0.get(id).is_none_or(|messages| messages.try_send(message).is_err()) {
            self.close(id);
            session
                .outbox
                .push(message::neg_error(id, "closed: no reconciliation awaits a message"));
        }
    }

    pub(crate) fn close(&mut self, id: &str) {
        self.0.remove(id);
    }
}

fn refusal(error: ReconcileError) -> Refusal {
    match error {
        ReconcileError::Store(error) => failed(error),
        other => other.to_string(),
    }
}

/// It reveals only ids, so it costs what an empty query does.
async fn reconcile(
    session: &Session,
    id: &str,
    filters: Vec<Filter>,
    mut message: String,
    mut messages: mpsc::Receiver<String>,
) -> Result<(), Refusal> {
    let (query, is_paying) = session.query(filters)?;
    session.require_login_for(&query)?;
    let mut payment = session.hold_for(&query, is_paying).await?;
    let turn = session.long_read.lock().await;
    if messages.is_closed() {
        return Ok(());
    }
    let mut reconciler = session.door.store.reconciler(&query).await.map_err(refusal)?;
    drop(turn);
    loop {
        let answering = blocking(move || (reconciler.answer(&message), reconciler));
        let answer;
        (answer, reconciler) = answering.await.map_err(failed)?;
        let answer = answer.map_err(refusal)?;
        if messages.is_closed() {
            return Ok(());
        }
        session.post(std::mem::take(&mut payment)).await?;
        session.outbox.push(json!(["NEG-MSG", id, answer]).to_string());
        let next = timeout(IDLE_TIMEOUT, messages.recv()).await;
        let Some(next) = next.map_err(|_| "closed: no message came in time")? else {
            return Ok(());
        };
        message = next;
    }
}
