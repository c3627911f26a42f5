//! The ledger's error.

use stoa_migrations::{Cause, DbError};

use crate::Amount;

/// Why the books were not changed.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum LedgerError {
    #[error("only {available} is available")]
    OverLimit { available: Amount },
    #[error("a posting must credit exactly what it holds")]
    Unbalanced,
    #[error("the amount is too large for the ledger")]
    Overflow,
    #[error("the ledger is unavailable: {0}")]
    Unavailable(#[source] Cause),
    #[error(
        "a {kind} record has version {found}, and this version of Stoa reads up to {known}: upgrade Stoa"
    )]
    NewerRecord { kind: &'static str, found: u32, known: u32 },
    #[error("a {kind} record has no index named {index}")]
    UndeclaredIndex { kind: &'static str, index: &'static str },
    #[error("a record of the posting has no JSON form")]
    UnwritableRecord,
}

impl From<DbError> for LedgerError {
    fn from(error: DbError) -> Self {
        Self::Unavailable(error.into())
    }
}

#[cfg(test)]
mod tests {
    use std::error::Error;

    use super::*;

    #[test]
    fn the_databases_error_is_kept_as_the_source() {
        let cause = DbError::Newer { found: 3, known: 2 };
        let error = LedgerError::from(cause.clone());
        assert_eq!(error.source().unwrap().downcast_ref(), Some(&cause));
    }
}
