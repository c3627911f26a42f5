//! Any BTP connector: forwarding.

use std::time::{Duration, SystemTime};

use futures_util::FutureExt;
use stoa_connector::{Fulfill, Packet, Prepare};

use crate::drive::{Requests, closed_loop};
use crate::meter::{Report, Subject};
use crate::support::Wire;

pub(crate) const RUN_TIME: Duration = Duration::from_secs(4);

pub(crate) struct Packets<'a, Make> {
    pub(crate) wire: &'a mut Wire,
    pub(crate) make: Make,
}

impl<Make: FnMut(usize) -> Option<Prepare>> Requests for Packets<'_, Make> {
    async fn queue(&mut self, number: usize) -> bool {
        let Some(prepare) = (self.make)(number) else { return false };
        let expires_at = SystemTime::now() + Duration::from_secs(30);
        self.wire.queue(number as u32, &Packet::Prepare(Prepare { expires_at, ..prepare })).await;
        true
    }

    async fn flush(&mut self) {
        self.wire.flush().await;
    }

    async fn reply(&mut self) -> Result<usize, usize> {
        let mut packet = self.wire.next_packet().await.unwrap();
        // An agent asks another about its graph and its totals, and does without the answers.
        while let (_, Packet::Prepare(_)) = packet {
            packet = self.wire.next_packet().await.unwrap();
        }
        match packet {
            (id, Packet::Reply(Ok(Fulfill { data, .. })))
                if data.is_empty() || data.starts_with(b"[20]:") =>
            {
                Ok(id as usize)
            }
            (id, Packet::Reply(Err(reject)))
                if ["T03", "T05"].contains(&&*reject.code.to_string()) =>
            {
                Err(id as usize)
            }
            other => panic!("{other:?}"),
        }
    }
}

pub(crate) async fn fulfil_everything(mut wire: Wire) {
    let fulfill = Packet::Reply(Ok(Fulfill::between_peers("")));
    while let Some((id, _)) = wire.next_packet().await {
        wire.queue(id, &fulfill).await;
        while let Some(Some((id, _))) = wire.next_packet().now_or_never() {
            wire.queue(id, &fulfill).await;
        }
        wire.flush().await;
    }
}

/// PREPAREs with 600 bytes of data, no two alike.
pub(crate) fn payments(destination: &str) -> impl FnMut(usize) -> Option<Prepare> + use<> {
    let condition = Fulfill::between_peers("").condition();
    let destination = destination.parse::<stoa::Address>().unwrap();
    move |_| {
        let data = [&rand::random::<[u8; 16]>()[..], &[0; 584]].concat().into();
        Some(Prepare {
            amount: 10.into(),
            expires_at: SystemTime::now(),
            condition,
            destination: destination.clone(),
            data,
        })
    }
}

pub(crate) async fn forward(
    report: &mut Report,
    subject: Subject,
    (mut near, far): (Wire, Wire),
    destination: &str,
) {
    let far = tokio::spawn(fulfil_everything(far));
    let mut packets = Packets { wire: &mut near, make: payments(destination) };
    // A JIT compiler needs a warm-up.
    closed_loop(&mut packets, 256, RUN_TIME / 2).await;
    for (work, in_flight) in [("Forward, 256 in flight", 256), ("Forward, one at a time", 1)] {
        let meter = subject.meter();
        report.add(work, &meter, closed_loop(&mut packets, in_flight, RUN_TIME).await);
    }
    far.abort();
}
