//! What a purchase cost, written with the posting, so that no crash can part the two.

use std::time::Duration;

use stoa_identity::Digest;
use stoa_seams::Clock;
use stoa_settlement::{Amount, DecodeError, Posting, RawRecord, RawRecords};

/// Longer than any job runs.
const MEMORY: Duration = Duration::from_hours(30 * 24);

/// The amount of the last fulfilled packet that was sent for a purpose, by that purpose.
pub struct PaidFor(pub Amount);

impl PaidFor {
    pub(crate) fn note(&self, posting: Posting, purpose: Option<Digest>) -> Posting {
        let Some(purpose) = purpose else { return posting };
        RawRecords::put(posting, &purpose, self, Some(Clock::now() + MEMORY))
    }
}

impl RawRecord for PaidFor {
    type Name = Digest;
    const KIND: &'static str = "paid for";

    fn key(purpose: &Digest) -> Digest {
        Digest::of(&[b"paid for", purpose.as_bytes()])
    }

    fn encode(&self) -> Vec<u8> {
        self.0.to_string().into()
    }

    fn decode(_version: u32, bytes: Vec<u8>) -> Result<Self, DecodeError> {
        Ok(Self(String::from_utf8(bytes)?.parse()?))
    }
}
