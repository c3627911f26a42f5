//! What an offer's program or service is given and gives back, as real ones write it.

use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};

use crate::support::{Asked, Stoa, Web};

const LATIN_1: &[u8] = b"caf\xe9";

fn output_of(seller: &Stoa, arguments: &[&str]) -> String {
    let tried = seller.json(&[&["offer", "data.work", "--try"], arguments].concat());
    tried[0]["output"].as_str().unwrap().into()
}

fn offer(seller: &Stoa, how: &[&str]) {
    seller.json(&[&["offer", "data.work", "Works", "--price", "1"], how].concat());
}

#[test]
fn numbers_keep_their_digits_through_a_schema() {
    let seller = Stoa::init("seller");
    let object = r#"{"type": "object"}"#;
    offer(&seller, &["--input-schema", object, "--output-schema", object, "--", "cat"]);
    let input = r#"{"wei": 123456789012345678901, "p": [0.1234567890123456789]}"#;
    assert_eq!(output_of(&seller, &[input]), input.replace(' ', ""));
}

#[test]
fn a_generators_schema_is_read_as_it_is_meant() {
    let seller = Stoa::init("seller");
    let tuple = r#"{"prefixItems": [{"type": "string"}], "items": {"type": "integer"}}"#;
    let optional = r#"{"type": "object", "properties": {"zip": {"anyOf": [{"type": "string"}, {"type": "null"}]}}}"#;
    let named = r##"{"$ref": "#/$defs/A", "$defs": {"A": {"type": "object", "required": ["n"]}}}"##;
    for (schema, arguments, given) in [
        (tuple, &[r#"["a", 1]"#][..], r#"["a",1]"#),
        (r#"{"type": ["string", "null"]}"#, &["12345"], "12345"),
        (optional, &["", "-p", "zip=90210", "-p", "n=1"], r#"{"zip":"90210","n":1}"#),
        (named, &["", "-p", "n=1"], r#"{"n":1}"#),
    ] {
        offer(&seller, &["--input-schema", schema, "--", "cat"]);
        assert_eq!(output_of(&seller, arguments), given);
    }
}

#[test]
fn a_program_that_is_not_executable_is_refused_at_once() {
    let seller = Stoa::init("seller");
    let folder = tempfile::tempdir().unwrap();
    let script = folder.path().join("work.sh");
    std::fs::write(&script, "echo hello").unwrap();
    let offering = ["offer", "data.work", "Works", "--price", "1", "--", script.to_str().unwrap()];
    assert_says!(seller.fails(2, &offering), "chmod +x");
}

async fn service(asked: Asked, _: usize) -> Response {
    let moved = |status, to: &'static str| (status, [("location", to)]).into_response();
    let typed = |media_type| ([("content-type", media_type)], LATIN_1);
    match asked.path.trim_start_matches('/') {
        "slash" => moved(StatusCode::TEMPORARY_REDIRECT, "/slash/"),
        "found" => moved(StatusCode::FOUND, "/slash/"),
        "away" => moved(StatusCode::TEMPORARY_REDIRECT, "https://elsewhere.invalid/new"),
        "circle" => moved(StatusCode::TEMPORARY_REDIRECT, "/circle"),
        "python" => typed("text/plain; charset=latin-1").into_response(),
        "java" => typed("application/pdf;charset=ISO-8859-1").into_response(),
        "picky" => {
            (StatusCode::BAD_REQUEST, typed("text/plain; charset=iso-8859-1")).into_response()
        }
        "brotli" => ([("content-encoding", "br")], "packed").into_response(),
        _ => asked.body.into_response(),
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_services_redirects_and_encodings_are_followed_or_named() {
    let web = Web::serve(service).await;
    let seller = Stoa::init("seller");
    let offer_at = |path: &str| offer(&seller, &["--url", &format!("{}/{path}", web.url)]);
    for (path, output) in [("slash", "the input"), ("python", "café")] {
        offer_at(path);
        assert_eq!(output_of(&seller, &["the input"]), output);
    }
    offer_at("java");
    assert_eq!(
        seller.json(&["offer", "data.work", "--try", "x"])[0]["file"]["size"],
        LATIN_1.len()
    );
    for (path, status, cause) in [
        ("found", 1, "/slash/, which may be the URL to offer"),
        ("away", 1, "https://elsewhere.invalid/new"),
        ("circle", 1, "redirects without end"),
        ("brotli", 1, "compressed by br"),
        ("picky", 2, "café"),
    ] {
        offer_at(path);
        assert_says!(seller.fails(status, &["offer", "data.work", "--try", "the input"]), cause);
    }
}
