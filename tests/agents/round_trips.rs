//! How many round trips each purchase takes. On virtual time work is instant, so the time that passes
//! is the count.

use std::collections::HashSet;
use std::time::Duration;

use stoa::{Agent, Client, Draft, Offer, Service, Update};
use tokio::time::{Instant, sleep};

use crate::support::*;

/// From the buyer to the seller and back, however many hops are between.
const ROUND_TRIP: Duration = Duration::from_millis(100);
const PLENTY: u64 = 1_000_000;
const LONG_ANSWER: usize = 5000;
/// Makes an event of about 600 bytes.
const PADDING: usize = 250;

struct Path {
    /// From the buyer to the seller.
    agents: Vec<Agent>,
    client: Client,
    /// For each paid packet.
    fee: u64,
    _network: Simulation,
}

async fn agent_giving(credit: u64, host: &Host, name: &str) -> Agent {
    agent_at_with(host, name, |config| {
        config.credit.follow = credit.into();
        config.limits.spend_per_day = PLENTY.into();
    })
    .await
}

impl Path {
    /// The buyer has had one quote from the seller, which offers `text.copy`.
    async fn new(links: u8, credit: u64) -> Self {
        let network = Simulation::start();
        network.set_latency(ROUND_TRIP / 2 / links.into());
        let mut agents = Vec::new();
        for number in 0..=links {
            let host = network.host([10, 0, 0, 1 + number]);
            agents.push(agent_giving(credit, &host, &format!("agent{number}")).await);
        }
        for pair in agents.windows(2) {
            befriend(&pair[0], &pair[1]).await;
        }
        let seller = agents.last().unwrap();
        seller.offer_fn(Offer::new("text.copy", "Copies", 25), async |it| Ok(it)).await.unwrap();
        sleep(Duration::from_secs(10)).await;
        let client = agents[0].client(&seller.public_key().to_string()).await.unwrap().max(PLENTY);
        client.publish(Draft::new(7, "+")).await.unwrap();
        Self { agents, client, fee: u64::from(links) - 1, _network: network }
    }

    fn buyer(&self) -> &Agent {
        &self.agents[0]
    }

    fn seller(&self) -> &Agent {
        self.agents.last().unwrap()
    }

    fn earned(&self, service: Service) -> u64 {
        self.seller().books().earned.get(&service).map_or(0, |amount| amount.units())
    }

    /// Does the work, which must take no more round trips than that.
    async fn within<T>(&self, round_trips: u32, work: impl Future<Output = stoa::Result<T>>) -> T {
        let started = Instant::now();
        let outcome = work.await.unwrap();
        let took = started.elapsed().div_duration_f64(ROUND_TRIP);
        // Timers count whole milliseconds, and each rounds up.
        assert!(took < f64::from(round_trips) + 0.25, "{took} round trips, {} hops", self.fee);
        outcome
    }

    async fn catch_up(&self) -> stoa::Result<(usize, u64)> {
        let mut subscription = self.client.subscribe(notes()).await?;
        let mut seen = HashSet::new();
        while let Update::Event(event) = next_update(&mut subscription).await? {
            assert!(seen.insert(event.id));
        }
        Ok((seen.len(), subscription.paid().units()))
    }
}

