//! In each round one agent is backed up, trades on, loses its disk and is restored. Its operator
//! then does what docs/operations.md says, and the books are held to what that page promises.

use std::time::Duration;

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use stoa::Settlement;
use tempfile::TempDir;
use tokio::time::sleep;

use crate::node::Node;
use crate::purchases::{Direction, Purchases};
use crate::world::World;
use crate::{books, faults};

const ROUNDS: u64 = 3;
/// Before the backup, and again between it and the restore.
const CRASHES: u64 = 4;

pub(crate) async fn trade_through_restores(seed: u64) -> String {
    let mut random = StdRng::seed_from_u64(seed);
    let world = World::new().await;
    // What the payee of each link has forgiven.
    let mut forgiven = vec![0; world.nodes.len() - 1];
    let mut recorded = 0;
    for _ in 0..ROUNDS {
        let victim = &world.nodes[random.random_range(0..world.nodes.len())];
        let faults = async |mut random| lose_a_disk(&world, victim, &mut random).await;
        Purchases::new(&world, Direction::Onward).make_during(&mut random, faults).await;
        world.fall_quiet().await;
        recorded += record_lost_settlements(&world, victim).await;
        world.fall_quiet().await;
        books::check_links(&world);
        for (link, forgiven) in world.nodes.windows(2).zip(&mut forgiven) {
            *forgiven += forgive(&link[1], &link[0]).await;
            // A payer may have settled trade that it had not yet confirmed, and that is now forgiven.
            let debt = books::account(&link[1], &link[0]).balance + i128::from(*forgiven);
            assert!(debt >= 0, "{} has paid {} too much", link[0].name, -debt);
        }
        books::audit(&world).await;
    }
    let forgiven: u64 = forgiven.iter().sum();
    format!("{ROUNDS} restores; {recorded} recorded, {forgiven} written off")
}

async fn lose_a_disk(world: &World, node: &Node, random: &mut StdRng) {
    let backup = TempDir::new().unwrap();
    faults::cause(world, CRASHES, random).await;
    // So that there is trade under way, and the agent has not only just started.
    world.allowance.set(u32::MAX);
    sleep(Duration::from_secs(2)).await;
    node.host.enter(node.agent().back_up(&backup)).await.unwrap();
    faults::cause(world, CRASHES, random).await;
    sleep(Duration::from_secs(2)).await;
    world.allowance.set(0);
    world.cut_off(node, node.stop()).await;
    node.restore(backup.path()).await;
    // Further trade could hide a debt that was paid twice, so it goes on only half of the time.
    faults::cause(world, random.random_range(0..2), random).await;
}

/// Compares the bank's statement with the books, and gives the sum that they lacked.
async fn record_lost_settlements(world: &World, node: &Node) -> u64 {
    let agent = node.agent();
    let journal = books::journal(&agent).await;
    let mut lacking_in_all = 0;
    for peer in agent.books().peers {
        let paid_out = world.bank.paid(node.name, &peer.peer);
        let paid_in = world.bank.paid(&peer.peer, node.name);
        let settlements = journal.iter().filter(|entry| {
            entry.peer.as_ref() == Some(&peer.peer)
                && (entry.debit.starts_with("paid-in:") || entry.credit.starts_with("paid-out:"))
        });
        let lacking = paid_out + paid_in - books::sum(settlements.map(|entry| &entry.amount));
        if lacking == 0 {
            continue;
        }
        let findings = node.host.enter(agent.audit()).await.unwrap();
        let finding = format!("{} has booked a net", peer.peer);
        assert!(
            findings.iter().any(|it| it.contains(&finding)),
            "{lacking} is not in {findings:?}"
        );
        let mut settlement = Settlement::default();
        settlement.amount = Some(lacking.into());
        settlement.received = Some(paid_in > 0);
        settlement.record = Some("from the bank's statement".into());
        node.host.enter(agent.settle(&peer.peer, settlement)).await.unwrap();
        lacking_in_all += lacking;
    }
    lacking_in_all
}

async fn forgive(payee: &Node, payer: &Node) -> u64 {
    let agent = payee.agent();
    payee.host.enter(agent.clear_write_offs(payer.name, "a restore")).await.unwrap().units()
}
