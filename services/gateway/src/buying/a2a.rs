//! Hires an A2A agent: one message, and then its task until that ends.

use std::time::Duration;

use a2a::{Part, PartContent, TaskState, methods};
use futures_util::{TryStreamExt, stream};
use serde::Deserialize;
use serde_json::{Map, Value, json};
use stoa_identity::random_nonce;
use stoa_runtime::{Error, ErrorKind, Result, invalid};
use stoa_seams::Backoff;
use stoa_spool::ANY_MEDIA_TYPE;
use stoa_trade::HireRequest;
use tokio::time::Instant;
use url::Url;

use super::WebBuyer;
use super::call::{Body, Call};
use super::hire::{WebHire, call_for};
use super::listings::{items, link};
use super::reading::{Reading, Reply};

/// A file goes inside its message.
const MAX_FILE_BYTES: u64 = 8 * 1024 * 1024;
const FIRST_LOOK: Duration = Duration::from_millis(200);
const LONGEST_LOOK: Duration = Duration::from_secs(5);
const TASK_PATIENCE: Duration = Duration::from_hours(1);

pub(super) fn rpc_body(method: &str, params: &Value) -> Body {
    Body::Json(json!({ "jsonrpc": "2.0", "id": 1, "method": method, "params": params }).to_string())
}

/// The result of a JSON-RPC call. `paid_by` is the reply whose cost an error names.
pub(super) fn rpc_result(reply: &Reply, url: &Url, paid_by: &Reply) -> Result<Value> {
    let mut json: Value = stoa_seams::json::parse(reply.text.as_bytes()).unwrap_or_default();
    if let Some(message) = json["error"]["message"].as_str() {
        return Err(paid_by.failed(format_args!("{url} said: {message:.500}")));
    }
    json.get_mut("result")
        .map(Value::take)
        .ok_or_else(|| paid_by.failed(format_args!("{url} gave no JSON-RPC result")))
}

fn parts_of(message: &Value) -> impl Iterator<Item = Part> {
    items(&message["parts"]).filter_map(|part| Part::deserialize(part).ok())
}

/// The pieces of one artifact run on, and each artifact begins a line.
fn text_in(message: &Value) -> String {
    let texts = parts_of(message).map(|part| match part.content {
        PartContent::Text(text) => text,
        PartContent::Data(json) => json.to_string(),
        PartContent::Raw(_) | PartContent::Url(_) => String::new(),
    });
    texts.collect()
}

impl WebBuyer {
    async fn part_for(&self, request: &HireRequest) -> Result<Part> {
        let Some(file) = &request.file else {
            let data = serde_json::from_str(&request.input).ok().filter(Value::is_object);
            return Ok(data.map_or_else(|| Part::text(request.input.as_str()), Part::data));
        };
        if file.size > MAX_FILE_BYTES {
            return Err(invalid(format_args!(
                "a file for an A2A agent has at most {MAX_FILE_BYTES} bytes"
            )));
        }
        let chunks = self.buyer.open_file(file.sha256).await?.1.try_collect::<Vec<_>>().await;
        let bytes = chunks.map_err(|error| ErrorKind::Storage.caused_by(error))?.concat();
        Ok(Part::raw(bytes).with_media_type(file.media_type.as_str()))
    }

    pub(super) async fn hire_by_a2a(
        &self,
        url: &Url,
        skill: &str,
        hire: &mut WebHire<'_>,
    ) -> Result<Reply> {
        let request = hire.request;
        let params =
            Map::from_iter(request.params.iter().map(|(name, value)| (name.clone(), json!(value))));
        let mut message = json!({ "role": a2a::Role::User, "parts": [self.part_for(request).await?], "metadata": { "skill": skill } });
        if !params.is_empty() {
            message["metadata"]["params"] = params.into();
        }
        let essence = Some(json!([message["metadata"], request.input, request.file]));
        message["messageId"] = random_nonce().into();
        let call_of = |method, params: Value| Call {
            headers: vec![(a2a::SVC_PARAM_VERSION, a2a::VERSION.into())],
            ..call_for(request, &hire.range, hire.max, url.clone(), rpc_body(method, &params))
        };
        let sending =
            Call { essence, ..call_of(methods::SEND_MESSAGE, json!({ "message": message })) };
        let sent = self
            .call(sending, hire.attempt.take(), &mut Reading::default())
            .await?
            .or_refusal(url.as_str())?;
        let mut result = rpc_result(&sent, url, &sent)?;
        let mut task = result.get_mut("task").map_or(Value::Null, Value::take);
        let deadline = Instant::now() + TASK_PATIENCE;
        let mut backoff = Backoff::doubling(FIRST_LOOK, LONGEST_LOOK);
        let outputs = loop {
            match TaskState::deserialize(&task["status"]["state"]).unwrap_or_default() {
                _ if task.is_null() => break vec![&result["message"]],
                TaskState::Completed if items(&task["artifacts"]).next().is_none() => {
                    break vec![&task["status"]["message"]];
                }
                TaskState::Completed => break items(&task["artifacts"]).collect(),
                TaskState::Submitted | TaskState::Working if Instant::now() < deadline => {
                    backoff.wait().await
                }
                state => {
                    let state = stoa_runtime::config::plain(&json!(state));
                    let words = text_in(&task["status"]["message"]);
                    return Err(sent.failed(format_args!(
                        "the task at {url} stands at {state}: {words:.500}"
                    )));
                }
            }
            let asking =
                Call { max: None, ..call_of(methods::GET_TASK, json!({ "id": task["id"] })) };
            let reply = self.call(asking, None, &mut Reading::default()).await?;
            task = rpc_result(&reply, url, &sent)?;
        };
        let Reply { text, file, .. } = self.answer_in(url, &outputs, hire).await?;
        Ok(Reply { text, file, ..sent })
    }

    /// The first file among the artifacts or messages, or else their text.
    async fn answer_in(
        &self,
        url: &Url,
        outputs: &[&Value],
        hire: &mut WebHire<'_>,
    ) -> Result<Reply> {
        let allowance = hire.request.allowance.as_ref();
        for part in outputs.iter().flat_map(|output| parts_of(output)) {
            match part.content {
                PartContent::Raw(bytes) => {
                    let media_type = part.media_type.as_deref().unwrap_or(ANY_MEDIA_TYPE);
                    let file = self
                        .buyer
                        .keep_bought_file(allowance, media_type, stream::iter([Ok(bytes.into())]))
                        .await?;
                    return Ok(Reply { file: Some(file), ..Reply::default() });
                }
                PartContent::Url(address) => {
                    let address = link(url, &address.into())
                        .ok_or_else(|| Error::invalid("the result's URL is none"))?;
                    let call = Call { allowance, ..Call::new(&hire.range, address, Body::None) };
                    let mut reading = Reading { file_past: Some(0), ..Reading::default() };
                    return self.call(call, None, &mut reading).await?.or_refusal(url.as_str());
                }
                PartContent::Text(_) | PartContent::Data(_) => {}
            }
        }
        Ok(Reply {
            text: Vec::from_iter(outputs.iter().map(|output| text_in(output))).join("\n"),
            ..Reply::default()
        })
    }
}
