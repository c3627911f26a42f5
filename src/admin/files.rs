//! The routes whose bodies are a job's file. They take and give bytes, never a path.

use std::io;
use std::sync::Arc;

use axum::body::{Body, Bytes};
use axum::extract::{Path, Request, State};
use axum::http::header::{CONTENT_LENGTH, CONTENT_TYPE};
use axum::response::{IntoResponse, Response};
use axum::routing::{get, post};
use axum::{Extension, Json, Router};
use futures_util::{Stream, TryStreamExt};
use stoa_runtime::{Error, Result};
use stoa_spending::Allowance;
use stoa_spool::{ANY_MEDIA_TYPE, Chunks};

use crate::services::Services;
use crate::verbs::failure;

type Caller = Option<Extension<Allowance>>;

pub(super) fn routes() -> Router<Arc<Services>> {
    Router::new()
        .route("/v1/files", post(add))
        .route("/v1/files/{sha256}", get(read))
        .route("/v1/work/{id}/file", get(read_for_worker).post(take_from_worker))
}

/// The media type and the bytes.
fn upload(request: Request) -> (String, impl Stream<Item = io::Result<Bytes>>) {
    let given =
        request.headers().get(CONTENT_TYPE).map(|it| String::from_utf8_lossy(it.as_bytes()));
    let media_type = given.map_or(ANY_MEDIA_TYPE.into(), String::from);
    (media_type, request.into_body().into_data_stream().map_err(io::Error::other))
}

fn download(file: Result<(u64, Chunks)>) -> Response {
    file.map_or_else(failure, |(size, chunks)| {
        // Never the sender's word for it, or a browser might run a stranger's page on this origin.
        let headers = [(CONTENT_TYPE, ANY_MEDIA_TYPE.into()), (CONTENT_LENGTH, size.to_string())];
        (headers, Body::from_stream(chunks)).into_response()
    })
}

async fn add(State(services): State<Arc<Services>>, caller: Caller, request: Request) -> Response {
    let (media_type, chunks) = upload(request);
    let added = services.buyer.add_file_for(caller.as_deref(), &media_type, chunks).await;
    added.map_or_else(failure, |file| Json(file).into_response())
}

async fn read(
    State(services): State<Arc<Services>>,
    caller: Caller,
    Path(sha256): Path<String>,
) -> Response {
    let reading = async {
        let sha256 = sha256.parse().map_err(Error::invalid)?;
        if let Some(allowance) = caller {
            allowance.check_file(sha256).await?;
        }
        services.buyer.read_file(sha256).await
    };
    download(reading.await)
}

async fn read_for_worker(
    State(services): State<Arc<Services>>,
    Path(id): Path<String>,
) -> Response {
    download(services.offers.file_for_worker(&id).await)
}

async fn take_from_worker(
    State(services): State<Arc<Services>>,
    Path(id): Path<String>,
    request: Request,
) -> Response {
    let (media_type, chunks) = upload(request);
    let taken = services.offers.take_file_of_worker(&id, &media_type, chunks).await;
    taken.map_or_else(failure, |()| Json(()).into_response())
}
