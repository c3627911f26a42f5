//! An agent on the open web, by the Agent Network Protocol. docs/identity.md has the rules.

mod calling;
mod crawl;
mod description;
mod dids;
mod directory;
mod login;

use parking_lot::Mutex;
use stoa_identity::Keys;
use stoa_runtime::{Error, Home, Result, config, invalid};
use url::Url;

use crate::Agent;

pub use self::calling::{WebRequest, WebResponse};
pub use self::crawl::Discovery;
pub use self::dids::OwnDid;
pub(crate) use self::login::LoginError;

pub(crate) const DESCRIPTION_PATH: &str = "/ad.json";
pub(crate) const DIRECTORY_PATH: &str = "/.well-known/agent-descriptions";
pub(crate) const REGISTER_PATH: &str = "/anp/register";
pub(crate) const LOGIN_PATH: &str = "/anp/login";

pub(crate) struct Anp {
    keyring: Mutex<dids::Keyring>,
    main_names: Mutex<Option<std::sync::Arc<Vec<stoa_identity::did::Did>>>>,
    /// Its own, signed, with the count of the market's changes when it was made.
    description: Mutex<Option<(u64, bytes::Bytes)>>,
    directory: directory::Directory,
    logins: login::Logins,
    tokens: calling::Tokens,
}

impl Anp {
    pub(crate) fn load(home: &Home, keys: &Keys) -> Result<Self> {
        Ok(Self {
            keyring: dids::Keyring::load(home, keys)?.into(),
            main_names: Mutex::default(),
            description: Mutex::default(),
            directory: Default::default(),
            logins: Default::default(),
            tokens: Default::default(),
        })
    }
}

impl Agent {
    /// Where others reach a path of the public port.
    pub(crate) fn web_address(&self, path: &str) -> Result<Url> {
        let base = config::web_url(&config::socket_url(self.url()).map_err(Error::invalid)?);
        format!("{}{path}", base.as_str().trim_end_matches('/')).parse().map_err(Error::invalid)
    }
}
