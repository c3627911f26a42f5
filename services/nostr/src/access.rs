//! Who a client is (NIP-42), what `relay.read` and `relay.write` let it do, and how it pays.

use std::sync::Arc;

use parking_lot::Mutex;
use stoa_connector::Bucket;
use stoa_identity::{Event, PublicKey, kind, random_nonce, unix_now};
use stoa_relay::{List, Query, message};
use stoa_runtime::config::Access;
use stoa_settlement::{Account, Amount, LedgerError, Posting, Service};
use tokio::time::Instant;

use crate::Door;
use crate::outbox::Outbox;

/// Ids, authors, kinds and tag values in all of one connection's open subscriptions.
pub(crate) const MAX_FILTER_VALUES: usize = 100_000;
const MAX_PAGES: usize = 8;
const MAX_KEYS: usize = 32;
const MAX_LOGIN_SKEW_SECONDS: u64 = 600;
const BANNED: &str = "blocked: the operator has banned this key";

/// The reason in an OK or a CLOSED, with its prefix.
pub(crate) type Refusal = String;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Standing {
    /// The owner, or a key that the operator has allowed.
    Trusted,
    Free,
    Paying,
}

pub(crate) struct Session {
    pub(crate) door: Arc<Door>,
    pub(crate) outbox: Outbox,
    pub(crate) challenge: String,
    keys: Mutex<Vec<PublicKey>>,
    free_rate: Bucket,
    /// What this connection's filters may still name, all together.
    pub(crate) filter_values: tokio::sync::Semaphore,
    /// Turns for pages of stored events, which wait in memory until they are sent.
    pub(crate) pages: tokio::sync::Semaphore,
    /// A connection's counts and reconciliations read the store one at a time.
    pub(crate) long_read: tokio::sync::Mutex<()>,
}

pub(crate) fn failed(error: impl std::fmt::Display) -> Refusal {
    tracing::error!("a Nostr request failed: {error}");
    "error: the relay could not serve the request".into()
}

impl Session {
    pub(crate) fn new(door: Arc<Door>) -> Self {
        Self {
            free_rate: Bucket::new(door.live.load().limits.free_rate),
            door,
            outbox: Outbox::default(),
            challenge: random_nonce(),
            keys: Mutex::default(),
            filter_values: tokio::sync::Semaphore::new(MAX_FILTER_VALUES),
            pages: tokio::sync::Semaphore::new(MAX_PAGES),
            long_read: Default::default(),
        }
    }

    /// The keys that have logged in, and have not been banned since.
    pub(crate) fn keys(&self) -> Vec<PublicKey> {
        let policy = self.door.store.policy();
        self.keys
            .lock()
            .iter()
            .copied()
            .filter(|key| !policy.has_key(List::BannedKeys, key))
            .collect()
    }

    /// Ends a query whose reader has been banned since it was made.
    pub(crate) fn check_readers(&self, query: &Query) -> Result<(), Refusal> {
        let is_banned = |key| self.door.store.policy().has_key(List::BannedKeys, key);
        match query.readers().any(is_banned) {
            true => Err(BANNED.into()),
            false => Ok(()),
        }
    }

    pub(crate) fn log_in(&self, event: Event) {
        let id = event.id;
        self.outbox.push(match self.check_login(event) {
            Ok(()) => message::ok(id, true, ""),
            Err(reason) => message::ok(id, false, reason),
        });
    }

    fn check_login(&self, event: Event) -> Result<(), Refusal> {
        let policy = self.door.store.policy();
        let mut keys = self.keys.lock();
        if event.kind != kind::AUTH || event.tag_values("challenge").next() != Some(&self.challenge)
        {
            return Err(
                "invalid: a login is of kind 22242, with this connection's challenge".into()
            );
        }
        if event.created_at.abs_diff(unix_now()) > MAX_LOGIN_SKEW_SECONDS {
            return Err(format!(
                "invalid: created_at must be within {MAX_LOGIN_SKEW_SECONDS} seconds of now"
            ));
        }
        // Not the Host header: another relay could send that, with a login that its own user signed.
        if !event.tag_values("relay").next().is_some_and(|url| policy.names.include(url)) {
            return Err(format!(
                "invalid: the relay tag must be {}",
                self.door.identity.url.as_str()
            ));
        }
        let key = event.verify().map_err(|error| format!("invalid: {error}"))?.pubkey;
        if policy.has_key(List::BannedKeys, &key) {
            return Err(BANNED.into());
        }
        if !keys.contains(&key) {
            if keys.len() == MAX_KEYS {
                return Err(format!("rate-limited: a connection has at most {MAX_KEYS} keys"));
            }
            keys.push(key);
        }
        Ok(())
    }

