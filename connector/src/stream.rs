//! STREAM packets (Interledger RFC 29): the frames that moving money needs, and their encryption.

use bytes::{BufMut, Bytes};
use ring::aead::{AES_256_GCM, Aad, LessSafeKey, NONCE_LEN, Nonce, UnboundKey};
use ring::hmac;
use stoa_identity::Digest;
use stoa_settlement::Amount;

use crate::Asset;
use crate::oer::{Reader, WireError, put_number, put_octets};

const VERSION: u8 = 1;
const TAG_BYTES: usize = 16;

/// The ILP packet that a STREAM packet must travel in.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Carrier {
    Prepare = 12,
    Fulfill = 13,
    Reject = 14,
}

/// Why a stream or a connection is closed.
pub mod close {
    pub const NO_ERROR: u8 = 1;
    pub const PROTOCOL_VIOLATION: u8 = 8;
    pub const APPLICATION_ERROR: u8 = 9;
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Frame {
    ConnectionClose {
        code: u8,
        message: String,
    },
    /// An empty one asks for the other end's asset, and gives it nowhere to send.
    NewAddress(String),
    AssetDetails(Asset),
    StreamClose {
        stream: u64,
        code: u8,
        message: String,
    },
    Money {
        stream: u64,
        shares: u64,
    },
    MaxMoney {
        stream: u64,
        receive_max: u64,
        total_received: u64,
    },
    Data {
        stream: u64,
        offset: u64,
        data: Bytes,
    },
}

impl Frame {
    fn encode(&self, out: &mut Vec<u8>) {
        let mut body = Vec::new();
        let numbers =
            |body: &mut Vec<u8>, numbers: &[u64]| numbers.iter().for_each(|n| put_number(body, *n));
        let reason = |body: &mut Vec<u8>, code: u8, message: &str| {
            body.put_u8(code);
            put_octets(body, message.as_bytes());
        };
        match self {
            Self::ConnectionClose { code, message } => reason(&mut body, *code, message),
            Self::NewAddress(address) => put_octets(&mut body, address.as_bytes()),
            Self::AssetDetails(asset) => {
                put_octets(&mut body, asset.code.as_bytes());
                body.put_u8(asset.scale);
            }
            Self::StreamClose { stream, code, message } => {
                numbers(&mut body, &[*stream]);
                reason(&mut body, *code, message);
            }
            Self::Money { stream, shares } => numbers(&mut body, &[*stream, *shares]),
            Self::MaxMoney { stream, receive_max, total_received } => {
                numbers(&mut body, &[*stream, *receive_max, *total_received]);
            }
            Self::Data { stream, offset, data } => {
                numbers(&mut body, &[*stream, *offset]);
                put_octets(&mut body, data);
            }
        }
        out.put_u8(match self {
            Self::ConnectionClose { .. } => 0x01,
            Self::NewAddress(_) => 0x02,
            Self::AssetDetails(_) => 0x07,
            Self::StreamClose { .. } => 0x10,
            Self::Money { .. } => 0x11,
            Self::MaxMoney { .. } => 0x12,
            Self::Data { .. } => 0x14,
        });
        put_octets(out, &body);
    }

    /// `None` for a frame that is of no use here.
    fn decode(reader: &mut Reader) -> Result<Option<Self>, WireError> {
        let kind = reader.byte()?;
        let mut body = Reader(reader.octets()?);
        Ok(Some(match kind {
            0x01 => Self::ConnectionClose { code: body.byte()?, message: body.text()? },
            0x02 => Self::NewAddress(body.text()?),
            0x07 => Self::AssetDetails(Asset { code: body.text()?, scale: body.byte()? }),
            0x10 => Self::StreamClose {
                stream: body.number()?,
                code: body.byte()?,
                message: body.text()?,
            },
            0x11 => Self::Money { stream: body.number()?, shares: body.number()? },
            0x12 => Self::MaxMoney {
                stream: body.number()?,
                receive_max: body.number()?,
                total_received: body.number()?,
            },
            0x14 => {
                Self::Data { stream: body.number()?, offset: body.number()?, data: body.octets()? }
            }
            _ => return Ok(None),
        }))
    }
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct StreamPacket {
    pub sequence: u64,
    /// In a PREPARE, the least that may arrive. In a reply, what did.
    pub amount: Amount,
    pub frames: Vec<Frame>,
}

impl StreamPacket {
    pub(crate) fn decode(fields: Bytes) -> Option<Self> {
        let mut reader = Reader(fields);
        let sequence = reader.number().ok()?;
        let amount = reader.number().ok()?.into();
        let frames = reader.list(Frame::decode).ok()?.into_iter().flatten().collect();
        Some(Self { sequence, amount, frames })
    }
}

/// One connection's keys.
pub struct StreamKeys {
    encryption: hmac::Tag,
    fulfillment: hmac::Key,
}

impl StreamKeys {
    pub fn new(shared_secret: &[u8]) -> Self {
        let derive =
            |label: &[u8]| hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, shared_secret), label);
        let fulfillment =
            hmac::Key::new(hmac::HMAC_SHA256, derive(b"ilp_stream_fulfillment").as_ref());
        Self { encryption: derive(b"ilp_stream_encryption"), fulfillment }
    }

