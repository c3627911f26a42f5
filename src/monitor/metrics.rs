//! The metrics, in the OpenMetrics text that Prometheus reads. Amounts are floats there and nowhere else.

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use prometheus_client::collector::Collector;
use prometheus_client::encoding::{DescriptorEncoder, NoLabelSet, text};
use prometheus_client::metrics::MetricType;
use prometheus_client::registry::Registry;
use stoa_connector::traffic::{Direction, OUTCOMES, TIME_BOUNDS_US};
use stoa_settlement::Amount;
use stoa_treasury::PeerBalance;

use crate::services::Services;

pub(super) const MEDIA_TYPE: &str = "application/openmetrics-text; version=1.0.0; charset=utf-8";
const DIRECTIONS: [Direction; 2] = [Direction::In, Direction::Out];

/// Every label's value is a name, an address or a key, and so needs no escaping.
type Sample = (Vec<(&'static str, String)>, f64);

struct Scrape(Arc<Services>);

impl fmt::Debug for Scrape {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Scrape")
    }
}

pub(super) fn text_of(services: Arc<Services>) -> String {
    let mut registry = Registry::with_prefix("stoa");
    let mut page = String::new();
    registry.register_collector(Box::new(Scrape(services)));
    let _ = text::encode(&mut page, &registry);
    page
}

struct Page<'a>(DescriptorEncoder<'a>);

impl Page<'_> {
    fn gauge(&mut self, name: &str, help: &str, samples: Vec<Sample>) -> fmt::Result {
        let mut family = self.0.encode_descriptor(name, help, None, MetricType::Gauge)?;
        samples.iter().try_for_each(|(labels, value)| match labels.is_empty() {
            true => family.encode_gauge(value),
            false => family.encode_family(labels)?.encode_gauge(value),
        })
    }

    fn counter(&mut self, name: &str, help: &str, samples: Vec<Sample>) -> fmt::Result {
        let mut family = self.0.encode_descriptor(name, help, None, MetricType::Counter)?;
        samples.iter().try_for_each(|(labels, value)| match labels.is_empty() {
            true => family.encode_counter::<NoLabelSet, _, f64>(value, None),
            false => {
                family.encode_family(labels)?.encode_counter::<NoLabelSet, _, f64>(value, None)
            }
        })
    }
}

fn alone(value: f64) -> Vec<Sample> {
    vec![(Vec::new(), value)]
}

fn units(amount: Amount) -> f64 {
    amount.units() as f64
}

fn count(counter: &AtomicU64) -> u64 {
    counter.load(Ordering::Relaxed)
}

impl Scrape {
    fn packets(&self, page: &mut Page<'_>) -> fmt::Result {
        let traffic = self.0.connector.traffic();
        let outcomes = DIRECTIONS.into_iter().flat_map(|direction| {
            OUTCOMES.into_iter().zip(&traffic.tally(direction).by_outcome).map(move |(name, n)| {
                let labels = vec![("direction", direction.name().into()), ("outcome", name.into())];
                (labels, count(n) as f64)
            })
        });
        page.counter("packets", "Packets, by their reply.", outcomes.collect())?;
        let help = "The time from a PREPARE to its reply.";
        let mut family =
            page.0.encode_descriptor("packet_seconds", help, None, MetricType::Histogram)?;
        DIRECTIONS.into_iter().try_for_each(|direction| {
            let tally = traffic.tally(direction);
            let labels = [("direction", direction.name())];
            let bounds =
                TIME_BOUNDS_US.map(|us| us as f64 / 1e6).into_iter().chain([f64::INFINITY]);
            let buckets: Vec<_> = bounds.zip(tally.by_time.iter().map(count)).collect();
            let sum = count(&tally.total_us) as f64 / 1e6;
            let all = buckets.iter().map(|b| b.1).sum();
            family.encode_family(&labels)?.encode_histogram::<NoLabelSet>(sum, all, &buckets, None)
        })
    }

    fn money(&self, page: &mut Page<'_>) -> fmt::Result {
        let books = self.0.treasury.books();
        let contacts = self.0.peering.contacts();
        // Strangers would add series without bound.
        let known = books
            .peers
            .iter()
            .filter(|one| one.pubkey.is_none_or(|key| contacts.follows.contains_key(&key)));
        let each = |value: fn(&PeerBalance) -> f64| {
            known.clone().map(|one| (peer_labels(&one.peer, one.pubkey), value(one))).collect()
        };
        page.gauge(
            "peer_balance",
            "Positive when the peer owes us.",
            each(|one| one.balance as f64),
        )?;
        page.gauge(
            "peer_credit_limit",
            "How much it may owe.",
            each(|one| units(one.credit_limit)),
        )?;
        page.gauge("peer_written_off", "Not yet cleared.", each(|one| units(one.written_off)))?;
        page.gauge(
            "peer_pending",
            "Sent to it, with the outcome not yet known.",
            each(|one| units(one.pending.unwrap_or_default())),
        )?;
        let earned = books.earned.iter();
        let earned =
            earned.map(|(service, sum)| (vec![("service", service.to_string())], units(*sum)));
        page.counter("earned", "Units earned.", earned.collect())?;
        page.counter("spent", "Units paid for its own requests.", alone(units(books.spent)))?;
        page.gauge("spent_today", "Units paid on this UTC day.", alone(units(books.spent_today)))?;
        let [prepaid, escrow] = [&books.prepaid, &books.escrow].map(|by_key| {
            units(by_key.values().copied().fold(Amount::ZERO, Amount::saturating_add))
        });
        page.gauge("prepaid", "Units that others have paid in advance.", alone(prepaid))?;
        page.gauge("escrow", "Units paid for work that is not yet done.", alone(escrow))
    }
}

/// With the key, because two follows can have one petname.
fn peer_labels(name: &str, key: Option<crate::PublicKey>) -> Vec<(&'static str, String)> {
    vec![("peer", name.into()), ("key", key.map_or(String::new(), |key| format!("{key:.16}")))]
}

impl Collector for Scrape {
    fn encode(&self, encoder: DescriptorEncoder<'_>) -> fmt::Result {
        let mut page = Page(encoder);
        let status = self.0.peering.status();
        self.packets(&mut page)?;
        self.money(&mut page)?;
        let links = status.peers.iter();
        let links =
            links.map(|one| (peer_labels(&one.name, one.pubkey), u8::from(one.linked).into()));
        page.gauge("peer_linked", "1 while a link is up.", links.collect())?;
        page.gauge("agents", "Other agents in the follow graph.", alone(status.agents as f64))?;
        page.gauge("subscriptions", "Served over ILP.", alone(status.subscriptions as f64))?;
        let stored = self.0.store.last_seq() - self.0.last_seq_at_start;
        page.counter("events_stored", "Events stored since the start.", alone(stored as f64))
    }
}
