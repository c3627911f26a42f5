//! The record of a payment to this agent. It is on disk before the authorization goes anywhere.

use std::time::Duration;

use serde::{Deserialize, Serialize};
use stoa_channels::{Authorization, B256, EvmAddress};
use stoa_identity::{Digest, EventId, PublicKey};
use stoa_seams::{Clock, Timestamp};
use stoa_settlement::{Amount, Index, Posting, Record, Records};

/// Longer than the longest retention that has an end.
const MEMORY: Duration = Duration::from_hours(31 * 24);

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Stage {
    /// Its transfer may be on its way.
    Settling,
    /// It has arrived, and has become prepaid credit.
    Credited { transaction: B256 },
    /// It has bought a job. With no transaction, the wallet's credit paid and nothing was moved.
    Spent { job: EventId, transaction: Option<B256> },
}

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Incoming {
    pub(super) chain_id: u64,
    pub(super) token: EvmAddress,
    pub(super) authorization: Authorization,
    pub(crate) worth: Amount,
    /// Whose credit it becomes, if it buys nothing else.
    pub(super) beneficiary: PublicKey,
    /// The hash of the request, which a retry must repeat.
    pub(super) request: Digest,
    pub(crate) asked_at: Timestamp,
    /// It was unused at this block.
    pub(super) unused_at: u64,
    pub(crate) stage: Stage,
    /// Of one that the wallet's credit has paid for: the chain has since been searched for its transfer.
    pub(super) is_accounted_for: bool,
}

pub(super) const SETTLING: Index<Incoming> =
    Index::new("settling", |it| (it.stage == Stage::Settling).then(String::new));

pub(super) const UNSUBMITTED: Index<Incoming> = Index::new("unsubmitted", |it| {
    let is_unsubmitted = matches!(it.stage, Stage::Spent { transaction: None, .. });
    (is_unsubmitted && !it.is_accounted_for).then(String::new)
});

impl Record for Incoming {
    const KIND: &'static str = "x402 sale";
    const INDEXES: &'static [Index<Self>] = &[SETTLING, UNSUBMITTED];
}

/// The token takes each of a payer's nonces once, whatever else is signed with it.
pub(super) fn name_of(chain_id: u64, token: EvmAddress, authorization: &Authorization) -> Digest {
    let Authorization { from, nonce, .. } = authorization;
    Digest::of(&[&chain_id.to_be_bytes(), token.as_slice(), from.as_slice(), nonce.as_slice()])
}

impl Incoming {
    pub(super) fn name(&self) -> Digest {
        name_of(self.chain_id, self.token, &self.authorization)
    }

    /// Adds it to a posting, at this stage. It outlasts its authorization, because one that the wallet's
    /// credit has paid for is never used on the chain.
    pub(crate) fn write(&self, posting: Posting, stage: Stage) -> Posting {
        let until = self.authorization.expires_at().max(Clock::now()) + MEMORY;
        let is_endless = stage == Stage::Settling || until.seconds() > u64::from(u32::MAX);
        let record = Self { stage, ..self.clone() };
        Records::put(posting, self.name().as_bytes(), &record, Some(until).filter(|_| !is_endless))
    }

    pub(super) fn erase(&self) -> Posting {
        Records::<Self>::erase(Posting::default(), self.name().as_bytes())
    }

    /// Begins the posting of its arrival, with the debit alone.
    pub(crate) fn arrival(&self, transaction: B256) -> Posting {
        let reason = format!("x402 from {}, in {transaction}", self.authorization.from);
        Posting::because(reason).debit_anyway(stoa_settlement::Account::Wallet, self.worth)
    }
}
