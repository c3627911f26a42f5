//! `follow`, `unfollow` and `peer`.

use serde_json::json;
use stoa_identity::PublicKey;
use stoa_peering::{FollowOptions, FollowRequest, Followed, PeerStatus, Status, StockPeer};
use stoa_runtime::{Mode, Result};

use super::Context;
use super::args::{AddPeer, Follow, PeerVerb};
use super::output::note;
use crate::admin_client::Admin;
use crate::verbs::{self, Name};

async fn stock_peers(admin: &Admin) -> Result<Vec<PeerStatus>> {
    let mut peers = admin.call(&verbs::network::STATUS, &()).await?.peers;
    peers.retain(|peer| peer.pubkey.is_none());
    Ok(peers)
}

impl AddPeer {
    fn into_peer(self) -> StockPeer {
        let mut peer = StockPeer::new(self.name, self.token);
        peer.credit = self.credit;
        peer.address = self.address;
        peer.url = self.url;
        peer.relation = self.relation;
        peer.accept = self.accept;
        peer.asset_code = self.asset;
        peer.asset_scale = self.scale;
        peer.rate = self.rate;
        peer.callback = self.callback;
        peer
    }
}

impl Context {
    pub(super) async fn follow(&self, Follow { url, petname, credit }: Follow) -> Result<()> {
        let mut options = FollowOptions::default();
        options.petname = petname;
        options.credit = credit;
        let request = FollowRequest { url, untrusted: false, options };
        let followed = self.ask(&verbs::network::FOLLOW, &request).await?;
        let Followed { name, address, credit_limit, .. } = &followed;
        let text = format!("following {name} ({address}), which may owe up to {credit_limit}");
        self.out.result(&followed, text)?;
        if !followed.linked {
            let cause = followed.error.as_deref().unwrap_or("it has not answered");
            note(format_args!("there is no link to {name} yet, and it will be redialled: {cause}"));
        } else if !followed.follows_back {
            note(format_args!(
                "{name} does not follow back yet, so it gives no credit, and is paid only through a channel"
            ));
        }
        if followed.conflict {
            note(format_args!(
                "{address} conflicts with another agent's name; use --as, or its key"
            ));
        }
        Ok(())
    }

    pub(super) async fn unfollow(&self, name: String) -> Result<()> {
        let request = Name { name };
        let key = self.ask(&verbs::network::UNFOLLOW, &request).await?;
        self.out.result(&json!({ "pubkey": key }), format_args!("unfollowed {}", request.name))
    }

    pub(super) async fn peer(&self, verb: PeerVerb) -> Result<()> {
        self.with_agent(Mode::Offline, async |admin| match verb {
            PeerVerb::Add(flags) => {
                let peer = flags.into_peer();
                admin.call(&verbs::network::ADD_PEER, &peer).await?;
                let mut peers = stock_peers(admin).await?;
                peers.retain(|added| added.name == peer.name);
                if peer.credit.is_none() && peers.iter().any(|added| added.credit_limit.is_zero()) {
                    note("credit.peer is worth nothing in its units, so it cannot pay; give --credit");
                }
                self.show_peers(&peers)
            }
            PeerVerb::List => self.show_peers(&stock_peers(admin).await?),
            PeerVerb::Remove { name } => {
                let request = Name { name };
                admin.call(&verbs::network::REMOVE_PEER, &request).await?;
                self.out.result(&request, format_args!("removed {}", request.name))
            }
        })
        .await
    }

    fn show_peers(&self, peers: &[PeerStatus]) -> Result<()> {
        peers.iter().try_for_each(|peer| self.out.json(peer))?;
        self.show_links(peers)
    }
}
