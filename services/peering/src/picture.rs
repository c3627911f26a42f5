//! What the console draws: the nearest agents, and the packets that cross this one's links.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use futures_util::{Stream, StreamExt, stream};
use schemars::JsonSchema;
use serde::Serialize;
use stoa_connector::traffic::Crossing;
use stoa_identity::PublicKey;
use stoa_routing::AgentRoute;
use stoa_seams::Clock;
use stoa_settlement::Amount;
use tokio::sync::broadcast::error::{RecvError, TryRecvError};

use crate::Peering;
use crate::status::Route;

/// As many as a picture can hold.
const AGENTS_SHOWN: usize = 60;
/// With what a watcher can fall behind by, this bounds the packets a second that it is sent.
const PACKET_INTERVAL: Duration = Duration::from_millis(100);
const PACKETS_AT_ONCE: usize = 64;

/// The nearest agents, this one first, and the first routes.
#[derive(Serialize, JsonSchema)]
#[schemars(rename = "Graph")]
pub struct GraphPicture {
    agents: Vec<GraphAgent>,
    routes: Vec<Route>,
}

#[derive(Serialize, JsonSchema)]
struct GraphAgent {
    pubkey: PublicKey,
    name: String,
    hops: u8,
    /// Of those that are shown.
    follows: Vec<PublicKey>,
}

/// A packet that crossed a link.
#[derive(Serialize, JsonSchema)]
#[schemars(rename = "Packet")]
pub struct SeenPacket {
    /// The start of its condition, which is the same on every link.
    packet: String,
    time: u64,
    #[schemars(extend("enum" = ["in", "out"]))]
    direction: &'static str,
    peer: String,
    pubkey: Option<PublicKey>,
    /// The agent and service that it is for, or else its destination.
    to: String,
    amount: Amount,
    /// The code that it was rejected with.
    refusal: Option<String>,
    /// Until its reply.
    micros: u64,
}

impl Peering {
    /// What this agent calls each key, its own included.
    pub fn names_of(&self, keys: Vec<PublicKey>) -> BTreeMap<PublicKey, String> {
        keys.into_iter().map(|key| (key, self.shown_name(&key))).collect()
    }

    fn shown_name(&self, key: &PublicKey) -> String {
        if *key == self.identity.pubkey { self.identity.name.clone() } else { self.name_of(key) }
    }

    /// Blocks for as long as it takes to sort the graph.
    pub fn picture(&self) -> GraphPicture {
        let table = self.connector.routes();
        let hops = |route: &AgentRoute| route.next_hops.iter().map(|hop| hop.hops).min();
        let mut keys: Vec<_> =
            table.agents().map(|(key, route)| (hops(route).unwrap_or(u8::MAX), *key)).collect();
        keys.push((0, self.identity.pubkey));
        keys.sort_unstable();
        keys.truncate(AGENTS_SHOWN);
        let agent = |&(hops, pubkey): &(u8, PublicKey)| GraphAgent {
            pubkey,
            name: self.shown_name(&pubkey),
            hops,
            follows: self.follow_graph.followed_among(&pubkey, keys.iter().map(|(_, key)| *key)),
        };
        GraphPicture {
            agents: keys.iter().map(agent).collect(),
            routes: self.routes().into_iter().take(AGENTS_SHOWN).collect(),
        }
    }

    /// Batches of packets until the agent stops: a sample, when there are many.
    pub fn watch_packets(self: &Arc<Self>) -> impl Stream<Item = Vec<SeenPacket>> + use<> {
        let start = (self.clone(), self.connector.traffic().watch());
        let batches = stream::unfold(start, async |(peering, mut watcher)| {
            tokio::time::sleep(PACKET_INTERVAL).await;
            let mut batch = match watcher.recv().await {
                Err(RecvError::Closed) => return None,
                first => Vec::from_iter(first.ok()),
            };
            for _ in 0..PACKETS_AT_ONCE {
                match watcher.try_recv() {
                    Ok(next) => batch.push(next),
                    Err(TryRecvError::Lagged(_)) => {}
                    Err(_) => break,
                }
            }
            let seen = batch.into_iter().map(|crossing| peering.seen(crossing)).collect();
            Some((seen, (peering, watcher)))
        });
        batches.take_until(self.tasks.stopping())
    }

    fn seen(&self, crossing: Crossing) -> SeenPacket {
        let (target, service) = match crossing.destination.as_str().strip_prefix("g.agent.key.") {
            Some(rest) => rest.split_once('.').unwrap_or((rest, "")),
            None => ("", ""),
        };
        let named = target.parse().ok().map(|key| format!("{} {service}", self.shown_name(&key)));
        SeenPacket {
            packet: format!("{:.16}", crossing.condition),
            time: Clock::now().seconds(),
            direction: crossing.direction.name(),
            peer: self.peer_name(&crossing.peer),
            pubkey: crossing.peer.key(),
            to: named.unwrap_or_else(|| crossing.destination.to_string()),
            amount: crossing.amount,
            refusal: crossing.refusal.map(|code| code.to_string()),
            micros: crossing.took.as_micros() as u64,
        }
    }
}
