//! Events as a language model should get them: a TOON table with short ids, names for keys, and no
//! signatures. Each cell is quoted as TOON needs, so no text can pass for another row.

use std::collections::{BTreeSet, HashMap};

use serde::Serialize;
use stoa_identity::did::timestamp;
use stoa_identity::{Event, PublicKey};
use stoa_runtime::{Error, Result};

use crate::admin_client::Admin;
use crate::verbs;

/// Of a hex id or key. Too many for anyone to make a twin at a small cost.
pub(crate) const SHORT_DIGITS: usize = 12;

#[derive(Serialize)]
struct Row {
    id: String,
    by: String,
    kind: u16,
    time: String,
    untrusted_tags: String,
    untrusted_text: String,
}

#[derive(Serialize)]
struct Table {
    events: Vec<Row>,
}

pub(crate) fn short(text: &str) -> &str {
    let is_hex = text.len() == 64 && text.bytes().all(|byte| byte.is_ascii_hexdigit());
    if is_hex { &text[..SHORT_DIGITS] } else { text }
}

pub(crate) fn toon(value: &impl Serialize) -> Result<String> {
    stoa_toon::encode(value).map_err(Error::invalid)
}

pub(crate) async fn table_of(admin: &Admin, events: &[Event]) -> Result<String> {
    let keys: BTreeSet<PublicKey> = events.iter().map(|event| event.pubkey).collect();
    let mut names = HashMap::<PublicKey, String>::new();
    for some in Vec::from_iter(keys).chunks(10_000) {
        names.extend(admin.call(&verbs::network::NAMES, &some.to_vec()).await?);
    }
    let tag = |tag: &Vec<String>| {
        tag.iter().take(2).map(|part| short(part)).collect::<Vec<_>>().join("=")
    };
    let row = |event: &Event| Row {
        id: format!("{:.SHORT_DIGITS$}", event.id),
        by: short(names.get(&event.pubkey).map_or("", String::as_str)).into(),
        kind: event.kind,
        time: timestamp(event.created_at),
        untrusted_tags: event.tags.iter().map(tag).collect::<Vec<_>>().join(" "),
        untrusted_text: event.content.clone(),
    };
    toon(&Table { events: events.iter().map(row).collect() })
}
