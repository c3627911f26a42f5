//! A language model behind the chat API, which every agent sells by the token. It writes as many
//! words as its prompt says.

use std::convert::Infallible;
use std::time::Duration;

use axum::body::Body;
use axum::response::{IntoResponse, Response};
use axum::routing::post;
use axum::{Json, Router};
use futures_util::{StreamExt, stream};
use serde_json::{Value, json};
use stoa::{Offer, PricingModel};
use stoa_seams::{Net, Tasks};
use tokio::time::sleep;

use crate::support::Host;

pub(crate) const ADDRESS: [u8; 4] = [10, 0, 2, 1];
pub(crate) const OFFER: &str = "text.babble";
/// Eight letters, which count as one token however they arrive.
pub(crate) const WORD: &str = "blablab ";
pub(crate) const WORDS_A_PIECE: usize = 40;
const PIECE_TIME: Duration = Duration::from_millis(60);
const TOKENS_A_UNIT: u64 = 16;

pub(crate) fn offer() -> Offer {
    let mut offer = Offer::new(OFFER, "Babbles", 1);
    offer.chat = Some(format!("http://{}/v1", std::net::Ipv4Addr::from(ADDRESS)));
    offer.model = Some("babbler".into());
    offer.pricing = PricingModel::PerToken;
    offer.per = TOKENS_A_UNIT;
    offer.cap = Some(100.into());
    offer
}

/// It has four letters, and so is one token.
pub(crate) fn prompt(pieces: usize) -> String {
    format!("{pieces:04}")
}

pub(crate) fn cost_of(output: &str) -> u64 {
    (1 + (output.len() / WORD.len()) as u64).div_ceil(TOKENS_A_UNIT)
}

async fn complete(Json(request): Json<Value>) -> Response {
    let pieces: usize = request["messages"][0]["content"].as_str().unwrap().parse().unwrap();
    if request["stream"] != true {
        let words = pieces * WORDS_A_PIECE;
        let choices = json!([{ "message": { "content": WORD.repeat(words) } }]);
        let answer = json!({ "choices": choices, "usage": { "total_tokens": 1 + words } });
        return Json(answer).into_response();
    }
    let piece = async |_| {
        sleep(PIECE_TIME).await;
        json!({ "choices": [{ "delta": { "content": WORD.repeat(WORDS_A_PIECE) } }] }).to_string()
    };
    let events = stream::iter(0..pieces).then(piece).chain(stream::iter(["[DONE]".into()]));
    let lines = events.map(|data| Ok::<_, Infallible>(format!("data: {data}\n\n")));
    ([("content-type", "text/event-stream")], Body::from_stream(lines)).into_response()
}

pub(crate) async fn serve(host: &Host) {
    let routes = Router::new().route("/v1/chat/completions", post(complete));
    let listening = async {
        let port = Net::current().bind(&format!("{}:80", host.ip())).await.unwrap();
        let tasks = Tasks::new();
        tasks.spawn("model", stoa_runtime::http::serve(port, routes, 1024, tasks.clone()));
    };
    host.enter(listening).await;
}
