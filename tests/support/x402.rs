//! A wallet that pays by x402 as a test tells it to, and an agent that has x402 on.

use axum::http::HeaderMap;
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use serde_json::{Value, json};
use stoa_channels::{Authorization, B256, Domain, U256, Wallet};
use stoa_identity::Digest;
use stoa_seams::{Clock, Net, Timestamp};

use super::{Anvil, Stoa, USDC, number};

/// What a server said.
#[derive(Debug)]
pub(crate) struct Answered {
    pub(crate) status: u16,
    pub(crate) headers: HeaderMap,
    pub(crate) body: Vec<u8>,
}

impl Answered {
    pub(crate) fn text(&self) -> String {
        String::from_utf8_lossy(&self.body).into()
    }

    /// A header that is JSON in base64.
    pub(crate) fn decoded(&self, header: &str) -> Value {
        let header =
            self.headers.get(header).unwrap_or_else(|| panic!("{} {}", self.status, self.text()));
        serde_json::from_slice(&STANDARD.decode(header).unwrap()).unwrap()
    }

    pub(crate) fn said(&self) -> (u16, &str) {
        (self.status, str::from_utf8(&self.body).unwrap())
    }
}

/// Begins a POST, with any payment. An error is that of a server that has gone.
pub(crate) async fn begin_post(
    url: &str,
    body: impl Into<Vec<u8>>,
    payment: Option<&Value>,
) -> Option<reqwest::Response> {
    let client = Net::current().http_client(&url.parse().unwrap(), &[]).unwrap();
    let mut request = client.post(url).body(body.into());
    if let Some(payment) = payment {
        request = request.header("payment-signature", STANDARD.encode(payment.to_string()));
    }
    client.send(request).await.ok()
}

/// The status is 0 if the server has gone.
pub(crate) async fn post_to(
    url: &str,
    body: impl Into<Vec<u8>>,
    payment: Option<&Value>,
) -> Answered {
    let reading = async {
        let response = begin_post(url, body, payment).await?;
        let status = response.status().as_u16();
        let headers = response.headers().clone();
        Some(Answered { status, headers, body: response.bytes().await.ok()?.into() })
    };
    reading.await.unwrap_or(Answered { status: 0, headers: HeaderMap::new(), body: Vec::new() })
}

pub(crate) struct Payer {
    wallet: Wallet,
    pub(crate) address: String,
}

impl Payer {
    pub(crate) async fn with(chain: &Anvil, tokens: u128) -> Self {
        let wallet = Wallet::new(Digest::from_bytes(rand::random())).unwrap();
        let address = wallet.address().to_string();
        if tokens > 0 {
            chain.mint(&address, tokens).await;
        }
        Self { wallet, address }
    }

    /// Signs for whatever one of a 402's `accepts` says, until a time.
    pub(crate) fn sign_until(&self, terms: &Value, until: Timestamp) -> Value {
        let text = |name: &str| terms[name].as_str().unwrap();
        let token = Domain {
            name: "USDC".into(),
            version: "2".into(),
            chain_id: text("network").trim_start_matches("eip155:").parse().unwrap(),
            contract: text("asset").parse().unwrap(),
        };
        let amount: U256 = text("amount").parse().unwrap();
        let nonce = B256::from(rand::random::<[u8; 32]>());
        let signed = Authorization::new(
            &self.wallet,
            &token,
            text("payTo").parse().unwrap(),
            amount,
            until,
            nonce,
        );
        let authorization = json!({
            "from": self.address, "to": terms["payTo"], "value": terms["amount"],
            "validAfter": "0", "validBefore": until.to_string(), "nonce": nonce,
        });
        let payload = json!({ "authorization": authorization, "signature": signed.signature });
        json!({ "x402Version": 2, "accepted": terms, "payload": payload })
    }

    pub(crate) fn sign(&self, terms: &Value) -> Value {
        self.sign_until(terms, Clock::now() + std::time::Duration::from_secs(300))
    }

    /// Asks the price, and signs for it.
    pub(crate) async fn payment_for(&self, url: &str, body: &str) -> Value {
        self.sign(&post_to(url, body, None).await.decoded("payment-required")["accepts"][0])
    }

    pub(crate) async fn buy(&self, url: &str, body: &str) -> Answered {
        post_to(url, body, Some(&self.payment_for(url, body).await)).await
    }
}

/// An agent that has x402 on, and gas, and no tokens yet.
pub(crate) struct Shop {
    pub(crate) stoa: Stoa,
    pub(crate) wallet: String,
    /// Where its scripts run.
    pub(crate) folder: tempfile::TempDir,
}

impl std::ops::Deref for Shop {
    type Target = Stoa;

    fn deref(&self) -> &Stoa {
        &self.stoa
    }
}

impl Shop {
    pub(crate) async fn on(chain: &Anvil, name: &str) -> Self {
        let stoa = Stoa::init(name);
        let config = stoa.home.path().join("stoa.toml");
        let settings = format!(
            "\n[market]\nmodel = 'none'\n[x402]\nchain = 'usdc'\n[chains.usdc]\nrpc = '{}'\nid = {}\n\
             token = '{USDC}'\nrate = 1\nconfirmations = 1\npoll = '1s'\n",
            chain.url, chain.id
        );
        std::fs::write(&config, std::fs::read_to_string(&config).unwrap() + &settings).unwrap();
        let wallet = stoa.json(&["channel", "wallet"])[0]["address"].as_str().unwrap().to_owned();
        chain.ask("anvil_setBalance", json!([wallet, "0xffffffffffffffff"])).await;
        Self { stoa, wallet, folder: tempfile::tempdir().unwrap() }
    }

    /// Sells a shell script, which notes each run. Gives its URL.
    pub(crate) fn sell(&self, name: &str, flags: &[&str], script: &str) -> String {
        let script = format!("cd '{}'; echo >> runs; {script}", self.folder.path().display());
        self.json(&[&["offer", name, "For a test"], flags, &["--", "sh", "-c", &script]].concat());
        self.at(&format!("/offers/{name}"))
    }

    pub(crate) fn at(&self, path: &str) -> String {
        format!("{}{path}", self.url.replacen("ws", "http", 1))
    }

    pub(crate) fn runs(&self) -> usize {
        std::fs::read(self.folder.path().join("runs")).map_or(0, |lines| lines.len())
    }

    pub(crate) fn touch(&self, name: &str) {
        std::fs::write(self.folder.path().join(name), "").unwrap();
    }

    /// An account's debits less its credits, by the journal.
    pub(crate) fn balance(&self, account: &str) -> i64 {
        let change = |entry: &Value| {
            let sign = |side: &str| i64::from(entry[side].as_str().unwrap().starts_with(account));
            number(&entry["amount"]) * (sign("debit") - sign("credit"))
        };
        self.json(&["ledger", "history"]).iter().map(change).sum()
    }

    /// Checks that the books are sound, and have just what the wallet has gained since it had `before`.
    pub(crate) async fn agrees_with(&self, chain: &Anvil, before: i64) {
        self.json(&["chain"]);
        self.json(&["ledger", "audit"]);
        assert_eq!(before + self.balance("wallet"), chain.wealth(&self.wallet).await as i64);
    }
}
