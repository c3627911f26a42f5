//! How the books look in TigerBeetle.
//!
//! Each account is a pair. The one with the odd id may not be debited past its credits, and its
//! even twin lends it its limit; the balance is the sum of the two. A hold is a pending transfer to
//! the agent's transit account, from which a posting pays the money on. Ids are hashes of the
//! agent's key, so agents share a cluster without meeting.

use stoa_identity::{Digest, PublicKey};
use tigerbeetle_unofficial::transfer::Flags;
use tigerbeetle_unofficial::{Transfer, account};

use crate::Account;

const LEDGER: u32 = 1;
const CODE: u16 = 1;
const WORDS_PER_LINE: usize = 6;

fn hash(parts: &[&[u8]]) -> u128 {
    let digest = Digest::of(parts);
    // Neither zero nor all ones is an id.
    (u128::from_be_bytes(std::array::from_fn(|at| digest.as_bytes()[at])) >> 2) | 1 << 126
}

/// One agent's ids.
#[derive(Clone, Copy)]
pub(super) struct Ids {
    key: PublicKey,
    /// Marks its accounts.
    pub(super) owner: u128,
    pub(super) transit: u128,
    /// Takes the other side of balances that are brought in, and ends at zero.
    pub(super) opening: u128,
}

pub(super) fn lender_of(account: u128) -> u128 {
    account & !1
}

impl Ids {
    pub(super) fn new(key: PublicKey) -> Self {
        let id = |name: &str| lender_of(hash(&[key.as_bytes(), name.as_bytes()]));
        Self { key, owner: id("owner"), transit: id("transit"), opening: id("opening") }
    }

    pub(super) fn of(&self, account: &Account) -> u128 {
        hash(&[self.key.as_bytes(), account.to_string().as_bytes()]) | 1
    }

    pub(super) fn new_account(&self, id: u128) -> account::Account {
        let flags = if id & 1 == 1 {
            account::Flags::DEBITS_MUST_NOT_EXCEED_CREDITS
        } else {
            account::Flags::empty()
        };
        account::Account::new(id, LEDGER, CODE).with_flags(flags).with_user_data_128(self.owner)
    }
}

/// One transfer. Its id is made once and kept, so sending it again changes nothing.
#[derive(Debug, Clone, Copy)]
pub(super) struct Line {
    pub(super) id: u128,
    pub(super) debit: u128,
    pub(super) credit: u128,
    pub(super) amount: u128,
    pending: u128,
    pub(super) flags: Flags,
}

impl Line {
    pub(super) fn plain(debit: u128, credit: u128, amount: u128) -> Self {
        Self {
            id: tigerbeetle_unofficial::id(),
            debit,
            credit,
            amount,
            pending: 0,
            flags: Flags::empty(),
        }
    }

    pub(super) fn with(self, flags: Flags) -> Self {
        Self { flags, ..self }
    }

    /// Posts or voids a hold.
    pub(super) fn ending(pending: u128, amount: u128, how: Flags) -> Self {
        Self { pending, ..Self::plain(0, 0, amount).with(how) }
    }

    /// A debit whatever the limit: the account is lent the amount, and gives back what it then can.
    pub(super) fn forced(debit: u128, credit: u128, amount: u128) -> [Self; 3] {
        let lender = lender_of(debit);
        [
            Self::plain(lender, debit, amount),
            Self::plain(debit, credit, amount),
            Self::plain(debit, lender, amount).with(Flags::BALANCING_DEBIT),
        ]
    }

    /// What it adds to the sum of the holds.
    pub(super) fn held_change(&self) -> i128 {
        let ends =
            self.flags.intersects(Flags::POST_PENDING_TRANSFER | Flags::VOID_PENDING_TRANSFER);
        self.amount as i128 * (i128::from(self.flags.contains(Flags::PENDING)) - i128::from(ends))
    }

    /// `run` marks a hold with the process that placed it.
    pub(super) fn to_transfer(self, is_linked_to_next: bool, run: u64) -> Transfer {
        let transfer =
            Transfer::new(self.id).with_ledger(LEDGER).with_code(CODE).with_amount(self.amount);
        transfer
            .with_debit_account_id(self.debit)
            .with_credit_account_id(self.credit)
            .with_pending_id(self.pending)
            .with_user_data_64(if self.flags.contains(Flags::PENDING) { run } else { 0 })
            .with_flags(if is_linked_to_next { self.flags | Flags::LINKED } else { self.flags })
    }
}

/// For the outbox.
pub(super) fn encode(lines: &[Line]) -> Vec<u8> {
    let words = lines
        .iter()
        .flat_map(|l| [l.id, l.debit, l.credit, l.amount, l.pending, l.flags.bits().into()]);
    words.flat_map(u128::to_be_bytes).collect()
}

pub(super) fn decode(bytes: &[u8]) -> Vec<Line> {
    let words: Vec<u128> = bytes.as_chunks().0.iter().copied().map(u128::from_be_bytes).collect();
    let line = |&[id, debit, credit, amount, pending, flags]: &[u128; WORDS_PER_LINE]| Line {
        id,
        debit,
        credit,
        amount,
        pending,
        flags: Flags::from_bits_truncate(flags as u16),
    };
    words.as_chunks().0.iter().map(line).collect()
}
