//! Five agents in a line buy from each other on virtual time, while they crash, lose power, fill
//! their disks, lose their links and have their clocks set wrong. `STOA_CRASHES` says how many
//! crashes there are, and `STOA_SEED` chooses the faults and the purchases.

use std::cell::{Cell, RefCell};
use std::time::Duration;

use futures_util::future::join_all;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use stoa::{
    Agent, Config, Draft, EventId, Home, Job, JobState, Keys, Payment, Service, handler_fn,
};
use tempfile::TempDir;
use tokio::time::sleep;

use crate::support::*;

const NAMES: [&str; 5] = ["a", "b", "c", "d", "e"];
const BUYERS: u64 = 6;
const CRASHES_A_ROUND: u64 = 10;
const JOB: u16 = 5000;
const PAYMENT: u64 = 40;
/// Longer than a job, a packet's life and the grace after it.
const QUIET_SPELL: Duration = Duration::from_secs(120);

struct Node {
    host: Host,
    agent: RefCell<Agent>,
    folder: RefCell<TempDir>,
}

struct Hire {
    id: EventId,
    buyer: usize,
    seller: usize,
}

struct World {
    network: Simulation,
    nodes: Vec<Node>,
    hires: RefCell<Vec<Hire>>,
    /// Each has a request id, and is by the agent at this place.
    payments: RefCell<Vec<(usize, Payment)>>,
    is_trading: Cell<bool>,
}

/// Sells jobs that take as many milliseconds as they say.
async fn start(host: &Host, home: Home) -> Agent {
    let agent = host.enter(Agent::start(home)).await.unwrap();
    let work = async |job: Job| {
        sleep(Duration::from_millis(job.event.content.parse().unwrap())).await;
        Ok(Draft::new(JOB + 1000, "done"))
    };
    agent.add_handler(JOB, handler_fn(25, work));
    agent
}

impl Node {
    async fn new(host: Host, name: &str) -> Self {
        let mut config = Config::new(name);
        config.listen = format!("{}:7700", host.ip());
        config.market.model = "none".into();
        config.credit.follow = 1_000_000_000.into();
        config.limits.spend_per_day = 1_000_000_000.into();
        config.limits.job_wait = "1s".parse().unwrap();
        let folder = TempDir::new().unwrap();
        let home = Home::init(folder.path(), &config, &Keys::generate()).unwrap();
        let agent = start(&host, home).await;
        Self { host, agent: agent.into(), folder: folder.into() }
    }

    fn agent(&self) -> Agent {
        self.agent.borrow().clone()
    }

    /// The home as a crash at this instant would leave it. In a simulation, a database's log holds
    /// just what has not been flushed.
    fn disk(&self, loses_power: bool) -> TempDir {
        let copy = TempDir::new().unwrap();
        for file in std::fs::read_dir(self.folder.borrow().path()).unwrap().map(Result::unwrap) {
            let name = file.file_name().into_string().unwrap();
            let is_lost = name.ends_with("-shm") || (loses_power && name.ends_with("-wal"));
            if !is_lost {
                std::fs::copy(file.path(), copy.path().join(name)).unwrap();
            }
        }
        copy
    }
}

impl World {
    async fn new() -> Self {
        let network = Simulation::start();
        network.set_latency(Duration::from_millis(20));
        let mut nodes = Vec::new();
        for (name, number) in NAMES.into_iter().zip(1..) {
            nodes.push(Node::new(network.host([10, 0, 0, number]), name).await);
        }
        for pair in nodes.windows(2) {
            befriend(&pair[0].agent(), &pair[1].agent()).await;
        }
        sleep(QUIET_SPELL).await;
        Self {
            network,
            nodes,
            hires: RefCell::default(),
            payments: RefCell::default(),
            is_trading: false.into(),
        }
    }

    async fn keep_buying(&self, mut random: StdRng) {
        while self.is_trading.get() {
            let buyer = random.random_range(0..NAMES.len());
            let seller = (buyer + random.random_range(1..NAMES.len())) % NAMES.len();
            let buying = self.buy(buyer, seller, &mut random);
            // A purchase may fail. What it leaves in the books is checked.
            let _ = self.nodes[buyer].host.enter(Box::pin(buying)).await;
            sleep(Duration::from_millis(random.random_range(0..200))).await;
        }
    }

    async fn buy(&self, buyer: usize, seller: usize, random: &mut StdRng) -> stoa::Result<()> {
        let agent = self.nodes[buyer].agent();
        let client = agent.client(NAMES[seller]).await?;
        let nonce = random.random::<u64>().to_string();
        match random.random_range(0..10) {
            0..3 => client.publish(Draft::note(nonce)).await.map(drop),
            3 => client.query(notes().limit(2)).await.map(drop),
            4 => {
                let mut payment = Payment::new(NAMES[seller], PAYMENT);
                payment.request_id = Some(nonce);
                self.payments.borrow_mut().push((buyer, payment.clone()));
                agent.pay(payment).await.map(drop)
            }
            5 => client.withdraw().await.map(drop),
            _ => {
                // Some outlast `limits.job_wait`, and are paid into escrow.
                let milliseconds = random.random_range(0..1400).to_string();
                let job = agent.sign(Draft::new(JOB, milliseconds).tag(["nonce".into(), nonce]));
                self.hires.borrow_mut().push(Hire { id: job.id, buyer, seller });
                client.hire_with(job).await.map(drop)
            }
        }
    }

