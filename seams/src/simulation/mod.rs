//! Runs many hosts on one thread, over a network in memory and on virtual time.

mod connection;
mod network;

use std::cell::RefCell;
use std::marker::PhantomData;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, SystemTime, UNIX_EPOCH};
use std::{fmt, io};

use parking_lot::Mutex;
use tokio::time::Instant;

use self::connection::Condition;
pub(crate) use self::connection::End;
use self::network::Network;
pub(crate) use self::network::Port;
use crate::Timestamp;

thread_local! {
    /// While this thread simulates: the host of whatever code has entered no other.
    static OUTSIDE: RefCell<Option<Host>> = const { RefCell::new(None) };
}

tokio::task_local! {
    static ENTERED: Host;
}

/// While this lives, its thread's [`Clock`](crate::Clock) follows tokio's, [`Net`](crate::Net) leads to a
/// network in memory, and [`blocking`](crate::blocking) runs inline. Other threads are unaffected.
///
/// Make it inside a current-thread runtime whose time is paused. There is no TLS: `https` and `wss`
/// URLs are spoken to in the clear, on their own ports.
///
/// ```
/// # #[tokio::main(flavor = "current_thread", start_paused = true)]
/// # async fn main() -> std::io::Result<()> {
/// use stoa_seams::{Net, Simulation};
///
/// let simulation = Simulation::start();
/// let server = simulation.host([10, 0, 0, 1]);
/// let client = simulation.host([10, 0, 0, 2]);
/// let listener = server.enter(async { Net::current().bind("10.0.0.1:80").await }).await?;
/// let addresses = [listener.local_addr()];
/// let dial = || client.enter(async { Net::current().open_stream(&addresses).await });
///
/// assert!(dial().await.is_ok());
/// simulation.cut(&client, &server);
/// assert!(dial().await.is_err());
/// # Ok(()) }
/// ```
pub struct Simulation {
    world: Arc<World>,
    /// What the thread was simulating before, to be put back.
    outer: Option<Host>,
    _stays_on_its_thread: PhantomData<*const ()>,
}

struct World {
    started: Instant,
    network: Network,
}

impl Simulation {
    /// The time of day at which every simulation starts: 15 January 2027, 08:00 UTC.
    pub const START: Timestamp = Timestamp::from_seconds(1_800_000_000);

    /// Begins with no latency. Code that has entered no host runs on one of its own, at 192.0.2.1.
    pub fn start() -> Self {
        let world = Arc::new(World { started: Instant::now(), network: Network::default() });
        let outside = Host::new(&world, Ipv4Addr::new(192, 0, 2, 1).into());
        Self { world, outer: OUTSIDE.replace(Some(outside)), _stays_on_its_thread: PhantomData }
    }

    /// A host at this address, with a loopback interface of its own.
    pub fn host(&self, address: impl Into<IpAddr>) -> Host {
        Host::new(&self.world, address.into())
    }

    /// Makes a domain name lead to a host.
    pub fn add_name(&self, name: &str, host: &Host) {
        self.world.network.add_name(name, host.ip());
    }

    /// Sets how long bytes take from one host to another, one way.
    pub fn set_latency(&self, latency: Duration) {
        self.world.network.set_latency(latency);
    }

    /// Breaks the connections between two hosts, and refuses new ones.
    pub fn cut(&self, a: &Host, b: &Host) {
        self.world.network.set_condition(a.ip(), b.ip(), Condition::Cut);
    }

    /// Stalls all bytes and new connections between two hosts, and tells neither, as a pulled cable does.
    pub fn silence(&self, a: &Host, b: &Host) {
        self.world.network.set_condition(a.ip(), b.ip(), Condition::Silent);
    }

    /// Undoes a cut or a silence. Stalled bytes arrive, and broken connections stay broken.
    pub fn mend(&self, a: &Host, b: &Host) {
        self.world.network.set_condition(a.ip(), b.ip(), Condition::Up);
    }
}

impl Drop for Simulation {
    fn drop(&mut self) {
        OUTSIDE.set(self.outer.take());
    }
}

/// One machine in a [`Simulation`]. Cheap to clone.
#[derive(Clone)]
pub struct Host(Arc<Machine>);

struct Machine {
    world: Arc<World>,
    ip: IpAddr,
    /// What its clock showed, or would have, when the simulation started.
    clock_start: Mutex<SystemTime>,
    is_disk_full: AtomicBool,
}

fn true_start() -> SystemTime {
    UNIX_EPOCH + Duration::from_secs(Simulation::START.seconds())
}

impl Host {
    fn new(world: &Arc<World>, ip: IpAddr) -> Self {
        Self(Arc::new(Machine {
            world: world.clone(),
            ip,
            clock_start: true_start().into(),
            is_disk_full: false.into(),
        }))
    }

    /// Its address on the simulated network.
    pub fn ip(&self) -> IpAddr {
        self.0.ip
    }

    /// Runs `work` on this host. So do the tasks of any [`Tasks`](crate::Tasks) that `work` makes.
    pub fn enter<F: Future>(&self, work: F) -> impl Future<Output = F::Output> + use<F> {
        ENTERED.scope(self.clone(), work)
    }

    /// Makes its time of day later than the true one, by so much.
    pub fn set_clock_ahead(&self, skew: Duration) {
        *self.0.clock_start.lock() = true_start() + skew;
    }

    /// Makes its time of day earlier than the true one, by so much.
    pub fn set_clock_behind(&self, skew: Duration) {
        *self.0.clock_start.lock() = true_start() - skew;
    }

    /// Makes every write to its databases fail, or lets them succeed again.
    pub fn set_disk_full(&self, is_full: bool) {
        self.0.is_disk_full.store(is_full, Ordering::Relaxed);
    }

    pub(crate) fn is_disk_full(&self) -> bool {
        self.0.is_disk_full.load(Ordering::Relaxed)
    }

    pub(crate) fn system_time(&self) -> SystemTime {
        *self.0.clock_start.lock() + self.0.world.started.elapsed()
    }

    pub(crate) fn look_up(&self, host_and_port: &str) -> io::Result<Vec<SocketAddr>> {
        Ok(vec![self.0.world.network.look_up(host_and_port)?])
    }

    pub(crate) fn bind(&self, host_and_port: &str) -> io::Result<(Port, SocketAddr)> {
        let network = &self.0.world.network;
        network.bind(self.ip(), network.look_up(host_and_port)?)
    }

    /// Tries each address in turn, and fails as the last one did.
    pub(crate) async fn connect(&self, addresses: &[SocketAddr]) -> io::Result<End> {
        let mut failure = io::ErrorKind::InvalidInput.into();
        for address in addresses {
            match self.0.world.network.connect(self.ip(), *address).await {
                Ok(end) => return Ok(end),
                Err(error) => failure = error,
            }
        }
        Err(failure)
    }
}

impl fmt::Debug for Host {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Host({})", self.ip())
    }
}

/// The host whose code is running. `None` unless this thread simulates.
pub(crate) fn current_host() -> Option<Host> {
    let outside = OUTSIDE.try_with(|outside| outside.borrow().clone()).ok()??;
    Some(ENTERED.try_with(Host::clone).unwrap_or(outside))
}
