//! What can go wrong on the network.

use std::error::Error;
use std::io;

use tokio_tungstenite::tungstenite;

/// Why a host was not reached, or its answer was not read. The message gives the cause and never
/// the URL, which may hold a secret.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum NetError {
    /// The host's name has no address.
    #[error("{host} is unknown: {source}")]
    UnknownHost {
        /// The name that was looked up.
        host: String,
        /// What the resolver said.
        source: io::Error,
    },
    /// The host has an address that a stranger's URL may not lead to.
    #[error("{host} is not a public address; set allow_private_urls = true to go there")]
    NotPublic {
        /// The name or address in the URL.
        host: String,
    },
    /// The system's certificates could not be read.
    #[error("TLS is unavailable: {0}")]
    Tls(#[from] rustls::Error),
    /// No HTTP client could be made.
    #[error("{0}")]
    Client(#[source] reqwest::Error),
    /// No connection was made.
    #[error("{0}")]
    Connect(#[source] io::Error),
    /// The host did not agree to a WebSocket.
    #[error("{0}")]
    Handshake(#[source] Box<tungstenite::Error>),
    /// An HTTP request failed.
    #[error("{}", root_cause(.0))]
    Http(#[source] reqwest::Error),
    /// An HTTP request over a simulated network failed after its connection was made.
    #[error("{}", root_cause(.0))]
    Interrupted(#[source] io::Error),
    /// The answer is longer than the caller would read.
    #[error("its answer is over {max_bytes} bytes")]
    TooLarge {
        /// The caller's limit.
        max_bytes: usize,
    },
}

impl NetError {
    /// Whether no connection came about, so that the host cannot have acted on a request.
    pub fn is_connect(&self) -> bool {
        match self {
            Self::UnknownHost { .. }
            | Self::NotPublic { .. }
            | Self::Tls(_)
            | Self::Client(_)
            | Self::Connect(_)
            | Self::Handshake(_) => true,
            Self::Http(error) => error.is_connect(),
            Self::Interrupted(_) | Self::TooLarge { .. } => false,
        }
    }

    /// Whether the host took too long.
    pub fn is_timeout(&self) -> bool {
        match self {
            Self::Http(error) => error.is_timeout(),
            Self::Connect(error) | Self::Interrupted(error) => {
                error.kind() == io::ErrorKind::TimedOut
            }
            _ => false,
        }
    }
}

impl From<reqwest::Error> for NetError {
    fn from(error: reqwest::Error) -> Self {
        Self::Http(error.without_url())
    }
}

/// The innermost cause, which is the one that says "connection refused".
pub fn root_cause(error: &(dyn Error + 'static)) -> String {
    let causes = std::iter::successors(Some(error), |&error| error.source());
    causes.last().map(ToString::to_string).unwrap_or_default()
}