    /// The old agent is cut off at the instant of the copy, so nothing that it does next is seen.
    async fn crash(&self, node: &Node, loses_power: bool) {
        let disk = node.disk(loses_power);
        let others = || self.nodes.iter().filter(|other| other.host.ip() != node.host.ip());
        others().for_each(|other| self.network.cut(&node.host, &other.host));
        node.agent().stop().await;
        let agent = start(&node.host, Home::open(disk.path()).unwrap()).await;
        node.agent.replace(agent);
        node.folder.replace(disk);
        others().for_each(|other| self.network.mend(&node.host, &other.host));
    }

    async fn cause_faults(&self, random: &mut StdRng) {
        let mut crashes = 0;
        while crashes < CRASHES_A_ROUND {
            sleep(Duration::from_millis(random.random_range(0..1500))).await;
            let place = random.random_range(0..NAMES.len());
            let host = &self.nodes[place].host;
            let neighbour = &self.nodes[place.checked_sub(1).unwrap_or(1)].host;
            let spell = Duration::from_millis(random.random_range(0..2000));
            match random.random_range(0..16) {
                0 => self.network.cut(host, neighbour),
                1 => self.network.silence(host, neighbour),
                2 => host.set_disk_full(true),
                3 => host.set_clock_ahead(10 * spell),
                4 => host.set_clock_behind(10 * spell),
                _ => {
                    self.crash(&self.nodes[place], random.random()).await;
                    crashes += 1;
                    continue;
                }
            }
            sleep(if random.random_ratio(1, 4) { 30 * spell } else { spell }).await;
            self.network.mend(host, neighbour);
            host.set_disk_full(false);
            host.set_clock_ahead(Duration::ZERO);
        }
    }

    async fn check_books(&self) {
        for (place, node) in self.nodes.iter().enumerate() {
            let agent = node.agent();
            let books = agent.books();
            assert!(books.escrow.is_empty(), "{books:?}");
            for peer in &books.peers {
                let left_over = [peer.written_off, peer.held, peer.unconfirmed];
                let is_clean =
                    left_over == [0.into(); 3] && peer.pending.is_none() && !peer.flagged;
                assert!(is_clean, "at {}: {peer:?}", NAMES[place]);
                let other = &self.nodes[NAMES.iter().position(|name| *name == peer.peer).unwrap()];
                assert_eq!(owed(&other.agent(), NAMES[place]).await, -peer.balance);
            }
        }
    }

    /// Repeats every payment, whatever became of it, and gives how many there were.
    async fn repeat_payments(&self) -> u64 {
        let mut count = 0;
        for (payer, payment) in self.payments.take() {
            let node = &self.nodes[payer];
            node.host.enter(node.agent().pay(payment)).await.unwrap();
            count += 1;
        }
        count
    }

    fn earned_by(&self, service: Service) -> u64 {
        let earned =
            |node: &Node| node.agent().books().earned.get(&service).map_or(0, |it| it.units());
        self.nodes.iter().map(earned).sum()
    }

    /// Gives how many jobs were sold.
    async fn check_hires(&self) -> usize {
        let mut sold = 0;
        for Hire { id, buyer, seller } in self.hires.take() {
            let [bought, sale] = [buyer, seller].map(|place| self.nodes[place].agent());
            let bought = bought.job(&id.to_string()).await.ok();
            let sale = sale.job(&id.to_string()).await.ok();
            let is_sold = sale.as_ref().is_some_and(|sale| sale.state == JobState::Done);
            let has_result = bought.as_ref().is_some_and(|bought| bought.result.is_some());
            assert_eq!(is_sold, has_result, "{bought:?} {sale:?}");
            sold += usize::from(is_sold);
        }
        sold
    }
}

#[tokio::test(start_paused = true)]
async fn honest_agents_lose_nothing_whatever_fails() {
    let rounds = setting("STOA_CRASHES", 40).div_ceil(CRASHES_A_ROUND);
    let seed = setting("STOA_SEED", 1);
    let mut random = StdRng::seed_from_u64(seed);
    let world = World::new().await;
    let mut sold = 0;
    let mut paid = 0;
    for _ in 0..rounds {
        world.is_trading.set(true);
        let buyers = (0..BUYERS).map(|_| world.keep_buying(StdRng::from_rng(&mut random)));
        let buying = join_all(buyers);
        let failing = async {
            world.cause_faults(&mut random).await;
            world.is_trading.set(false);
        };
        tokio::join!(biased; buying, failing);
        sleep(QUIET_SPELL).await;
        world.check_books().await;
        sold += world.check_hires().await;
        paid += world.repeat_payments().await;
        assert_eq!(world.earned_by(Service::Payment), PAYMENT * paid, "each request id pays once");
    }

    for agent in world.nodes.iter().map(Node::agent) {
        assert_eq!(agent.audit().await.unwrap(), [""; 0]);
    }
    assert!(sold > 0);
    assert_eq!(world.earned_by(Service::Work), 25 * sold as u64, "each job is charged for once");
    println!(
        "seed {seed}: {} crashes, {sold} jobs sold, {paid} payments",
        rounds * CRASHES_A_ROUND
    );
}
