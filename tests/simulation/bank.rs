//! A settlement engine (Interledger RFC 38) that serves every agent, and never fails. What it has
//! moved is the truth against which the agents' settlements are checked.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use axum::extract::{Path, State};
use axum::http::{HeaderMap, StatusCode};
use axum::routing::post;
use axum::{Json, Router};
use parking_lot::Mutex;
use serde_json::Value;
use stoa::{EngineConfig, PublicKey};
use stoa_seams::{Net, Tasks};
use tokio::time::sleep;

use crate::support::Host;

const SECRET: &str = "sixteen-letters-or-more";
const CLEARING_TIME: Duration = Duration::from_secs(1);

struct Customer {
    key: PublicKey,
    ip: IpAddr,
}

struct Transfer {
    payer: String,
    payee: String,
    amount: u64,
}

#[derive(Default)]
struct Records {
    /// By name.
    customers: BTreeMap<String, Customer>,
    /// By idempotency key.
    transfers: BTreeMap<String, Transfer>,
}

#[derive(Clone)]
pub(crate) struct Bank {
    pub(crate) host: Host,
    records: Arc<Mutex<Records>>,
}

impl Bank {
    pub(crate) async fn open(host: Host) -> Self {
        let bank = Self { host: host.clone(), records: Arc::default() };
        let routes = Router::new()
            .route("/{payer}/accounts", post(async || StatusCode::CREATED))
            .route("/{payer}/accounts/{payee}/settlements", post(take_order))
            .with_state(bank.clone());
        let listening = async {
            let port = Net::current().bind(&format!("{}:80", host.ip())).await.unwrap();
            let tasks = Tasks::new();
            tasks.spawn("bank", stoa_runtime::http::serve(port, routes, 1024, tasks.clone()));
        };
        host.enter(listening).await;
        bank
    }

    pub(crate) fn engine_for(&self, name: &str, host: &Host, peers: Vec<String>) -> EngineConfig {
        let mut engine = EngineConfig::default();
        engine.url = Some(format!("http://{}/{name}", self.host.ip()));
        engine.listen = Some(format!("{}:7800", host.ip()));
        engine.secret = Some(SECRET.into());
        engine.peers = peers;
        engine
    }

    pub(crate) fn add_customer(&self, name: &str, key: PublicKey, host: &Host) {
        self.records.lock().customers.insert(name.into(), Customer { key, ip: host.ip() });
    }

    /// All that one agent has paid another.
    pub(crate) fn paid(&self, payer: &str, payee: &str) -> u64 {
        let records = self.records.lock();
        let between = |transfer: &&Transfer| transfer.payer == payer && transfer.payee == payee;
        records.transfers.values().filter(between).map(|transfer| transfer.amount).sum()
    }
}

async fn take_order(
    State(bank): State<Bank>,
    Path((payer, payee_key)): Path<(String, PublicKey)>,
    headers: HeaderMap,
    Json(quantity): Json<Value>,
) -> StatusCode {
    let key = headers["idempotency-key"].to_str().unwrap().to_owned();
    let amount = quantity["amount"].as_str().unwrap().parse().unwrap();
    let mut records = bank.records.lock();
    let payer_key = records.customers[&payer].key;
    let (payee, account) = records.customers.iter().find(|(_, it)| it.key == payee_key).unwrap();
    let url = format!("http://{}:7800/{SECRET}/accounts/{payer_key}/settlements", account.ip);
    let transfer = Transfer { payer, payee: payee.clone(), amount };
    if records.transfers.insert(key.clone(), transfer).is_none() {
        tokio::spawn(bank.host.enter(tell_payee(url, key, quantity)));
    }
    StatusCode::CREATED
}

async fn tell_payee(url: String, key: String, quantity: Value) {
    let client = Net::current().http_client(&url.parse().unwrap(), &[]).unwrap();
    loop {
        sleep(CLEARING_TIME).await;
        let request = client.post(&url).header("idempotency-key", &key).json(&quantity);
        if client.send(request).await.is_ok_and(|response| response.status().is_success()) {
            return;
        }
    }
}
