//! A2A 1.0 over JSON-RPC. A skill is an offer, and a task is a job. A paid skill answers with HTTP 402.

mod tasks;

use std::sync::Arc;
use std::time::Duration;

use a2a::{
    A2AError, CancelTaskRequest, JsonRpcId, JsonRpcRequest, JsonRpcResponse, Message, PartContent,
    SendMessageRequest, methods,
};
use axum::Json;
use axum::extract::{Path, Request, State};
use axum::http::request::Parts;
use axum::response::{IntoResponse, Response};
use futures_util::{Stream, StreamExt, stream};
use serde::de::DeserializeOwned;
use serde_json::{Value, json};
use stoa_handlers::{JobState, Ticket};
use stoa_spool::ANY_MEDIA_TYPE;
use stoa_trade::text_of;

use self::tasks::failed_task;
use super::WebSeller;
use super::failure::Failure;
use super::order::Input;
use crate::sse;

/// A larger file goes to `POST /offers/NAME`.
pub(super) const MAX_CALL_BYTES: usize = 2 * 1024 * 1024;
const MAX_CONTEXT_BYTES: usize = 256;

/// What a call asks for.
pub(crate) enum Call {
    Send { request: Box<SendMessageRequest>, streams: bool },
    Get(String),
    Cancel(String),
    Subscribe(String),
}

/// Why a call has no result.
enum Unanswered {
    A2a(A2AError),
    /// It is told by the HTTP status, as a payment must be.
    Http(Failure),
}

impl From<A2AError> for Unanswered {
    fn from(error: A2AError) -> Self {
        Self::A2a(error)
    }
}

impl From<Failure> for Unanswered {
    fn from(failure: Failure) -> Self {
        match failure {
            Failure::Invalid(_) | Failure::NotFound(_) => {
                A2AError::invalid_params(failure.to_string()).into()
            }
            other => Self::Http(other),
        }
    }
}

fn params_of<T: DeserializeOwned>(params: Option<Value>) -> Result<T, A2AError> {
    serde_json::from_value(params.unwrap_or_default())
        .map_err(|error| A2AError::invalid_params(format!("{:.300}", error.to_string())))
}

pub(crate) fn read_call(body: &[u8]) -> (JsonRpcId, Result<Call, A2AError>) {
    let JsonRpcRequest { id, method, params, .. } = match stoa_seams::json::parse(body) {
        Ok(request) => request,
        Err(error) => {
            let fault =
                if error.is_data() { A2AError::invalid_request } else { A2AError::parse_error };
            return (JsonRpcId::Null, Err(fault(format!("{:.300}", error.to_string()))));
        }
    };
    let task_id = |params| params_of::<CancelTaskRequest>(params).map(|it| it.id);
    let call = match method.as_str() {
        methods::SEND_MESSAGE | methods::SEND_STREAMING_MESSAGE => params_of(params)
            .map(|request| Call::Send { request, streams: methods::is_streaming(&method) }),
        methods::GET_TASK => task_id(params).map(Call::Get),
        methods::CANCEL_TASK => task_id(params).map(Call::Cancel),
        methods::SUBSCRIBE_TO_TASK => task_id(params).map(Call::Subscribe),
        methods::LIST_TASKS => {
            Err(A2AError::unsupported_operation("a task is known only by its id"))
        }
        methods::GET_EXTENDED_AGENT_CARD => {
            Err(A2AError::unsupported_operation("there is no extended card"))
        }
        push if methods::is_valid(push) => Err(A2AError::push_notification_not_supported()),
        other => Err(A2AError::method_not_found(&format!("{other:.80}"))),
    };
    (id, call)
}

