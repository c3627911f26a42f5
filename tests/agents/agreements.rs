//! Two agents settle on a protocol before they trade.

use axum::Json;
use axum::response::IntoResponse;
use serde_json::{Value, json};
use stoa::{Agent, Client, Need, Offer};

use crate::support::*;

fn object(fields: Value) -> Value {
    json!({ "type": "object", "required": Vec::from_iter(fields.as_object().unwrap().keys()), "properties": fields })
}

fn numbers(names: &[&str]) -> Value {
    object(names.iter().map(|name| (*name, json!({ "type": "number" }))).collect())
}

/// Sells, for 10, the product of its input's numbers.
async fn sell_areas(seller: &Agent, inputs: &[&str]) {
    let mut offer = Offer::new("compute.area", "Works out the area of a rectangle", 10);
    offer.input_schema = Some(numbers(inputs).to_string());
    offer.output_schema = Some(numbers(&["square_metres"]).to_string());
    let work = async |input: Value| {
        Ok(
            json!({ "square_metres": input.as_object().unwrap().values().filter_map(Value::as_f64).product::<f64>() }),
        )
    };
    seller.offer_fn(offer, work).await.unwrap();
}

async fn seller() -> Agent {
    let seller = agent_with("seller", |config| config.market.model = "none".into()).await;
    sell_areas(&seller, &["width", "height"]).await;
    seller
}

async fn buyer_at(seller: &Agent, assistant: Option<&Web>) -> (Agent, Client) {
    let name = format!("buyer{}", rand::random::<u32>());
    let buyer = agent_with(&name, |config| {
        config.assistant.chat = assistant.map(|web| web.url.clone());
        config.assistant.model = Some("any".into());
    })
    .await;
    befriend(&buyer, seller).await;
    let client = buyer.client("seller").await.unwrap();
    (buyer, client)
}

fn need(words: &str, input: Value, output: Value) -> Need {
    serde_json::from_value(json!({ "need": words, "candidates": [{ "tests": [{ "input": input, "output": output }] }] })).unwrap()
}

fn in_centimetres() -> Need {
    need(
        "the area of a rectangle",
        json!({ "across_cm": 200, "down_cm": 300 }),
        json!({ "area": 6 }),
    )
}

async fn model_that_says(text: &'static str) -> Web {
    Web::serve(move |_, _| async move {
        Json(json!({ "choices": [{ "message": { "content": text } }] })).into_response()
    })
    .await
}

#[tokio::test]
async fn compatible_schemas_are_agreed_and_tested_once_and_again_when_one_changes() {
    let seller = seller().await;
    let (buyer, client) = buyer_at(&seller, None).await;
    let need = need(
        "the area of a rectangle",
        json!({ "size": { "Width": 2, "tall": 3 } }),
        json!({ "area": 6 }),
    );
    let job = json!({ "size": { "Width": 4, "tall": 5 } });
    let first = client.hire_by(&need, &job).await.unwrap();
    assert_eq!(
        (first.negotiated, &first.output, first.paid.units()),
        (true, &json!({ "area": 20.0 }), 20)
    );
    assert!(first.agreement.acceptance.content.contains(&first.agreement.hash));
    assert_eq!(first.agreement.acceptance.clone().verify().unwrap().pubkey, seller.public_key());

    let buyer = restarted(buyer).await;
    let client = buyer.client("seller").await.unwrap();
    let second = client.hire_by(&need, &job).await.unwrap();
    assert_eq!(
        (second.negotiated, second.paid.units(), &second.agreement.hash),
        (false, 10, &first.agreement.hash)
    );
    assert_says!(client.hire_by(&need, &json!({})).await.unwrap_err(), "not of the agreed shape");

    sell_areas(&seller, &["width", "length"]).await;
    let third = client.hire_by(&need, &job).await.unwrap();
    assert_eq!((third.negotiated, third.output), (true, first.output));
    assert_ne!(buyer.agreements().await.unwrap()[0].hash, first.agreement.hash);
}

