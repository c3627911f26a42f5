//! Follows of agents that cannot be dialled. Each keeps the link up from its own end.

use stoa_identity::{PeerId, PublicKey};
use stoa_routing::{Address, Destination, FollowList};
use stoa_runtime::{ErrorKind, Result, config};

use super::Follow;
use crate::Peering;

impl Peering {
    /// The agents that are linked, and are not followed.
    pub(crate) fn dialled_in(&self) -> Vec<PublicKey> {
        let contacts = self.contacts();
        let linked = self.connector.linked_peers();
        let mut keys = Vec::from_iter(linked.iter().filter_map(PeerId::key));
        keys.retain(|key| !contacts.follows.contains_key(key));
        keys.sort();
        keys
    }

    /// The follow of an agent that is followed already, or has dialled in.
    pub(super) async fn look_up_key(&self, key: PublicKey) -> Result<Follow> {
        if let Some(follow) = self.contacts().follows.get(&key) {
            return Ok(follow.clone());
        }
        if self.connector.link(&PeerId::Agent(key)).is_none() {
            let error = ErrorKind::UnknownAgent.because(format_args!("{key} has not dialled in"));
            return Err(
                error.hint("`stoa status` lists those that have; follow any other by its URL")
            );
        }
        self.meet_within_patience(key).await;
        let list = self.stored_list(key).await?;
        let own = list.and_then(|list| FollowList::entries(list.event()).find(|it| it.0 == key));
        let address = own.map_or_else(|| Address::of_key(&key), |(_, address)| address);
        Ok(self.dialling_in(key, address.last_segment(), address.clone()))
    }

    /// A follow pins its name and its address. These are only the agent's own word, so one that is
    /// another's is not given to it.
    pub(super) fn dialling_in(&self, key: PublicKey, name: &str, address: Address) -> Follow {
        let is_name_free = config::check_name(name).is_ok()
            && !self.contacts().peers.contains_key(name)
            && self.key_of(name).is_ok_and(|owner| owner.is_none_or(|owner| owner == key));
        let own_place = Address::of_name(address.last_segment()).is_ok_and(|it| it == address);
        let is_address_free = address.is_name()
            && match self.connector.routes().lookup(&address) {
                // Any other could be a prefix of agents that are yet to come.
                Destination::Unknown => own_place,
                Destination::Agent(owner) => owner == key,
                _ => false,
            };
        let stem = if config::check_name(name).is_ok() { name } else { "agent" };
        let spare_name = format!("{stem:.40}-{key:.8}");
        let spare_address = Address::of_name(&spare_name).unwrap_or_else(|_| Address::of_key(&key));
        Follow {
            key,
            address: if is_address_free { address } else { spare_address },
            petname: if is_name_free { name.into() } else { spare_name },
            url: None,
            btp_url: None,
            is_host_unvetted: false,
            credit: None,
        }
    }
}

impl Follow {
    /// Whether a link to it can come only from its end.
    pub(crate) fn only_dials_in(&self) -> bool {
        self.btp_url.is_none()
    }
}
