//! An agent on the open web, by the Agent Network Protocol. docs/identity.md has the rules.

mod dids;
mod directory;
mod login;
pub mod openrpc;

pub use self::dids::{Dids, Head, OwnDid};
pub use self::directory::{Directory, Discovery};
pub use self::login::{Caller, LoginError, Logins};

pub const DESCRIPTION_PATH: &str = "/ad.json";
pub const DIRECTORY_PATH: &str = "/.well-known/agent-descriptions";
pub const REGISTER_PATH: &str = "/anp/register";
pub const RPC_PATH: &str = "/anp/rpc";
pub const LOGIN_PATH: &str = "/anp/login";
