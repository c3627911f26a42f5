//! ILPv4 packets. `interledger-packet` panics on some length prefixes, so nothing reaches it until
//! every prefix has been checked here.

use std::time::SystemTime;

use bytes::Bytes;
use interledger_packet as ilp;
use stoa_identity::Digest;
use stoa_routing::Address;
use stoa_settlement::Amount;

use crate::oer::{Reader, WireError};
use crate::{Code, Reject};

/// The most data that one packet carries.
pub const MAX_DATA_BYTES: usize = 32_767;
pub(crate) const MAX_MESSAGE_BYTES: usize = 8191;

const PREPARE: u8 = 12;
const FULFILL: u8 = 13;
const REJECT: u8 = 14;

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Prepare {
    pub amount: Amount,
    pub expires_at: SystemTime,
    pub condition: Digest,
    pub destination: Address,
    pub data: Bytes,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Fulfill {
    pub fulfillment: Digest,
    pub data: Bytes,
}

impl Fulfill {
    /// For packets that go no further than the peer, and so have nothing to prove.
    pub fn between_peers(data: impl Into<Bytes>) -> Self {
        Self { fulfillment: Digest::from_bytes([0; 32]), data: data.into() }
    }

    /// The condition that this meets.
    pub fn condition(&self) -> Digest {
        Digest::of(&[self.fulfillment.as_bytes()])
    }
}

pub type Reply = Result<Fulfill, Reject>;

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Packet {
    Prepare(Prepare),
    Reply(Reply),
}

impl Packet {
    pub fn decode(wire: Bytes) -> Result<Self, WireError> {
        let mut envelope = Reader(wire.clone());
        let (kind, mut body) = (envelope.byte()?, Reader(envelope.octets()?));
        match kind {
            PREPARE => {
                body.bytes(8 + 17)?;
                let condition = Digest::from_bytes(body.array()?);
                let (destination, data) = (address(&body.octets()?)?, data(&mut body)?);
                let parsed = ilp::Prepare::try_from(bytes_04::BytesMut::from(&wire[..])).map_err(
                    |error| WireError::Field(format!("the expiry is unreadable: {error}")),
                )?;
                let (amount, expires_at) = (parsed.amount().into(), parsed.expires_at());
                Ok(Self::Prepare(Prepare { amount, expires_at, condition, destination, data }))
            }
            FULFILL => {
                let fulfillment = Digest::from_bytes(body.array()?);
                Ok(Self::Reply(Ok(Fulfill { fulfillment, data: data(&mut body)? })))
            }
            // The crate refuses an empty `triggeredBy`, which stock plugins send.
            REJECT => {
                let code = Code::from_wire(body.array()?);
                let (triggered_by, message) = (address(&body.octets()?).ok(), body.octets()?);
                let reject = Reject::new(code, String::from_utf8_lossy(&message))
                    .with_data(data(&mut body)?);
                Ok(Self::Reply(Err(Reject { triggered_by, ..reject })))
            }
            other => Err(WireError::Type(other)),
        }
    }

    pub fn encode(&self) -> Result<Vec<u8>, WireError> {
        match self {
            Self::Prepare(prepare) => prepare.encode(),
            Self::Reply(Ok(Fulfill { fulfillment, data })) => {
                let builder = ilp::FulfillBuilder {
                    fulfillment: fulfillment.as_bytes(),
                    data: within_limit(data)?,
                };
                Ok(builder.build().as_ref().to_vec())
            }
            Self::Reply(Err(reject)) => {
                let triggered_by = reject.triggered_by.as_ref().map(ilp_address).transpose()?;
                let builder = ilp::RejectBuilder {
                    code: ilp::ErrorCode::new(reject.code.to_wire()),
                    message: reject.message.as_bytes(),
                    triggered_by: triggered_by.as_ref(),
                    data: within_limit(&reject.data)?,
                };
                Ok(builder.build().as_ref().to_vec())
            }
        }
    }
}

impl Prepare {
    pub(crate) fn encode(&self) -> Result<Vec<u8>, WireError> {
        let builder = ilp::PrepareBuilder {
            amount: self.amount.units(),
            expires_at: self.expires_at,
            execution_condition: self.condition.as_bytes(),
            destination: ilp_address(&self.destination)?,
            data: within_limit(&self.data)?,
        };
        Ok(builder.build().as_ref().to_vec())
    }
}

pub(crate) fn is_reply(wire: &[u8]) -> bool {
    matches!(wire.first(), Some(&(FULFILL | REJECT)))
}

fn address(wire: &[u8]) -> Result<Address, WireError> {
    String::from_utf8_lossy(wire).parse().map_err(|error| WireError::Field(format!("{error}")))
}

fn ilp_address(address: &Address) -> Result<ilp::Address, WireError> {
    address.as_str().parse().map_err(|error| WireError::Field(format!("{error}")))
}

fn data(body: &mut Reader) -> Result<Bytes, WireError> {
    let data = body.octets()?;
    within_limit(&data)?;
    Ok(data)
}

fn within_limit(data: &[u8]) -> Result<&[u8], WireError> {
    if data.len() > MAX_DATA_BYTES {
        return Err(WireError::TooLarge { what: "the data", limit: MAX_DATA_BYTES });
    }
    Ok(data)
}
