//! A job's input and output, however they are compressed, encoded or ended.

use axum::response::IntoResponse;

use crate::support::{Asked, Stoa, Web};

/// "café" in UTF-8.
const GZIPPED: &[u8] =
    b"\x1f\x8b\x08\0\0\0\0\0\0\x03\x4b\x4e\x4c\x3b\xbc\x12\0\xb5\x42\xad\x98\x05\0\0\0";

#[tokio::test(flavor = "multi_thread")]
async fn a_reply_in_gzip_or_latin_1_is_read_as_a_browser_reads_it() {
    let web = Web::serve(async |asked: Asked, _| match asked.path.as_str() {
        "/gzip" => ([("content-encoding", "gzip")], GZIPPED).into_response(),
        _ => ([("content-type", "text/plain; charset=\"ISO-8859-1\"")], &b"caf\xe9"[..])
            .into_response(),
    })
    .await;
    let buyer = Stoa::init("buyer");
    let seller = Stoa::init("seller");
    let url = format!("{}/{{how}}", web.url);
    seller.json(&["offer", "text.menu", "A menu", "--price", "1", "--url", &url]);
    let _running = [buyer.run(), seller.run()];
    buyer.befriend(&seller);
    for how in ["gzip", "latin"] {
        assert_eq!(buyer.json(&["hire", "text.menu", how])[0]["result"]["content"], "café");
        assert_eq!(buyer.json(&["fetch", &format!("{}/{how}", web.url)])[0]["body"], "café");
    }
    assert_eq!(buyer.output(&["hire", "text.menu", "latin", "--output", "-"]).stdout, b"caf\xe9");
}

#[test]
fn a_job_gets_the_bytes_that_were_piped() {
    let buyer = Stoa::init("buyer");
    let seller = Stoa::init("seller");
    let dump = "od -An -v -tx1 | tr -d ' \\n'";
    seller.json(&["offer", "code.dump", "Dumps", "--price", "1", "--", "sh", "-c", dump]);
    let _running = [buyer.run(), seller.run()];
    buyer.befriend(&seller);
    let inputs: [&[u8]; 5] =
        [b"a,b\r\n1,2\r\n", b"a\rb", b"\xef\xbb\xbfa\r\n", b"\xff\xfea\0\r\0", b"caf\xe9\r\n"];
    for input in inputs {
        let expected: String = input.iter().map(|byte| format!("{byte:02x}")).collect();
        let output = buyer.piped(&["hire", "code.dump"], input).stdout;
        assert_eq!(String::from_utf8_lossy(&output).trim(), expected);
    }
    let tried = seller.piped(&["offer", "code.dump", "--try", "-"], b"a\r\n").stdout;
    assert_eq!(tried, b"610d0a\n");
}

#[test]
fn json_input_is_read_however_it_was_saved_or_else_its_fault_is_named() {
    let seller = Stoa::init("seller");
    let schema = r#"{"type": "object", "required": ["n"]}"#;
    seller.json(&[
        "offer",
        "data.copy",
        "Copies",
        "--price",
        "1",
        "--input-schema",
        schema,
        "--",
        "cat",
    ]);
    let tried = |input: &[u8]| seller.piped(&["offer", "data.copy", "--try", "-"], input);
    let marked = "\u{feff}{\r\n\"n\": 1}\r\n";
    for input in [marked.into(), Vec::from_iter(marked.encode_utf16().flat_map(u16::to_le_bytes))] {
        assert_eq!(tried(&input).stdout, b"{\"n\":1}\n");
    }
    assert_says!(String::from_utf8_lossy(&tried(br#"{"n": 1,}"#).stderr), "it is not JSON");
}
