//! What ordinary connectors tell this one: the address that a parent gives it, and routes by CCP.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use bytes::Bytes;
use stoa_identity::PeerId;
use stoa_routing::{Address, Prefix};
use stoa_seams::Backoff;
use tokio::time::{Instant, sleep, timeout};

use crate::ccp::{Control, Route, TableId, Update};
use crate::learnt::Learnt;
use crate::reject::bad_request;
use crate::{Code, Connector, Fulfill, Link, Reject, Relation, Reply, StockTerms, ildcp};

const MAX_ROUTES_PER_PEER: usize = 100_000;
const MAX_PATH_LENGTH: usize = 32;
const MAX_PATH_BYTES: usize = 2048;
const MAX_HOLD: Duration = Duration::from_secs(3600);
const FIRST_RETRY: Duration = Duration::from_millis(250);
/// A peer that has agreed to send its routes is not asked again for at least so long.
const TIME_TO_ANNOUNCE: Duration = Duration::from_secs(2);
const LONGEST_RETRY: Duration = Duration::from_secs(30);

impl Connector {
    /// The address that others should use: the one that a parent gave, or else its own.
    pub fn public_address(&self) -> Address {
        self.transit.read().assigned.values().next().unwrap_or(&self.settings.address).clone()
    }

    /// The address that this peer, as a parent, gave.
    pub fn assigned_by(&self, parent: &PeerId) -> Option<Address> {
        self.transit.read().assigned.get(parent).cloned()
    }

    /// Each prefix that a connector announces, with that connector and the length of its path.
    pub fn learnt_routes(&self) -> Vec<(String, PeerId, usize)> {
        let transit = self.transit.read();
        let current = transit.learnt.iter().filter(|(_, learnt)| learnt.is_current());
        let routes = current.flat_map(|(peer, learnt)| {
            learnt
                .routes
                .iter()
                .map(|(prefix, route)| (prefix.clone(), peer.clone(), route.path.len()))
        });
        routes.collect()
    }

    /// Asks a stock peer for what it has to tell, for as long as the link lasts.
    pub(crate) async fn listen_to(self: Arc<Self>, link: Arc<Link>, terms: Arc<StockTerms>) {
        let asking = async {
            if terms.relation == Relation::Parent {
                tokio::join!(biased; self.ask_for_address(&link, &terms), self.ask_for_routes(&link));
            } else if terms.may_announce() {
                self.ask_for_routes(&link).await;
            }
            std::future::pending::<()>().await;
        };
        link.closed.run_until_cancelled(asking).await;
        self.transit.write().learnt.retain(|_, learnt| !Arc::ptr_eq(&learnt.link, &link));
        self.changed.send_replace(());
    }

    async fn ask_for_address(&self, link: &Link, terms: &StockTerms) {
        let mut backoff = Backoff::doubling(FIRST_RETRY, LONGEST_RETRY);
        loop {
            let told = match link.ask("config", Vec::new()).await {
                Ok(data) => ildcp::read_response(data)
                    .map_err(|error| format!("its ILDCP answer is unreadable: {error}")),
                Err(reject) if reject.code.is_temporary() => {
                    Err(format!("it has not answered ILDCP: {:.200}", reject.to_string()))
                }
                // A parent without ILDCP still carries packets, in the unit that the operator gave.
                Err(_) => break,
            };
            let error = match told {
                Ok((_, asset)) if asset != terms.asset => {
                    format!(
                        "it counts in {asset:.40}, and was added as counting in {}",
                        terms.asset
                    )
                }
                Ok((address, _)) if !address.is_name() => {
                    format!("it gave {address}, which is nobody's")
                }
                Ok((address, _)) => {
                    self.transit.write().assigned.insert(link.peer().clone(), address);
                    break;
                }
                Err(error) => error,
            };
            self.note_link_error(link.peer(), Some(error));
            backoff.wait().await;
        }
        link.peer.is_unit_agreed.store(true, Ordering::Relaxed);
        self.note_link_error(link.peer(), None);
        self.changed.send_replace(());
    }

