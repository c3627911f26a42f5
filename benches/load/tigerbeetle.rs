//! Forwarding and paid work on TigerBeetle, and its bare client beside them.

use std::time::Instant;

use stoa_settlement::tigerbeetle_client::transfer::Flags;
use stoa_settlement::tigerbeetle_client::{Account, Client, Transfer, id};

use crate::meter::{Report, Subject};
use crate::packets::{self, RUN_TIME};
use crate::support::TestCluster;
use crate::{ends, hub, paid, start};

const NAME: &str = "Stoa on TigerBeetle";

/// A batch of holds, and then a batch that posts them.
async fn bare(report: &mut Report, cluster: &TestCluster, batch: usize) {
    let client = Client::new(0, cluster.addresses().join(",")).unwrap();
    let [from, to] = [id(), id()];
    client.create_accounts([from, to].map(|id| Account::new(id, 1, 1)).to_vec()).await.unwrap();
    let transfer =
        |flags| Transfer::new(id()).with_ledger(1).with_code(1).with_amount(10).with_flags(flags);
    let meter = Subject { name: "Bare client", pid: std::process::id() }.meter();
    let deadline = Instant::now() + RUN_TIME;
    let mut times = Vec::new();
    while Instant::now() < deadline {
        let hold =
            |_| transfer(Flags::PENDING).with_debit_account_id(from).with_credit_account_id(to);
        let started = Instant::now();
        let holds = (0..batch).map(hold).collect::<Vec<_>>();
        let posts: Vec<_> = holds
            .iter()
            .map(|hold| transfer(Flags::POST_PENDING_TRANSFER).with_pending_id(hold.id()))
            .collect();
        client.create_transfers(holds).await.unwrap();
        client.create_transfers(posts).await.unwrap();
        times.extend(std::iter::repeat_n(started.elapsed(), batch));
    }
    report.add(&format!("Hold and post, {batch} at a time"), &meter, times);
}

pub(crate) async fn run(report: &mut Report) {
    let on = |cluster: &TestCluster, name: &str| {
        let stoa = hub(name);
        stoa.use_tigerbeetle(&cluster.addresses());
        stoa
    };
    // A new cluster for each, because one slows as it fills.
    bare(report, &TestCluster::full_size(), 256).await;
    {
        let cluster = TestCluster::full_size();
        let stoa = on(&cluster, "hub");
        let (subject, _running) = start(&stoa, NAME);
        packets::forward(report, subject, ends(&stoa).await, "g.agent.hub.right").await;
    }
    let cluster = TestCluster::full_size();
    paid::run(report, NAME, &|name| on(&cluster, name)).await;
}