    fn cipher(&self) -> Option<LessSafeKey> {
        UnboundKey::new(&AES_256_GCM, self.encryption.as_ref()).ok().map(LessSafeKey::new)
    }

    /// For the PREPARE with this data.
    pub fn fulfillment(&self, data: &[u8]) -> Digest {
        let mac = hmac::sign(&self.fulfillment, data);
        Digest::from_bytes(std::array::from_fn(|at| mac.as_ref()[at]))
    }

    pub fn seal(&self, carrier: Carrier, packet: &StreamPacket) -> Bytes {
        let mut text = vec![VERSION, carrier as u8];
        for number in [packet.sequence, packet.amount.units(), packet.frames.len() as u64] {
            put_number(&mut text, number);
        }
        packet.frames.iter().for_each(|frame| frame.encode(&mut text));
        let nonce: [u8; NONCE_LEN] = rand::random();
        let tag = self.cipher().and_then(|cipher| {
            cipher
                .seal_in_place_separate_tag(
                    Nonce::assume_unique_for_key(nonce),
                    Aad::empty(),
                    &mut text,
                )
                .ok()
        });
        // Sealing fails only for gigabytes, and then nothing goes out in the clear.
        tag.map(|tag| [&nonce, tag.as_ref(), &text].concat().into()).unwrap_or_default()
    }

    /// `None` unless the other end wrote it, for this kind of ILP packet.
    pub fn open(&self, carrier: Carrier, data: &[u8]) -> Option<StreamPacket> {
        let (nonce, rest) = data.split_first_chunk()?;
        let (tag, ciphertext) = rest.split_at_checked(TAG_BYTES)?;
        let mut sealed = [ciphertext, tag].concat();
        let text = self
            .cipher()?
            .open_in_place(Nonce::assume_unique_for_key(*nonce), Aad::empty(), &mut sealed)
            .ok()?;
        StreamPacket::decode(Bytes::copy_from_slice(text.strip_prefix(&[VERSION, carrier as u8])?))
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    proptest! {
        #![proptest_config(ProptestConfig {
            rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default()
        })]

        #[test]
        fn a_packet_opens_only_whole_with_its_key_and_in_its_carrier(
            (big, small, text, at) in any::<(u64, u8, String, prop::sample::Index)>(),
        ) {
            let stream = small.into();
            let message = text.clone();
            let frames = vec![
                Frame::ConnectionClose { code: small, message: text.clone() },
                Frame::NewAddress(text.clone()),
                Frame::AssetDetails(Asset { code: text.clone(), scale: small }),
                Frame::StreamClose { stream, code: small, message },
                Frame::Money { stream, shares: big },
                Frame::MaxMoney { stream, receive_max: big, total_received: 0 },
                Frame::Data { stream, offset: big, data: text.into() },
            ];
            let keys = StreamKeys::new(&[1; 32]);
            let packet = StreamPacket { sequence: big, amount: stream.into(), frames };
            let mut data = keys.seal(Carrier::Prepare, &packet).to_vec();
            prop_assert_eq!(keys.open(Carrier::Prepare, &data), Some(packet));
            prop_assert_eq!(keys.open(Carrier::Fulfill, &data), None);
            prop_assert_eq!(StreamKeys::new(&[2; 32]).open(Carrier::Prepare, &data), None);
            prop_assert_eq!(keys.open(Carrier::Prepare, &data[..at.index(data.len())]), None);
            *at.get_mut(&mut data) ^= 1;
            prop_assert_eq!(keys.open(Carrier::Prepare, &data), None);
        }
    }
}
