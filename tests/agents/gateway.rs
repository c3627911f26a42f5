//! The gateway's doors where no money goes by a chain: their limits, and what stock clients do not send.

use serde_json::{Value, json};

use crate::support::*;

fn at(stoa: &Stoa, path: &str) -> String {
    format!("{}{path}", stoa.url.replacen("ws", "http", 1))
}

fn free_shop() -> Stoa {
    let shop = Stoa::init("shop");
    shop.set("market.model", "none");
    shop.json(&["offer", "text.copy", "Copies", "--price", "0", "--", "cat"]);
    shop.json(&["offer", "text.dear", "Copies", "--price", "5", "--", "cat"]);
    shop
}

#[tokio::test(flavor = "multi_thread")]
async fn a_free_offer_needs_no_x402_and_passes_its_input_on_byte_for_byte() {
    let shop = free_shop();
    let _running = shop.run();
    let url = at(&shop, "/offers/text.copy");
    for input in
        [&b"plain"[..], b"", b"\na\r\n\nb", b"\xff\xfe\x00\x01", "\u{1f600} \"\\".as_bytes()]
    {
        let answer = post_to(&url, input, None).await;
        assert_eq!((answer.status, &answer.body[..]), (200, input));
        assert_eq!(answer.headers["content-security-policy"], "sandbox");
    }
    let job = post_to(&url, "[1]", None).await.headers["stoa-job"].to_str().unwrap().to_owned();
    assert_eq!(get_json(&at(&shop, &format!("/jobs/{job}"))).await, (200, json!([1])));
    assert_eq!(get_json(&at(&shop, &format!("/jobs/{}", &job[..60]))).await.0, 404);
    assert_eq!(post_to(&at(&shop, "/offers/text.none"), "", None).await.status, 404);
    assert_says!(post_to(&at(&shop, "/offers/text.dear"), "", None).await.text(), "takes no x402");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_job_that_came_by_a_packet_is_not_shown_on_the_web() {
    let [buyer, seller] = line(["buyer", "seller"]).await;
    seller.offer(crate::work::script("text.copy", 5, "cat")).await.unwrap();
    buyer.hire("text.copy", "private", 5).await.unwrap();
    let id = seller.jobs().await.unwrap()[0].id;
    assert_eq!(get_json(&format!("{}/jobs/{id}", seller.url())).await.0, 404);
}

#[tokio::test(flavor = "multi_thread")]
async fn each_door_names_the_limit_that_a_request_has_passed() {
    let shop = free_shop();
    let _running = shop.run();
    let params = String::from_iter((0..65).map(|n| format!("&p{n}=1")));
    let too_much = [
        ("/offers/text.copy".into(), vec![b'x'; (1 << 20) + 1], 413, "max_input_bytes"),
        (format!("/offers/text.copy?{params}"), Vec::new(), 400, "at most 64 parameters"),
        ("/a2a".into(), vec![b' '; (2 << 20) + 1], 413, "over 2097152 bytes"),
        ("/a2a".into(), vec![b'['; 100_000], 200, "at most 127 deep"),
        ("/anp/rpc".into(), vec![b' '; (2 << 20) + 1], 413, "over 2097152 bytes"),
        ("/anp/rpc".into(), b"{}".into(), 401, "sign the request"),
    ];
    for (path, mut body, status, limit) in too_much {
        if limit == "at most 127 deep" {
            body.splice(..0, *br#"{"params":"#);
        }
        let answer = post_to(&at(&shop, &path), body, None).await;
        assert_eq!(answer.status, status, "{path}");
        assert_says!(answer.text(), limit);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn an_a2a_call_that_cannot_be_done_gets_the_specifications_error() {
    let shop = free_shop();
    let _running = shop.run();
    let message = |more: Value| {
        let mut message = json!({ "messageId": "1", "role": "ROLE_USER", "parts": [{ "text": "hi" }], "metadata": { "skill": "text.copy" } });
        message.as_object_mut().unwrap().extend(more.as_object().unwrap().clone());
        json!({ "message": message })
    };
    let call = async |method: &str, params: Value| {
        let call = json!({ "jsonrpc": "2.0", "id": 7, "method": method, "params": params });
        serde_json::from_slice::<Value>(
            &post_to(&at(&shop, "/a2a"), call.to_string(), None).await.body,
        )
        .unwrap()
    };
    let done =
        call("SendMessage", message(json!({ "contextId": "talk" }))).await["result"]["task"].take();
    assert_eq!(call("GetTask", json!({ "id": done["id"] })).await["result"]["contextId"], "talk");
    let wrong = [
        ("GetTask", json!({ "id": "0".repeat(64) }), -32_001),
        ("CancelTask", json!({ "id": done["id"] }), -32_002),
        ("CreateTaskPushNotificationConfig", json!({}), -32_003),
        ("SendMessage", message(json!({ "taskId": done["id"] })), -32_004),
        ("SendMessage", message(json!({ "parts": [{ "url": "https://example.com/a" }] })), -32_005),
        ("message/send", json!({}), -32_601),
        ("SendMessage", message(json!({ "metadata": {} })), -32_602),
        ("SendMessage", json!({}), -32_602),
    ];
    for (method, params, code) in wrong {
        let reply = call(method, params).await;
        assert_eq!([&reply["id"], &reply["error"]["code"]], [7, code], "{method}: {reply}");
    }
}
