//! What goes wrong. Each fault is mended before the next begins.

use std::time::Duration;

use rand::RngExt;
use rand::rngs::StdRng;
use tokio::time::sleep;

use crate::world::World;

const PURCHASES_A_FAULT: u32 = 40;

/// Causes faults until so many of them have been crashes.
pub(crate) async fn cause(world: &World, mut crashes: u64, random: &mut StdRng) {
    while crashes > 0 {
        world.allowance.set(PURCHASES_A_FAULT);
        sleep(Duration::from_millis(random.random_range(0..1500))).await;
        let place = random.random_range(0..world.nodes.len());
        let node = &world.nodes[place];
        let host = &node.host;
        let neighbour = &world.nodes[place.checked_sub(1).unwrap_or(1)].host;
        let spell = Duration::from_millis(random.random_range(0..2000));
        match random.random_range(0..16) {
            0 => world.network.cut(host, neighbour),
            1 => world.network.silence(host, neighbour),
            2 => host.set_disk_full(true),
            3 => host.set_clock_ahead(10 * spell),
            4 => host.set_clock_behind(10 * spell),
            _ => {
                world.cut_off(node, node.crash(random.random())).await;
                crashes -= 1;
                continue;
            }
        }
        // Some outlast a packet's life.
        sleep(if random.random_ratio(1, 4) { 30 * spell } else { spell }).await;
        world.network.mend(host, neighbour);
        host.set_disk_full(false);
        host.set_clock_ahead(Duration::ZERO);
    }
}
