//! The library's error.

use std::fmt::{self, Display};
use std::path::Path;

use serde::{Deserialize, Serialize};
use stoa_connector::Reject;
use stoa_relay::StoreError;
use stoa_settlement::LedgerError;

use crate::text::printable;

/// A result whose error is Stoa's.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// What went wrong, for a program to act on.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum ErrorKind {
    /// An argument cannot be used.
    Invalid,
    /// `stoa.toml` is wrong.
    Config,
    /// The home folder or a database in it cannot be used.
    Storage,
    /// A socket could not be opened, or the other end broke the protocol.
    Network,
    /// The name leads to no agent, or to several.
    UnknownAgent,
    /// Going on would cost more than the caller allowed.
    OverLimit,
    /// This agent, another, or a hop between them said no.
    Refused,
    /// A person must allow it with `stoa approve`, and has not.
    NeedsApproval,
    /// The agent has stopped, or is not running.
    Stopped,
}

/// A failure, with a message that names its cause and is safe to show in a terminal.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Error {
    kind: ErrorKind,
    message: String,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    code: Option<String>,
}

impl Error {
    /// What went wrong.
    pub fn kind(&self) -> ErrorKind {
        self.kind
    }

    /// The Interledger error code, such as `T04`, if a packet was rejected.
    pub fn code(&self) -> Option<&str> {
        self.code.as_deref()
    }

    pub(crate) fn file(path: &Path, cause: impl Display) -> Self {
        ErrorKind::Storage.because(format_args!("{}: {cause}", path.display()))
    }

    pub(crate) fn stopped() -> Self {
        ErrorKind::Stopped.because("the agent has stopped")
    }

    pub(crate) fn rejected(reject: &Reject) -> Self {
        let error = match &reject.triggered_by {
            Some(refuser) => ErrorKind::Refused.because(format_args!("{refuser} said {reject}")),
            None if reject.is_daily_cap => ErrorKind::OverLimit.because(&reject.message),
            None => ErrorKind::Refused.because(reject),
        };
        Self { code: Some(reject.code.to_string()), ..error }
    }

    /// Adds what the reader can do about it.
    pub(crate) fn hint(self, hint: impl Display) -> Self {
        Self { message: format!("{}; {}", self.message, printable(&hint.to_string())), ..self }
    }

    /// Whether the packet found no way through, as when an agent is restarting.
    pub(crate) fn is_outage(&self) -> bool {
        self.code().is_some_and(|code| {
            matches!(code, "F02" | "R00") || (code.starts_with('T') && code != "T04")
        })
    }
}

impl ErrorKind {
    pub(crate) fn because(self, cause: impl Display) -> Error {
        Error { kind: self, message: printable(&cause.to_string()), code: None }
    }
}

impl Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.message)
    }
}

impl std::error::Error for Error {}

pub(crate) fn invalid(cause: impl Display) -> Error {
    ErrorKind::Invalid.because(cause)
}

pub(crate) fn store_error(error: StoreError) -> Error {
    match error {
        StoreError::Refused(refusal) => ErrorKind::Refused.because(refusal),
        StoreError::Failed(_) => ErrorKind::Storage.because(error),
    }
}

pub(crate) fn ledger_error(error: LedgerError) -> Error {
    ErrorKind::Storage.because(error)
}
