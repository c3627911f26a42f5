//! This agent's prepaid credit at others: finding it, and having it paid back.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use futures_util::{StreamExt, stream};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::json;
use stoa_connector::Code;
use stoa_handlers::Rejected;
use stoa_handlers::wire::{Credit, Envelope, Withdrawn, service};
use stoa_identity::PublicKey;
use stoa_runtime::{Error, ErrorKind, Result, invalid};
use stoa_settlement::Amount;
use tokio::time::timeout;

use crate::client::query_payload;
use crate::errors::{garbled, refused};
use crate::payment::Order;
use crate::{Buyer, Client, Contact};

const MAX_WITHDRAWALS: usize = 100;
const MAX_ASKED: usize = 1000;
const ASKED_AT_ONCE: usize = 64;
const PATIENCE: Duration = Duration::from_secs(5);

/// What other agents say that they hold for this one.
#[derive(Debug, Default, Clone, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct HeldCredit {
    /// Those that hold any.
    pub held: Vec<CreditAt>,
    /// Each agent that did not say, with the cause.
    pub unanswered: Vec<String>,
}

/// This agent's prepaid credit at another.
#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct CreditAt {
    /// What this agent calls the other one.
    pub agent: String,
    /// The other one's key.
    pub pubkey: PublicKey,
    /// What can be spent there, or withdrawn.
    pub credit: Amount,
}

/// The money comes towards this agent, so the last credit limit on its way is this agent's own.
fn not_withdrawn(rejected: &Rejected) -> Error {
    let error = refused(rejected);
    if !rejected.reject.message.contains(&Code::INSUFFICIENT_LIQUIDITY.to_string()) {
        return error;
    }
    error.hint("if that limit is the one that you give your neighbour, you can raise it")
}

impl Client {
    /// This agent's prepaid credit at the other one, by that one's word. It is free to ask.
    pub async fn credit(&self) -> Result<Amount> {
        let mut budget =
            self.budget().ok_or_else(|| invalid("an agent has no credit with itself"))?;
        budget.patience = Duration::ZERO;
        let asking = timeout(PATIENCE, budget.ask(json!(["CREDIT"])));
        let reply =
            asking.await.map_err(|_| ErrorKind::Network.because("it does not answer"))??;
        let data = reply.map_err(|rejected| refused(&rejected))?;
        stoa_toon::decode(&data).map(|Credit { credit }| credit).map_err(garbled)
    }

    /// Has this agent's prepaid credit at the other one paid back, less the path's fee.
    pub async fn withdraw(&self) -> Result<Withdrawn> {
        let mut budget =
            self.budget().ok_or_else(|| invalid("an agent has no credit with itself"))?;
        let _awaited = self.buyer.connector.await_refund(service::REFUND);
        let mut total = Withdrawn::default();
        let envelope =
            Envelope { reply_to: budget.own_address(service::REFUND), ..Envelope::default() };
        for _ in 0..MAX_WITHDRAWALS {
            let order = Order::new(service::QUERY, query_payload(&["WITHDRAW"])?, envelope.clone());
            let part: Withdrawn = match budget.send(order).await? {
                Ok(data) => stoa_toon::decode(&data).map_err(garbled)?,
                Err(rejected) if total.withdrawn.is_zero() => return Err(not_withdrawn(&rejected)),
                Err(_) => break,
            };
            total.withdrawn = total.withdrawn.saturating_add(part.withdrawn);
            total.received = total.received.saturating_add(part.received);
            total.left = part.left;
            self.buyer.sellers.change_credit(&budget.recipient.key, |_| part.left);
            if part.left.is_zero() {
                break;
            }
        }
        Ok(total)
    }
}

impl Buyer {
    /// Asks one agent, or else those that it has hired and then the nearest, up to 1,000 in all.
    pub async fn credit_held(self: &Arc<Self>, agent: Option<&str>) -> Result<HeldCredit> {
        let clients = match agent {
            Some(name) => vec![self.client(name).await?],
            None => self.likely_holders().await?.iter().map(|it| self.client_at(it)).collect(),
        };
        let mut answers = stream::iter(clients).map(credit_at).buffered(ASKED_AT_ONCE);
        let mut found = HeldCredit::default();
        while let Some((pubkey, answer)) = answers.next().await {
            let name = self.peering.name_of(&pubkey);
            match answer {
                Ok(Amount::ZERO) => {}
                Ok(credit) => found.held.push(CreditAt { agent: name, pubkey, credit }),
                Err(error) if agent.is_some() => return Err(error),
                Err(error) => found.unanswered.push(format!("{name}: {error}")),
            }
        }
        Ok(found)
    }

    async fn likely_holders(&self) -> Result<Vec<Contact>> {
        let mut routes = self.peering.routes();
        routes.sort_by_key(|route| route.hops.unwrap_or(u8::MAX));
        let near =
            routes.iter().filter_map(|route| Some(Contact { key: route.pubkey?, address: None }));
        let mut seen = HashSet::from([self.identity.pubkey]);
        let all = self.recent_sellers().await?.into_iter().chain(near);
        Ok(all.filter(|contact| seen.insert(contact.key)).take(MAX_ASKED).collect())
    }
}

async fn credit_at(client: Client) -> (PublicKey, Result<Amount>) {
    (client.provider(), client.credit().await)
}
