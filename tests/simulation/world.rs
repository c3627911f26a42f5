//! The agents, in a line, and the network between them.

use std::cell::Cell;
use std::time::Duration;

use tokio::time::sleep;

use crate::bank::Bank;
use crate::node::Node;
use crate::support::{Host, Simulation, befriend};

const NAMES: [&str; 5] = ["a", "b", "c", "d", "e"];
/// The agent at this place reaches its daily limit in the course of a run.
pub(crate) const THRIFTY: usize = 1;
const THRIFTY_LIMIT: u64 = 1500;
const NO_LIMIT: u64 = 1_000_000_000;
/// Longer than a job, a packet's life and the grace after it.
const QUIET_SPELL: Duration = Duration::from_secs(120);

pub(crate) struct World {
    pub(crate) network: Simulation,
    pub(crate) bank: Bank,
    pub(crate) nodes: Vec<Node>,
    /// How many more purchases may begin. A long fault needs no more than a short one.
    pub(crate) allowance: Cell<u32>,
}

impl World {
    pub(crate) async fn new() -> Self {
        let network = Simulation::start();
        network.set_latency(Duration::from_millis(20));
        let bank = Bank::open(network.host([10, 0, 1, 1])).await;
        crate::model::serve(&network.host(crate::model::ADDRESS)).await;
        let mut nodes = Vec::new();
        for (place, name) in NAMES.into_iter().enumerate() {
            let host = network.host([10, 0, 0, 1 + place as u8]);
            let neighbours = (0..NAMES.len()).filter(|other| other.abs_diff(place) == 1);
            let engine =
                bank.engine_for(name, &host, neighbours.map(|at| NAMES[at].into()).collect());
            let limit = if place == THRIFTY { THRIFTY_LIMIT } else { NO_LIMIT };
            let node = Node::new(name, host, limit, engine).await;
            bank.add_customer(name, node.agent().public_key(), &node.host);
            nodes.push(node);
        }
        for pair in nodes.windows(2) {
            befriend(&pair[0].agent(), &pair[1].agent()).await;
        }
        let world = Self { network, bank, nodes, allowance: 0.into() };
        world.fall_quiet().await;
        world
    }

    pub(crate) async fn fall_quiet(&self) {
        sleep(QUIET_SPELL).await;
    }

    pub(crate) fn named(&self, name: &str) -> &Node {
        self.nodes.iter().find(|node| node.name == name).unwrap()
    }

    /// Runs `work` while no other host can reach the node.
    pub(crate) async fn cut_off(&self, node: &Node, work: impl Future<Output = ()>) {
        let hosts = self.nodes.iter().map(|other| &other.host).chain([&self.bank.host]);
        let others: Vec<&Host> = hosts.filter(|host| host.ip() != node.host.ip()).collect();
        others.iter().for_each(|other| self.network.cut(&node.host, other));
        work.await;
        others.iter().for_each(|other| self.network.mend(&node.host, other));
    }
}
