//! The ways in which real services answer for a language model, and in which buyers write to one.

use axum::Json;
use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use reqwest::Method;
use serde_json::{Value, json};
use stoa::Home;

use crate::support::{Api, Asked, Process, Stoa, Web};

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
        "Bedrock" => refusal(400, json!({ "message": "Input is too long for requested model." })),
        "flagged" => refusal(
            403,
            json!({ "error": { "code": 403, "metadata": { "reasons": ["violence"] } } }),
        ),
        "busy later" if earlier == 0 && request["stream"] == true => {
            events(&[json!({ "choices": [{ "delta": { "role": "assistant" } }] }), busy])
        }
        "hot" => refusal(400, json!({ "message": "temperature is at most 2" })),
        "aborted" => answer(&request, json!({ "content": "half" }), "abort"),
        "died" => {
            let half = json!({ "choices": [{ "delta": { "content": "half" } }] });
            events(&[half, json!({ "object": "error", "code": 500 })])
        }
        "empty" => answer(&request, json!({ "content": "" }), "stop"),
        "filtered" => answer(&request, json!({ "content": null }), "content_filter"),
        "Mistral" => {
            let parts = json!([{ "type": "thinking" }, { "type": "text", "text": "Once upon" }]);
            answer(&request, json!({ "content": parts, "refusal": "" }), "model_length")
        }
        "no total" => {
            let choice = json!({ "message": { "content": "hello" }, "finish_reason": "stop" });
            let usage = json!({ "prompt_tokens": 10, "completion_tokens": 90, "total_tokens": 0 });
            Json(json!({ "choices": [choice], "usage": usage })).into_response()
        }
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
        for service in ["llama.cpp", "vLLM", "Anthropic", "Bedrock"] {
            assert_says!(buyer.fails(1, &hire(service)), "invalid: the input is too long");
        }
    }
    assert_eq!(seller.json(&["offer"])[0]["failed"], 2);
}

#[tokio::test(flavor = "multi_thread")]
async fn what_stands_beside_a_prompt_is_passed_on_or_refused_free() {
    let (web, buyer, seller, _running) = market().await;
    let asked =
        json!({ "prompt": "Hi", "system": "Be brief", "max_completion_tokens": 5, "stop": ["."] });
    buyer.json(&["hire", "text.chat", &asked.to_string()]);
    let messages =
        json!([{ "role": "system", "content": "Be brief" }, { "role": "user", "content": "Hi" }]);
    assert_eq!(
        web.asked.lock().pop().unwrap().json(),
        json!({ "model": "tiny", "messages": messages, "max_tokens": 5, "stop": ["."] })
    );

    for (input, cause) in [
        (json!({ "messages": [] }), "is empty"),
        (json!({ "messages": [{ "role": "human", "content": "Hi" }] }), "has the role user"),
        (json!({ "messages": [{ "role": "assistant", "tool_calls": [] }] }), "has text"),
        (json!({ "messages": messages, "tools": [{ "type": "function" }] }), "`tools`"),
        (json!({ "prompt": "hot", "temperature": 5 }), "invalid: the model's service refuses"),
        (json!("flagged"), "invalid: the model's service refuses this content"),
    ] {
        let input = input.as_str().map_or(input.to_string(), String::from);
        assert_says!(buyer.fails(1, &["hire", "text.chat", &input]), cause);
    }
    assert_eq!(seller.earned("work"), 10);
}

#[tokio::test(flavor = "multi_thread")]
async fn each_services_way_of_ending_is_understood() {
    let (web, buyer, seller, _running) = market().await;
    for flags in [&[][..], &["--stream"]] {
        let hire = |prompt| [&["hire", "text.chat", prompt], flags].concat();
        let output = buyer.output(&hire("Mistral"));
        assert_eq!(output.stdout, b"Once upon\n");
        assert_says!(String::from_utf8_lossy(&output.stderr), "max_tokens");
        buyer.fails(1, &hire("aborted"));
    }
    assert_says!(buyer.fails(1, &["hire", "text.chat", "died", "--stream"]), "broke off");
    assert_eq!(seller.earned("work"), 20);

    let metered = ["--pricing", "per_token", "--price", "1", "--chat", &web.url, "--model", "tiny"];
    seller.json(&[&["offer", "text.metered", "Talks", "--cap", "500"], &metered[..]].concat());
    buyer.json(&["hire", "text.metered", "no total", "--from", "seller"]);
    assert_eq!(seller.earned("work"), 120);
}

#[tokio::test(flavor = "multi_thread")]
async fn by_openais_interface_too_no_answer_is_free_and_a_fault_of_the_input_is_a_400() {
    let (web, buyer, seller, _running) = market().await;
    buyer.json(&["find", "--cap", "text.chat"]);
    let api = Api::of(&Home::open(buyer.home.path()).unwrap());
    let ask = async |prompt: &str, streams: bool| {
        let messages = json!([{ "role": "user", "content": prompt }]);
        let request = json!({ "model": "text.chat", "messages": messages, "stream": streams });
        let response = api.send(Method::POST, "chat/completions", request.to_string().into()).await;
        (response.status().as_u16(), response.text().await.unwrap())
    };
    for streams in [false, true] {
        for (prompt, status, cause) in [
            ("ponder", 502, "on reasoning"),
            ("empty", 502, "no answer"),
            ("filtered", 400, "refused"),
        ] {
            let answer = ask(prompt, streams).await;
            assert_eq!(answer.0, status, "{answer:?}");
            assert_says!(answer.1, cause);
        }
    }
    assert_eq!(seller.earned("work"), 0);

    web.asked.lock().clear();
    assert_says!(ask("busy later", true).await.1, "hello");
}

#[tokio::test(flavor = "multi_thread")]
async fn an_answer_that_is_cut_short_is_marked_over_http() {
    let (web, _buyer, seller, _running) = market().await;
    let chat = ["--chat", &web.url, "--model", "tiny"];
    seller.json(&[&["offer", "text.free", "Talks", "--price", "0"], &chat[..]].concat());
    let message = json!({ "messageId": "1", "role": "ROLE_USER", "parts": [{ "text": "long" }] });
    let call = json!({ "jsonrpc": "2.0", "id": 1, "method": "SendMessage", "params": { "message": message } });
    let url: url::Url = seller.url.replacen("ws", "http", 1).parse().unwrap();
    let client = stoa_seams::Net::current().http_client(&url, &[]).unwrap();
    let request = client.post(url.join("offers/text.free/a2a").unwrap()).json(&call);
    let task: Value =
        client.send(request.header("a2a-version", "1.0")).await.unwrap().json().await.unwrap();
    assert_says!(task, "cut short");

    let job = task["result"]["task"]["id"].as_str().unwrap();
    let kept = client.send(client.get(url.join(&format!("jobs/{job}")).unwrap())).await.unwrap();
    assert_eq!(kept.headers()["stoa-finish-reason"], "length");
}
