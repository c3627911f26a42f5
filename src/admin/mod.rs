//! The admin API, by which the command line works a running agent: loopback only, and behind a
//! token in the home folder. docs/openapi.yaml describes the routes.

mod client;
mod gate;
mod identity;
mod intents;
mod market;
mod money;
mod pages;
mod requests;
mod server;
mod watch;

use serde::{Deserialize, Serialize};
use stoa_runtime::home::ACCESS_FILE;
use stoa_runtime::{Error, Home, Result};

pub(crate) use self::client::Admin;
pub(crate) use self::identity::{AgreeRequest, ApproveRequest, DidRequest, HumanKey};
pub(crate) use self::intents::{DiscoverAgents, NegotiatedHire, ReplyToIntent, SendIntent};
pub(crate) use self::market::{FindRequest, HireRequest, Hired, RateRequest};
pub(crate) use self::money::{
    Adjustment, ChannelName, OpenRequest, SettleRequest, StatementRequest,
};
pub(crate) use self::requests::{
    AgentName, Filters, FollowRequest, Line, PublishRequest, Publishable, ReadRequest, SyncRequest,
};
pub(crate) use self::server::serve;

/// New for each run, so a token that leaks is soon worthless.
#[derive(Serialize, Deserialize)]
pub(crate) struct AdminAccess {
    url: String,
    token: String,
}

impl AdminAccess {
    pub(crate) fn save(&self, home: &Home) -> Result<()> {
        let text = serde_json::to_string(self);
        home.write(ACCESS_FILE, &text.map_err(|e| Error::file(&home.file(ACCESS_FILE), e))?)
    }

    fn load(home: &Home) -> Result<Option<Self>> {
        let access = home.read(ACCESS_FILE, 4096)?.map(|text| serde_json::from_str(&text));
        access.transpose().map_err(|_| Error::file(&home.file(ACCESS_FILE), "it is damaged"))
    }
}
