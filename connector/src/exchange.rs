//! Peers that count in another asset or scale. Their accounts stay in their own units, and a pair
//! of exchange accounts joins those to this agent's, so that each unit's books sum to zero.

use std::fmt;
use std::str::FromStr;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use stoa_identity::PeerId;
use stoa_settlement::{
    Account, Amount, Hold, Ledger, LedgerError, Posting, PromisedCredit, Ratio, Unit,
};

/// What an amount counts: one unit is 10^-scale of the asset.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct Asset {
    pub code: String,
    pub scale: u8,
}

impl Asset {
    /// So many units as money, with no digit lost.
    pub fn show(&self, units: impl Into<i128>) -> String {
        let units = units.into();
        let scale = usize::from(self.scale);
        let digits = format!("{:0>width$}", units.unsigned_abs(), width = scale + 1);
        let (whole, fraction) = digits.split_at(digits.len() - scale);
        let fraction = &fraction[..fraction.trim_end_matches('0').len().max(scale.min(2))];
        let point = if fraction.is_empty() { "" } else { "." };
        let sign = if units < 0 { "-" } else { "" };
        match self.code.eq_ignore_ascii_case("USD") {
            true => format!("{sign}${whole}{point}{fraction}"),
            false => format!("{sign}{whole}{point}{fraction} {}", self.code),
        }
    }
}

impl fmt::Display for Asset {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&format!("{} at scale {}", self.code.escape_debug(), self.scale))
    }
}

/// So many of our units are worth so many of theirs. Neither is zero.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Exchange {
    ours: u64,
    theirs: u64,
}

/// Why two assets and a rate make no [`Exchange`].
#[derive(Debug, PartialEq, thiserror::Error)]
#[non_exhaustive]
pub enum ExchangeError {
    #[error("a rate is needed: what 1 {theirs} is worth in {ours}")]
    RateNeeded { ours: String, theirs: String },
    #[error("a rate is for a peer with another asset")]
    SameAsset,
    #[error("{0}")]
    Unreadable(<Ratio as FromStr>::Err),
    #[error("the rate, with the two scales, has too many digits")]
    TooManyDigits,
}

impl Exchange {
    /// `rate` is what one whole unit of their asset is worth in ours. `None` means no conversion.
    pub fn between(
        ours: &Asset,
        theirs: &Asset,
        rate: Option<&str>,
    ) -> Result<Option<Self>, ExchangeError> {
        let rate = match rate {
            None if ours == theirs => return Ok(None),
            None if ours.code != theirs.code => {
                return Err(ExchangeError::RateNeeded {
                    ours: ours.code.clone(),
                    theirs: theirs.code.clone(),
                });
            }
            Some(_) if ours.code == theirs.code => {
                return Err(ExchangeError::SameAsset);
            }
            rate => rate.unwrap_or("1"),
        };
        let (above, below) = rate.parse::<Ratio>().map_err(ExchangeError::Unreadable)?.parts();
        let scaled = |number: u128, up: u8, down: u8| {
            number.checked_mul(10_u128.checked_pow(up.saturating_sub(down).into())?)
        };
        let reduced = || {
            let above = scaled(above, ours.scale, theirs.scale)?;
            let below = scaled(below, theirs.scale, ours.scale)?;
            let (ours, theirs) = Ratio::new(above, below)?.parts();
            Some(Self { ours: ours.try_into().ok()?, theirs: theirs.try_into().ok()? })
        };
        reduced().map(Some).ok_or(ExchangeError::TooManyDigits)
    }

    /// Rounded down. `None` if it passes 64 bits.
    pub fn to_ours(self, amount: Amount) -> Option<Amount> {
        let exact = u128::from(amount.units()) * u128::from(self.ours);
        u64::try_from(exact / u128::from(self.theirs)).ok().map(Amount::new)
    }

    /// Rounded down. `None` if it passes 64 bits.
    pub fn to_theirs(self, amount: Amount) -> Option<Amount> {
        Self { ours: self.theirs, theirs: self.ours }.to_ours(amount)
    }
}

pub(crate) fn exchange_account(peer: &PeerId, unit: Unit) -> Account {
    Account::Exchange { peer: peer.to_string().into(), unit }
}

/// Money that a peer has put on a packet.
pub(crate) struct Inflow {
    from_peer: Hold,
    converted: Option<(Hold, Account)>,
}

impl From<Hold> for Inflow {
    fn from(from_peer: Hold) -> Self {
        Self { from_peer, converted: None }
    }
}

impl Inflow {
    /// `ours` is the amount after conversion, if there is one.
    pub(crate) async fn hold(
        ledger: &dyn Ledger,
        peer: &PeerId,
        theirs: Amount,
        ours: Option<Amount>,
    ) -> Result<Self, LedgerError> {
        let from_peer = ledger.hold(Account::Peer(peer.clone()), theirs).await?;
        let Some(ours) = ours else { return Ok(from_peer.into()) };
        let hold = ledger.hold(exchange_account(peer, Unit::Ours), ours).await?;
        Ok(Self { from_peer, converted: Some((hold, exchange_account(peer, Unit::Theirs))) })
    }

    pub(crate) fn debit(self, posting: Posting) -> Posting {
        match self.converted {
            Some((ours, their_side)) => posting.debit(ours).transfer(self.from_peer, their_side),
            None => posting.debit(self.from_peer),
        }
    }
}

/// Money that a peer will have earned if it fulfils a packet.
pub(crate) struct Outflow {
    peer: PeerId,
    ours: Amount,
    converted: Option<Hold>,
    promise: PromisedCredit,
}

impl Outflow {
    /// `theirs` is the amount after conversion, if there is one.
    pub(crate) async fn hold(
        ledger: &dyn Ledger,
        peer: &PeerId,
        ours: Amount,
        theirs: Option<Amount>,
    ) -> Result<Self, LedgerError> {
        let converted = match theirs {
            Some(theirs) => Some(ledger.hold(exchange_account(peer, Unit::Theirs), theirs).await?),
            None => None,
        };
        let promise = ledger.journal().promise(Account::Peer(peer.clone()), theirs.unwrap_or(ours));
        Ok(Self { peer: peer.clone(), ours, converted, promise })
    }

    pub(crate) fn credit(self, posting: Posting) -> Posting {
        let posting = posting.keeping(self.promise);
        match self.converted {
            Some(theirs) => posting
                .credit(exchange_account(&self.peer, Unit::Ours), self.ours)
                .transfer(theirs, Account::Peer(self.peer)),
            None => posting.credit(Account::Peer(self.peer), self.ours),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_rate_is_exact_and_rounds_down_both_ways() {
        let asset = |code: &str, scale| Asset { code: code.into(), scale };
        let between = |rate| Exchange::between(&asset("USD", 6), &asset("EUR", 2), rate);
        let euros = between(Some("1.08")).unwrap().unwrap();
        assert_eq!(between(Some("27/25")), Ok(Some(euros)));
        assert_eq!(euros.to_ours(3.into()), Some(32_400.into()));
        assert_eq!(euros.to_theirs(32_399.into()), Some(2.into()));
        assert_eq!(euros.to_ours(Amount::MAX), None);
        for wrong in ["0", "1/0", "-1", "+1", "1,08", "1e3", "", "0.00000000000000000000000000001"]
        {
            assert!(between(Some(wrong)).is_err(), "{wrong}");
        }
        assert!(between(None).is_err());
    }
}
