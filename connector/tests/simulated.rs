//! Two connectors on a simulated network.

#![cfg(test)]

use std::sync::Arc;
use std::time::Duration;

use stoa_connector::{Asset, Connector, PeerTerms, QUIET_AFTER, Rates, Settings};
use stoa_identity::{Keys, PeerId};
use stoa_routing::{Address, Graph, Reach};
use stoa_seams::{Host, Net, Simulation};
use stoa_settlement::{Amount, EmbeddedLedger};
use tempfile::TempDir;
use tokio::time::{Instant, sleep};

const MINUTE: Duration = Duration::from_secs(60);

struct Node {
    host: Host,
    connector: Arc<Connector>,
    id: PeerId,
    address: Address,
    _folder: TempDir,
}

impl Node {
    /// Listens on port 80.
    async fn start(host: Host) -> Self {
        let folder = TempDir::new().unwrap();
        let keys = Keys::generate();
        let key = keys.public_key();
        let address = Address::of_key(&key);
        let starting = async {
            let ledger = Arc::new(EmbeddedLedger::open(&folder.path().join("ledger.db")).unwrap());
            let settings = Settings {
                keys,
                address: address.clone(),
                asset: Asset { code: "USD".into(), scale: 6 },
                first_terms: stoa_connector::Terms {
                    fee: Amount::ZERO,
                    max_packet_amount: Amount::ZERO,
                    spend_per_day: Amount::ZERO,
                    max_pending: Amount::ZERO,
                    rates: Rates { all: 0, free: 0, push: 0, file_bytes: 0 },
                },
                allows_private_urls: true,
                net: Net::current(),
            };
            let graph = Graph::new(key, address.clone(), Reach { hops: 1, agents: 1 });
            Connector::new(settings, ledger, graph.routes())
        };
        let connector = host.enter(starting).await;
        let listener = connector.settings().net.bind("0.0.0.0:80").await.unwrap();
        let server = connector.clone();
        connector.tasks().spawn("listen", async move {
            while let Ok((stream, _)) = listener.accept().await {
                let server = server.clone();
                tokio::spawn(async move {
                    let upgraded = tokio_tungstenite::accept_async(stream).await.unwrap();
                    server.accept(Box::new(upgraded.into_inner())).await;
                });
            }
        });
        Self { host, connector, id: PeerId::Agent(key), address, _folder: folder }
    }

    fn dial(&self, other: &Self) {
        self.connector.set_peers(&[PeerTerms {
            id: other.id.clone(),
            address: other.address.clone(),
            credit: Amount::ZERO,
            url: Some(format!("ws://{}/", other.host.ip()).parse().unwrap()),
            must_be_public: false,
            stock: None,
        }]);
    }

    async fn reaches(&self, other: &Self) -> bool {
        self.connector.echo(other.address.clone(), &self.address).await.is_ok()
    }
}

#[tokio::test(start_paused = true)]
async fn a_link_lasts_a_day_and_comes_back_after_a_cut_or_a_silence() {
    let simulation = Simulation::start();
    let alice = Node::start(simulation.host([10, 0, 0, 1])).await;
    let bob = Node::start(simulation.host([10, 0, 0, 2])).await;
    alice.dial(&bob);
    sleep(MINUTE).await;
    let link = alice.connector.link(&bob.id).unwrap();
    sleep(24 * 60 * MINUTE).await;
    assert!(!link.is_closed());

    simulation.set_latency(Duration::from_millis(25));
    let sent = Instant::now();
    assert!(alice.reaches(&bob).await);
    assert_eq!(sent.elapsed(), Duration::from_millis(100));

    let faults = [
        (Simulation::cut as fn(&_, &_, &_), "connection refused"),
        (Simulation::silence, "it did not answer in time"),
    ];
    for (fault, reason) in faults {
        fault(&simulation, &alice.host, &bob.host);
        sleep(2 * MINUTE).await;
        assert!(!alice.reaches(&bob).await);
        assert_eq!(alice.connector.dial_error(&bob.id).unwrap(), reason);
        simulation.mend(&alice.host, &bob.host);
        sleep(MINUTE).await;
        assert!(bob.reaches(&alice).await);
    }
}

#[tokio::test(start_paused = true)]
async fn a_silent_link_is_known_for_quiet_within_seconds_of_a_request_until_it_answers() {
    let simulation = Simulation::start();
    let alice = Node::start(simulation.host([10, 0, 0, 1])).await;
    let bob = Node::start(simulation.host([10, 0, 0, 2])).await;
    alice.dial(&bob);
    sleep(MINUTE + Duration::from_secs(1)).await;
    let link = alice.connector.link(&bob.id).unwrap();
    assert!(alice.reaches(&bob).await);

    simulation.silence(&alice.host, &bob.host);
    assert!(tokio::time::timeout(QUIET_AFTER, alice.reaches(&bob)).await.is_err());
    assert!(link.is_quiet() && !link.is_closed());
    simulation.mend(&alice.host, &bob.host);
    sleep(Duration::from_millis(10)).await;
    assert!(!link.is_quiet() && alice.reaches(&bob).await);
}
