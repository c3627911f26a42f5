//! What the store is told from outside: the relay's own URL, its retention, and the operator's lists (NIP-86).

mod rulings;

use std::collections::HashMap;
use std::sync::Arc;

use stoa_identity::{Event, EventId, PublicKey, kind};
use stoa_migrations::{Db, DbError};
use url::{Host, Url};

use crate::Retention;

/// Tells whether a URL in a signed event means this relay.
#[derive(Debug, Clone, Default)]
pub struct RelayNames(Vec<(String, u16, String)>);

/// The host, the port and the path. Every name of loopback is one host.
fn place(url: &str) -> Option<(String, u16, String)> {
    let url = Url::parse(url.trim())
        .ok()
        .filter(Url::has_host)
        .or_else(|| Url::parse(&format!("wss://{url}")).ok())?;
    let host = match url.host()? {
        Host::Ipv4(address) if address.is_loopback() => "localhost".into(),
        Host::Ipv6(address) if address.is_loopback() => "localhost".into(),
        host => host.to_string(),
    };
    Some((host, url.port_or_known_default()?, url.path().trim_end_matches('/').into()))
}

impl RelayNames {
    pub fn new(url: &str) -> Self {
        Self::default().and(url)
    }

    /// Adds another URL, or a host. One that is neither is left out.
    #[must_use]
    pub fn and(mut self, url: &str) -> Self {
        self.0.extend(place(url));
        self
    }

    pub fn include(&self, url: &str) -> bool {
        place(url).is_some_and(|place| self.0.contains(&place))
    }

    /// Whether it is a request to vanish from this relay (NIP-62).
    pub fn are_asked_to_forget(&self, event: &Event) -> bool {
        event.kind == kind::VANISH
            && event.tag_values("relay").any(|url| url == "ALL_RELAYS" || self.include(url))
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum List {
    AllowedKeys,
    BannedKeys,
    BannedEvents,
}

impl List {
    const ALL: [Self; 3] = [Self::AllowedKeys, Self::BannedKeys, Self::BannedEvents];

    fn stored_name(self) -> &'static str {
        match self {
            Self::AllowedKeys => "allowed_keys",
            Self::BannedKeys => "banned_keys",
            Self::BannedEvents => "banned_events",
        }
    }
}

#[derive(Debug, Clone)]
pub struct Policy {
    pub names: RelayNames,
    pub(crate) retention: Retention,
    /// For each list, the reason for each key or id.
    lists: [HashMap<[u8; 32], Arc<str>>; 3],
}

impl Policy {
    pub(crate) fn load(
        db: &mut Db,
        names: RelayNames,
        retention: Retention,
    ) -> Result<Self, DbError> {
        let mut policy = Self { names, retention, lists: Default::default() };
        for list in List::ALL {
            let sql = "SELECT subject, reason FROM rulings WHERE list = ?";
            let rulings = db.rows(sql, [list.stored_name().into()], |row| {
                let subject = row.blob(0)?.try_into();
                let subject =
                    subject.map_err(|_| DbError::Damaged("a ruling has no subject".into()))?;
                Ok((subject, String::from_utf8_lossy(&row.blob(1)?).into()))
            })?;
            policy.lists[list as usize].extend(rulings);
        }
        Ok(policy)
    }

    pub fn list(&self, list: List) -> &HashMap<[u8; 32], Arc<str>> {
        &self.lists[list as usize]
    }

    pub fn has_key(&self, list: List, key: &PublicKey) -> bool {
        self.list(list).contains_key(key.as_bytes())
    }

    pub fn bans(&self, id: &EventId, author: &PublicKey) -> bool {
        self.has_key(List::BannedKeys, author)
            || self.list(List::BannedEvents).contains_key(id.as_bytes())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_url_means_this_relay_however_it_is_spelt() {
        let names = RelayNames::new("wss://relay.example.com");
        let same =
            ["wss://RELAY.example.com:443/", "https://relay.example.com", "relay.example.com"];
        assert!(same.iter().all(|url| names.include(url)));
        let other = [
            "wss://relay.example.com.evil.test",
            "wss://relay.example.com:1",
            "wss://relay.example.com/b",
            "",
        ];
        assert!(!other.iter().any(|url| names.include(url)));
        assert!(RelayNames::new("ws://127.0.0.1:7700").include("ws://localhost:7700/"));
    }
}
