//! Decentralized identifiers: did:key, did:web and did:wba, their documents, and logging in by them.

mod credential;
mod document;
mod encryption;
mod error;
mod key;
mod login;
mod name;
mod proof;

pub use credential::Credential;
pub use document::{Binding, Document};
pub use error::DidError;
pub use key::{DidKey, Verifier};
pub use login::{Credentials, HttpRequest, header_parameter};
pub use name::{Did, is_local};
pub use proof::{canonical, timestamp};
