//! Server-sent events.

use std::convert::Infallible;
use std::fmt::Display;

use axum::body::Body;
use axum::http::header::{CACHE_CONTROL, CONTENT_TYPE};
use axum::response::{IntoResponse, Response};
use futures_util::{Stream, StreamExt};

/// Keeps a proxy such as nginx from gathering a stream.
pub(crate) const UNBUFFERED: (&str, &str) = ("x-accel-buffering", "no");

/// Each event is one line, as compact JSON is.
pub(crate) fn respond(events: impl Stream<Item = impl Display> + Send + 'static) -> Response {
    let lines = events.map(|event| Ok::<_, Infallible>(format!("data: {event}\n\n")));
    let headers = [(CONTENT_TYPE, "text/event-stream"), (CACHE_CONTROL, "no-store")];
    (headers, [UNBUFFERED], Body::from_stream(lines)).into_response()
}