/// Texts are joined by lines. Data or a file stands alone.
fn input_of(message: Message) -> Result<Input, A2AError> {
    let mut parts = message.parts;
    if let Some(texts) = parts.iter().map(a2a::Part::as_text).collect::<Option<Vec<_>>>() {
        return Ok(Input::Text(texts.join("\n")));
    }
    let Some(part) = parts.pop().filter(|_| parts.is_empty()) else {
        return Err(A2AError::invalid_params(
            "a message has texts, or else one part of data or one file",
        ));
    };
    match part.content {
        PartContent::Text(text) => Ok(Input::Text(text)),
        PartContent::Data(json) => Ok(Input::Text(text_of(with_whole_numbers(json)))),
        PartContent::Raw(bytes) => {
            Ok(Input::file(part.media_type.as_deref().unwrap_or(ANY_MEDIA_TYPE), bytes, None))
        }
        PartContent::Url(_) => Err(A2AError {
            message: "a file is sent as its bytes, and not by its URL".into(),
            ..A2AError::content_type_not_supported()
        }),
    }
}

/// A2A's data is Protobuf's, which has only floats, so some clients write 3 as 3.0.
fn with_whole_numbers(json: Value) -> Value {
    const EXACT: f64 = (1_u64 << f64::MANTISSA_DIGITS) as f64;
    match json {
        Value::Array(items) => items.into_iter().map(with_whole_numbers).collect(),
        Value::Object(fields) => {
            fields.into_iter().map(|(name, it)| (name, with_whole_numbers(it))).collect()
        }
        _ if let Some(float) = json.as_f64().filter(|it| it.fract() == 0.0 && it.abs() < EXACT) => {
            (float as i64).into()
        }
        other => other,
    }
}

fn result(id: &JsonRpcId, result: Value) -> Value {
    json!(JsonRpcResponse::success(id.clone(), result))
}

fn streamed(id: JsonRpcId, events: impl Stream<Item = Value> + Send + 'static) -> Response {
    sse::respond(events.map(move |event| result(&id, event)))
}

pub(super) async fn call_agent(State(seller): State<Arc<WebSeller>>, request: Request) -> Response {
    seller.serve_a2a(None, request).await
}

pub(super) async fn call_offer(
    State(seller): State<Arc<WebSeller>>,
    Path(name): Path<String>,
    request: Request,
) -> Response {
    seller.serve_a2a(Some(name), request).await
}

impl WebSeller {
    async fn serve_a2a(self: Arc<Self>, skill: Option<String>, request: Request) -> Response {
        let (head, body) = request.into_parts();
        let body = match self
            .bodies
            .whole(body, MAX_CALL_BYTES, "A2A here; POST /offers/NAME takes more")
            .await
        {
            Ok(body) => body,
            Err(failure) => return failure.into_response(),
        };
        let (id, call) = read_call(&body.bytes);
        let version =
            head.headers.get(a2a::SVC_PARAM_VERSION).map(|it| it.to_str().unwrap_or_default());
        let answering = async {
            if let Some(other) =
                version.filter(|it| !it.is_empty() && it.split('.').next() != Some("1"))
            {
                return Err(A2AError::version_not_supported(&format!("{other:.20}")).into());
            }
            self.answer_call(id.clone(), call?, skill, &head).await
        };
        match answering.await {
            Ok(response) => response,
            Err(Unanswered::A2a(error)) => {
                Json(JsonRpcResponse::error(id, error.into())).into_response()
            }
            Err(Unanswered::Http(failure)) => failure.into_response(),
        }
    }

    async fn answer_call(
        self: &Arc<Self>,
        id: JsonRpcId,
        call: Call,
        skill: Option<String>,
        head: &Parts,
    ) -> Result<Response, Unanswered> {
        let ticket = match call {
            Call::Send { request, streams } => {
                return self.send_message(id, *request, streams, skill, head).await;
            }
            Call::Get(task) => self.ticket_of_task(&task).await?,
            Call::Cancel(task) => self.cancel(self.ticket_of_task(&task).await?).await?,
            Call::Subscribe(task) => {
                let ticket = self.ticket_of_task(&task).await?;
                if ticket.state != JobState::Running {
                    return Err(A2AError::unsupported_operation("the task has ended").into());
                }
                return Ok(streamed(id, self.clone().task_events(ticket.payer, ticket.id).await));
            }
        };
        Ok(Json(result(&id, self.task_of(&ticket).await?)).into_response())
    }

