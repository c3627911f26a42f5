//! Tells a peer its address and the unit of its account (Interledger RFC 31).

use stoa_identity::PeerId;
use stoa_routing::Address;

use crate::oer::put_octets;
use crate::{Code, Connector, Fulfill, Reject, Reply};

impl Connector {
    pub(crate) fn configure(&self, peer: &PeerId) -> Reply {
        let known = self.peers.read().known.get(peer).map(|known| known.terms.address.clone());
        let address = known.or_else(|| peer.key().as_ref().map(Address::of_key));
        let address =
            address.ok_or_else(|| Reject::new(Code::UNREACHABLE, "this peer has no address"))?;
        let mut data = Vec::new();
        put_octets(&mut data, address.as_str().as_bytes());
        data.push(self.settings.asset.scale);
        put_octets(&mut data, self.settings.asset.code.as_bytes());
        Ok(Fulfill::between_peers(data))
    }
}
