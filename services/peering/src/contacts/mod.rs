//! Whom the operator follows and peers with: kept in `peers.json`, published in the follow list,
//! and turned into links, routes and credit.

pub mod card;
mod dial_in;
mod follow;
mod invites;
mod join;
mod list;
mod stock;

use std::collections::{BTreeMap, HashMap, HashSet};
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use stoa_connector::{Asset, PeerTerms};
use stoa_identity::{PeerId, PublicKey};
use stoa_routing::{Address, Prefix};
use stoa_runtime::home::PEERS;
use stoa_runtime::{Config, Home, Mode, Result};
use stoa_seams::blocking;
use stoa_settlement::Amount;
use tokio_util::sync::DropGuard;
use url::Url;

use self::stock::TokenPeer;
use crate::Peering;

pub use self::follow::{FollowOptions, FollowRequest, Followed};
pub use self::invites::{Invite, InviteOptions};
pub use self::join::PROTOCOL as JOIN_PROTOCOL;
pub use self::stock::{STREAM_SERVICE, StockPeer};

const FORMAT: u32 = 1;
const MAX_FILE_BYTES: u64 = 64 * 1024 * 1024;

#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Follow {
    pub key: PublicKey,
    pub petname: String,
    address: Address,
    /// The relay's URL, for the follow list.
    url: Option<Url>,
    btp_url: Option<Url>,
    /// The follow chose the host in `btp_url`, and the operator did not.
    is_host_unvetted: bool,
    credit: Option<Amount>,
}

#[derive(Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Contacts {
    pub follows: BTreeMap<PublicKey, Follow>,
    pub peers: BTreeMap<String, TokenPeer>,
    /// The unit of each stock peer's account. It outlasts the peer, as the account does.
    units: BTreeMap<String, Asset>,
    /// A newer follow list may then come back from a peer, without the limits that went with it.
    #[serde(default)]
    was_restored: bool,
    /// Every `p` entry of the follow list, agent or not.
    #[serde(skip)]
    pub listed: HashSet<PublicKey>,
}

impl Contacts {
    pub fn knows(&self, id: &PeerId) -> bool {
        match id {
            PeerId::Agent(key) => self.follows.contains_key(key),
            PeerId::Stock(name) => self.peers.contains_key(&**name),
        }
    }

    pub fn terms(&self, config: &Config, own_url: &str) -> Vec<PeerTerms> {
        let follows = self.follows.values().map(|follow| PeerTerms {
            id: PeerId::Agent(follow.key),
            address: follow.address.clone(),
            credit: follow.credit.unwrap_or(config.credit.follow),
            url: follow.btp_url.clone(),
            must_be_public: follow.is_host_unvetted && !config.allow_private_urls,
            stock: None,
        });
        follows.chain(self.peers.values().filter_map(|peer| peer.terms(config, own_url))).collect()
    }

    /// A stock peer by its name, or a follow by its petname or key.
    pub fn named(&self, name: &str) -> Option<PeerId> {
        let follow = || {
            self.follows
                .values()
                .find(|f| f.petname == name || Ok(f.key) == PublicKey::parse_lenient(name))
        };
        self.peers
            .get(name)
            .map(TokenPeer::id)
            .or_else(|| follow().map(|follow| PeerId::Agent(follow.key)))
    }

    /// Each stock peer's prefix, and the static routes to peers that exist.
    pub(crate) fn fixed_routes(&self, config: &Config) -> BTreeMap<Prefix, PeerId> {
        let wanted = config
            .routing
            .static_routes
            .iter()
            .filter_map(|(prefix, name)| Some((prefix.clone(), self.named(name)?)));
        self.peers.values().map(|peer| ((&peer.address).into(), peer.id())).chain(wanted).collect()
    }

    pub fn unit_of(&self, id: &PeerId) -> Option<&Asset> {
        self.units.get(&id.to_string()).filter(|_| id.key().is_none())
    }
}

pub fn mark_restored(home: &Home) -> Result<()> {
    home.write_versioned(
        PEERS,
        FORMAT,
        &Contacts { was_restored: true, ..Editor::load(home)?.saved },
    )
}

