//! The offers as JSON-RPC methods, for an ANP agent that logs in by its DID and has prepaid credit.

use std::sync::Arc;

use axum::Json;
use axum::extract::{Request, State};
use axum::http::HeaderMap;
use axum::response::{IntoResponse, Response};
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use serde_json::{Value, json};
use stoa_anp::{Caller, LoginError, openrpc};
use stoa_identity::{Digest, PublicKey};
use stoa_runtime::config::schema_of;
use stoa_settlement::{Account, Amount};

use super::WebSeller;
use super::a2a::MAX_CALL_BYTES;
use super::answer::{Answer, bytes_of};
use super::failure::Failure;
use super::order::Input;

const MAX_FILE_BYTES: u64 = 8 * 1024 * 1024;
const PARSE_ERROR: i32 = -32_700;
const NO_METHOD: i32 = -32_601;
const WRONG_PARAMS: i32 = -32_602;
/// JSON-RPC leaves these to the server.
const FAILED: i32 = -32_000;
const NO_CREDIT: i32 = -32_002;

fn error(id: &Value, code: i32, message: impl ToString) -> Value {
    json!({ "jsonrpc": "2.0", "id": id, "error": { "code": code, "message": message.to_string() } })
}

pub(super) async fn call(
    State(seller): State<Arc<WebSeller>>,
    request: Request,
) -> Result<Response, Response> {
    let (head, body) = request.into_parts();
    let body = seller.bodies.whole(body, MAX_CALL_BYTES, "JSON-RPC here").await;
    let body = body.map_err(Failure::into_response)?;
    let caller = seller.logins.caller_of(&head, &body.bytes).await;
    let caller = caller
        .and_then(|it| it.ok_or_else(LoginError::nameless))
        .map_err(LoginError::into_response)?;
    let reply = match stoa_seams::json::parse::<Value>(&body.bytes) {
        Err(cause) => error(&Value::Null, PARSE_ERROR, cause),
        Ok(call) => match seller.call_method(&caller, &call, &head.headers).await {
            Ok((result, paid)) => {
                let cost = json!({ "paid": paid, "unit": seller.live.load().unit() });
                json!({ "jsonrpc": "2.0", "id": call["id"], "result": result, "stoa": cost })
            }
            Err(failure @ Failure::NotFound(_)) => error(&call["id"], NO_METHOD, failure),
            Err(failure @ Failure::Invalid(_)) => error(&call["id"], WRONG_PARAMS, failure),
            Err(failure @ Failure::NoCredit { .. }) => error(&call["id"], NO_CREDIT, failure),
            Err(failure) => error(&call["id"], FAILED, failure),
        },
    };
    Ok((caller.token_header(), Json(reply)).into_response())
}

impl WebSeller {
    /// A DID may have credit of its own, and so may the Nostr key that it is bound to.
    fn account_of(&self, caller: &Caller) -> Result<PublicKey, Failure> {
        let own = self.broker.account_of_did(caller.did.as_str()).map_err(Failure::unavailable)?;
        let credit = |key: &PublicKey| self.ledger.balance(&Account::Prepaid(*key)).available();
        Ok(caller.nostr_key.filter(|key| credit(key) >= credit(&own)).unwrap_or(own))
    }

    async fn call_method(
        self: &Arc<Self>,
        caller: &Caller,
        call: &Value,
        headers: &HeaderMap,
    ) -> Result<(Value, Amount), Failure> {
        let method = call["method"]
            .as_str()
            .ok_or_else(|| Failure::Invalid("a call names its `method`".into()))?;
        let offer = self.offers.open_offer(method);
        let schema = offer.and_then(|it| schema_of(&it.offer.input_schema).ok());
        let input = openrpc::input_of(
            schema.as_ref().map_or(&Value::Null, |it| it.source()),
            &call["params"],
        );
        let mut order = self.order(method, Vec::new(), Input::Text(input))?;
        if let Some(max) = headers.get(crate::MAX_HEADER) {
            let max = self.live.load().asset.read(max.to_str().unwrap_or_default());
            let max = max.map_err(|error| Failure::Invalid(format!("Stoa-Max: {error}")))?;
            let price = self.price_of(&order)?;
            if price > max {
                return Err(Failure::Invalid(format!("this costs {price}, and Stoa-Max is {max}")));
            }
        }
        let request_id = headers.get("idempotency-key");
        let request_id =
            request_id.map(|id| Digest::of(&[caller.did.as_str().as_bytes(), b" ", id.as_bytes()]));
        let sold = self.sell_on_credit(&mut order, self.account_of(caller)?, request_id).await?;
        let ticket = self.end_of(sold.payer, sold.job).await?;
        let result = match self.answer(&ticket).await? {
            Answer::Text { text, .. } => text.into(),
            Answer::Json(text) => serde_json::from_str(&text).unwrap_or(text.into()),
            Answer::File(file, _) if file.size > MAX_FILE_BYTES => {
                json!({ "media_type": file.media_type, "url": self.address_of(&format!("{}/{}", crate::JOBS_PATH, sold.job)) })
            }
            Answer::File(file, chunks) => {
                json!({ "media_type": file.media_type, "base64": STANDARD.encode(bytes_of(chunks).await?) })
            }
        };
        Ok((result, ticket.paid.excess_over(ticket.refunded)))
    }
}
