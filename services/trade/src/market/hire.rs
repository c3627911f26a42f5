//! Hiring by a capability's name.

use std::sync::Arc;

use futures_util::future::BoxFuture;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use stoa_client::{Client, DEFAULT_MAX, Outcome, Watcher};
use stoa_identity::{Event, EventId, PublicKey};
use stoa_runtime::{Error, Result};
use stoa_settlement::Amount;
use stoa_spending::Allowance;
use stoa_spool::FileRef;

use super::placing::Placed;
use super::preparing::Prepared;
use crate::market::Market;

/// A job, with all that a buyer can choose about it.
#[derive(Default, Clone, Serialize, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct HireRequest {
    pub capability: String,
    pub input: String,
    pub params: Vec<(String, String)>,
    pub agent: Option<String>,
    pub max: Option<Amount>,
    pub priority: bool,
    pub no_wait: bool,
    pub confidential: bool,
    /// Any text. The same request with it again gives the first outcome, and is charged once.
    pub request_id: Option<String>,
    /// In place of `input`: a file whose bytes the agent has been given.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub file: Option<FileRef>,
    /// Asks for the result as a file. With `file` it is one anyway, unless it is short text.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub as_file: bool,
    /// The result may come as a file, unless it is short text.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub takes_file: bool,
    /// For a seller on the web: the identity to log in as.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub purpose: Option<String>,
    /// A model or a stranger chose the seller. A URL must then be public, and gets no login.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub untrusted: bool,
    /// The budget of the token that asks.
    #[serde(skip)]
    pub allowance: Option<Allowance>,
    /// Only a seller that takes a whole request of OpenAI's interface will do.
    #[serde(skip)]
    pub needs_openai: bool,
}

impl HireRequest {
    /// What a request id must repeat. Whether the caller waits is no part of that.
    pub fn as_bought(&self) -> Self {
        Self { no_wait: false, max: self.max.or(Some(DEFAULT_MAX.into())), ..self.clone() }
    }
}

/// A job that was paid for.
#[derive(Serialize, Deserialize, JsonSchema)]
pub struct Hired {
    /// The request's id.
    pub id: EventId,
    pub provider: String,
    /// `None` while the job goes on.
    pub result: Option<Event>,
    pub paid: Amount,
    pub change: Amount,
    /// While the job goes on: when the provider may erase a result that has not been collected, in
    /// seconds since 1970.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub collect_by: Option<u64>,
    /// The result, if it is a file.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub file: Option<FileRef>,
    /// The sellers that were tried first.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub tried: Vec<Tried>,
}

/// A seller that failed, and after which another was hired.
#[derive(Clone, Serialize, Deserialize, JsonSchema)]
pub struct Tried {
    pub provider: String,
    pub pubkey: PublicKey,
    pub reason: String,
    /// What had left for it, and is now credit there but for the path's fee. It is not in `paid`.
    pub spent: Amount,
}

impl Market {
    /// Has a capability's work done by its most trusted provider that asks at most `max` with the
    /// path's fee. The input is text, or JSON where the capability's schema wants that.
    pub async fn hire(
        self: &Arc<Self>,
        capability: &str,
        input: &str,
        max: u64,
        request_id: Option<&str>,
    ) -> Result<Outcome> {
        let request = HireRequest {
            capability: capability.into(),
            input: input.into(),
            max: Some(max.into()),
            request_id: request_id.map(String::from),
            ..HireRequest::default()
        };
        self.place(request, Watcher::default()).await?.outcome.ok_or_else(Error::stopped)
    }

    /// Hires as the request says. With `no_wait`, a job that outlasts its packet has no result yet.
    // Boxed, so that it is compiled here, and not in the caller's crate, which is not optimised.
    pub fn hire_as_asked(
        self: &Arc<Self>,
        request: HireRequest,
        watcher: Watcher,
    ) -> BoxFuture<'_, Result<Hired>> {
        Box::pin(self.place_and_report(request, watcher))
    }

    async fn place_and_report(
        self: &Arc<Self>,
        request: HireRequest,
        watcher: Watcher,
    ) -> Result<Hired> {
        let Placed { id, provider, outcome, tried } = self.place(request, watcher).await?;
        let mut hired = Hired {
            id,
            provider,
            result: None,
            paid: Amount::ZERO,
            change: Amount::ZERO,
            collect_by: None,
            file: outcome.as_ref().and_then(Outcome::file),
            tried,
        };
        match outcome {
            Some(Outcome { result, paid, change, .. }) => {
                hired.result = Some(result.into_event());
                hired.paid = paid;
                hired.change = change;
            }
            None => {
                let running = self.buyer.job(&id.to_string()).await?;
                hired.paid = running.paid;
                hired.collect_by = running.collect_by;
            }
        }
        Ok(hired)
    }

    /// Has the other agent do the work of one of its capabilities.
    pub async fn hire_for(
        self: &Arc<Self>,
        client: &Client,
        capability: &str,
        input: &str,
    ) -> Result<Outcome> {
        let Prepared { client, draft, .. } =
            self.for_capability(client.clone(), None, capability, input).await?;
        self.run_job(client, self.keys.sign(draft), true, None).await?.ok_or_else(Error::stopped)
    }
}
