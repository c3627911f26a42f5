//! The operator's access to the whole store: import, export and deletion.

use std::sync::Arc;

use futures_util::future::{join_all, try_join_all};
use futures_util::{Stream, stream};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use stoa_identity::{Event, kind};
use stoa_peering::Peering;
use stoa_relay::{Filter, Position, Query, Refusal, Store, StoreError};
use stoa_runtime::{Error, Handles, Result, invalid};
use stoa_seams::blocking;
use stoa_spending::Spending;
use stoa_trade::Market;

const BYTES_PER_READ: usize = 512 * 1024;
const EVENTS_PER_THREAD: usize = 128;

#[derive(Debug, Default, Serialize, Deserialize, JsonSchema)]
pub(crate) struct Imported {
    pub(crate) stored: usize,
    pub(crate) duplicates: usize,
    /// Good events that a relay no longer keeps: replaced, deleted, expired or ephemeral.
    pub(crate) outdated: usize,
    /// The place in the batch of each bad event, and why.
    pub(crate) refused: Vec<(usize, String)>,
}

/// How far an export has come.
enum Place {
    Arrival {
        after: u64,
        through: u64,
    },
    /// A limit means the newest, so those are read newest first.
    Newest(Position),
}

pub(crate) struct Archive {
    store: Store,
    spending: Arc<Spending>,
    peering: Arc<Peering>,
    market: Arc<Market>,
}

impl Archive {
    pub(crate) fn new(
        handles: &Handles,
        spending: &Arc<Spending>,
        peering: &Arc<Peering>,
        market: &Arc<Market>,
    ) -> Self {
        Self {
            store: handles.store.clone(),
            spending: spending.clone(),
            peering: peering.clone(),
            market: market.clone(),
        }
    }

    /// Checks the events on every core, and stores them in order.
    pub(crate) async fn import(&self, mut events: Vec<Event>) -> Result<Imported> {
        let mut checks = Vec::new();
        while !events.is_empty() {
            let some: Vec<_> = events.drain(..events.len().min(EVENTS_PER_THREAD)).collect();
            checks.push(blocking(|| some.into_iter().map(Event::verify).collect::<Vec<_>>()));
        }
        let checked = try_join_all(checks).await?;
        let storing = checked.into_iter().flatten().map(async |event| match event {
            Ok(event) if kind::is_ephemeral(event.kind) => Ok(Err(Refusal::Expired.into())),
            Ok(event) if self.spending.is_held_back(&event) => {
                Err("it is confidential: publish it, so that a person can approve that".into())
            }
            Ok(event) => Ok(self.store.insert(event, None).await.map(drop)),
            Err(error) => Err(error.to_string()),
        });
        let mut done = Imported::default();
        for (at, outcome) in join_all(storing).await.into_iter().enumerate() {
            match outcome {
                Ok(Ok(())) => done.stored += 1,
                Ok(Err(StoreError::Refused(refusal))) => match refusal {
                    Refusal::Duplicate => done.duplicates += 1,
                    Refusal::Replaced | Refusal::Deleted | Refusal::Expired | Refusal::TooOld => {
                        done.outdated += 1
                    }
                    _ => done.refused.push((at, refusal.to_string())),
                },
                Ok(Err(error)) => return Err(Error::from(error)),
                Err(error) => done.refused.push((at, format!("invalid: {error}"))),
            }
        }
        Ok(done)
    }

    /// JSON lines of what is stored by now, private events too, in the order of arrival.
    pub(crate) fn export(
        &self,
        filters: Vec<Filter>,
    ) -> Result<impl Stream<Item = Result<Vec<u8>>> + use<>> {
        let query = Arc::new(Query::of_operator(filters).map_err(Error::invalid)?);
        let store = self.store.clone();
        let start = match query.filters().iter().any(|filter| filter.limit.is_some()) {
            true => Place::Newest(store.start(&query)),
            false => Place::Arrival { after: 0, through: store.last_seq() },
        };
        Ok(stream::try_unfold((store, query, Some(start)), async |(store, query, place)| {
            let (events, next) = match place {
                None => return Ok(None),
                Some(Place::Newest(from)) => {
                    let page = store.page(&query, from, BYTES_PER_READ).await?;
                    (page.events, page.next.map(Place::Newest))
                }
                Some(Place::Arrival { after, through }) => {
                    let read = store.by_arrival(&query, after, through, BYTES_PER_READ).await;
                    let (events, after) = read?;
                    (events, (after < through).then_some(Place::Arrival { after, through }))
                }
            };
            let lines: Vec<&[u8]> =
                events.iter().flat_map(|stored| [&stored.json[..], b"\n"]).collect();
            Ok(Some((lines.concat(), (store, query, next))))
        }))
    }

    pub(crate) async fn delete(&self, filters: Vec<Filter>) -> Result<usize> {
        if let Some(term) = filters.iter().find_map(Filter::ignored_search_term) {
            return Err(invalid(format_args!(
                "a search ignores {term}, and would match more than is meant; put a space for the colon"
            )));
        }
        let query = Arc::new(Query::of_operator(filters).map_err(Error::invalid)?);
        let deleted = self.store.delete(&query).await?;
        self.market.mark_stale();
        self.peering.refresh_contacts().await.map(|()| deleted)
    }
}
