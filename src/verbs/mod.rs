//! Every verb, defined once. The admin API's routes, the client that the command line and MCP use,
//! and docs/openapi.yaml all come from these. A verb holds no logic: it calls a service.

pub(crate) mod bans;
pub(crate) mod budgeted;
pub(crate) mod events;
pub(crate) mod identity;
pub(crate) mod intents;
pub(crate) mod money;
pub(crate) mod network;
pub(crate) mod offers;
pub(crate) mod tokens;
pub(crate) mod trade;
mod verb;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

#[cfg(test)]
pub(crate) use self::verb::Schemas;
pub(crate) use self::verb::{AnyVerb, JSON_LINES, Lines, Route, Verb, failure};

/// A request that names one thing.
#[derive(Serialize, Deserialize, JsonSchema)]
pub(crate) struct Name {
    pub(crate) name: String,
}

pub(crate) fn all() -> impl Iterator<Item = &'static dyn AnyVerb> {
    [
        network::ALL,
        events::ALL,
        bans::ALL,
        offers::ALL,
        trade::ALL,
        intents::ALL,
        money::ALL,
        identity::ALL,
        tokens::ALL,
    ]
    .into_iter()
    .flatten()
    .copied()
}
