//! Notes that a page of a query was paid for, so that an answer that is lost can be given again.

use stoa_identity::{Digest, Event, EventId, PublicKey};
use stoa_settlement::{DecodeError, RawRecord};

use crate::request::Request;

/// One payer's query event.
pub(crate) struct PageName {
    created_at: u64,
    event: EventId,
    payer: PublicKey,
    /// With private events the page may be longer, and cost more.
    may_read_private: bool,
}

impl PageName {
    pub(crate) fn of(request: &Request<'_>, query: &Event) -> Self {
        Self {
            created_at: query.created_at,
            event: query.id,
            payer: request.payer,
            may_read_private: request.reader().is_some(),
        }
    }
}

/// The position at which the page began. It pins the answer to what was stored by then.
pub(crate) struct PaidPage(pub(crate) String);

impl RawRecord for PaidPage {
    type Name = PageName;
    const KIND: &'static str = "paid page";

    /// The time goes first, so that one commit's rows share a few pages of the database.
    fn key(name: &PageName) -> Digest {
        let privacy = [u8::from(name.may_read_private)];
        let hash =
            Digest::of(&[b"paid page", name.event.as_bytes(), name.payer.as_bytes(), &privacy]);
        let mut key = *hash.as_bytes();
        key[..8].copy_from_slice(&name.created_at.to_be_bytes());
        Digest::from_bytes(key)
    }

    fn encode(&self) -> Vec<u8> {
        self.0.clone().into()
    }

    fn decode(_version: u32, bytes: Vec<u8>) -> Result<Self, DecodeError> {
        Ok(Self(String::from_utf8(bytes)?))
    }
}
