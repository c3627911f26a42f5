//! Five real agents in a line buy from each other on virtual time, while they crash, lose power,
//! fill their disks, lose their links, have their clocks set wrong and are restored from backups.
//!
//! A seed decides a whole run. `STOA_SEED` is the first seed, and `STOA_RUNS` says how many follow.

#![cfg(test)]
// Only there can `entropy` replace the system's randomness.
#![cfg(target_os = "linux")]

#[path = "../support/mod.rs"]
mod support;

mod bank;
mod books;
mod entropy;
mod faults;
mod model;
mod node;
mod purchases;
mod restores;
mod runs;
mod sales;
mod watched;
mod world;

use std::ops::Range;
use std::time::Duration;

use rand::SeedableRng;
use rand::rngs::StdRng;
use tokio::time::sleep;

use self::purchases::{Direction, Purchases};
use self::sales::Sales;
use self::support::setting;
use self::world::World;

const CRASHES_A_ROUND: u64 = 10;
/// A negotiated price waits in escrow so long for a buyer that has crashed.
const AGREEMENT_LIFE: Duration = Duration::from_mins(10);

fn seeds() -> Range<u64> {
    let first = setting("STOA_SEED", 1);
    first..first + setting("STOA_RUNS", 1)
}

async fn trade_through_crashes(seed: u64, rounds: u64) -> String {
    let mut random = StdRng::seed_from_u64(seed);
    let world = World::new().await;
    let mut sales = Sales::default();
    for _ in 0..rounds {
        let purchases = Purchases::new(&world, Direction::Both);
        let faults = async |mut random| faults::cause(&world, CRASHES_A_ROUND, &mut random).await;
        purchases.make_during(&mut random, faults).await;
        world.fall_quiet().await;
        books::check_links(&world);
        books::check_nothing_is_lost(&world);
        sales.check(&world, purchases.made()).await;
    }
    sales.check_variety(&world);
    sleep(AGREEMENT_LIFE).await;
    books::check_no_escrow(&world).await;
    books::check_nothing_is_lost(&world);
    books::audit(&world).await;
    format!("{} crashes; {sales}; books {}", rounds * CRASHES_A_ROUND, books::hash(&world).await)
}

#[test]
fn honest_agents_lose_nothing_whatever_fails() {
    runs::of_seeds(seeds(), async |seed| trade_through_crashes(seed, 5).await);
}

#[test]
fn a_restored_agent_agrees_with_its_peers_and_pays_no_debt_twice() {
    runs::of_seeds(seeds(), restores::trade_through_restores);
}

#[test]
fn a_seed_repeats_exactly() {
    let mut summaries =
        runs::of_seeds([1, 1, 2], async |seed| trade_through_crashes(seed, 2).await);
    summaries.sort();
    summaries.dedup();
    assert_eq!(summaries.len(), 2, "{summaries:#?}");
}
