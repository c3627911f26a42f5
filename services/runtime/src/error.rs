//! The library's error.

use std::fmt::{self, Display};
use std::panic::{RefUnwindSafe, UnwindSafe};
use std::path::Path;
use std::sync::Arc;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use stoa_connector::Reject;
use stoa_relay::StoreError;
use stoa_seams::Stopped;
use stoa_settlement::LedgerError;

use crate::text::printable;

/// A result whose error is Stoa's.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// What went wrong, for a program to act on.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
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
///
/// Its message already says what its [source](std::error::Error::source) does.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct Error {
    kind: ErrorKind,
    message: String,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    code: Option<String>,
    #[serde(skip)]
    source: Source,
}

type AnyError = dyn std::error::Error + Send + Sync;

/// The typed error behind an [`Error`]. It is no part of the JSON, or of equality.
#[derive(Debug, Clone, Default)]
struct Source(Option<Arc<AnyError>>);

impl PartialEq for Source {
    fn eq(&self, _: &Self) -> bool {
        true
    }
}

impl Eq for Source {}

// A source is only ever read, so no panic can leave one half changed.
impl UnwindSafe for Source {}
impl RefUnwindSafe for Source {}

impl Error {
    /// What went wrong.
    ///
    /// ```
    /// # use stoa_runtime::{Config, ErrorKind};
    /// let error = Config::new("alice").get("no.such.key").unwrap_err();
    /// assert_eq!(error.kind(), ErrorKind::Invalid);
    /// ```
    pub fn kind(&self) -> ErrorKind {
        self.kind
    }

    /// The Interledger error code, such as `T04`, if a packet was rejected.
    pub fn code(&self) -> Option<&str> {
        self.code.as_deref()
    }

    /// The first error of this type among its sources.
    #[doc(hidden)]
    pub fn cause<E: std::error::Error + 'static>(&self) -> Option<&E> {
        let first = std::error::Error::source(self);
        std::iter::successors(first, |error| error.source()).find_map(|error| error.downcast_ref())
    }

    /// Keeps the typed error that the message tells of.
    #[doc(hidden)]
    pub fn with_source(self, source: impl Into<Box<AnyError>>) -> Self {
        Self { source: Source(Some(source.into().into())), ..self }
    }

    /// For an argument that another error has found fault with.
    #[doc(hidden)]
    pub fn invalid(cause: impl Into<Box<AnyError>>) -> Self {
        ErrorKind::Invalid.caused_by(cause)
    }

    #[doc(hidden)]
    pub fn file(path: &Path, cause: impl Into<Box<AnyError>>) -> Self {
        ErrorKind::Storage.about(path.display(), cause)
    }

    #[doc(hidden)]
    pub fn stopped() -> Self {
        Stopped.into()
    }

    #[doc(hidden)]
    pub fn rejected(reject: &Reject) -> Self {
        let error = match &reject.triggered_by {
            Some(refuser) => ErrorKind::Refused.because(format_args!("{refuser} said {reject}")),
            None if reject.is_daily_cap => ErrorKind::OverLimit.because(&reject.message),
            None => ErrorKind::Refused.because(reject),
        };
        Self { code: Some(reject.code.to_string()), ..error }.with_source(reject.clone())
    }

    /// Adds what the reader can do about it.
    #[doc(hidden)]
    pub fn hint(self, hint: impl Display) -> Self {
        Self { message: format!("{}; {}", self.message, printable(&hint.to_string())), ..self }
    }

    /// Whether the packet found no way through, as when an agent is restarting.
    #[doc(hidden)]
    pub fn is_outage(&self) -> bool {
        self.code().is_some_and(|code| {
            matches!(code, "F02" | "R00") || (code.starts_with('T') && code != "T04")
        })
    }
}

impl ErrorKind {
    #[doc(hidden)]
    pub fn because(self, cause: impl Display) -> Error {
        Error {
            kind: self,
            message: printable(&cause.to_string()),
            code: None,
            source: Source::default(),
        }
    }

    /// Says what another error does after naming its subject, and keeps that error as its source.
    #[doc(hidden)]
    pub fn about(self, subject: impl Display, cause: impl Into<Box<AnyError>>) -> Error {
        let cause = cause.into();
        self.because(format_args!("{subject}: {cause}")).with_source(cause)
    }

    /// Says what another error does, and keeps that as its source.
    #[doc(hidden)]
    pub fn caused_by(self, cause: impl Into<Box<AnyError>>) -> Error {
        let cause = cause.into();
        self.because(&cause).with_source(cause)
    }
}

impl Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.message)
    }
}

impl std::error::Error for Error {
    fn source(&self) -> Option<&(dyn std::error::Error + 'static)> {
        Some(self.source.0.as_deref()?)
    }
}

/// For an argument that cannot be used.
pub fn invalid(cause: impl Display) -> Error {
    ErrorKind::Invalid.because(cause)
}

#[doc(hidden)]
impl From<Stopped> for Error {
    fn from(stopped: Stopped) -> Self {
        ErrorKind::Stopped.caused_by(stopped)
    }
}

#[doc(hidden)]
impl From<StoreError> for Error {
    fn from(error: StoreError) -> Self {
        match error {
            StoreError::Refused(refusal) => ErrorKind::Refused.caused_by(refusal),
            StoreError::Failed(_) => ErrorKind::Storage.caused_by(error),
        }
    }
}

#[doc(hidden)]
impl From<LedgerError> for Error {
    fn from(error: LedgerError) -> Self {
        ErrorKind::Storage.caused_by(error)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_source_is_kept_through_a_hint_and_left_out_of_the_json() {
        let error = Error::file(Path::new("a"), std::io::Error::other("no room")).hint("make some");
        assert_eq!(error.cause::<std::io::Error>().unwrap().to_string(), "no room");
        let json = serde_json::to_string(&error).unwrap();
        assert_eq!(json, r#"{"kind":"storage","message":"a: no room; make some"}"#);
        assert_eq!(serde_json::from_str::<Error>(&json).unwrap(), error);
    }
}
