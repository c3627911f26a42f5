//! `POST /offers/NAME`: the body is the input, the query has any parameters, and the reply is the output.

use std::io;
use std::sync::Arc;

use axum::body::Body;
use axum::extract::{Path, Request, State};
use axum::http::header::{CONTENT_ENCODING, CONTENT_LENGTH, CONTENT_TYPE};
use axum::http::{HeaderMap, Uri};
use axum::response::{IntoResponse, Response};
use futures_util::{StreamExt, stream};
use stoa_handlers::{JobNews, Ticket};
use stoa_identity::{EventId, PublicKey};
use stoa_runtime::config::MAX_TEXT_BYTES;
use stoa_spool::Chunks;

use super::WebSeller;
use super::answer::Answer;
use super::body::Start;
use super::failure::Failure;
use super::order::Input;
use crate::sse::UNBUFFERED;

const TEXT: &str = "text/plain; charset=utf-8";
/// What clients send for a text, when they are told nothing or little.
const TEXT_TYPES: [&str; 4] =
    ["", "text/plain", "application/json", "application/x-www-form-urlencoded"];
const JOB_HEADER: &str = "stoa-job";
/// What went to the payer's credit, of a job that cost less than was paid.
const CHANGE_HEADER: &str = "stoa-change";
const CUT_SHORT_HEADER: (&str, &str) = ("stoa-finish-reason", "length");

pub(super) fn query_of(uri: &Uri) -> Vec<(String, String)> {
    url::form_urlencoded::parse(uri.query().unwrap_or_default().as_bytes()).into_owned().collect()
}

/// Short text is a text. All else is a file, which an offer that wants text reads as that.
fn input_of(headers: &HeaderMap, bytes: Vec<u8>, rest: Option<Chunks>) -> Input {
    let media_type = headers.get(CONTENT_TYPE).and_then(|it| it.to_str().ok()).unwrap_or_default();
    let essence = media_type.split(';').next().unwrap_or_default().trim().to_ascii_lowercase();
    if rest.is_some() || !TEXT_TYPES.contains(&essence.as_str()) || bytes.contains(&0) {
        return Input::file(media_type, bytes, rest);
    }
    String::from_utf8(bytes)
        .map_or_else(|other| Input::file(media_type, other.into_bytes(), None), Input::Text)
}

pub(super) async fn buy(
    State(seller): State<Arc<WebSeller>>,
    Path(name): Path<String>,
    request: Request,
) -> Result<Response, Failure> {
    let (head, body) = request.into_parts();
    let Start { bytes, rest, room } = seller.bodies.start_of(body, MAX_TEXT_BYTES as usize).await?;
    if head.headers.get(CONTENT_ENCODING).is_some_and(|it| it != "identity") {
        return Err(Failure::Invalid("send the body with no Content-Encoding".into()));
    }
    let mut order =
        seller.order(&name, query_of(&head.uri), input_of(&head.headers, bytes, rest))?;
    order.streams = true;
    let sold = seller.sell(order, &head.headers, seller.url_of(&head.uri)).await?;
    drop(room);
    let answer = match seller.respond(sold.payer, sold.job).await {
        // A receipt would tell the buyer that there is no more to be had.
        Err(Failure::OutcomeUnknown) => return Err(Failure::OutcomeUnknown),
        answer => answer,
    };
    Ok((sold.receipt.map(|receipt| [receipt]), [(JOB_HEADER, sold.job.to_string())], answer)
        .into_response())
}

/// `GET /jobs/ID`.
pub(super) async fn fetch_again(
    State(seller): State<Arc<WebSeller>>,
    Path(id): Path<String>,
) -> Result<Response, Failure> {
    let ticket = seller.job_with_id(&id).await?;
    seller.respond(ticket.payer, ticket.id).await
}

impl WebSeller {
    /// Where others reach a path of the public port.
    pub(super) fn address_of(&self, path: &str) -> String {
        self.identity.web_address(path).map_or(path.into(), String::from)
    }

    pub(super) fn url_of(&self, uri: &Uri) -> String {
        self.address_of(uri.path_and_query().map_or("", |it| it.as_str()))
    }

    /// The whole result, unless the job has output before its end.
    async fn respond(
        self: &Arc<Self>,
        payer: PublicKey,
        job: EventId,
    ) -> Result<Response, Failure> {
        let ticket = match self.news(payer, job, 0).await? {
            JobNews::Ended(ticket) => ticket,
            JobNews::Output(_) => {
                let body = Body::from_stream(self.clone().output_of(payer, job));
                return Ok(([(CONTENT_TYPE, TEXT)], [UNBUFFERED], body).into_response());
            }
        };
        let change = [(CHANGE_HEADER, ticket.refunded.to_string())];
        Ok(match self.answer(&ticket).await? {
            Answer::Text { text, is_cut_short } => {
                let mark = is_cut_short.then_some([CUT_SHORT_HEADER]);
                (change, mark, [(CONTENT_TYPE, TEXT)], text).into_response()
            }
            Answer::Json(json) => {
                (change, [(CONTENT_TYPE, "application/json")], json).into_response()
            }
            Answer::File(file, chunks) => {
                let headers =
                    [(CONTENT_TYPE, file.media_type), (CONTENT_LENGTH, file.size.to_string())];
                (change, headers, Body::from_stream(chunks)).into_response()
            }
        })
    }

    /// A failure breaks the body off, so that a part cannot pass for the whole.
    fn output_of(self: Arc<Self>, payer: PublicKey, job: EventId) -> Chunks {
        let news = self.clone().all_news(payer, job);
        let pieces = news.then(move |(from, news)| {
            let seller = self.clone();
            async move {
                let piece = match news {
                    Ok(JobNews::Output(text)) => Ok(one_chunk(Ok(text.into()))),
                    Ok(JobNews::Ended(ticket)) => seller.rest_of(&ticket, from).await,
                    Err(failure) => Err(failure),
                };
                piece
                    .unwrap_or_else(|failure| one_chunk(Err(io::Error::other(failure.to_string()))))
            }
        });
        pieces.flatten().boxed()
    }

    async fn rest_of(&self, ticket: &Ticket, from: usize) -> Result<Chunks, Failure> {
        Ok(match self.answer(ticket).await? {
            Answer::Text { text, .. } | Answer::Json(text) => {
                one_chunk(Ok(text.get(from..).unwrap_or_default().to_owned().into()))
            }
            Answer::File(_, chunks) => stoa_spool::after_streamed(chunks, from),
        })
    }
}

fn one_chunk(chunk: io::Result<bytes::Bytes>) -> Chunks {
    stream::iter([chunk]).boxed()
}
