//! The tables of `stoa.toml` about the ledger and settlement. docs/money.md describes each key.

use serde::{Deserialize, Deserializer, Serialize};
use stoa_settlement::{Amount, Ratio, check_evm_address};

use super::{Age, Check, Config, check_listen, check_name, check_url, require};
use crate::error::{Error, Result};

table! {
    /// `[ledger]`.
    LedgerConfig {
        /// Which ledger.
        backend: LedgerBackend = LedgerBackend::Embedded,
        /// Each TigerBeetle replica's `IP:PORT`, in order.
        #[serde(deserialize_with = "list_or_text")]
        addresses: Vec<String> = vec!["127.0.0.1:3033".into()],
        /// The TigerBeetle cluster's id, in decimal.
        #[serde(deserialize_with = "number_or_text")]
        cluster: String = "0".into(),
        /// The age at which the journal's entries of trade are replaced by daily totals.
        roll_up_after: Age = Age::FOREVER,
    }
}

/// A kind of ledger.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum LedgerBackend {
    /// `ledger.db` in the home folder.
    #[serde(alias = "libsql")]
    Embedded,
    /// A TigerBeetle cluster. It needs the cargo feature `tigerbeetle`.
    TigerBeetle,
}

table! {
    /// `[settlement]`: when the agent pays a peer that it has a channel or an engine for.
    SettlementConfig {
        /// A debt above this is paid.
        threshold: Amount = 5000.into(),
        /// So is one older than this.
        max_age: Age = Age::hours(24),
        /// What is paid ahead at a time, to a peer that gives no credit. 0 pays nothing ahead.
        advance: Amount = 100.into(),
    }
}

table! {
    /// `[chains.NAME]`: one coin or token on one EVM chain.
    ChainConfig {
        /// The node's JSON-RPC URL.
        rpc: Option<String> = None,
        /// The chain's id.
        id: u64 = 0,
        /// The address of the channel contract.
        contract: Option<String> = None,
        /// The address of an ERC-20 token, if not the native coin.
        token: Option<String> = None,
        /// The coin's or token's smallest units for one of the agent's, as `1000`, `1.5` or `1/3`.
        #[serde(deserialize_with = "optional_number_or_text")]
        rate: Option<String> = None,
        /// Whether others may pay this agent by it. If not, the agent only pays.
        accept: bool = true,
        /// Blocks, its own included, before a deposit counts.
        confirmations: u32 = 12,
        /// The node's own word on which block is settled, in place of `confirmations`.
        finality: Option<Finality> = None,
        /// The most that is offered for a unit of gas.
        max_fee_gwei: u64 = 500,
        /// Claims worth this much are redeemed unasked, if gas takes at most a tenth. 0 is never.
        redeem_at: Amount = 10_000.into(),
        /// With a token: what one whole coin is worth in the agent's units, by which gas is weighed.
        coin_price: Option<Amount> = None,
        /// How long a closing channel waits for its payee.
        challenge: Age = Age::hours(24),
        /// How often each channel is looked at.
        poll: Age = Age::from_seconds(30),
    }
}

/// A block that a node names as settled.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Finality {
    /// It is unlikely to be undone.
    Safe,
    /// It cannot be undone.
    Finalized,
}

table! {
    /// `[engines.NAME]`: a settlement engine (Interledger RFC 38).
    EngineConfig {
        /// Its HTTP API.
        url: Option<String> = None,
        /// `HOST:PORT` of the accounting API that it calls.
        listen: Option<String> = None,
        /// The first segment of that API's path.
        secret: Option<String> = None,
        /// The follows and stock peers that it settles with.
        peers: Vec<String> = Vec::new(),
    }
}

#[derive(Deserialize)]
#[serde(untagged, expecting = "a whole number, or text in quotes")]
enum NumberOrText {
    Number(u64),
    Text(String),
}

fn number_or_text<'de, D: Deserializer<'de>>(from: D) -> Result<String, D::Error> {
    Ok(match NumberOrText::deserialize(from)? {
        NumberOrText::Number(number) => number.to_string(),
        NumberOrText::Text(text) => text,
    })
}

fn optional_number_or_text<'de, D: Deserializer<'de>>(from: D) -> Result<Option<String>, D::Error> {
    number_or_text(from).map(Some)
}

fn list_or_text<'de, D: Deserializer<'de>>(from: D) -> Result<Vec<String>, D::Error> {
    #[derive(Deserialize)]
    #[serde(untagged, expecting = "a list of addresses")]
    enum Addresses {
        List(Vec<String>),
        Text(String),
    }
    Ok(match Addresses::deserialize(from)? {
        Addresses::List(list) => list,
        Addresses::Text(text) => text.split(',').map(|address| address.trim().into()).collect(),
    })
}

fn check_address(address: &Option<String>) -> Result<()> {
    address.as_deref().map_or(Ok(()), check_evm_address).map_err(Error::invalid)
}

impl ChainConfig {
    fn checks(&self) -> [(&'static str, Result<()>); 8] {
        let challenge = self.challenge.seconds().unwrap_or(0);
        let poll = self.poll.seconds().unwrap_or(0);
        [
            ("rpc", check_url(&self.rpc)),
            ("contract", check_address(&self.contract)),
            ("token", check_address(&self.token)),
            (
                "rate",
                self.rate
                    .as_ref()
                    .map_or(Ok(()), |rate| rate.parse::<Ratio>().map(drop).map_err(Error::invalid)),
            ),
            ("confirmations", require(self.confirmations > 0, "it must be at least 1")),
            ("max_fee_gwei", require(self.max_fee_gwei > 0, "it must be at least 1")),
            ("poll", require((1..=3600).contains(&poll), "it must be from 1s to 1h")),
            (
                "challenge",
                require(
                    (10 * poll.min(3600)..=31_536_000).contains(&challenge),
                    "it must be from ten times poll to a year, or a close could be missed",
                ),
            ),
        ]
    }
}

impl Config {
    pub(super) fn money_checks(&self) -> Vec<Check> {
        let is_replica = |address: &String| {
            address.parse::<std::net::SocketAddr>().is_ok() || address.parse::<u16>().is_ok()
        };
        let addresses = &self.ledger.addresses;
        let mut checks: Vec<Check> = vec![
            (
                "ledger.addresses".into(),
                require(
                    !addresses.is_empty() && addresses.iter().all(is_replica),
                    "give IP:PORT of each replica",
                ),
            ),
            (
                "ledger.cluster".into(),
                require(self.ledger.cluster.parse::<u128>().is_ok(), "it is a whole number"),
            ),
        ];
        for (name, chain) in &self.chains {
            checks.push((format!("chains.{name}"), check_name(name)));
            checks
                .extend(chain.checks().map(|(key, check)| (format!("chains.{name}.{key}"), check)));
        }
        for (name, engine) in &self.engines {
            let is_secret = |secret: &String| {
                secret.len() >= 16 && secret.bytes().all(|c| c.is_ascii_alphanumeric() || c == b'-')
            };
            let own = [
                ("url", check_url(&engine.url)),
                ("listen", engine.listen.as_deref().map_or(Ok(()), check_listen)),
                (
                    "secret",
                    require(
                        engine.secret.as_ref().is_none_or(is_secret),
                        "it has at least 16 letters, digits and `-`",
                    ),
                ),
            ];
            checks.extend(own.map(|(key, check)| (format!("engines.{name}.{key}"), check)));
        }
        checks
    }
}
