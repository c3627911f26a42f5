//! The ways in which real services answer for a language model, and in which buyers write to one.

use axum::Json;
use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use serde_json::{Value, json};

use crate::support::{Asked, Process, Stoa, Web};

fn answer(request: &Value, message: Value, finish_reason: &str) -> Response {
    let usage = json!({ "total_tokens": 30 });
    if request["stream"] != true {
        let choice = json!({ "message": message, "finish_reason": finish_reason });
        return Json(json!({ "choices": [choice], "usage": usage, "error": {} })).into_response();
    }
    events(&[
        json!({ "choices": [{ "delta": message }] }),
        json!({ "choices": [{ "delta": {}, "finish_reason": finish_reason }], "usage": usage }),
    ])
}

fn events(all: &[Value]) -> Response {
    let lines: String = all.iter().map(|event| format!("data: {event}\n\n")).collect();
    ([("content-type", "text/event-stream")], lines + "data: [DONE]\n\n").into_response()
}

fn refusal(status: u16, body: Value) -> Response {
    (StatusCode::from_u16(status).unwrap(), [("retry-after-ms", "5")], Json(body)).into_response()
}

/// Does what the last message says.
async fn model(asked: Asked, earlier: usize) -> Response {
    let request = asked.json();
    let said = request["messages"].as_array().unwrap().last().unwrap()["content"].as_str();
    let busy = json!({ "error": { "code": 429, "message": "Provider returned error" } });
    match said.unwrap() {
        "busy" if earlier == 0 && request["stream"] == true => events(&[busy]),
        "busy" if earlier == 0 => refusal(200, busy),
        "broken" => answer(&request, json!({ "content": "half" }), "error"),
        "long" => answer(&request, json!({ "content": "Once upon" }), "length"),
        "ponder" => {
            answer(&request, json!({ "content": "\n\n", "reasoning_content": "Hm" }), "length")
        }
        "llama.cpp" => {
            refusal(500, json!({ "error": { "code": 500, "type": "exceed_context_size_error" } }))
        }
        "vLLM" => refusal(400, json!({ "message": "This model's maximum context length is 8" })),
        "Anthropic" => refusal(400, json!({ "error": { "message": "prompt is too long: 9 > 8" } })),
        _ => answer(&request, json!({ "content": "hello" }), "stop"),
    }
}

async fn market() -> (Web, Stoa, Stoa, [Process; 2]) {
    let web = Web::serve(model).await;
    let buyer = Stoa::init("buyer");
    let seller = Stoa::init("seller");
    let chat = ["--chat", &web.url, "--model", "tiny"];
    seller.json(&[&["offer", "text.chat", "Talks", "--price", "10"], &chat[..]].concat());
    let running = [buyer.run(), seller.run()];
    buyer.befriend(&seller);
    (web, buyer, seller, running)
}

#[tokio::test(flavor = "multi_thread")]
async fn messages_are_sent_as_messages_though_the_offer_has_no_schema() {
    let (web, buyer, _seller, _running) = market().await;
    let talk = json!([
        { "role": "system", "content": "Be brief" },
        { "role": "user", "content": "Hi" },
        { "role": "assistant", "content": "Hi" },
        { "role": "user", "content": "Again" },
    ]);
    let mut in_parts = talk.clone();
    in_parts[3]["content"] = json!([{ "type": "text", "text": "Again" }]);
    for input in [json!({ "messages": talk }), json!({ "messages": in_parts }), talk.clone()] {
        buyer.json(&["hire", "text.chat", &input.to_string()]);
        assert_eq!(web.asked.lock().pop().unwrap().json()["messages"], talk);
    }
    let limited = json!({ "messages": talk, "max_tokens": 7, "temperature": 0.5 });
    buyer.json(&["hire", "text.chat", &limited.to_string()]);
    let sent = web.asked.lock().pop().unwrap().json();
    assert_eq!([&sent["max_tokens"], &sent["temperature"]], [&json!(7), &json!(0.5)]);

    for data in [r#"{"messages": ["a log's first line"]}"#, r#"[{"name": "Bob", "role": "admin"}]"#]
    {
        buyer.json(&["hire", "text.chat", data]);
        assert_eq!(web.asked.lock().pop().unwrap().json()["messages"][0]["content"], data);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn an_error_under_the_status_200_is_tried_again_or_is_free() {
    let (web, buyer, seller, _running) = market().await;
    for flags in [&[][..], &["--stream"]] {
        web.asked.lock().clear();
        let hired = buyer.json(&[&["hire", "text.chat", "busy"], flags].concat());
        assert_eq!(hired.last().unwrap()["result"]["content"], "hello");
        assert_says!(buyer.fails(1, &[&["hire", "text.chat", "broken"], flags].concat()), "error");
    }
    assert_eq!(seller.earned("work"), 20);
}

#[tokio::test(flavor = "multi_thread")]
async fn running_out_of_tokens_is_marked_or_named() {
    let (_web, buyer, seller, _running) = market().await;
    for flags in [&[][..], &["--stream"]] {
        let hire = |prompt| [&["hire", "text.chat", prompt], flags].concat();
        let output = buyer.output(&hire("long"));
        assert_eq!(output.stdout, b"Once upon\n");
        assert_says!(String::from_utf8_lossy(&output.stderr), "max_tokens");
        let tags = buyer.json(&hire("long")).pop().unwrap()["result"]["tags"].take();
        assert!(tags.as_array().unwrap().contains(&json!(["finish_reason", "length"])));

        assert_says!(buyer.fails(1, &hire("ponder")), "on reasoning");
        for service in ["llama.cpp", "vLLM", "Anthropic"] {
            assert_says!(buyer.fails(1, &hire(service)), "invalid: the input is too long");
        }
    }
    assert_eq!(seller.json(&["offer"])[0]["failed"], 2);
}
