//! The simulated network: who listens where, and the state of the path between each two hosts.

use std::collections::HashMap;
use std::io;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::ops::RangeInclusive;
use std::sync::{Arc, Weak};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::{Notify, mpsc};

use super::connection::{Condition, Connection, End};

const EPHEMERAL_PORTS: RangeInclusive<u16> = 49_152..=65_535;
/// How many connections may wait to be accepted.
const BACKLOG: usize = 1024;
/// About as long as Linux tries to connect to a host that does not answer.
const CONNECT_TIMEOUT: Duration = Duration::from_secs(127);

type Arrival = (End, SocketAddr);

/// A listening port, which is free again once this is dropped.
#[derive(Debug)]
pub(crate) struct Port(tokio::sync::Mutex<mpsc::Receiver<Arrival>>);

impl Port {
    pub(crate) async fn accept(&self) -> io::Result<Arrival> {
        self.0.lock().await.recv().await.ok_or_else(|| io::ErrorKind::NotConnected.into())
    }
}

struct Binding {
    /// The host's own address, a loopback one, or the unspecified one for both.
    interface: IpAddr,
    arrivals: mpsc::Sender<Arrival>,
}

#[derive(Default)]
struct Path {
    condition: Condition,
    connections: Vec<Weak<Mutex<Connection>>>,
}

#[derive(Default)]
struct State {
    latency: Duration,
    names: HashMap<String, IpAddr>,
    /// By the host's address and the port.
    bindings: HashMap<(IpAddr, u16), Binding>,
    /// By the two hosts' addresses, the lower first.
    paths: HashMap<(IpAddr, IpAddr), Path>,
    connections_made: usize,
}

impl State {
    fn path(&mut self, a: IpAddr, b: IpAddr) -> &mut Path {
        self.paths.entry((a.min(b), a.max(b))).or_default()
    }

    fn latency_between(&self, a: IpAddr, b: IpAddr) -> Duration {
        if a == b { Duration::ZERO } else { self.latency }
    }
}

#[derive(Default)]
pub(super) struct Network {
    state: Mutex<State>,
    path_changed: Notify,
}

impl Network {
    pub(super) fn set_latency(&self, latency: Duration) {
        let mut state = self.state.lock();
        state.latency = latency;
        let between_hosts = state.paths.iter().filter(|((a, b), _)| a != b);
        for connection in between_hosts.flat_map(|(_, path)| &path.connections) {
            if let Some(connection) = connection.upgrade() {
                connection.lock().latency = latency;
            }
        }
    }

    pub(super) fn set_condition(&self, a: IpAddr, b: IpAddr, condition: Condition) {
        let mut state = self.state.lock();
        let path = state.path(a, b);
        path.condition = condition;
        for connection in path.connections.iter().filter_map(Weak::upgrade) {
            connection.lock().set_condition(condition);
        }
        self.path_changed.notify_waiters();
    }

    pub(super) fn add_name(&self, name: &str, address: IpAddr) {
        self.state.lock().names.insert(name.into(), address);
    }

    pub(super) fn look_up(&self, host_and_port: &str) -> io::Result<SocketAddr> {
        if let Ok(address) = host_and_port.parse() {
            return Ok(address);
        }
        let (name, port) = host_and_port.rsplit_once(':').ok_or(io::ErrorKind::InvalidInput)?;
        let port = port.parse().map_err(|_| io::ErrorKind::InvalidInput)?;
        let address = match name {
            "localhost" => Ipv4Addr::LOCALHOST.into(),
            _ => *self.state.lock().names.get(name).ok_or(io::ErrorKind::NotFound)?,
        };
        Ok(SocketAddr::new(address, port))
    }

    pub(super) fn bind(&self, host: IpAddr, wanted: SocketAddr) -> io::Result<(Port, SocketAddr)> {
        let interface = wanted.ip();
        if interface != host && !interface.is_loopback() && !interface.is_unspecified() {
            return Err(io::ErrorKind::AddrNotAvailable.into());
        }
        let bindings = &mut self.state.lock().bindings;
        bindings.retain(|_, binding| !binding.arrivals.is_closed());
        let mut candidates = match wanted.port() {
            0 => EPHEMERAL_PORTS,
            port => port..=port,
        };
        let port = candidates.find(|port| !bindings.contains_key(&(host, *port)));
        let port = port.ok_or(io::ErrorKind::AddrInUse)?;
        let (arrivals, backlog) = mpsc::channel(BACKLOG);
        bindings.insert((host, port), Binding { interface, arrivals });
        Ok((Port(backlog.into()), SocketAddr::new(interface, port)))
    }

    /// Takes a round trip, as TCP's handshake does.
    pub(super) async fn connect(&self, from: IpAddr, mut to: SocketAddr) -> io::Result<End> {
        if to.ip().is_unspecified() {
            to.set_ip(Ipv4Addr::LOCALHOST.into());
        }
        let host = if to.ip().is_loopback() { from } else { to.ip() };
        let round_trip = 2 * self.state.lock().latency_between(from, host);
        if !round_trip.is_zero() {
            tokio::time::sleep(round_trip).await;
        }
        tokio::time::timeout(CONNECT_TIMEOUT, self.wait_while_silent(from, host)).await?;

        let refused = || io::Error::from(io::ErrorKind::ConnectionRefused);
        let mut state = self.state.lock();
        if state.path(from, host).condition == Condition::Cut {
            return Err(refused());
        }
        let binding = state.bindings.get(&(host, to.port())).ok_or_else(refused)?;
        if binding.interface != to.ip() && !binding.interface.is_unspecified() {
            return Err(refused());
        }
        let (connection, [ours, theirs]) = Connection::open(state.latency_between(from, host));
        let source = if to.ip().is_loopback() { to.ip() } else { from };
        let offset = state.connections_made % EPHEMERAL_PORTS.len();
        let source = SocketAddr::new(source, EPHEMERAL_PORTS.start() + offset as u16);
        binding.arrivals.try_send((theirs, source)).map_err(|_| refused())?;
        state.connections_made += 1;
        let connections = &mut state.path(from, host).connections;
        connections.retain(|connection| connection.strong_count() > 0);
        connections.push(Arc::downgrade(&connection));
        Ok(ours)
    }

    async fn wait_while_silent(&self, a: IpAddr, b: IpAddr) {
        loop {
            let changed = self.path_changed.notified();
            if self.state.lock().path(a, b).condition != Condition::Silent {
                return;
            }
            changed.await;
        }
    }
}
