use std::sync::Arc;

use stoa_identity::{Event, Keys, PublicKey};
use stoa_relay::{Filter, Position, Query, RelayNames, Retention, Store};
use tempfile::TempDir;

pub(crate) fn open() -> (TempDir, Store) {
    let dir = TempDir::new().unwrap();
    let store = open_in(&dir, keeping_all());
    (dir, store)
}

pub(crate) fn keys(number: u8) -> Keys {
    format!("{:02x}", number + 1).repeat(32).parse().unwrap()
}

pub(crate) fn query(filters: Vec<Filter>, reader: Option<PublicKey>) -> Arc<Query> {
    Arc::new(Query::new(filters, reader).unwrap())
}

/// Every page of an answer, with the position passed as text between them.
pub(crate) async fn read(store: &Store, query: &Arc<Query>, page_bytes: usize) -> Vec<Event> {
    let mut events = Vec::new();
    let mut next = Some(store.start(query));
    while let Some(from) = next {
        let from = Position::parse(&from.to_string(), query).unwrap();
        let page = store.page(query, from, page_bytes).await.unwrap();
        events.extend(page.events.iter().map(|stored| stored.event().clone().into_event()));
        next = page.next;
    }
    events
}

pub(crate) fn open_in(dir: &TempDir, retention: Retention) -> Store {
    Store::open(&dir.path().join("events.db"), RelayNames::new("wss://here.test"), retention)
        .unwrap()
}

pub(crate) fn keeping_all() -> Retention {
    let owner = keys(0).public_key();
    Retention { owner, max_age: None, max_age_by_kind: Default::default(), max_bytes: None }
}
