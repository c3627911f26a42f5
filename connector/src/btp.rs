//! BTP 2.0 frames (Interledger RFC 23).

use bytes::{BufMut, Bytes};
use stoa_seams::Clock;

use crate::oer::{Reader, WireError, prefixed_length, put_length, put_octets};

/// Room for the largest ILP packet, and little more.
pub(crate) const MAX_FRAME_BYTES: usize = 64 * 1024;
const MAX_PROTOCOLS: usize = 32;

const RESPONSE: u8 = 1;
const ERROR: u8 = 2;
const MESSAGE: u8 = 6;
const TRANSFER: u8 = 7;

#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) enum Kind {
    Message,
    Transfer,
    Response,
    /// With its reason. Every error sent from here is an F00.
    Error(String),
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Content {
    Octets = 0,
    Text = 1,
    Json = 2,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Frame {
    pub(crate) kind: Kind,
    pub(crate) request_id: u32,
    /// Names and data, in order.
    pub(crate) protocols: Vec<(Bytes, Bytes)>,
}

impl Frame {
    pub(crate) fn decode(wire: Bytes) -> Result<Self, WireError> {
        let mut envelope = Reader(wire);
        let kind = envelope.byte()?;
        let request_id = u32::from_be_bytes(envelope.array()?);
        let mut body = Reader(envelope.octets()?);
        let kind = match kind {
            MESSAGE => Kind::Message,
            RESPONSE => Kind::Response,
            TRANSFER => body.bytes(8).map(|_amount| Kind::Transfer)?,
            ERROR => {
                let _code = body.bytes(3)?;
                let name = body.octets()?;
                let _time = body.octets()?;
                let reason = body.octets()?;
                Kind::Error(
                    String::from_utf8_lossy(if reason.is_empty() { &name } else { &reason }).into(),
                )
            }
            other => return Err(WireError::Type(other)),
        };
        let count = body.count()?;
        if count > MAX_PROTOCOLS {
            return Err(WireError::TooLarge {
                what: "the number of sub-protocols",
                limit: MAX_PROTOCOLS,
            });
        }
        let protocols = (0..count).map(|_| {
            let name = body.octets()?;
            let _content_type = body.byte()?;
            Ok((name, body.octets()?))
        });
        Ok(Self { kind, request_id, protocols: protocols.collect::<Result<_, _>>()? })
    }

    pub(crate) fn protocol(&self, name: &str) -> Option<&Bytes> {
        self.protocols.iter().find(|(found, _)| found == name).map(|(_, data)| data)
    }
}

pub(crate) fn encode(kind: &Kind, request_id: u32, protocols: &[(&str, Content, &[u8])]) -> Bytes {
    let mut body = Vec::new();
    let kind = match kind {
        Kind::Message => MESSAGE,
        Kind::Response => RESPONSE,
        Kind::Transfer => {
            body.put_u64(0);
            TRANSFER
        }
        Kind::Error(reason) => {
            let now = chrono::DateTime::<chrono::Utc>::from(Clock::system_time())
                .format("%Y%m%d%H%M%S%.3fZ");
            body.put_slice(b"F00");
            for field in ["NotAcceptedError", &now.to_string(), reason] {
                put_octets(&mut body, field.as_bytes());
            }
            ERROR
        }
    };
    let size = |(name, _, data): &(&str, Content, &[u8])| {
        prefixed_length(name.len()) + 1 + prefixed_length(data.len())
    };
    let length = body.len() + 2 + protocols.iter().map(size).sum::<usize>();
    let mut wire = Vec::with_capacity(5 + prefixed_length(length));
    wire.put_u8(kind);
    wire.put_u32(request_id);
    put_length(&mut wire, length);
    wire.put_slice(&body);
    put_octets(&mut wire, &[protocols.len() as u8]);
    for (name, content, data) in protocols {
        put_octets(&mut wire, name.as_bytes());
        wire.put_u8(*content as u8);
        put_octets(&mut wire, data);
    }
    wire.into()
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::sample::Index;
    use proptest::test_runner::RngSeed;

    use super::*;

    fn frame() -> impl Strategy<Value = (Frame, Bytes)> {
        let kind = prop_oneof![
            Just(Kind::Message),
            Just(Kind::Response),
            Just(Kind::Transfer),
            ".{1,200}".prop_map(Kind::Error)
        ];
        let protocols =
            prop::collection::vec(("[a-z]{0,9}", prop::collection::vec(any::<u8>(), 0..300)), 0..4);
        (kind, any::<u32>(), protocols).prop_map(|(kind, request_id, protocols)| {
            let borrowed: Vec<_> = protocols
                .iter()
                .map(|(name, data)| (&name[..], Content::Octets, &data[..]))
                .collect();
            let wire = encode(&kind, request_id, &borrowed);
            let protocols =
                protocols.into_iter().map(|(name, data)| (name.into(), data.into())).collect();
            (Frame { kind, request_id, protocols }, wire)
        })
    }

    proptest! {
        #![proptest_config(ProptestConfig {
            cases: 2000, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default()
        })]

        #[test]
        fn a_frame_comes_back_whole_and_a_cut_one_is_an_error((frame, wire) in frame(), at: Index) {
            prop_assert_eq!(Frame::decode(wire.clone()), Ok(frame));
            prop_assert!(Frame::decode(wire.slice(..at.index(wire.len()))).is_err());
        }

        #[test]
        fn an_altered_frame_never_yields_more_than_it_holds(
            (_, wire) in frame(), at: Index, byte in prop_oneof![any::<u8>(), 0x80..0x89_u8],
        ) {
            let mut altered = wire.to_vec();
            altered[at.index(wire.len())] = byte;
            if let Ok(frame) = Frame::decode(altered.into()) {
                prop_assert!(frame.protocols.iter().map(|(name, data)| name.len() + data.len()).sum::<usize>() < wire.len());
            }
        }
    }

    #[test]
    fn a_huge_count_of_sub_protocols_is_an_error() {
        let wire = Bytes::from_static(&[MESSAGE, 0, 0, 0, 1, 5, 4, 0xff, 0xff, 0xff, 0xff]);
        assert!(matches!(Frame::decode(wire), Err(WireError::TooLarge { .. })));
    }
}