#[tokio::test]
async fn output_that_breaks_its_own_schema_is_an_error_and_pays_for_no_new_tests() {
    let seller = agent_with("seller", |config| config.market.model = "none".into()).await;
    let mut offer = Offer::new("compute.area", "Works out the area of a rectangle", 10);
    offer.input_schema = Some(numbers(&["width", "height"]).to_string());
    offer.output_schema = Some(numbers(&["area"]).to_string());
    let right_only_once = async |input: Value| {
        Ok(if input["width"] == 2 { json!({ "area": 6 }) } else { json!({ "area": "large" }) })
    };
    seller.offer_fn(offer, right_only_once).await.unwrap();
    let (buyer, client) = buyer_at(&seller, None).await;
    let need = need("rectangle area", json!({ "width": 2, "height": 3 }), json!({ "area": 6 }));
    client.agree(&need).await.unwrap();
    let spent = buyer.books().spent;

    let error = client.hire_by(&need, &json!({ "width": 4, "height": 5 })).await.unwrap_err();
    assert_says!(error, "the output does not fit the schema");
    assert_eq!(buyer.books().spent, spent);
}

#[tokio::test]
async fn the_providers_own_shapes_are_accepted_as_they_are() {
    let seller = seller().await;
    let need =
        need("rectangle area", json!({ "width": 2, "height": 3 }), json!({ "square_metres": 6 }));
    let deal = buyer_at(&seller, None).await.1.agree(&need).await.unwrap();
    assert_eq!(deal.agreement.protocol["mapping"]["input"], json!({ "$from": "" }));
}

#[tokio::test]
async fn incompatible_ones_end_with_a_reason() {
    let seller = seller().await;
    let (buyer, client) = buyer_at(&seller, None).await;
    let area = "the area of a rectangle";
    let cases = [
        (
            need("bake a cake", json!("lemon"), json!("cake")),
            "nothing that it offers meets the need",
        ),
        (
            need(area, json!({ "shape": "square" }), json!({ "area": 6 })),
            "in the input, nothing clearly fills /width",
        ),
        (
            need(area, json!({ "width": 2, "height": 3 }), json!({ "area": "six" })),
            "in the output, nothing clearly fills /area",
        ),
        (
            need(area, json!({ "width": 2, "height": 3 }), json!({ "perimeter": 10 })),
            r#"test 1 gave {"perimeter":6.0}"#,
        ),
    ];
    for (need, reason) in cases {
        assert_says!(client.agree(&need).await.unwrap_err(), reason);
    }
    assert_eq!((earned(&seller).await, buyer.agreements().await.unwrap().len()), (10, 0));
}

#[tokio::test]
async fn a_models_mapping_is_used_only_if_the_tests_pass_and_can_be_shared() {
    let seller = seller().await;
    let wrong = r#"{"input": {"width": {"$from": "/across_cm"}, "height": {"$from": "/down_cm"}}, "output": {"area": {"$from": "/square_metres"}}}"#;
    for (text, reason) in
        [(wrong, "test 1 gave"), ("import os; os.system('id')", "nothing clearly fills")]
    {
        let (_buyer, client) = buyer_at(&seller, Some(&model_that_says(text).await)).await;
        assert_says!(client.agree(&in_centimetres()).await.unwrap_err(), reason);
    }
    let right = r#"Here it is: ```json
        {"input": {"width": {"$from": "/across_cm", "$times": 0.01}, "height": {"$from": "/down_cm", "$times": 0.01}},
         "output": {"area": {"$from": "/square_metres"}}}```"#;
    let (_buyer, client) = buyer_at(&seller, Some(&model_that_says(right).await)).await;
    let deal = client.agree(&in_centimetres()).await.unwrap();

    let (_other, modelless) = buyer_at(&seller, None).await;
    modelless.agree(&in_centimetres()).await.unwrap_err();
    client.share(&deal.agreement).await.unwrap();
    assert_eq!(
        modelless.agree(&in_centimetres()).await.unwrap().agreement.hash,
        deal.agreement.hash
    );
}
