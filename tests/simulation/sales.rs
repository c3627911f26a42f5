//! Sets what the sellers have earned against what the buyers have to show for it.

use std::fmt;

use stoa::{EventId, Filter, IntentState, JobState, Prices, Service, Side};

use crate::books::sum;
use crate::node::{JOB_PRICE, Node, OFFER_PRICE};
use crate::purchases::{PAYMENT, Purchase, hire_once};
use crate::support::{eventually, notes, stored};
use crate::world::World;

/// Counts since the run began.
#[derive(Default)]
pub(crate) struct Sales {
    answered_queries: u64,
    /// In this round: those that may have been paid for when their buyers crashed.
    orphaned_queries: u64,
    /// Those that were paid for and never answered, which only orphans may be.
    lost_queries: u64,
    payments: u64,
    jobs: u64,
    hires: u64,
    files: u64,
    /// Those that have a result, whole or stopped, and what their output costs.
    streams: u64,
    for_streams: u64,
    intents: u64,
    stores: u64,
    pushes: u64,
}

fn earned(world: &World, service: Service) -> u64 {
    let at = |node: &Node| node.agent().books().earned.get(&service).map_or(0, |it| it.units());
    world.nodes.iter().map(at).sum()
}

/// Says whether it was sold. Its buyer then has the result.
async fn check_job(buyer: &Node, seller: &Node, id: EventId) -> bool {
    let bought = buyer.host.enter(buyer.agent().job(&id.to_string())).await.ok();
    let sale = seller.host.enter(seller.agent().job(&id.to_string())).await.ok();
    let is_sold = sale.as_ref().is_some_and(|sale| sale.state == JobState::Done);
    let has_result = bought.as_ref().is_some_and(|bought| bought.result.is_some());
    assert_eq!(is_sold, has_result, "{bought:.400?} {sale:.400?}");
    is_sold
}

impl Sales {
    /// After a quiet spell. Each request id is repeated, whatever became of its first try.
    pub(crate) async fn check(&mut self, world: &World, purchases: Vec<Purchase>) {
        for purchase in purchases {
            self.count(&world.nodes, purchase).await;
        }
        assert_eq!(earned(world, Service::Payment), PAYMENT * self.payments, "payments");

        let for_intents = self.check_intents(world).await;
        let for_offers = OFFER_PRICE * (self.hires + self.files) + self.for_streams;
        let for_work = JOB_PRICE * self.jobs + for_offers + for_intents;
        assert_eq!(earned(world, Service::Work), for_work, "work");

        let prices = Prices::default();
        let query_price = prices.query.units() + prices.query_per_event.units();
        let for_queries = earned(world, Service::Query);
        assert_eq!(for_queries % query_price, 0, "a page with no event was paid for");
        let lost = for_queries / query_price - self.answered_queries;
        assert!(lost - self.lost_queries <= std::mem::take(&mut self.orphaned_queries), "queries");
        self.lost_queries = lost;

        // An event may be stored and not acknowledged. One whose seller then crashes is not charged.
        let mut kept = 0;
        for node in &world.nodes {
            kept += stored(&node.agent(), notes()).await.len() as u64;
        }
        let charged = earned(world, Service::Store) / prices.store.units();
        assert!((self.stores..=kept).contains(&charged), "{charged} stores of {kept}");
    }

    /// At the end of a run, which would prove little if some kind of purchase had always failed.
    pub(crate) fn check_variety(&self, world: &World) {
        let refunds = Vec::from_iter(world.nodes.iter().map(|node| node.agent().books().refunded));
        let Self { stores, pushes, answered_queries, payments, jobs, hires, intents, .. } = *self;
        let counts =
            [stores, pushes, answered_queries, payments, jobs, hires, intents, sum(&refunds)];
        assert!(!counts.contains(&0) && self.files > 0 && self.streams > 0, "{counts:?}; {self}");
    }

    async fn count(&mut self, nodes: &[Node], purchase: Purchase) {
        match purchase {
            Purchase::Store { seller, id } => {
                assert_eq!(stored(&nodes[seller].agent(), Filter::new().id(id)).await.len(), 1);
                self.stores += 1;
            }
            Purchase::Push => self.pushes += 1,
            Purchase::Query { is_answered: true } => self.answered_queries += 1,
            Purchase::Query { is_answered: false } => self.orphaned_queries += 1,
            Purchase::Job { buyer, seller, id } => {
                self.jobs += u64::from(check_job(&nodes[buyer], &nodes[seller], id).await);
            }
            // A repeat may have to wait for the bank to make room on a link.
            Purchase::Payment { payer, payment } => {
                let agent = nodes[payer].agent();
                let repeat =
                    async || agent.pay(payment.clone()).await.err().map(|it| it.to_string());
                nodes[payer].host.enter(eventually(None, repeat)).await;
                self.payments += 1;
            }
            Purchase::Hire { buyer, input } => {
                let agent = nodes[buyer].agent();
                let repeat = async || match hire_once(&agent, &input).await {
                    Ok(outcome) => Ok(outcome.result.content.clone()),
                    Err(error) => Err(error.to_string()),
                };
                nodes[buyer].host.enter(eventually(Ok(input.clone()), repeat)).await;
                self.hires += 1;
            }
            Purchase::File { buyer, job } => {
                nodes[buyer].host.enter(job.check(&nodes[buyer].agent())).await;
                self.files += 1;
            }
            Purchase::Stream { buyer, job } => {
                let cost = nodes[buyer].host.enter(job.check(&nodes[buyer].agent())).await;
                self.streams += u64::from(cost > 0);
                self.for_streams += cost;
            }
        }
    }

    /// Gives what the intents whose buyers have a result have cost them.
    async fn check_intents(&mut self, world: &World) -> u64 {
        self.intents = 0;
        let mut cost = 0;
        for node in &world.nodes {
            let intents = node.host.enter(node.agent().intents()).await.unwrap();
            let done = intents
                .iter()
                .filter(|it| it.side == Side::Bought && it.state == IntentState::Done);
            for intent in done {
                self.intents += 1;
                cost += intent.cost.unwrap().units();
            }
        }
        cost
    }
}

impl fmt::Display for Sales {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self {
            answered_queries,
            lost_queries,
            payments,
            jobs,
            hires,
            files,
            streams,
            intents,
            stores,
            pushes,
            ..
        } = self;
        write!(
            f,
            "{stores} stores, {pushes} pushes, {answered_queries} queries and {lost_queries} lost, \
             {payments} payments, {jobs} jobs, {hires} hires, {files} files, {streams} streams, \
             {intents} intents"
        )
    }
}
