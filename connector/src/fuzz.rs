//! Fuzz targets for the formats that are read here. Whatever is read must also be written back.

use bytes::Bytes;

use crate::btp::Frame;
use crate::ccp::{Control, Update};
use crate::echo::Echo;
use crate::stream::{Carrier, StreamKeys, StreamPacket};
use crate::{Packet, ildcp};

pub fn packets(data: &[u8]) {
    let data = Bytes::copy_from_slice(data);
    let _ = Frame::decode(data.clone());
    if let Ok(packet) = Packet::decode(data) {
        if let Packet::Prepare(prepare) = &packet {
            let _ = Echo::read(prepare);
        }
        if let Ok(written) = packet.encode() {
            assert_eq!(Packet::decode(written.into()).ok(), Some(packet));
        }
    }
}

pub fn peer_protocols(data: &[u8]) {
    let data = Bytes::copy_from_slice(data);
    let _ = ildcp::read_response(data.clone());
    if let Ok(control) = Control::decode(data.clone()) {
        assert_eq!(Control::decode(control.encode().into()).ok(), Some(control));
    }
    if let Ok(update) = Update::decode(data.clone()) {
        assert_eq!(Update::decode(update.encode().into()).ok(), Some(update));
    }
    if let Some(packet) = StreamPacket::decode(data) {
        let keys = StreamKeys::new(&[0; 32]);
        assert_eq!(
            keys.open(Carrier::Prepare, &keys.seal(Carrier::Prepare, &packet)),
            Some(packet)
        );
    }
}
