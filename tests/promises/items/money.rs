//! Amounts, payments, channels and statements.

use std::fmt::{Debug, Display};
use std::hash::Hash;
use std::str::FromStr;

use stoa::{
    Amount, AmountError, ChannelState, ChannelStatus, Earning, LedgerEntry, Paid, Payment,
    PublicKey, Service, Settled, Settlement,
};

use crate::macros::{AllAuto, Serde};

implements!(Amount: AllAuto + Copy + Debug + Default + Display + Hash + Ord + Serde + From<u64>);
implements!(Amount: FromStr<Err = AmountError>);
implements!(i128: From<Amount>);
constants!(Amount { ZERO: Amount, MAX: Amount });
methods!(Amount {
    const fn new(units: u64) -> Amount;
    fn clamped(sum: i128) -> Amount;
    const fn units(this: Amount) -> u64;
    const fn is_zero(this: Amount) -> bool;
    fn checked_add(this: Amount, other: Amount) -> Option<Amount>;
    fn saturating_add(this: Amount, other: Amount) -> Amount;
    fn checked_mul(this: Amount, count: u64) -> Option<Amount>;
    fn excess_over(this: Amount, other: Amount) -> Amount;
});

implements!(AmountError: AllAuto + Clone + Eq + std::error::Error);

implements!(Service: AllAuto + Copy + Debug + Display + Hash + Ord + Serde);
variants!(Service { Store, Query, Subscribe, Work, Forward, Payment });

implements!(Paid: AllAuto + Clone + Debug + Serde);
fields!(Paid {
    paid: Amount,
    delivered: Amount,
    asset_code: Option<String>,
    asset_scale: Option<u8>,
    packets: u64,
});

implements!(Payment: AllAuto + Clone + Debug + Serde);
fields!(Payment {
    to: String,
    amount: Amount,
    max: Option<Amount>,
    in_their_units: bool,
    prepaid_for: Option<PublicKey>,
});
methods!(Payment {
    fn new(to: impl Into<String>, units: u64) -> Payment;
});

implements!(ChannelState: AllAuto + Copy + Debug + Eq + Serde);
variants!(ChannelState { Opening, Open, Closing, Closed });

implements!(ChannelStatus: AllAuto + Clone + Debug + Serde);
fields!(ChannelStatus {
    id: String,
    peer: String,
    chain: String,
    outgoing: bool,
    state: ChannelState,
    deposit: Amount,
    claimed: Amount,
    acknowledged: Amount,
    redeemed: Amount,
    closes_at: Option<u64>,
    error: Option<String>,
});

implements!(Earning: AllAuto + Clone + Debug + Serde);
fields!(Earning { service: Service, peer: String, amount: Amount });

implements!(LedgerEntry: AllAuto + Clone + Debug + Serde);
fields!(LedgerEntry {
    id: u64,
    time: u64,
    debit: String,
    credit: String,
    amount: Amount,
    peer: Option<String>,
    reason: Option<String>,
});

implements!(Settled: AllAuto + Clone + Debug + Serde);
fields!(Settled { amount: Amount, received: bool, balance: i128, pending: Option<String> });

implements!(Settlement: AllAuto + Clone + Debug + Default + Serde);
fields!(Settlement {
    amount: Option<Amount>,
    chain: Option<String>,
    record: Option<String>,
    received: Option<bool>,
});