async fn direct_and_across_a_hop(test: impl AsyncFn(&Path)) {
    for links in [1, 2] {
        test(&Path::new(links, PLENTY).await).await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_small_purchase_from_a_known_seller_takes_one() {
    direct_and_across_a_hop(async |path| {
        fill(path.seller(), 30, PADDING).await;
        let answer = path.within(1, path.client.query(notes().limit(20))).await;
        assert_eq!((answer.events.len(), answer.paid.units()), (20, 5 + 2 * 20 + path.fee));
        let outcome = path.within(1, path.buyer().hire("text.copy", "hello", 100)).await;
        assert_eq!((&*outcome.result.content, outcome.paid.units()), ("hello", 25 + path.fee));
        let receipt = path.within(1, path.client.publish(Draft::note("hello"))).await;
        assert_eq!(receipt.paid.units(), 10 + path.fee);
    })
    .await;
}

#[tokio::test(start_paused = true)]
async fn a_wrong_guess_takes_two_and_overpays_nothing() {
    direct_and_across_a_hop(async |path| {
        fill(path.seller(), 3, PADDING).await;
        let answer = path.within(2, path.client.query(notes().limit(20))).await;
        assert_eq!((answer.events.len(), answer.paid.units()), (3, 5 + 2 * 3 + path.fee));
        assert_eq!(path.earned(Service::Query), 5 + 2 * 3);

        path.buyer().hire("text.copy", "dear", 100).await.unwrap();
        let cheaper = Offer::new("text.copy", "Copies", 15);
        path.seller().offer_fn(cheaper, async |it| Ok(it)).await.unwrap();
        let outcome = path.within(2, path.buyer().hire("text.copy", "cheap", 100)).await;
        assert_eq!((outcome.paid.units(), outcome.change.units()), (15 + path.fee, 0));
        assert_eq!(path.earned(Service::Work), 25 + 15);
    })
    .await;
}

#[tokio::test(start_paused = true)]
async fn five_thousand_events_are_queried_or_caught_up_with_in_six() {
    direct_and_across_a_hop(async |path| {
        fill(path.seller(), LONG_ANSWER, PADDING).await;
        let answer = path.within(6, path.client.query(notes())).await;

        let mut pages = path.client.pages([notes()]).unwrap();
        let mut page_by_page = Vec::new();
        while let Some(page) = pages.next().await.unwrap() {
            page_by_page.extend(page);
        }
        assert!(answer.events.len() == LONG_ANSWER && answer.events == page_by_page);
        assert_eq!(answer.paid, pages.paid());

        assert_eq!(path.within(6, path.catch_up()).await.0, LONG_ANSWER);
        assert_eq!(path.earned(Service::Subscribe), 5 + 2 * LONG_ANSWER as u64);
    })
    .await;
}

#[tokio::test(start_paused = true)]
async fn a_thousand_events_are_stored_in_order_in_six() {
    direct_and_across_a_hop(async |path| {
        let mut arrivals = path.seller().local().subscribe(notes().limit(0)).await.unwrap();
        let note = |number| path.buyer().sign(Draft::note(format!("{number:PADDING$}")));
        let events = Vec::from_iter((0..1000).map(note));
        let storing = async { path.client.publish_all(events.clone()).await.into_iter().collect() };
        let receipts: Vec<_> = path.within(6, storing).await;
        for (event, receipt) in events.iter().zip(receipts) {
            assert_eq!((receipt.id, receipt.paid.units()), (event.id, 10 + path.fee));
            assert_eq!(next_event(&mut arrivals).await.id, event.id);
        }
    })
    .await;
}

#[tokio::test(start_paused = true)]
async fn a_hire_with_900_kib_each_way_takes_five() {
    direct_and_across_a_hop(async |path| {
        let input = "0123456789abcdef".repeat(900 * 1024 / 16);
        let outcome = path.within(5, path.buyer().hire("text.copy", &input, 100)).await;
        assert!(outcome.result.content == input);
        assert_eq!(outcome.paid.units(), 25 + path.fee);
    })
    .await;
}

#[tokio::test(start_paused = true)]
async fn a_subscriber_keeps_up_with_3000_events_a_second() {
    const TICKS: u32 = 20;
    const EVENTS_A_TICK: usize = 300;
    direct_and_across_a_hop(async |path| {
        let mut subscription = path.client.subscribe(notes()).await.unwrap();
        let publishing = async {
            for tick in 0..TICKS {
                fill(path.seller(), EVENTS_A_TICK, tick as usize).await;
                sleep(ROUND_TRIP).await;
            }
        };
        let receiving = async {
            for _ in 0..TICKS as usize * EVENTS_A_TICK {
                next_event(&mut subscription).await;
            }
            Ok(())
        };
        // The last events may wait for a round of pushes, a demand and a deposit.
        tokio::join!(publishing, path.within(TICKS + 4, receiving));
    })
    .await;
}

#[tokio::test(start_paused = true)]
async fn with_little_credit_a_window_shrinks_and_buys_as_much_as_one_by_one() {
    for links in [1, 2] {
        let path = Path::new(links, 1000).await;
        let events = (0..200).map(|number| path.buyer().sign(Draft::note(number.to_string())));
        let events = Vec::from_iter(events);
        let outcomes = path.client.publish_all(events.clone()).await;

        // The first purchase has used the credit for one.
        let affordable = 1000 / (10 + path.fee) as usize - 1;
        let (paid_for, rest) = outcomes.split_at(affordable);
        assert!(paid_for.iter().all(Result::is_ok) && rest.iter().all(Result::is_err));
        assert_eq!(rest[0].as_ref().unwrap_err().code(), Some("T04"));
        let kept = stored(path.seller(), notes()).await.into_iter().map(|event| event.id);
        let first = events[..affordable].iter().map(|event| event.id);
        assert_eq!(kept.collect::<HashSet<_>>(), first.collect());
    }
}

#[tokio::test(start_paused = true)]
async fn no_page_is_paid_for_after_one_that_the_credit_did_not_cover() {
    // The short last page would fit what is left after the first two.
    let path = Path::new(2, 330).await;
    fill(path.seller(), 3 * 53 + 4, PADDING).await;
    let mut pages = path.client.pages([notes()]).unwrap().read_ahead();
    let mut read = 0;
    while let Ok(page) = pages.next().await {
        read += 5 + 2 * page.unwrap().len() as u64;
    }
    assert!(read > 0);
    assert_eq!(path.earned(Service::Query), read);
}

#[tokio::test(start_paused = true)]
async fn two_hires_that_count_on_the_same_credit_each_report_their_price() {
    let path = Path::new(1, PLENTY).await;
    path.seller().grant_credit(path.buyer().public_key(), 10.into(), "a trial").await.unwrap();
    let hire = async |input| path.buyer().hire("text.copy", input, 25).await.unwrap().paid.units();
    assert_eq!(tokio::join!(hire("one"), hire("two")), (25, 25));
}
