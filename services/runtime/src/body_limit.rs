//! Holds a request's body to a size, and JSON in it to a shape, before any route reads it.

use std::time::Duration;

use axum::body::{Body, BodyDataStream};
use axum::extract::{Request, State};
use axum::http::StatusCode;
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};
use futures_util::StreamExt;
use stoa_seams::json;

/// Many clients hear no answer until they have sent all.
const DISCARD_PATIENCE: Duration = Duration::from_secs(10);

/// One door's limit.
#[derive(Clone, Copy)]
pub struct BodyLimit {
    pub max_bytes: usize,
    /// Puts a refusal into the form that the door's clients read.
    pub refusal: fn(String) -> Response,
}

async fn discard(mut chunks: BodyDataStream) {
    let discarding = async { while let Some(Ok(_)) = chunks.next().await {} };
    let _ = tokio::time::timeout(DISCARD_PATIENCE, discarding).await;
}

impl BodyLimit {
    /// For `axum::middleware::from_fn_with_state`.
    pub async fn apply(State(limit): State<Self>, request: Request, next: Next) -> Response {
        let (head, body) = request.into_parts();
        match limit.read(body).await {
            Ok(bytes) => next.run(Request::from_parts(head, bytes.into())).await,
            Err((status, reason)) => (status, (limit.refusal)(reason)).into_response(),
        }
    }

    async fn read(self, body: Body) -> Result<Vec<u8>, (StatusCode, String)> {
        let mut chunks = body.into_data_stream();
        let mut bytes = Vec::new();
        while let Some(chunk) = chunks.next().await {
            let chunk =
                chunk.map_err(|_| (StatusCode::BAD_REQUEST, "the body broke off".into()))?;
            if bytes.len() + chunk.len() > self.max_bytes {
                discard(chunks).await;
                let reason = format!("a body is at most {} bytes", self.max_bytes);
                return Err((StatusCode::PAYLOAD_TOO_LARGE, reason));
            }
            bytes.extend_from_slice(&chunk);
        }
        // An ILP packet is no text, or else too short to be past a limit.
        let is_json = matches!(bytes.trim_ascii_start().first(), Some(b'[' | b'{'))
            && str::from_utf8(&bytes).is_ok();
        match is_json.then(|| json::check(&bytes)) {
            Some(Err(excess)) => Err((StatusCode::BAD_REQUEST, excess.to_string())),
            _ => Ok(bytes),
        }
    }
}