    /// Asks again whenever the routes lapse, or an update is missed.
    async fn ask_for_routes(&self, link: &Link) {
        let mut backoff = Backoff::doubling(FIRST_RETRY, LONGEST_RETRY);
        loop {
            let known = self
                .transit
                .read()
                .learnt
                .get(link.peer())
                .filter(|learnt| learnt.is_current())
                .map(|learnt| learnt.until);
            if let Some(until) = known {
                backoff.reset();
                let _ = tokio::time::timeout_at(until, link.peer.missed_routes.notified()).await;
                sleep(FIRST_RETRY).await;
                continue;
            }
            let everything = Control { wants_routes: true, table: TableId::default(), epoch: 0 };
            let is_promised = link.ask("route.control", everything.encode()).await.is_ok();
            let mut delay = backoff.next_delay();
            while is_promised && delay < TIME_TO_ANNOUNCE {
                delay = backoff.next_delay();
            }
            let _ = timeout(delay, link.peer.missed_routes.notified()).await;
        }
    }

    pub(crate) fn take_routes(&self, link: &Arc<Link>, data: Bytes) -> Reply {
        let terms = link.peer.stock.as_ref().filter(|terms| terms.may_announce());
        let terms = terms.ok_or_else(|| {
            Reject::new(Code::BAD_REQUEST, "blocked: no routes are taken from this peer")
        })?;
        let update = Update::decode(data).map_err(bad_request)?;
        let mut transit = self.transit.write();
        let old = transit
            .learnt
            .remove(link.peer())
            .filter(|old| old.table == update.table && old.is_current());
        let (epoch, mut routes) = old.map(|old| (old.epoch, old.routes)).unwrap_or_default();
        if update.from_epoch > epoch {
            link.peer.missed_routes.notify_one();
            self.changed.send_replace(());
            return Ok(Fulfill::between_peers(""));
        }
        // Whether a path holds an address that a parent has yet to give is judged when it is announced
        // on, so the table is the same whichever comes first.
        let is_allowed = |prefix: &str, route: &Route| {
            prefix.parse::<Prefix>().is_ok()
                && (terms.accepts.is_empty()
                    || terms.accepts.iter().any(|allowed| allowed.covers(prefix)))
                && route.path.len() <= MAX_PATH_LENGTH
                && route.path.iter().map(String::len).sum::<usize>() <= MAX_PATH_BYTES
                && !route.path.iter().any(|hop| hop == self.settings.address.as_str())
        };
        if update.to_epoch >= epoch && !(update.added.is_empty() && update.withdrawn.is_empty()) {
            update.withdrawn.iter().for_each(|prefix| drop(routes.remove(prefix)));
            for (prefix, route) in update.added {
                routes.remove(&prefix);
                if is_allowed(&prefix, &route) && routes.len() < MAX_ROUTES_PER_PEER {
                    routes.insert(prefix, route);
                }
            }
            self.changed.send_replace(());
        }
        let until = Instant::now() + Duration::from_millis(update.hold_ms.into()).min(MAX_HOLD);
        let table = update.table;
        let epoch = epoch.max(update.to_epoch);
        let relation = terms.relation;
        transit.learnt.insert(
            link.peer().clone(),
            Learnt { link: link.clone(), relation, table, epoch, until, routes },
        );
        Ok(Fulfill::between_peers(""))
    }

    pub(crate) fn take_route_request(self: &Arc<Self>, link: &Arc<Link>, data: Bytes) -> Reply {
        let terms = link.peer.stock.as_ref();
        let terms = terms.ok_or_else(|| {
            Reject::new(Code::BAD_REQUEST, "blocked: agents learn routes from follow lists")
        })?;
        let control = Control::decode(data).map_err(bad_request)?;
        let stop = link.closed.child_token();
        *link.peer.announcing.lock() = Some(stop.clone().drop_guard());
        if control.wants_routes {
            let work = self.clone().announce_to(link.clone(), terms.relation);
            self.tasks.spawn_to_finish("announce routes", stop.run_until_cancelled_owned(work));
        }
        Ok(Fulfill::between_peers(""))
    }
}
