//! OpenAI's interface on the admin port, for buyers: `model` names a capability, and a call is a hire.

mod completion;

use std::collections::BTreeMap;
use std::sync::Arc;

use axum::body::Bytes;
use axum::extract::rejection::BytesRejection;
use axum::extract::{Path, State};
use axum::http::{HeaderMap, StatusCode};
use axum::response::{IntoResponse, Response};
use axum::routing::{get, post};
use axum::{Extension, Json, Router};
use futures_util::FutureExt;
use serde_json::{Value, json};
use stoa_client::is_refusal_of_input;
use stoa_market::{BUILT_IN, MAX_RESULTS, Search, Selector};
use stoa_runtime::{Config, Error, ErrorKind, Handles, Identity, Result, invalid};
use stoa_settlement::Amount;
use stoa_spending::Allowance;
use stoa_trade::{HireRequest, Hiring, Market, OPENAI_PARAM};

use self::completion::Completion;
use crate::MAX_HEADER;

const CHAT_PATH: &str = "/v1/chat/completions";
const MODELS_PATH: &str = "/v1/models";

/// The service that answers as OpenAI's chat interface does.
pub struct ChatApi {
    config: Arc<Config>,
    identity: Arc<Identity>,
    market: Arc<Market>,
}

type Api = State<Arc<ChatApi>>;

/// The status and the `type` that OpenAI gives such an error.
fn class_of(error: &Error) -> (StatusCode, &'static str) {
    let kind = if is_refusal_of_input(error) { ErrorKind::Invalid } else { error.kind() };
    match kind {
        ErrorKind::Invalid => (StatusCode::BAD_REQUEST, "invalid_request_error"),
        ErrorKind::UnknownAgent => (StatusCode::NOT_FOUND, "invalid_request_error"),
        ErrorKind::OverLimit => (StatusCode::PAYMENT_REQUIRED, "insufficient_quota"),
        ErrorKind::NeedsApproval => (StatusCode::FORBIDDEN, "api_error"),
        _ => (StatusCode::BAD_GATEWAY, "api_error"),
    }
}

fn error_json(error: &Error) -> Value {
    let (_, kind) = class_of(error);
    json!({ "error": { "message": error.to_string(), "type": kind, "param": null, "code": error.kind() } })
}

fn failure(error: Error) -> Response {
    let (status, _) = class_of(&error);
    // The makers' clients would otherwise try again by themselves, and each try may pay.
    (status, [("x-should-retry", "false")], Json(error_json(&error))).into_response()
}

/// The text of the last thing that the user has said, for work that is no conversation.
fn last_words(request: &Value) -> Result<String> {
    if request["tools"].as_array().is_some_and(|tools| !tools.is_empty()) {
        return Err(invalid(
            "this work is no language model's, or its seller's Stoa is too old to pass tools on",
        ));
    }
    let messages = request["messages"].as_array().into_iter().flatten();
    let last = messages.rev().find(|message| message["role"] == "user");
    let content = &last.ok_or_else(|| invalid("`messages` has none from the user"))?["content"];
    let texts = match content.as_array() {
        Some(parts) => parts.iter().map(|part| part["text"].as_str()).collect(),
        None => content.as_str().map(|text| vec![text]),
    };
    texts.map(|texts: Vec<_>| texts.join("\n")).ok_or_else(|| invalid("this work takes only text"))
}

impl ChatApi {
    pub fn new(handles: &Handles, market: &Arc<Market>) -> Arc<Self> {
        Arc::new(Self {
            config: handles.config.clone(),
            identity: handles.identity.clone(),
            market: market.clone(),
        })
    }

    /// Says that a request is at fault, as OpenAI's interface does.
    pub fn refusal(reason: String) -> Response {
        failure(stoa_runtime::invalid(reason))
    }

    /// They expect a gate before them, which adds the [`Allowance`] of a token that has one.
    pub fn routes(self: &Arc<Self>) -> Router {
        Router::new()
            .route(CHAT_PATH, post(complete))
            .route(MODELS_PATH, get(list_models))
            .route(&format!("{MODELS_PATH}/{{name}}"), get(show_model))
            .with_state(self.clone())
    }

