//! `incentive_split`: who gets what of a price.

use serde_json::Value;
use stoa_identity::did::Did;
use stoa_settlement::Amount;

use super::units;

const MAX_ROLES: usize = 20;
const WHOLE: u128 = 1_000_000;

/// An `incentive_split` is malformed.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct SplitError(String);

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Payee {
    Seller,
    /// Also for any role that names no DID, for its operator to pass on.
    Broker,
    Other(Did),
}

/// Each role has a share, or `{share, cap, did}`. The seller comes last, with all that is left.
pub fn split(price: Amount, roles: &Value) -> Result<Vec<(Payee, Amount)>, SplitError> {
    let wrong = || {
        SplitError(format!(
            "incentive_split has up to {MAX_ROLES} roles, whose shares add up to at most 1"
        ))
    };
    if !(roles.is_null() || roles.as_object().is_some_and(|roles| roles.len() <= MAX_ROLES)) {
        return Err(wrong());
    }
    let mut parts = Vec::new();
    let mut shared = 0;
    let mut left = price;
    for (role, terms) in roles.as_object().into_iter().flatten() {
        let share = terms
            .as_f64()
            .or(terms["share"].as_f64())
            .filter(|share| (0.0..=1.0).contains(share))
            .ok_or_else(wrong)?;
        let share = (share * WHOLE as f64).round() as u128;
        shared += share;
        if shared > WHOLE {
            return Err(wrong());
        }
        if !matches!(role.as_str(), "agent" | "provider" | "seller") {
            let cap = terms
                .get("cap")
                .map_or(Some(Amount::MAX), |cap| units(cap.as_f64()?))
                .ok_or_else(|| SplitError("a cap is in credits".into()))?;
            let part = cap.min(Amount::new((u128::from(price.units()) * share / WHOLE) as u64));
            parts.push((
                terms["did"].as_str().unwrap_or(role).parse().map_or(Payee::Broker, Payee::Other),
                part,
            ));
            left = left.excess_over(part);
        }
    }
    parts.push((Payee::Seller, left));
    Ok(parts)
}
