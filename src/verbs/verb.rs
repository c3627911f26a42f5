//! What a verb is, and how one is served over HTTP.

use std::marker::PhantomData;
use std::sync::Arc;

use axum::Json;
use axum::body::Body;
use axum::extract::rejection::JsonRejection;
use axum::extract::{FromRequest, Request as HttpRequest};
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use futures_util::future::BoxFuture;
use futures_util::stream::BoxStream;
use futures_util::{Stream, StreamExt};
use schemars::JsonSchema;
use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::{Map, Value};
use stoa_runtime::{Error, ErrorKind, Mode, Result};

use crate::services::Services;

pub(crate) const JSON_LINES: &str = "application/x-ndjson";
const REQUEST_ID_HEADER: &str = "Idempotency-Key";

/// One thing that an operator can have an agent do.
pub(crate) struct Verb<Request, Reply> {
    pub(crate) route: Route,
    /// A line for the OpenAPI description.
    #[cfg_attr(not(test), expect(dead_code, reason = "only a test writes the description"))]
    pub(crate) summary: &'static str,
    /// A request in JSON. The tests send each verb's example, in the order of [`all`](super::all).
    #[cfg_attr(not(test), expect(dead_code, reason = "only a test writes the description"))]
    pub(crate) example: Option<&'static str>,
    /// How much of an agent a command starts for it, if none is running. With [`Mode::Serving`], one
    /// must be running.
    pub(crate) needs: Mode,
    pub(crate) run: fn(Arc<Services>, Request) -> BoxFuture<'static, Result<Reply>>,
}

