//! Notes that a page of a query was paid for, so that an answer that is lost can be given again.

use stoa_identity::{Digest, Event, EventId, PublicKey};
use stoa_settlement::{DecodeError, RawRecord};

use crate::request::Request;

/// One payer's query event.
pub(crate) struct PageName {
    created_at: u64,
    event: EventId,
    payer: PublicKey,
}

impl PageName {
    pub(crate) fn of(request: &Request<'_>, query: &Event) -> Self {
        Self { created_at: query.created_at, event: query.id, payer: request.payer }
    }
}

/// What pins a page to the events that were paid for.
pub(crate) struct PaidPage {
    /// The position at which it began, which also says what had been stored by then.
    pub(crate) from: String,
    pub(crate) has_private_events: bool,
}

impl RawRecord for PaidPage {
    type Name = PageName;
    const KIND: &'static str = "paid page";

    /// The time goes first, so that one commit's rows share a few pages of the database.
    fn key(name: &PageName) -> Digest {
        let hash = Digest::of(&[b"paid page", name.event.as_bytes(), name.payer.as_bytes()]);
        let mut key = *hash.as_bytes();
        key[..8].copy_from_slice(&name.created_at.to_be_bytes());
        Digest::from_bytes(key)
    }

    fn encode(&self) -> Vec<u8> {
        [&[self.has_private_events.into()], self.from.as_bytes()].concat()
    }

    fn decode(_version: u32, bytes: Vec<u8>) -> Result<Self, DecodeError> {
        let (flag, from) = bytes.split_first().ok_or("it is empty")?;
        Ok(Self { from: String::from_utf8(from.into())?, has_private_events: *flag != 0 })
    }
}