    pub fn serves(path: &str) -> bool {
        path == CHAT_PATH || path.starts_with(MODELS_PATH)
    }

    /// The capabilities of other agents, each once.
    async fn models(&self, name: Option<&str>) -> Result<Vec<Value>> {
        let mut search = name.map_or_else(Search::default, Search::named);
        search.limit = Some(MAX_RESULTS);
        let mut offers = self.market.search_here(search).await?.results;
        offers.retain(|it| {
            it.provider_agent_id != self.identity.pubkey && !BUILT_IN.contains(&it.name.as_str())
        });
        // The most trusted comes first, and so is the last to be put in.
        let models = offers.into_iter().rev().map(|it| {
            let model = json!({ "id": it.name, "object": "model", "created": it.declared_at, "owned_by": it.provider });
            (it.name, model)
        });
        Ok(BTreeMap::from_iter(models).into_values().collect())
    }

    fn max_in(&self, headers: &HeaderMap) -> Result<Amount> {
        let Some(given) = headers.get(MAX_HEADER) else { return Ok(self.config.admin.chat_max) };
        self.config
            .asset
            .read(given.to_str().unwrap_or_default())
            .map_err(|error| ErrorKind::Invalid.about("Stoa-Max", error))
    }

    async fn hire_for(
        &self,
        asked: &Value,
        headers: &HeaderMap,
        allowance: Option<Allowance>,
    ) -> Result<HireRequest> {
        let model = asked["model"].as_str().ok_or_else(|| invalid("`model` names a capability"))?;
        let max = self.max_in(headers)?;
        let request_id =
            headers.get("idempotency-key").map(|id| String::from_utf8_lossy(id.as_bytes()).into());
        let mut request = HireRequest {
            capability: model.into(),
            max: Some(max),
            request_id,
            allowance,
            ..HireRequest::default()
        };
        if !self.market.is_outside(&request) {
            let sellers = self.market.sellers_in_order(model, max).await.map_err(|error| {
                match error.kind() {
                    ErrorKind::OverLimit => {
                        error.hint("admin.chat_max or the header Stoa-Max gives it here")
                    }
                    _ => error,
                }
            })?;
            request.needs_openai = sellers.iter().any(|seller| seller.speaks_openai());
        }
        if !request.needs_openai {
            return Ok(HireRequest { input: last_words(asked)?, ..request });
        }
        let (name, value) = OPENAI_PARAM;
        Ok(HireRequest {
            input: asked.to_string(),
            params: vec![(name.into(), value.into())],
            ..request
        })
    }
}

async fn list_models(State(api): Api) -> Response {
    let list = |models| Json(json!({ "object": "list", "data": models })).into_response();
    api.models(None).await.map_or_else(failure, list)
}

async fn show_model(State(api): Api, Path(name): Path<String>) -> Response {
    let filed = Selector::parse(&name).map_or(name.clone(), |it| it.prefix);
    let found = api
        .models(Some(&name))
        .await
        .unwrap_or_default()
        .into_iter()
        .find(|model| model["id"] == filed);
    let unknown = || {
        failure(
            ErrorKind::UnknownAgent.because(format_args!("no offer of {name:.200} is known here")),
        )
    };
    found.map_or_else(unknown, |model| Json(model).into_response())
}

async fn complete(
    State(api): Api,
    allowance: Option<Extension<Allowance>>,
    headers: HeaderMap,
    body: Result<Bytes, BytesRejection>,
) -> Response {
    let completing = async {
        let asked: Value =
            serde_json::from_slice(&body.map_err(Error::invalid)?).map_err(Error::invalid)?;
        let request = api.hire_for(&asked, &headers, allowance.map(|it| it.0)).await?;
        let streams = asked["stream"] == true;
        let completion = Completion::new(&asked, request.needs_openai);
        let market = api.market.clone();
        let hiring = Hiring::new(streams, |watcher| {
            async move { market.hire_as_asked(request, watcher).await }.boxed()
        });
        match streams {
            true => completion.stream(hiring).await,
            false => completion.whole(&hiring.finish().await?),
        }
    };
    completing.await.unwrap_or_else(failure)
}