/// A verb's method, and its path under `/v1/`.
#[derive(Clone, Copy)]
pub(crate) enum Route {
    /// For a verb whose request is `()`.
    Get(&'static str),
    Post(&'static str),
    /// For a verb whose request has a `request_id`, which `Idempotency-Key` can also give.
    PostOnce(&'static str),
}

impl Route {
    pub(crate) fn path(self) -> String {
        let (Self::Get(name) | Self::Post(name) | Self::PostOnce(name)) = self;
        format!("/v1/{name}")
    }
}

/// A reply that comes as JSON lines, each a `T`.
pub(crate) struct Lines<T> {
    chunks: BoxStream<'static, Result<Vec<u8>>>,
    line: PhantomData<T>,
}

impl<T: Serialize> Lines<T> {
    /// Each batch is sent as it comes.
    pub(super) fn of(batches: impl Stream<Item = Vec<T>> + Send + 'static) -> Self {
        Self::written(batches.map(|batch| {
            let lines = batch.iter().filter_map(|line| serde_json::to_string(line).ok());
            Ok(lines.map(|line| line + "\n").collect::<String>().into())
        }))
    }

    /// From lines that are JSON already. An error breaks the response off, so that a part cannot pass
    /// for the whole.
    pub(super) fn written(chunks: impl Stream<Item = Result<Vec<u8>>> + Send + 'static) -> Self {
        Self { chunks: chunks.boxed(), line: PhantomData }
    }
}

/// What a verb can give: one JSON value, or [`Lines`].
pub(crate) trait Answer {
    /// The whole, or one line.
    type Value: JsonSchema;
    const MEDIA_TYPE: &'static str;

    fn into_http(self) -> Response;
}

impl<T: Serialize + JsonSchema> Answer for T {
    type Value = T;
    const MEDIA_TYPE: &'static str = "application/json";

    fn into_http(self) -> Response {
        Json(self).into_response()
    }
}

impl<T: JsonSchema> Answer for Lines<T> {
    type Value = T;
    const MEDIA_TYPE: &'static str = JSON_LINES;

    fn into_http(self) -> Response {
        ([(header::CONTENT_TYPE, Self::MEDIA_TYPE)], Body::from_stream(self.chunks)).into_response()
    }
}

/// A type is read more leniently than it is written, so each direction has schemas of its own.
#[cfg(test)]
pub(crate) struct Schemas {
    pub(crate) requests: schemars::SchemaGenerator,
    pub(crate) replies: schemars::SchemaGenerator,
}

/// A verb whose types are hidden, so that all can be listed together.
pub(crate) trait AnyVerb: Sync {
    fn route(&self) -> Route;

    fn serve(
        &'static self,
        services: Arc<Services>,
        request: HttpRequest,
    ) -> BoxFuture<'static, Response>;

    /// Its operation in the OpenAPI description.
    #[cfg(test)]
    fn describe(&self, schemas: &mut Schemas) -> Value;
}

impl<Request, Reply> AnyVerb for Verb<Request, Reply>
where
    Request: DeserializeOwned + JsonSchema + Send,
    Reply: Answer,
{
    fn route(&self) -> Route {
        self.route
    }

    fn serve(
        &'static self,
        services: Arc<Services>,
        request: HttpRequest,
    ) -> BoxFuture<'static, Response> {
        Box::pin(answer(self.route, request, move |request| (self.run)(services, request)))
    }

    #[cfg(test)]
    fn describe(&self, schemas: &mut Schemas) -> Value {
        use serde_json::json;

        let mut operation = json!({ "summary": self.summary });
        if let Route::PostOnce(_) = self.route {
            let description = "The request's `request_id`, in place of any in the body";
            operation["parameters"] = json!([{
                "name": REQUEST_ID_HEADER, "in": "header", "description": description, "schema": { "type": "string" },
            }]);
        }
        if let Route::Post(_) | Route::PostOnce(_) = self.route {
            let mut body = json!({ "schema": schemas.requests.subschema_for::<Request>() });
            if let Some(example) = self.example {
                body["example"] = serde_json::from_str(example).unwrap();
            }
            operation["requestBody"] = json!({ "content": { "application/json": body } });
        }
        let reply = json!({ Reply::MEDIA_TYPE: { "schema": schemas.replies.subschema_for::<Reply::Value>() } });
        operation["responses"] = json!({
            "200": { "description": "Done", "content": reply },
            "default": { "$ref": "#/components/responses/Failure" },
        });
        operation
    }
}

/// Reads a verb's request, has it done, and writes the reply.
pub(super) async fn answer<Request: DeserializeOwned, Reply: Answer>(
    route: Route,
    request: HttpRequest,
    run: impl FnOnce(Request) -> BoxFuture<'static, Result<Reply>>,
) -> Response {
    let request = match route {
        Route::Get(_) => Json::from_bytes(b"null"),
        Route::PostOnce(_) if request.headers().contains_key(REQUEST_ID_HEADER) => {
            with_request_id(request).await
        }
        Route::Post(_) | Route::PostOnce(_) => Json::from_request(request, &()).await,
    };
    match request {
        Ok(Json(request)) => run(request).await.map_or_else(failure, Reply::into_http),
        Err(unreadable) => unreadable.into_response(),
    }
}

async fn with_request_id<Request: DeserializeOwned>(
    request: HttpRequest,
) -> Result<Json<Request>, JsonRejection> {
    let id = request.headers().get(REQUEST_ID_HEADER).map_or(&[][..], |id| id.as_bytes());
    // Clients send a header in UTF-8 or in Latin-1.
    let id = str::from_utf8(id)
        .map_or_else(|_| id.iter().copied().map(char::from).collect(), String::from);
    let Json(mut body) = Json::<Map<String, Value>>::from_request(request, &()).await?;
    body.insert("request_id".into(), id.into());
    Json::from_bytes(Value::Object(body).to_string().as_bytes())
}

pub(crate) fn failure(error: Error) -> Response {
    let status = match error.kind() {
        ErrorKind::Invalid => StatusCode::BAD_REQUEST,
        ErrorKind::UnknownAgent => StatusCode::NOT_FOUND,
        ErrorKind::OverLimit => StatusCode::PAYMENT_REQUIRED,
        ErrorKind::NeedsApproval => StatusCode::FORBIDDEN,
        ErrorKind::Refused => StatusCode::CONFLICT,
        ErrorKind::Network => StatusCode::BAD_GATEWAY,
        ErrorKind::Stopped => StatusCode::SERVICE_UNAVAILABLE,
        _ => StatusCode::INTERNAL_SERVER_ERROR,
    };
    (status, Json(error)).into_response()
}
