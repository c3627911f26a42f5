//! An agent's books, in sum.

use std::collections::BTreeMap;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use stoa_identity::{PeerId, PublicKey};
use stoa_settlement::{Account, Amount, Balance, Service};

use crate::{Treasury, decimal};

/// An agent's books.
#[derive(Debug, Clone, Default, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Books {
    /// What peers owe and are owed.
    pub peers: Vec<PeerBalance>,
    /// What each key has paid in advance and not yet used.
    pub prepaid: BTreeMap<PublicKey, Amount>,
    /// What each key has paid for work that is not yet done.
    pub escrow: BTreeMap<PublicKey, Amount>,
    /// What other agents have paid back of this one's prepaid credit.
    pub refunded: Amount,
    /// What each service has earned.
    pub earned: BTreeMap<Service, Amount>,
    /// What this agent has paid for its own requests.
    pub spent: Amount,
    /// The part of that paid on this UTC day.
    pub spent_today: Amount,
    /// The wallet's part in them, once it has had any.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub x402: Option<X402Books>,
}

/// What has come and gone by x402.
#[derive(Debug, Clone, Default, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct X402Books {
    /// The tokens that have come to the wallet, less those that have left it.
    #[serde(with = "decimal")]
    #[schemars(with = "String", regex(pattern = "^-?[0-9]+$"))]
    pub wallet: i128,
    /// What this agent has authorized, and is not known to be taken or to have lapsed.
    pub authorized: Amount,
}

/// One peer's account.
#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
#[schemars(rename = "Account")]
#[non_exhaustive]
pub struct PeerBalance {
    /// Its petname, or else its address or key.
    pub peer: String,
    /// Its key. A stock peer has none.
    pub pubkey: Option<PublicKey>,
    /// Positive when the peer owes us.
    #[serde(with = "decimal")]
    #[schemars(with = "String", regex(pattern = "^-?[0-9]+$"))]
    pub balance: i128,
    /// Reserved for its packets in flight.
    pub held: Amount,
    /// What has left for it, in payments whose outcome is not yet known.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub pending: Option<Amount>,
    /// How much it may owe.
    pub credit_limit: Amount,
    /// What we booked as its debt and it did not. That uses its credit until it is cleared.
    pub written_off: Amount,
    /// The part of its payments that an agent has not yet confirmed.
    pub unconfirmed: Amount,
    /// It went back on a total that it had confirmed, and has no credit until that is cleared.
    pub flagged: bool,
    /// What these amounts count, if not this agent's units.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub unit: Option<String>,
}

fn magnitude(balance: i128) -> Amount {
    u64::try_from(balance.unsigned_abs()).map_or(Amount::MAX, Amount::new)
}

fn is_open(balance: &Balance) -> bool {
    balance.posted != 0 || balance.promised != 0 || !balance.held.is_zero()
}

impl Treasury {
    /// The balance as the peer has it too: without what is written off.
    pub fn agreed_balance(&self, peer: &PeerId) -> i128 {
        self.ledger.balance(&Account::Peer(peer.clone())).posted
            - i128::from(self.written_off(peer))
    }

    fn written_off(&self, peer: &PeerId) -> Amount {
        Amount::clamped(
            peer.key().map_or(0, |key| -self.ledger.balance(&Account::Denied(key)).posted),
        )
    }

    fn pending_by_payee(&self) -> BTreeMap<PublicKey, Amount> {
        let mut sums = BTreeMap::<_, Amount>::new();
        for payment in self.connector.pending_payments() {
            let sum = sums.entry(payment.payee).or_default();
            *sum = sum.saturating_add(payment.amount);
        }
        sums
    }

    /// One key's prepaid credit, or else that of every key that has any.
    pub fn prepaid(&self, key: Option<PublicKey>) -> BTreeMap<PublicKey, Amount> {
        let Some(key) = key else { return self.books().prepaid };
        [(key, magnitude(self.ledger.balance(&Account::Prepaid(key)).posted))].into()
    }

    /// Debts, prepaid credit, earnings and spending.
    pub fn books(&self) -> Books {
        let mut books = Books::default();
        let contacts = self.peering.contacts();
        let pending = self.pending_by_payee();
        let mut spent = 0_i128;
        let today = Account::spending_today();
        for (account, balance) in self.ledger.balances() {
            let amount = magnitude(balance.posted);
            match account {
                Account::Peer(id) if is_open(&balance) || contacts.knows(&id) => {
                    books.peers.push(PeerBalance {
                        peer: self.peering.peer_name(&id),
                        pubkey: id.key(),
                        balance: self.agreed_balance(&id),
                        written_off: self.written_off(&id),
                        unconfirmed: Amount::clamped(
                            id.key().map_or(0, |key| self.unconfirmed(key)),
                        ),
                        flagged: self.is_flagged(&id),
                        held: balance.held,
                        pending: id.key().and_then(|key| pending.get(&key).copied()),
                        credit_limit: balance.limit,
                        unit: contacts
                            .unit_of(&id)
                            .filter(|unit| **unit != self.config.own_asset())
                            .map(ToString::to_string),
                    });
                }
                Account::Prepaid(key) if !amount.is_zero() => _ = books.prepaid.insert(key, amount),
                Account::Escrow(key) if !amount.is_zero() => _ = books.escrow.insert(key, amount),
                Account::Refunds => books.refunded = amount,
                Account::Wallet => books.x402.get_or_insert_default().wallet = balance.posted,
                Account::Authorized => books.x402.get_or_insert_default().authorized = amount,
                Account::Earnings(service) => _ = books.earned.insert(service, amount),
                Account::Spending { .. } => {
                    spent = spent.saturating_add(balance.posted);
                    books.spent_today = if account == today { amount } else { books.spent_today };
                }
                _ => {}
            }
        }
        books.spent = magnitude(spent);
        books.peers.sort_by(|left, right| left.peer.cmp(&right.peer));
        books
    }
}
