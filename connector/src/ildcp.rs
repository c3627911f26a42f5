//! A parent tells its child an address, and the unit of their account (Interledger RFC 31).

use bytes::Bytes;
use stoa_routing::Address;

use crate::oer::{Reader, WireError, put_octets};
use crate::{Asset, Code, Connector, Fulfill, Link, Reject, Reply};

pub(crate) fn read_response(data: Bytes) -> Result<(Address, Asset), WireError> {
    let mut reader = Reader(data);
    let address = reader.text()?.parse().map_err(|error| WireError::Field(format!("{error}")))?;
    let scale = reader.byte()?;
    Ok((address, Asset { code: reader.text()?, scale }))
}

impl Connector {
    pub(crate) fn configure(&self, link: &Link) -> Reply {
        let known =
            self.peers.read().known.get(link.peer()).map(|known| known.terms.address.clone());
        let address = known.or_else(|| link.peer().key().as_ref().map(Address::of_key));
        let address =
            address.ok_or_else(|| Reject::new(Code::UNREACHABLE, "this peer has no address"))?;
        // A child is best off under the address that this agent's own parent routes here.
        let address =
            address.moved(&self.settings.address, &self.public_address()).unwrap_or(address);
        let asset = link.peer.stock.as_ref().map_or(&self.settings.asset, |stock| &stock.asset);
        let mut data = Vec::new();
        put_octets(&mut data, address.as_str().as_bytes());
        data.push(asset.scale);
        put_octets(&mut data, asset.code.as_bytes());
        Ok(Fulfill::between_peers(data))
    }
}
