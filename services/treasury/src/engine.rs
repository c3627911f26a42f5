//! Asks a settlement engine (Interledger RFC 38) to pay, and carries its messages to its peer's.

use std::time::Duration;

use bytes::Bytes;
use reqwest::header::{ACCEPT, CONTENT_TYPE};
use reqwest::{RequestBuilder, StatusCode};
use serde::{Deserialize, Serialize};
use serde_json::json;
use stoa_connector::{Code, HTTP_MEDIA_TYPE, MAX_DATA_BYTES, Reject};
use stoa_identity::PeerId;
use stoa_runtime::config::EngineConfig;
use stoa_runtime::{ErrorKind, Result};
use stoa_seams::Net;
use stoa_seams::net::read_body;
use stoa_settlement::{Account, Amount, Posting, Record, Records};

use super::{Treasury, refusal};

pub(crate) const PROTOCOL: &str = "settle";
const TIMEOUT: Duration = Duration::from_secs(20);

/// A settlement that is booked, and that the engine has not yet acknowledged.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Order {
    account: String,
    idempotency_key: String,
    amount: Amount,
    scale: u8,
}

impl Record for Order {
    const KIND: &'static str = "engine";
}

impl Treasury {
    pub(crate) fn owes_engine(&self, peer: &PeerId) -> bool {
        self.orders.lock().iter().any(|order| order.account == peer.to_string())
    }

    /// The peers whose payments are booked and have not been taken by their engine, by name.
    pub fn waiting_for_engines(&self) -> Vec<String> {
        let waiting = self.engine_peers().filter(|peer| self.owes_engine(peer));
        waiting.map(|peer| self.peering.peer_name(&peer)).collect()
    }

    pub(crate) fn peers_of(&self, engine: &EngineConfig) -> Vec<PeerId> {
        let contacts = self.peering.contacts();
        engine.peers.iter().filter_map(|name| contacts.named(name)).collect()
    }

    pub(crate) fn engine_peers(&self) -> impl Iterator<Item = PeerId> {
        self.config.engines.values().flat_map(|engine| self.peers_of(engine))
    }

    pub(crate) fn engine_for(&self, peer: &PeerId) -> Option<&EngineConfig> {
        self.config.engines.values().find(|engine| self.peers_of(engine).contains(peer))
    }

    pub(crate) fn scale_of(&self, peer: &PeerId) -> u8 {
        self.peering.contacts().unit_of(peer).map_or(self.config.asset.scale, |unit| unit.scale)
    }

    /// As [`Self::pay_peer`]. An order is booked with its key, and repeated with it until it is taken.
    pub(crate) async fn pay_by_engine(
        &self,
        engine: &EngineConfig,
        peer: &PeerId,
        wanted: Amount,
    ) -> Result<(Amount, Option<String>)> {
        let account = peer.to_string();
        if !self.introduced.lock().contains(peer) {
            let introduction = json!({ "id": account });
            match call(&self.net, engine, "accounts", |request| request.json(&introduction)).await {
                // A conflict means that it has the account already.
                Err(error) if error.kind() != ErrorKind::Refused => return Err(error),
                _ => self.introduced.lock().insert(peer.clone()),
            };
        }
        self.deliver_orders(engine, &account).await?;
        if !wanted.is_zero() {
            let order = Order {
                account,
                idempotency_key: stoa_identity::random_uuid(),
                amount: wanted,
                scale: self.scale_of(peer),
            };
            let posting = Posting::because(format!("engine settlement {}", order.idempotency_key))
                .force(Account::Peer(peer.clone()), Account::PaidOut(peer.clone()), wanted);
            self.post(Records::put(posting, order.idempotency_key.as_bytes(), &order, None))
                .await?;
            self.orders.lock().push(order);
            self.note_payment(peer.clone());
        }
        Ok((
            wanted,
            self.deliver_orders(engine, &peer.to_string())
                .await
                .err()
                .map(|error| error.to_string()),
        ))
    }

    async fn deliver_orders(&self, engine: &EngineConfig, account: &str) -> Result<()> {
        let orders = self.orders.lock().clone();
        for Order { idempotency_key: key, amount, scale, .. } in
            orders.into_iter().filter(|order| order.account == account)
        {
            let quantity = json!({ "amount": amount, "scale": scale });
            let complete = |request: RequestBuilder| {
                request
                    .header("idempotency-key", &key)
                    .header(ACCEPT, "application/json")
                    .json(&quantity)
            };
            call(&self.net, engine, &format!("accounts/{account}/settlements"), complete).await?;
            self.post(Records::<Order>::erase(Posting::default(), key.as_bytes())).await?;
            self.orders.lock().retain(|order| order.idempotency_key != key);
        }
        Ok(())
    }

    /// A message from the peer's engine.
    pub(crate) async fn pass_to_engine(
        &self,
        peer: &PeerId,
        message: Bytes,
    ) -> Result<Vec<u8>, Reject> {
        let engine = self
            .engine_for(peer)
            .ok_or_else(|| refusal("blocked: no settlement engine serves this peer"))?;
        let complete = |request: RequestBuilder| {
            request
                .body(message)
                .header(CONTENT_TYPE, HTTP_MEDIA_TYPE)
                .header(ACCEPT, HTTP_MEDIA_TYPE)
        };
        let answer = call(&self.net, engine, &format!("accounts/{peer}/messages"), complete).await;
        answer.map_err(|error| Reject::new(Code::INTERNAL, error.to_string()))
    }
}

/// Posts to one of an engine's paths, and gives the answer's body.
async fn call(
    net: &Net,
    engine: &EngineConfig,
    path: &str,
    complete: impl FnOnce(RequestBuilder) -> RequestBuilder,
) -> Result<Vec<u8>> {
    const SUBJECT: &str = "the settlement engine";
    let url = format!("{}/{path}", engine.url.as_deref().unwrap_or_default().trim_end_matches('/'));
    let url = url.parse().map_err(|_| ErrorKind::Config.because("the engine has no url"))?;
    let client = net.http_client(&url, &[]).map_err(|error| ErrorKind::Network.caused_by(error))?;
    let failed = |error| ErrorKind::Network.about(SUBJECT, error);
    let response =
        client.send(complete(client.post(url).timeout(TIMEOUT))).await.map_err(failed)?;
    let status = response.status();
    let body = read_body(response, MAX_DATA_BYTES).await.map_err(failed)?;
    if status.is_success() {
        return Ok(body);
    }
    let kind = if status == StatusCode::CONFLICT { ErrorKind::Refused } else { ErrorKind::Network };
    Err(kind
        .about(SUBJECT, format!("it answered {status} {:.200}", String::from_utf8_lossy(&body))))
}
