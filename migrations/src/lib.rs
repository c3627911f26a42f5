//! The numbered SQL files, their runner, and the blocking connection that every database uses.
//!
//! Knows the tables, but not what is kept in them.
//!
//! ```
//! let folder = tempfile::tempdir()?;
//! let mut db = stoa_migrations::LEDGER.open(&folder.path().join("ledger.db"))?;
//! assert_eq!(db.first("SELECT count(*) FROM transfers", [], |row| row.integer(0))?, Some(0));
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod cause;
mod db;
mod open_file;
mod schema;
mod writer;

pub use cause::Cause;
pub use db::{Db, Row, Value, snapshot};
pub use schema::{EVENTS, LEDGER, Schema, VECTORS};
pub use writer::BatchWriter;

/// A database could not be opened, read or written.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum DbError {
    #[error("{0}")]
    Sql(#[source] Cause),
    #[error("its format is {found}, and this version of Stoa reads up to {known}: upgrade Stoa")]
    Newer { found: i64, known: usize },
    #[error("it is not a Stoa {0} database")]
    Foreign(&'static str),
    #[error("it is damaged: {0}")]
    Damaged(String),
    #[error("{0} was deleted, moved or replaced while in use: move it back, or stop the agent")]
    Gone(String),
}

impl From<libsql::Error> for DbError {
    fn from(error: libsql::Error) -> Self {
        Self::Sql(error.into())
    }
}