    /// How a request stands under one setting. An event's signature speaks for its `author`.
    pub(crate) fn standing(
        &self,
        access: Access,
        author: Option<PublicKey>,
    ) -> Result<Standing, Refusal> {
        let door = &self.door;
        let logged_in = self.keys.lock();
        let policy = door.store.policy();
        let contacts = door.peering.contacts();
        let keys =
            || logged_in.iter().chain(&author).filter(|key| !policy.has_key(List::BannedKeys, key));
        let prefix = if logged_in.is_empty() { "auth-required" } else { "restricted" };
        match access {
            _ if keys().any(|key| *key == door.identity.pubkey) => Ok(Standing::Trusted),
            Access::Off => Err(format!("{prefix}: this is for the relay's owner alone")),
            _ if keys().any(|key| policy.has_key(List::AllowedKeys, key)) => Ok(Standing::Trusted),
            Access::Open => Ok(Standing::Free),
            Access::Paid => Ok(Standing::Paying),
            Access::Follows if keys().any(|key| contacts.listed.contains(key)) => {
                Ok(Standing::Free)
            }
            _ => Err(format!("{prefix}: this is for the keys that the relay follows")),
        }
    }

    /// Counts a request that would be paid for if it were not of the free tier.
    pub(crate) fn allow_free(&self) -> Result<(), Refusal> {
        match self.free_rate.take(Instant::now()) {
            true => Ok(()),
            false => Err("rate-limited: too many unpaid requests a second".into()),
        }
    }

    /// The most that one of the keys has in advance.
    pub(crate) fn funds(&self) -> Amount {
        let credit =
            |key: &PublicKey| self.door.ledger.balance(&Account::Prepaid(*key)).available();
        self.keys().iter().map(credit).max().unwrap_or_default()
    }

    /// Holds the price on the credit of `first` if that is logged in, or else of any key that is.
    pub(crate) async fn hold(
        &self,
        service: Service,
        price: Amount,
        first: Option<PublicKey>,
    ) -> Result<Posting, Refusal> {
        if price.is_zero() {
            return self.allow_free().map(|()| Posting::default());
        }
        let mut keys = self.keys();
        keys.sort_by_key(|key| Some(*key) != first);
        for key in keys {
            match self.door.ledger.hold(Account::Prepaid(key), price).await {
                Ok(hold) => {
                    return Ok(Posting::default()
                        .debit(hold)
                        .credit(Account::Earnings(service), price));
                }
                Err(LedgerError::OverLimit { .. }) => {}
                Err(error) => return Err(failed(error)),
            }
        }
        Err(self.payment_required(price))
    }

    pub(crate) async fn post(&self, posting: Posting) -> Result<(), Refusal> {
        self.door.ledger.post(posting).await.map_err(failed)
    }

    fn payment_required(&self, price: Amount) -> Refusal {
        let door = &self.door;
        let key = self.keys.lock().first().copied();
        let prefix = if key.is_none() { "auth-required" } else { "restricted" };
        let key = key.map_or("YOUR-KEY".into(), |key| key.to_string());
        // The URL stays last, where clients look for it.
        format!(
            "{prefix}: payment required: this costs {price} units of {}, from the prepaid credit of \
             a key that has logged in; top it up with `stoa pay AGENT AMOUNT --for {key}`, or from an \
             Interledger wallet at {}",
            door.connector.settings().asset,
            self.top_up_url(&key),
        )
    }

    pub(crate) fn top_up_url(&self, key: impl std::fmt::Display) -> String {
        format!("{}/pay/{key}", self.door.identity.url.replacen("ws", "http", 1))
    }
}
