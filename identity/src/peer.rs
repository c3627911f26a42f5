//! Who is at the other end of a link.

use std::fmt;
use std::sync::Arc;

use crate::PublicKey;

/// A peer, by how it logs in.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum PeerId {
    /// An agent that proves its key.
    Agent(PublicKey),
    /// Stock software with a token, under the name that the operator gave it.
    Stock(Arc<str>),
}

impl PeerId {
    /// The key, if the peer proved one.
    pub fn key(&self) -> Option<PublicKey> {
        match self {
            Self::Agent(key) => Some(*key),
            Self::Stock(_) => None,
        }
    }
}

impl fmt::Display for PeerId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Agent(key) => key.fmt(f),
            Self::Stock(name) => name.fmt(f),
        }
    }
}
