//! Work done by an HTTP endpoint, or by a language model behind the chat API.

use axum::Json;
use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use serde_json::json;
use stoa::{Offer, PricingModel};

use crate::support::{Asked, Stoa, Web, earned, line};

fn completion(text: &str) -> Response {
    let choice = json!({ "index": 0, "message": { "role": "assistant", "content": text }, "finish_reason": "stop" });
    let usage = json!({ "prompt_tokens": 20, "completion_tokens": 10, "total_tokens": 30 });
    Json(json!({ "object": "chat.completion", "choices": [choice], "usage": usage }))
        .into_response()
}

fn api_error(status: u16, code: &str, param: Option<&str>) -> Response {
    let error = json!({ "message": "Incorrect API key provided: sk-secret", "type": "error", "param": param, "code": code });
    (
        StatusCode::from_u16(status).unwrap(),
        [("retry-after-ms", "5")],
        Json(json!({ "error": error })),
    )
        .into_response()
}

/// Does what the last message says.
async fn model(asked: Asked, earlier: usize) -> Response {
    let request = asked.json();
    match request["messages"].as_array().unwrap().last().unwrap()["content"].as_str().unwrap() {
        "busy at first" if earlier < 2 => {
            api_error([429, 503][earlier], "rate_limit_exceeded", None)
        }
        "busy" => api_error(429, "rate_limit_exceeded", None),
        "broke" => api_error(429, "insufficient_quota", None),
        "locked" => api_error(401, "invalid_api_key", None),
        "unknown" => api_error(404, "model_not_found", None),
        "long" => api_error(400, "context_length_exceeded", Some("messages")),
        "reason" if request.get("max_tokens").is_some() => {
            api_error(400, "unsupported_parameter", Some("max_tokens"))
        }
        "garbled" => "<html>".into_response(),
        "hang" => std::future::pending().await,
        _ => completion("hello"),
    }
}

#[tokio::test]
async fn a_chat_model_is_paid_by_the_token_and_not_for_its_errors() {
    let [buyer, seller] = line(["buyer", "seller"]).await;
    let web = Web::serve(model).await;
    let mut offer = Offer::new("text.chat", "Talks", 2);
    offer.chat = Some(format!("{}/v1/", web.url));
    offer.model = Some("tiny".into());
    offer.system = Some("Be brief".into());
    offer.pricing = PricingModel::PerToken;
    offer.cap = Some(200.into());
    seller.offer(offer.clone()).await.unwrap();
    let ask = async |prompt: &str| buyer.hire("text.chat", prompt, 200).await;

    let outcome = ask("busy at first").await.unwrap();
    assert_eq!((outcome.result.kind, outcome.result.content.as_str()), (6050, "hello"));
    assert_eq!((outcome.paid.units(), outcome.change.units()), (60, 140));
    let sent = web.asked.lock().remove(2);
    assert_eq!(sent.path, "/v1/chat/completions");
    let messages = json!([{ "role": "system", "content": "Be brief" }, { "role": "user", "content": "busy at first" }]);
    assert_eq!(sent.json(), json!({ "model": "tiny", "messages": messages, "max_tokens": 94 }));
    ask("reason").await.unwrap();

    let too_long = "word ".repeat(200);
    let failures = [
        ("busy", "429", 4),
        ("broke", "429", 1),
        ("locked", "401", 1),
        ("unknown", "404", 1),
        ("long", "invalid: the input is too long", 1),
        ("garbled", "no answer", 1),
        (&too_long, "the cap pays for", 0),
    ];
    for (prompt, cause, requests) in failures {
        web.asked.lock().clear();
        let error = ask(prompt).await.unwrap_err().to_string();
        assert!(error.contains(cause) && !error.contains("sk-secret"), "{error}");
        assert_eq!(web.asked.lock().len(), requests, "{prompt}");
    }
    offer.time_limit = "1s".parse().unwrap();
    seller.offer(offer).await.unwrap();
    assert_says!(ask("hang").await.unwrap_err(), "time limit");
    assert_eq!(earned(&seller).await, 120);
}

#[tokio::test(flavor = "multi_thread")]
async fn an_endpoint_gets_the_input_and_the_operators_token() {
    let web = Web::serve(async |asked: Asked, _| match &asked.body[..] {
        b"odd" => (StatusCode::UNPROCESSABLE_ENTITY, "too odd").into_response(),
        b"crash" => (StatusCode::INTERNAL_SERVER_ERROR, "a stack trace").into_response(),
        body => body.to_ascii_uppercase().into_response(),
    })
    .await;
    let buyer = Stoa::init("buyer");
    let seller = Stoa::init("seller");
    seller.json(&[
        "offer",
        "text.shout",
        "Shouts",
        "--price",
        "9",
        "--url",
        &web.url,
        "--key-env",
        "SHOUT_KEY",
    ]);
    let mut run = seller.command(&["run", "--json"]);
    run.env("SHOUT_KEY", "open sesame");
    let _running = (buyer.run(), crate::support::Process::until_ready(run));
    buyer.befriend(&seller);
    assert_eq!(buyer.piped(&["hire", "text.shout"], b"\xEF\xBB\xBFhello").stdout, b"HELLO\n");
    assert_eq!(web.asked.lock()[0].headers["authorization"], "Bearer open sesame");
    assert_says!(buyer.fails(1, &["hire", "text.shout", "odd"]), "too odd");
    let crashed = buyer.fails(1, &["hire", "text.shout", "crash"]);
    assert!(crashed.contains("500") && !crashed.contains("stack"), "{crashed}");
    assert_eq!(seller.owed("buyer"), 9);
}
