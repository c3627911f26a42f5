//! The store's error.

use stoa_migrations::DbError;

use crate::Refusal;

/// The store refused an event, or failed.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum StoreError {
    #[error(transparent)]
    Refused(#[from] Refusal),
    #[error("error: the event store failed: {0}")]
    Failed(#[from] DbError),
}

impl StoreError {
    pub(crate) fn closed() -> Self {
        Self::Failed(DbError::Sql("it is closed".into()))
    }
}
