//! REQ and COUNT.

use std::sync::Arc;

use futures_util::future::BoxFuture;
use serde_json::json;
use stoa_handlers::prices;
use stoa_identity::kind;
use stoa_relay::message::{self, EventPrefix};
use stoa_relay::{Filter, Phase, Position, Query, Stored};
use stoa_settlement::{Amount, Service};
use tokio_util::sync::CancellationToken;

use crate::access::{MAX_FILTER_VALUES, Refusal, Session, Standing, failed};

const MAX_COUNT: usize = 1_000_000;
/// The most that is paid for at once, and so the most that a lost connection can waste.
const BYTES_PER_CHARGE: usize = 64 * 1024;

const LOG_IN: &str = "auth-required: private events go only to their author or addressee";

type Events = [(Arc<Stored>, Position)];

fn wants_only_private_kinds(filter: &Filter) -> bool {
    let kinds = filter.kinds.as_ref();
    kinds.is_some_and(|kinds| !kinds.is_empty() && kinds.iter().copied().all(kind::is_private))
}

impl Session {
    /// Refuses a query that names a private kind, until the client has logged in.
    pub(crate) fn require_login_for(&self, query: &Query) -> Result<(), Refusal> {
        let mut kinds = query.filters().iter().flat_map(|filter| filter.kinds.iter().flatten());
        match kinds.any(|kind| kind::is_private(*kind)) && self.keys().is_empty() {
            true => Err(LOG_IN.into()),
            false => Ok(()),
        }
    }

    /// The query that this client may make of these filters, and whether it pays.
    pub(crate) fn query(&self, filters: Vec<Filter>) -> Result<(Arc<Query>, bool), Refusal> {
        let standing = self.standing(self.door.config.relay.read, None)?;
        let keys = self.keys();
        let query =
            Query::new(filters, keys.clone()).map_err(|error| format!("invalid: {error}"))?;
        if keys.is_empty() && query.filters().iter().all(wants_only_private_kinds) {
            return Err(LOG_IN.into());
        }
        Ok((Arc::new(query), standing == Standing::Paying))
    }

    /// Holds the price of a query that returns no events, if the client pays.
    pub(crate) async fn hold_for(
        &self,
        query: &Query,
        is_paying: bool,
    ) -> Result<stoa_settlement::Posting, Refusal> {
        let price = prices::unless_free(query, self.door.live.load().prices.query);
        if is_paying {
            self.hold(Service::Query, price, None).await
        } else {
            Ok(Default::default())
        }
    }

    pub(crate) async fn count(&self, id: String, filters: Vec<Filter>) {
        let counting = async {
            let (query, is_paying) = self.query(filters)?;
            self.require_login_for(&query)?;
            let payment = self.hold_for(&query, is_paying).await?;
            let _turn = self.long_read.lock().await;
            let count = self.door.store.count(&query, MAX_COUNT).await.map_err(failed)?;
            let result = match count.is_whole {
                true => json!({ "count": count.events }),
                false => json!({ "count": count.events, "approximate": true }),
            };
            self.post(payment).await.map(|()| json!(["COUNT", id, result]).to_string())
        };
        self.outbox.push(counting.await.unwrap_or_else(|reason| message::closed(&id, reason)));
    }

    /// Runs until `ended` is cancelled, or cancels it and says why.
    pub(crate) async fn subscribe(
        &self,
        id: String,
        filters: Vec<Filter>,
        ended: CancellationToken,
    ) {
        if let Err(reason) = self.deliver(&id, filters, &ended).await
            && !ended.is_cancelled()
        {
            ended.cancel();
            self.outbox.push(message::closed(&id, reason));
        }
    }

    async fn deliver(
        &self,
        id: &str,
        filters: Vec<Filter>,
        ended: &CancellationToken,
    ) -> Result<(), Refusal> {
        let (query, is_paying) = self.query(filters)?;
        // It is given the public events first, which is all that a client with no key could want.
        let login = self.require_login_for(&query);
        let door = &self.door;
        let _room = self.filter_values.try_acquire_many(query.size() as u32).map_err(|_| {
            format!("rate-limited: a connection's filters name at most {MAX_FILTER_VALUES} values")
        })?;
        let mut feed = door.store.feed(query.clone(), None);
        let prefix = EventPrefix::new(id);
        if is_paying {
            let price = prices::unless_free(&query, door.live.load().prices.subscribe);
            self.charge(price).await?;
        }
        let mut has_ended = std::pin::pin!(ended.cancelled());
        let mut is_live = false;
        loop {
            let _turn = if is_live { None } else { Some(self.pages.acquire().await) };
            // What is read waits in memory, so nothing is read for a client that is behind.
            let delivery = tokio::select! {
                biased;
                () = &mut has_ended => return Ok(()),
                delivery = async { self.outbox.room().await; feed.next().await } => delivery.map_err(failed)?,
            };
            if delivery.phase == Phase::EndOfStored {
                login.clone()?;
                is_live = true;
                self.outbox.push(message::end_of_stored(id));
            }
            let mut unsent = &delivery.events[..];
            while !unsent.is_empty() {
                self.outbox.room().await;
                if ended.is_cancelled() {
                    return Ok(());
                }
                // The operator may have changed its mind since the REQ.
                self.check_readers(&query)?;
                let is_paying = self.standing(door.config.relay.read, None)? == Standing::Paying;
                let (paid_for, rest) = unsent.split_at(self.pay_for_some(unsent, is_paying).await?);
                self.outbox
                    .push_all(paid_for.iter().map(|(stored, _)| prefix.message(&stored.json)));
                unsent = rest;
            }
        }
    }

    /// Boxed, so that an idle subscription keeps no room for a posting.
    fn charge(&self, price: Amount) -> BoxFuture<'_, Result<(), Refusal>> {
        Box::pin(async move { self.post(self.hold(Service::Subscribe, price, None).await?).await })
    }

    /// Says how many of the events may go now: at least one.
    async fn pay_for_some(&self, events: &Events, is_paying: bool) -> Result<usize, Refusal> {
        let config = self.door.live.load_full();
        let funds = if is_paying { self.funds() } else { Amount::ZERO };
        let mut count = 0;
        let mut bytes = 0;
        let mut price = Amount::ZERO;
        for (stored, _) in events {
            let each = prices::to_deliver(&config.prices, stored.kind);
            let total = prices::total(price, each, is_paying.into());
            if count > 0 && (total > funds || bytes >= BYTES_PER_CHARGE) {
                break;
            }
            count += 1;
            bytes += stored.json.len();
            price = total;
        }
        if !price.is_zero() {
            self.charge(price).await?;
        }
        Ok(count)
    }
}
