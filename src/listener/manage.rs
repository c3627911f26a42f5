//! The management calls of NIP-86, behind a NIP-98 login.

use std::collections::HashMap;

use axum::Json;
use axum::http::{HeaderMap, StatusCode, header};
use axum::response::{IntoResponse, Response};
use base64::Engine;
use base64::engine::general_purpose::STANDARD_NO_PAD;
use bytes::Bytes;
use parking_lot::Mutex;
use serde::Deserialize;
use serde_json::{Value, json};
use stoa_identity::{Digest, Event, Signature, kind, unix_now};
use stoa_relay::List;

use super::info::CORS;
use crate::services::Services;

const MAX_SKEW_SECONDS: u64 = 60;

enum Action {
    Add(List),
    Remove(List),
    Show(List),
}

const METHODS: [(&str, Action); 9] = [
    ("allowpubkey", Action::Add(List::AllowedKeys)),
    ("unallowpubkey", Action::Remove(List::AllowedKeys)),
    ("listallowedpubkeys", Action::Show(List::AllowedKeys)),
    ("banpubkey", Action::Add(List::BannedKeys)),
    ("unbanpubkey", Action::Remove(List::BannedKeys)),
    ("listbannedpubkeys", Action::Show(List::BannedKeys)),
    ("banevent", Action::Add(List::BannedEvents)),
    ("allowevent", Action::Remove(List::BannedEvents)),
    ("listbannedevents", Action::Show(List::BannedEvents)),
];

/// The logins that were used and are still fresh, with their `created_at`.
#[derive(Default)]
pub(super) struct Logins(Mutex<HashMap<Signature, u64>>);

#[derive(Deserialize)]
struct Call {
    method: String,
    #[serde(default)]
    params: Vec<Option<String>>,
}

pub(super) async fn call(
    services: &Services,
    logins: &Logins,
    headers: &HeaderMap,
    body: Bytes,
) -> Response {
    if let Err(error) = logins.check(services, headers, &body) {
        let challenge = [(header::WWW_AUTHENTICATE, "Nostr")];
        return (StatusCode::UNAUTHORIZED, CORS, challenge, Json(json!({ "error": error })))
            .into_response();
    }
    let reply = match run(services, &body).await {
        Ok(result) => json!({ "result": result }),
        Err(error) => json!({ "result": null, "error": error }),
    };
    (CORS, Json(reply)).into_response()
}

impl Logins {
    fn check(&self, services: &Services, headers: &HeaderMap, body: &[u8]) -> Result<(), String> {
        let read = || {
            let (scheme, token) =
                headers.get(header::AUTHORIZATION)?.to_str().ok()?.split_once(' ')?;
            let json = STANDARD_NO_PAD.decode(token.trim().trim_end_matches('=')).ok()?;
            let event = serde_json::from_slice::<Event>(&json).ok()?.verify().ok()?;
            (scheme.eq_ignore_ascii_case("Nostr") && event.kind == kind::HTTP_AUTH).then_some(event)
        };
        let event = read().ok_or("the Authorization header must hold a signed NIP-98 event")?;
        let tag = |name| event.tag_values(name).next().unwrap_or_default();
        let now = unix_now();
        let is_fresh = |created_at: u64| created_at.abs_diff(now) <= MAX_SKEW_SECONDS;
        if !is_fresh(event.created_at) {
            return Err(format!("created_at must be within {MAX_SKEW_SECONDS} seconds of now"));
        }
        if !services.store.policy().names.include(tag("u"))
            || !tag("method").eq_ignore_ascii_case("POST")
        {
            return Err(format!(
                "the login must be for a POST to {}",
                services.identity.url.as_str()
            ));
        }
        if tag("payload") != Digest::of(&[body]).to_string() {
            return Err("the payload tag must be the hash of the body".into());
        }
        if event.pubkey != services.identity.pubkey
            && !services.config.relay.admins.contains(&event.pubkey)
        {
            return Err("the key is not the agent's, nor in relay.admins".into());
        }
        let mut used = self.0.lock();
        used.retain(|_, created_at| is_fresh(*created_at));
        match used.insert(event.sig, event.created_at) {
            Some(_) => Err("the login was already used".into()),
            None => Ok(()),
        }
    }
}

async fn run(services: &Services, body: &[u8]) -> Result<Value, String> {
    let Call { method, params } =
        serde_json::from_slice(body).map_err(|error| error.to_string())?;
    if method == "supportedmethods" {
        return Ok(json!(METHODS.map(|(name, _)| name)));
    }
    let known = METHODS.into_iter().find(|(name, _)| *name == method);
    let (_, action) = known.ok_or_else(|| format!("{method:.40} is not supported"))?;
    let param = |at: usize| params.get(at).and_then(Option::as_deref).unwrap_or_default();
    let (list, reason) = match action {
        Action::Add(list) => (list, Some(param(1))),
        Action::Remove(list) => (list, None),
        Action::Show(list) => {
            let policy = services.store.policy();
            let name = if list == List::BannedEvents { "id" } else { "pubkey" };
            let mut entries: Vec<_> = policy.list(list).iter().collect();
            entries.sort();
            let entry = |(subject, reason): (&[u8; 32], _)| json!({ name: Digest::from_bytes(*subject), "reason": reason });
            return Ok(entries.into_iter().map(entry).collect());
        }
    };
    let subject: Digest =
        param(0).parse().map_err(|_| "the first parameter is 64 lowercase hex digits")?;
    let ruled = services.rule(list, *subject.as_bytes(), reason).await;
    ruled.map(|()| json!(true)).map_err(|error| error.to_string())
}
