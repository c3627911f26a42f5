//! A STREAM payment as it is asked for, and as it turned out.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use stoa_identity::PublicKey;
use stoa_settlement::Amount;

/// Money to send.
#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Payment {
    /// A payment pointer, an SPSP URL, or an agent.
    pub to: String,
    /// What must arrive, in this agent's units.
    pub amount: Amount,
    /// The most to spend, fees included. By default 5,000.
    pub max: Option<Amount>,
    /// `amount` is in the receiver's units, as it must be if that counts in another asset.
    #[serde(default)]
    pub in_their_units: bool,
    /// The money becomes this key's prepaid credit at the agent, and not the agent's own.
    pub prepaid_for: Option<PublicKey>,
    /// Any text. For 30 days and through restarts, the same payment with it again sends only what has
    /// not arrived, and gives the whole outcome. Another payment with that id is refused.
    pub request_id: Option<String>,
}

impl Payment {
    /// So many units for a payment pointer, an SPSP URL, or an agent.
    pub fn new(to: impl Into<String>, units: u64) -> Self {
        Self {
            to: to.into(),
            amount: units.into(),
            max: None,
            in_their_units: false,
            prepaid_for: None,
            request_id: None,
        }
    }
}

/// A payment that has arrived.
#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Paid {
    /// What it cost in this agent's units, fees included.
    pub paid: Amount,
    /// What arrived, in the receiver's units.
    pub delivered: Amount,
    /// The receiver's asset, if it said.
    pub asset_code: Option<String>,
    /// The receiver's scale, if it said.
    pub asset_scale: Option<u8>,
    /// How many packets carried it.
    pub packets: u64,
}

/// The source of an error after which none of the payment has arrived, and none may yet.
#[derive(Debug, thiserror::Error)]
#[error("no path has the credit for it")]
pub struct NoPathWithCredit(#[source] pub(super) stoa_runtime::Error);

impl Paid {
    /// For money that went by another way.
    #[doc(hidden)]
    pub fn without_packets(paid: Amount, delivered: Amount) -> Self {
        Self { paid, delivered, ..Self::NOTHING }
    }

    pub(super) const NOTHING: Self = Self {
        paid: Amount::ZERO,
        delivered: Amount::ZERO,
        asset_code: None,
        asset_scale: None,
        packets: 0,
    };

    /// Counts a packet that was fulfilled.
    pub(super) fn add(&mut self, sent: u64, arrived: u64) {
        self.paid = self.paid.saturating_add(sent.into());
        self.delivered = self.delivered.saturating_add(arrived.into());
        self.packets += 1;
    }
}
