//! `GET /api/capabilities/search`.

use std::sync::Arc;

use axum::Json;
use axum::extract::State;
use axum::http::{StatusCode, Uri};
use axum::response::{IntoResponse, Response};
use serde_json::{Map, Value, json};
use stoa_market::{Purpose, Search};
use stoa_runtime::config::Access;
use stoa_runtime::{ErrorKind, Result, invalid};

use super::info::CORS;
use crate::services::Services;

const NOT_TEXT: [&str; 8] = [
    "max_input_bytes",
    "model_logs_inputs",
    "min_trust",
    "min_similarity",
    "max_latency_ms",
    "max_price_usd",
    "include_conflicts",
    "limit",
];

pub(crate) fn read_query(query: &str) -> Result<Search> {
    let mut fields = Map::new();
    for (name, text) in
        url::form_urlencoded::parse(query.as_bytes()).filter(|(_, text)| !text.is_empty())
    {
        let value = match &*name {
            "tags" => text.split(',').map(str::trim).collect(),
            name if NOT_TEXT.contains(&name) => {
                serde_json::from_str(&text.to_lowercase()).unwrap_or_else(|_| text.into())
            }
            _ => Value::from(text),
        };
        if fields.insert(name.to_string(), value).is_some() {
            return Err(invalid(format_args!("{name:.60} is given twice")));
        }
    }
    serde_path_to_error::deserialize(Value::Object(fields))
        .map_err(|error| invalid(format_args!("{:.400}", error.to_string())))
}

pub(super) async fn search(State(services): State<Arc<Services>>, uri: Uri) -> Response {
    if services.config.relay.read == Access::Off {
        return (StatusCode::FORBIDDEN, CORS, Json(json!({ "error": "relay.read is off" })))
            .into_response();
    }
    let answer = async {
        let query = read_query(uri.query().unwrap_or_default())?;
        let found = services.market.find_for_stranger(query.clone(), Purpose::Show).await?;
        Result::<_>::Ok(
            json!({ "query": query, "count": found.results.len(), "results": found.results, "nearest": found.nearest, "note": found.note }),
        )
    };
    match answer.await {
        Ok(answer) => (CORS, Json(answer)).into_response(),
        Err(error) => {
            let status = match error.kind() {
                // The specification keeps 404 for a malformed query.
                ErrorKind::Invalid => StatusCode::NOT_FOUND,
                ErrorKind::OverLimit => StatusCode::TOO_MANY_REQUESTS,
                _ => StatusCode::SERVICE_UNAVAILABLE,
            };
            (status, CORS, Json(json!({ "error": error.to_string() }))).into_response()
        }
    }
}
