//! `hops`: events spread between mutual follows, free and without a promise of delivery.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use stoa_connector::{Link, Reject, Served};
use stoa_identity::{Event, PublicKey, VerifiedEvent, kind};
use stoa_relay::{Refusal, Sponsor, StoreError};
use stoa_routing::Address;
use stoa_seams::Backoff;

use crate::request::{Request, invalid, refusal};
use crate::rounds::Round;
use crate::wire::{Envelope, RefusalKind, service};
use crate::{Payload, Provider, Sender};

/// The most times that an event is passed on.
pub const MAX_HOPS: u8 = 3;
const RETRIES: usize = 3;
const FIRST_RETRY: Duration = Duration::from_millis(250);
const LONGEST_RETRY: Duration = Duration::from_secs(4);

fn may_spread(event: &Event) -> bool {
    !kind::is_private(event.kind) && !event.is_protected()
}

/// How many times this event will really be passed on.
pub(crate) fn hops_for(event: &Event, asked: u8) -> Result<u8, Reject> {
    if asked > MAX_HOPS {
        return Err(invalid(format_args!("`hops` is at most {MAX_HOPS}")));
    }
    Ok(if may_spread(event) { asked } else { 0 })
}

impl Provider {
    /// Passes on an event that this agent's own operator has stored.
    pub async fn spread(&self, event: VerifiedEvent, hops: u8) {
        if hops > 0
            && may_spread(&event)
            && let Some(round) = self.gossip.wait_for_room(hops.min(MAX_HOPS)).await
        {
            self.pass_on(round, event, None);
        }
    }

    pub(crate) async fn take_gossip(
        &self,
        request: &Request<'_>,
        event: VerifiedEvent,
    ) -> Result<Served, Reject> {
        let payer = request.payer;
        if request.link.peer().key() != Some(payer)
            || !self.sender.connector.routes().is_mutual_follow(&payer)
        {
            return Err(refusal(
                RefusalKind::Restricted,
                "gossip comes only straight from a mutual follow",
            ));
        }
        if !may_spread(&event) || !request.amount.is_zero() || request.envelope.hops >= MAX_HOPS {
            return Err(invalid(format_args!(
                "gossip is public, carries no money, and has fewer than {MAX_HOPS} hops left"
            )));
        }
        let round = self.gossip.reserve(request.envelope.hops)?;
        let sponsor = Sponsor { key: payer, quota_bytes: self.quotas.load().gossip_bytes };
        match self.store.insert(event.clone(), Some(sponsor)).await {
            // A copy that came by a shorter path has more hops left than the first.
            Ok(_) | Err(StoreError::Refused(Refusal::Duplicate)) => {}
            Err(error) => return Err(request.not_stored(error)),
        }
        if let Some(round) = round {
            self.pass_on(round, event, Some(payer));
        }
        Ok(request.fulfill("").into())
    }

    pub(crate) fn pass_on(&self, round: Round, event: VerifiedEvent, source: Option<PublicKey>) {
        if !self.gossip.goes_further(event.id, round.hops) {
            return;
        }
        let sender = self.sender.clone();
        self.sender.connector.tasks().spawn("pass an event on", async move {
            let Ok(payload) = Payload::of(&event) else { return };
            let follows = listeners(&sender, source);
            join_all(follows.map(|(key, link)| tell(&sender, key, link, &payload, round.hops - 1)))
                .await;
            drop(round);
        });
    }
}

/// The mutual follows that are linked now, but for the one that an event came from.
pub(crate) fn listeners(
    sender: &Sender,
    source: Option<PublicKey>,
) -> impl Iterator<Item = (PublicKey, Arc<Link>)> {
    let connector = &sender.connector;
    let routes = sender.connector.routes();
    let linked = connector
        .linked_peers()
        .into_iter()
        .filter_map(|peer| Some((peer.key()?, connector.link(&peer)?)));
    linked.filter(move |(key, _)| Some(*key) != source && routes.is_mutual_follow(key))
}

async fn tell(sender: &Sender, follow: PublicKey, link: Arc<Link>, payload: &Payload, hops: u8) {
    let Ok(destination) = Address::of_key(&follow).child(service::GOSSIP) else { return };
    let way = link.into();
    let mut backoff = Backoff::growing(FIRST_RETRY, 4, LONGEST_RETRY);
    let addressing = crate::Addressing {
        way: &way,
        to: follow,
        destination: &destination,
        is_sealed: false,
        purpose: None,
    };
    for retries_left in (0..=RETRIES).rev() {
        let envelope = Envelope { hops, ..Envelope::default() };
        let Err(rejected) = sender.send_unpaid(addressing, payload, envelope).await else {
            return;
        };
        let reject = rejected.reject;
        if retries_left == 0 || !reject.code.is_temporary() {
            tracing::debug!("{follow} did not take gossip: {:?}", reject.to_string());
            return;
        }
        backoff.wait().await;
    }
}