/// Whoever holds this is the only one changing the contacts.
pub(crate) struct Editor {
    /// What is in the file. The follow list can add to it.
    saved: Contacts,
    /// Dropping one stops asking that follow for news of the graph.
    trackers: HashMap<PublicKey, DropGuard>,
}

impl Editor {
    pub(crate) fn load(home: &Home) -> Result<Self> {
        let saved = home.read_versioned(PEERS, FORMAT, MAX_FILE_BYTES)?.unwrap_or_default();
        Ok(Self { saved, trackers: HashMap::new() })
    }

    async fn save(&mut self, home: &Home, new: Contacts) -> Result<()> {
        if new != self.saved {
            let contacts = new.clone();
            let home = home.clone();
            let saving = move || {
                home.write_versioned(PEERS, FORMAT, &contacts)?;
                home.take_inventory()
            };
            blocking(saving).await??;
            self.saved = new;
        }
        Ok(())
    }
}

impl Peering {
    /// Changes the file and the follow list, and puts the result into effect. `unfollowed` leaves
    /// the list as well.
    async fn edit_contacts(
        self: &Arc<Self>,
        unfollowed: Option<PublicKey>,
        edit: impl FnOnce(&mut Contacts) -> Result<()> + Send + 'static,
    ) -> Result<()> {
        let peering = self.clone();
        // A task of its own, so that a caller who stops waiting leaves nothing half done.
        let editing = self.tasks.run_to_finish("edit contacts", async move {
            let mut editor = peering.editor.lock().await;
            let mut new = editor.saved.clone();
            edit(&mut new)?;
            let update = peering.list_update(&new, unfollowed).await?;
            // An entry that a crash leaves in the list alone would have the default credit.
            if unfollowed.is_none() {
                editor.save(&peering.home, new.clone()).await?;
            }
            peering.publish_list(update).await?;
            editor.save(&peering.home, new).await?;
            peering.apply_contacts(&mut editor).await
        });
        editing.await?
    }

    /// Follows what the stored follow list says, and gives it back whatever a client dropped.
    pub async fn refresh_contacts(self: &Arc<Self>) -> Result<()> {
        let mut editor = self.editor.lock().await;
        let mending =
            async { self.publish_list(self.list_update(&editor.saved, None).await?).await };
        if let Err(error) = mending.await {
            tracing::warn!("the follow list was not brought up to date: {error}");
        }
        self.apply_contacts(&mut editor).await
    }

    async fn apply_contacts(self: &Arc<Self>, editor: &mut Editor) -> Result<()> {
        let mut contacts = editor.saved.clone();
        if let Some(list) = self.stored_list(self.identity.pubkey).await? {
            // Or publishing a list would be a way to give credit unapproved.
            let gives_no_credit = self.spending.human_key().is_some() || contacts.was_restored;
            list::add_entries(list.event(), &mut contacts, gives_no_credit.then_some(Amount::ZERO));
            self.follow_graph.take_list(list.event());
        }
        let mut terms = contacts.terms(&self.live.load(), &self.identity.url);
        terms
            .iter_mut()
            .filter(|terms| self.is_frozen(&terms.id))
            .for_each(|terms| terms.credit = Amount::ZERO);
        if self.mode == Mode::Offline {
            terms.iter_mut().for_each(|terms| terms.url = None);
        }
        self.follow_graph.set_contacts(
            contacts.follows.values().map(|follow| (follow.key, follow.address.clone())).collect(),
            contacts.fixed_routes(&self.config),
        );
        editor.trackers.retain(|key, _| contacts.follows.contains_key(key));
        for key in contacts.follows.keys() {
            editor.trackers.entry(*key).or_insert_with(|| {
                let tracker = self.tasks.child();
                tracker.spawn("track a follow", self.clone().track(*key));
                tracker.stop_on_drop()
            });
        }
        self.contacts.store(Arc::new(contacts));
        // Routes come first, so that a new link's first packet finds its way.
        self.rebuild_routes().await?;
        self.connector.set_peers(&terms);
        Ok(())
    }
}
