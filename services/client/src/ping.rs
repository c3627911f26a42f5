//! How long a packet takes to an agent and back, and what the hops on the way keep.

use std::time::Duration;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use stoa_connector::{Code, Reject};
use stoa_handlers::wire::{Envelope, service};
use stoa_peering::Recipient;
use stoa_routing::{Address, Destination};
use stoa_runtime::{Error, Result, invalid};
use stoa_settlement::Amount;
use tokio::time::Instant;

use crate::Buyer;
use crate::client::query_payload;
use crate::payment::shortfall;

const LINK_PATIENCE: Duration = Duration::from_secs(3);
const FEE_PROBES: [u64; 4] = [1, 10, 100, 1000];

/// The result of a ping.
#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Ping {
    /// Where it went.
    pub address: Address,
    /// There and back, in microseconds.
    pub round_trip_us: u64,
    /// What the hops keep of a paid packet. `None` if none can cross, or the target is no agent.
    pub fee: Option<Amount>,
}

impl Buyer {
    /// Pings an agent, or any connector by its address. It costs nothing.
    pub async fn ping(&self, target: &str) -> Result<Ping> {
        let connector = &self.connector;
        let routes = self.connector.routes();
        let is_no_agents = |address: &Address| {
            matches!(routes.lookup(address), Destination::Peer(_) | Destination::Unknown)
        };
        let stock_peer = self.peering.contacts().peers.get(target).map(|peer| peer.address.clone());
        let (address, recipient) = match stock_peer.or(target.parse().ok().filter(is_no_agents)) {
            Some(address) => (address, None),
            None => self.peering.resolve(target).await.map(|to| (to.address.clone(), Some(to)))?,
        };
        if recipient.as_ref().is_some_and(|to| to.key == self.identity.pubkey) {
            return Err(invalid("an agent cannot ping itself"));
        }
        let deadline = Instant::now() + LINK_PATIENCE;
        let round_trip = loop {
            let source = match &recipient {
                Some(to) if !to.is_outside => Address::of_key(&self.identity.pubkey),
                _ => connector.public_address(),
            };
            let started = Instant::now();
            match connector.echo(address.clone(), &source).await {
                Ok(()) => break started.elapsed(),
                Err(reject)
                    if Error::rejected(&reject).is_outage() && Instant::now() < deadline =>
                {
                    tokio::time::sleep(Duration::from_millis(50)).await;
                }
                Err(reject) => return Err(Error::rejected(&reject)),
            }
        };
        let fee = match &recipient {
            Some(to) => self.measure_fee(to).await,
            None => None,
        };
        Ok(Ping { address, round_trip_us: round_trip.as_micros() as u64, fee })
    }

    /// Sends money with a `min` that no packet can meet, and reads in the refusal what arrived.
    async fn measure_fee(&self, to: &Recipient) -> Option<Amount> {
        let destination = to.address.child(service::QUERY).ok()?;
        let way = self.connector.ways(&destination, true).ok()?.into_iter().next()?;
        let payload = query_payload(&serde_json::json!({ "limit": 0 })).ok()?;
        for beyond_fee in FEE_PROBES {
            let amount = way.fee.checked_add(beyond_fee.into())?;
            let envelope = Envelope { min: Some(Amount::MAX), ..Envelope::default() };
            let is_sealed = self.config.sealing != stoa_runtime::config::Sealing::Private;
            let addressing = stoa_handlers::Addressing {
                way: &way,
                to: to.key,
                destination: &destination,
                is_sealed,
                purpose: None,
            };
            let sent = self.provider.sender().send(addressing, amount, &payload, envelope).await;
            let reject: Reject = sent.err()?.reject;
            if reject.code != Code::INSUFFICIENT_SOURCE_AMOUNT {
                let received = shortfall(&reject, amount)?.received;
                if !received.is_zero() {
                    return Some(amount.excess_over(received));
                }
            }
        }
        None
    }
}