    async fn ticket_of_task(&self, task: &str) -> Result<Ticket, Unanswered> {
        self.job_with_id(task).await.map_err(|failure| match failure {
            Failure::NotFound(_) => A2AError::task_not_found(&format!("{task:.80}")).into(),
            other => other.into(),
        })
    }

    async fn cancel(&self, ticket: Ticket) -> Result<Ticket, Unanswered> {
        if ticket.state != JobState::Running {
            return Err(A2AError::task_not_cancelable(&ticket.id.to_string()).into());
        }
        self.provider.cancel_job(ticket.payer, ticket.id);
        Ok(self.end_of(ticket.payer, ticket.id).await?)
    }

    /// The one that the message names, or else the only one.
    fn skill_for(&self, named: Option<&Value>) -> Result<String, A2AError> {
        if let Some(name) = named.and_then(Value::as_str) {
            return Ok(name.into());
        }
        match &self.open_offers()[..] {
            [only] => Ok(only.id.name.clone()),
            _ => Err(A2AError::invalid_params("name one of the card's skills in metadata.skill")),
        }
    }

    async fn send_message(
        self: &Arc<Self>,
        id: JsonRpcId,
        request: SendMessageRequest,
        streams: bool,
        skill: Option<String>,
        head: &Parts,
    ) -> Result<Response, Unanswered> {
        let SendMessageRequest { message, configuration, metadata, .. } = request;
        if let Some(task) = message.task_id.as_ref().filter(|task| !task.is_empty()) {
            self.ticket_of_task(task).await?;
            return Err(A2AError::unsupported_operation("a task takes one message").into());
        }
        let context = message.context_id.clone().filter(|context| !context.is_empty());
        if context.as_ref().is_some_and(|context| context.len() > MAX_CONTEXT_BYTES) {
            return Err(A2AError::invalid_params(format!(
                "contextId has at most {MAX_CONTEXT_BYTES} bytes"
            ))
            .into());
        }
        let given = |name: &str| {
            [&message.metadata, &metadata].into_iter().find_map(|it| it.as_ref()?.get(name))
        };
        let skill = skill.map_or_else(|| self.skill_for(given("skill")), Ok)?;
        let params = given("params").and_then(Value::as_object).into_iter().flatten();
        let mut params = Vec::from_iter(
            params.map(|(name, it)| (name.clone(), text_of(with_whole_numbers(it.clone())))),
        );
        // Protobuf keeps no order, and a retry must be the same request.
        params.sort();

        let mut order = self.order(&skill, params, input_of(message)?)?;
        let waits = configuration.is_none_or(|it| it.return_immediately != Some(true));
        order.streams = streams;
        // Only a job that is on disk is a task that can be asked after.
        if (!waits && !streams) || order.offer.as_ref().is_some_and(|offer| offer.price.is_zero()) {
            order.patience = Duration::ZERO;
        }
        let sold = match self.sell(order, &head.headers, self.url_of(&head.uri)).await {
            Ok(sold) => sold,
            Err(Failure::WorkFailed(reason)) => {
                let task = json!({ "task": failed_task(context, &reason) });
                return Ok(match streams {
                    true => streamed(id, stream::iter([task])),
                    false => Json(result(&id, task)).into_response(),
                });
            }
            Err(failure) => return Err(failure.into()),
        };
        self.keep_context(sold.job, context).await;
        let receipt = sold.receipt.map(|receipt| [receipt]);
        if streams {
            return Ok((
                receipt,
                streamed(id, self.clone().task_events(sold.payer, sold.job).await),
            )
                .into_response());
        }
        let ticket = match waits {
            true => self.end_of(sold.payer, sold.job).await?,
            false => self.job_with_id(&sold.job.to_string()).await?,
        };
        Ok((receipt, Json(result(&id, json!({ "task": self.task_of(&ticket).await? }))))
            .into_response())
    }
}
