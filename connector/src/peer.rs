//! The limits and state that all of one peer's links share.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};

use parking_lot::Mutex;
use stoa_identity::PeerId;
use tokio::sync::{Notify, Semaphore};
use tokio_util::sync::DropGuard;

use crate::liveness::Counter;
use crate::rate::Budgets;
use crate::symptoms::PeerClock;
use crate::{Exchange, PeerTerms, Rates, Relation, StockTerms};

const TURNS_PER_PEER: usize = 256;
const MIB: usize = 1024 * 1024;

/// What all of one peer's links share.
pub(crate) struct Peer {
    pub(crate) id: PeerId,
    pub(crate) budgets: Budgets,
    pub(crate) stock: Option<Arc<StockTerms>>,
    /// No money moves to or from a parent until it has confirmed what an amount counts.
    pub(crate) is_unit_agreed: AtomicBool,
    pub(crate) missed_routes: Notify,
    /// Stops the announcing of routes when dropped.
    pub(crate) announcing: Mutex<Option<DropGuard>>,
    pub(crate) turns: Semaphore,
    /// Those that this agent has sent.
    pub(crate) requests: Counter,
    pub(crate) clock: PeerClock,
    is_known: AtomicBool,
    in_flight: AtomicUsize,
}

impl Peer {
    pub(crate) fn new(id: PeerId, terms: Option<&PeerTerms>, rates: Rates) -> Arc<Self> {
        let stock = terms.and_then(|terms| terms.stock.clone());
        Arc::new(Self {
            id,
            budgets: Budgets::new(rates),
            is_unit_agreed: stock
                .as_ref()
                .is_none_or(|stock| stock.relation != Relation::Parent)
                .into(),
            stock,
            missed_routes: Notify::new(),
            announcing: Mutex::default(),
            turns: Semaphore::new(TURNS_PER_PEER),
            requests: Counter::default(),
            clock: PeerClock::default(),
            is_known: terms.is_some().into(),
            in_flight: 0.into(),
        })
    }

    pub(crate) fn exchange(&self) -> Option<Exchange> {
        self.stock.as_ref()?.exchange
    }

    pub(crate) fn is_known(&self) -> bool {
        self.is_known.load(Ordering::Relaxed)
    }

    pub(crate) fn set_known(&self, is_known: bool) {
        self.is_known.store(is_known, Ordering::Relaxed);
    }

    pub(crate) fn max_unwritten_bytes(&self) -> usize {
        if self.is_known() { 64 * MIB } else { 4 * MIB }
    }

    /// One of the peer's places for a packet in flight.
    pub(crate) fn admit(self: &Arc<Self>) -> Option<InFlight> {
        let most = if self.is_known() { 4096 } else { 64 };
        let place = InFlight(self.clone());
        (self.in_flight.fetch_add(1, Ordering::Relaxed) < most).then_some(place)
    }
}

pub(crate) struct InFlight(Arc<Peer>);

impl Drop for InFlight {
    fn drop(&mut self) {
        self.0.in_flight.fetch_sub(1, Ordering::Relaxed);
    }
}
