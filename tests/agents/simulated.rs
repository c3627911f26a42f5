//! Whole agents on a simulated network, on virtual time.

use std::ops::Range;
use std::time::Duration;

use serde_json::Value;
use stoa::{Draft, ErrorKind, Offer};
use stoa_seams::Clock;
use tokio::time::{Instant, sleep_until};

use crate::support::*;

const HOUR: Duration = Duration::from_hours(1);
const OUTAGE: Range<u32> = 22..23;
/// A subscriber probes every five seconds, which would be most of the day's work.
const SUBSCRIBED_FROM: u32 = OUTAGE.start - 1;

#[tokio::test(start_paused = true)]
async fn three_agents_trade_for_a_day_while_a_link_is_cut_and_mended() {
    let network = Simulation::start();
    network.set_latency(Duration::from_millis(50));
    let hosts = [1, 2, 3].map(|number| network.host([10, 0, 0, number]));
    let alice = agent_at(&hosts[0], "alice").await;
    let bob = agent_at(&hosts[1], "bob").await;
    let carol = agent_at(&hosts[2], "carol").await;
    befriend(&alice, &bob).await;
    befriend(&bob, &carol).await;
    can_pay(&alice, &carol).await;

    let shout = async |text: Value| Ok(text.as_str().unwrap().to_uppercase().into());
    carol.offer_fn(Offer::new("text.shout", "Shouts", 25), shout).await.unwrap();
    let carols = alice.client("carol").await.unwrap();
    let mut news = None;

    let dawn = Instant::now();
    let first_second = Clock::now();
    let mut unseen = Vec::new();
    let mut hired = 0;
    for hour in 0..24 {
        if hour == SUBSCRIBED_FROM {
            news = Some(carols.subscribe(notes()).await.unwrap());
        } else if hour == OUTAGE.start {
            network.cut(&hosts[1], &hosts[2]);
        } else if hour == OUTAGE.end {
            network.mend(&hosts[1], &hosts[2]);
        }
        sleep_until(dawn + HOUR * (hour + 1)).await;

        unseen.push(carol.local().publish(Draft::note(format!("hour {hour}"))).await.unwrap().id);
        let outcome = alice.hire("text.shout", "hello", 100).await;
        if OUTAGE.contains(&hour) {
            assert_eq!(outcome.unwrap_err().kind(), ErrorKind::UnknownAgent, "hour {hour}");
            continue;
        }
        let outcome = outcome.unwrap();
        assert_eq!((outcome.result.content.as_str(), outcome.paid.units()), ("HELLO", 26));
        hired += 1;

        // What was published during the outage comes too, and each note comes once.
        while let Some(news) = news.as_mut().filter(|_| !unseen.is_empty()) {
            let id = next_event(news).await.id;
            assert!(unseen.contains(&id), "hour {hour}");
            unseen.retain(|other| *other != id);
        }
    }

    assert!(Clock::now().since(first_second) >= 24 * HOUR);
    assert_eq!(carol.books().earned[&stoa::Service::Work].units(), 25 * hired);
    assert_eq!(owed(&bob, "alice").await, -owed(&alice, "bob").await);
    assert_eq!(owed(&carol, "bob").await, -owed(&bob, "carol").await);
    assert_eq!(owed(&bob, "alice").await, i128::from(alice.books().spent));
    for agent in [&alice, &bob, &carol] {
        assert_eq!(agent.audit().await.unwrap(), Vec::<String>::new());
    }
}
