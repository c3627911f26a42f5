//! A request whose payer and event have both been proved, and the ways to refuse one.

use std::fmt::Display;
use std::sync::Arc;
use std::time::SystemTime;

use bytes::Bytes;
use parking_lot::Mutex;
use stoa_connector::{Code, Fulfill, Link, Reject};
use stoa_identity::{Digest, PacketSecret, PublicKey, VerifiedEvent};
use stoa_relay::{Refusal, StoreError};
use stoa_settlement::Amount;

use crate::turns::Turn;
use crate::wire::{Duplicate, Envelope, RefusalKind};

/// A request's event travels beside this, so that a handler can take it whole.
pub(crate) struct Request<'a> {
    pub(crate) link: &'a Arc<Link>,
    pub(crate) amount: Amount,
    pub(crate) condition: Digest,
    pub(crate) expires_at: SystemTime,
    pub(crate) payer: PublicKey,
    pub(crate) envelope: Envelope,
    pub(crate) secret: PacketSecret,
    /// No hop lies between the payer and this agent.
    pub(crate) is_direct: bool,
    pub(crate) is_sealed: bool,
    /// While the rest of its run waits for it.
    pub(crate) turn: Mutex<Option<Turn>>,
}

impl Request<'_> {
    pub(crate) fn fulfill(&self, data: impl Into<Bytes>) -> Fulfill {
        Fulfill { fulfillment: self.secret.fulfillment(), data: data.into() }
    }

    /// Lets the next request of its run go on.
    pub(crate) fn pass_turn(&self) {
        if let Some(turn) = self.turn.lock().take() {
            turn.pass();
        }
    }

    /// `result` is further TOON fields, or empty.
    pub(crate) fn duplicate(&self, what: &str, result: &str) -> Reject {
        let proof = stoa_toon::encode(&Duplicate { proof: self.secret.duplicate_proof() })
            .unwrap_or_default();
        refusal(RefusalKind::Duplicate, what).with_data(stoa_toon::join(proof, result))
    }

    pub(crate) fn not_stored(&self, error: StoreError) -> Reject {
        match error {
            StoreError::Refused(Refusal::Duplicate) => {
                self.duplicate("the event is already here", "")
            }
            other => store_failure(other),
        }
    }

    /// It brings no money, and offers no prepaid credit.
    pub(crate) fn is_free(&self) -> bool {
        self.amount.is_zero() && self.envelope.credit.is_zero()
    }

    pub(crate) fn must_be_unpaid(&self) -> Result<(), Reject> {
        if !self.amount.is_zero() {
            return Err(invalid("this is free, and takes no money"));
        }
        Ok(())
    }

    /// The key whose private events this request may read.
    pub(crate) fn reader(&self) -> Option<PublicKey> {
        (self.is_direct || self.is_sealed).then_some(self.payer)
    }

    /// Refuses what may not be handed to this agent by this payer, by this way.
    pub(crate) fn may_bring(&self, event: &VerifiedEvent) -> Result<(), Reject> {
        if event.kind == stoa_identity::kind::AUTH {
            return Err(store_failure(Refusal::Login.into()));
        }
        if stoa_identity::kind::is_private(event.kind) && self.reader().is_none() {
            return Err(refusal(
                RefusalKind::Blocked,
                "a private event must come sealed, or over a direct link",
            ));
        }
        if event.is_protected() && event.pubkey != self.payer {
            return Err(refusal(
                RefusalKind::Restricted,
                "only its author may publish a protected event",
            ));
        }
        Ok(())
    }
}

pub(crate) fn refusal(kind: RefusalKind, reason: impl Display) -> Reject {
    Reject::new(Code::APPLICATION, kind.message(reason))
}

/// Adds the fields of a record to those that a refusal has.
pub(crate) fn with_fields(reject: Reject, record: &impl serde::Serialize) -> Reject {
    let earlier = String::from_utf8_lossy(&reject.data).into();
    let data = stoa_toon::join(earlier, &stoa_toon::encode(record).unwrap_or_default());
    reject.with_data(data)
}

pub(crate) fn invalid(reason: impl Display) -> Reject {
    refusal(RefusalKind::Invalid, reason)
}

pub(crate) fn undecodable(reason: impl Display) -> Reject {
    Reject::new(Code::UNEXPECTED_PAYMENT, RefusalKind::Invalid.message(reason))
}

pub(crate) fn internal(reason: impl Display) -> Reject {
    tracing::error!("a request failed: {reason}");
    Reject::new(Code::INTERNAL, "error: the agent could not serve the request")
}

pub(crate) fn store_failure(error: StoreError) -> Reject {
    match error {
        StoreError::Refused(refusal) => Reject::new(Code::APPLICATION, refusal.to_string()),
        StoreError::Failed(error) => internal(error),
    }
}
