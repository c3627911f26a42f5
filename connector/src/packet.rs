//! ILPv4 packets. `interledger-packet` writes the replies, and tests hold the rest to it: its reader
//! panics on some length prefixes, and its addresses and times took a sixth of a forward's work.

use std::time::{Duration, SystemTime};

use bytes::{BufMut, Bytes};
use chrono::{DateTime, Datelike, NaiveDate, Timelike, Utc};
use interledger_packet as ilp;
use stoa_identity::Digest;
use stoa_routing::Address;
use stoa_settlement::Amount;

use crate::oer::{Reader, WireError, prefixed_length, put_length, put_octets};
use crate::{Code, Reject};

/// The most data that one packet carries.
pub const MAX_DATA_BYTES: usize = 32_767;
/// No packet is waited on for longer, whatever its expiry.
pub const MAX_LIFETIME: Duration = Duration::from_secs(30);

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

/// A packet of any of the three types.
///
/// ```
/// use stoa_connector::{Fulfill, Packet};
///
/// let packet = Packet::Reply(Ok(Fulfill::between_peers("thanks")));
/// assert_eq!(Packet::decode(packet.encode()?.into())?, packet);
/// # Ok::<(), stoa_connector::WireError>(())
/// ```
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Packet {
    Prepare(Prepare),
    Reply(Reply),
}

impl Packet {
    pub fn decode(wire: Bytes) -> Result<Self, WireError> {
        let mut envelope = Reader(wire);
        let kind = envelope.byte()?;
        let mut body = Reader(envelope.octets()?);
        match kind {
            PREPARE => {
                let amount = u64::from_be_bytes(body.array()?).into();
                let expires_at = read_time(body.array()?)
                    .ok_or_else(|| WireError::Field("the expiry is unreadable".into()))?;
                let condition = Digest::from_bytes(body.array()?);
                let destination = address(&body.octets()?)?;
                let data = data(&mut body)?;
                Ok(Self::Prepare(Prepare { amount, expires_at, condition, destination, data }))
            }
            FULFILL => {
                let fulfillment = Digest::from_bytes(body.array()?);
                Ok(Self::Reply(Ok(Fulfill { fulfillment, data: data(&mut body)? })))
            }
            // The crate refuses an empty `triggeredBy`, which stock plugins send.
            REJECT => {
                let code = Code::from_wire(body.array()?);
                let triggered_by = address(&body.octets()?).ok();
                let message = body.octets()?;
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
        let destination = self.destination.as_str().as_bytes();
        let data = within_limit(&self.data)?;
        let length = 8 + 17 + 32 + prefixed_length(destination.len()) + prefixed_length(data.len());
        let mut wire = Vec::with_capacity(1 + prefixed_length(length));
        wire.put_u8(PREPARE);
        put_length(&mut wire, length);
        wire.put_u64(self.amount.units());
        put_time(&mut wire, self.expires_at.into());
        wire.put_slice(self.condition.as_bytes());
        put_octets(&mut wire, destination);
        put_octets(&mut wire, data);
        Ok(wire)
    }
}

/// The digits of the year, month, day, hour, minute, second and millisecond.
const TIME_WIDTHS: [u32; 7] = [4, 2, 2, 2, 2, 2, 3];

fn read_time(digits: [u8; 17]) -> Option<SystemTime> {
    let mut digits = digits.into_iter().map(|digit| char::from(digit).to_digit(10));
    let [year, month, day, hour, minute, second, milli] = TIME_WIDTHS.map(|width| {
        digits.by_ref().take(width as usize).try_fold(0, |number, digit| Some(10 * number + digit?))
    });
    let date = NaiveDate::from_ymd_opt(year? as i32, month?, day?)?;
    Some(date.and_hms_milli_opt(hour?, minute?, second?, milli?)?.and_utc().into())
}

fn put_time(out: &mut Vec<u8>, at: DateTime<Utc>) {
    let year = at.year().clamp(0, 9999) as u32;
    let fields = [
        year,
        at.month(),
        at.day(),
        at.hour(),
        at.minute(),
        at.second(),
        at.timestamp_subsec_millis(),
    ];
    for (field, width) in fields.into_iter().zip(TIME_WIDTHS) {
        out.extend((0..width).rev().map(|place| b'0' + (field / 10_u32.pow(place) % 10) as u8));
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
