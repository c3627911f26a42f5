//! The two routes whose bodies are a job's file. They take and give bytes, never a path.

use std::sync::Arc;

use axum::body::Body;
use axum::extract::{Path, Request, State};
use axum::http::header::{CONTENT_LENGTH, CONTENT_TYPE};
use axum::response::{IntoResponse, Response};
use axum::routing::{get, post};
use axum::{Json, Router};
use futures_util::TryStreamExt;
use stoa_runtime::Error;
use stoa_spool::ANY_MEDIA_TYPE;

use crate::services::Services;
use crate::verbs::failure;

pub(super) fn routes() -> Router<Arc<Services>> {
    Router::new().route("/v1/files", post(add)).route("/v1/files/{sha256}", get(read))
}

async fn add(State(services): State<Arc<Services>>, request: Request) -> Response {
    let (head, body) = request.into_parts();
    let media_type =
        head.headers.get(CONTENT_TYPE).map(|it| String::from_utf8_lossy(it.as_bytes()));
    let chunks = body.into_data_stream().map_err(std::io::Error::other);
    let added = services.buyer.add_file(media_type.as_deref().unwrap_or(ANY_MEDIA_TYPE), chunks);
    added.await.map_or_else(failure, |file| Json(file).into_response())
}

async fn read(State(services): State<Arc<Services>>, Path(sha256): Path<String>) -> Response {
    let reading = async { services.buyer.read_file(sha256.parse().map_err(Error::invalid)?).await };
    reading.await.map_or_else(failure, |(size, chunks)| {
        // Never the provider's word for it, or a browser might run a stranger's page on this origin.
        let headers = [(CONTENT_TYPE, ANY_MEDIA_TYPE.into()), (CONTENT_LENGTH, size.to_string())];
        (headers, Body::from_stream(chunks)).into_response()
    })
}
