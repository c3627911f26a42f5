//! Trying an offer alone, and changing part of one.

use crate::support::*;

#[test]
fn an_offer_is_tried_free_and_a_failure_shows_the_programs_own_words() {
    let stoa = Stoa::init("bob");
    let script = r#"read text; [ "$text" = bad ] && echo 'no such file' >&2 && exit 3; echo "$text $STOA_PARAMS""#;
    stoa.json(&["offer", "text.echo", "Echoes", "--price", "25", "--", "sh", "-c", script]);
    let trial = stoa.json(&["offer", "text.echo", "--try", "hello", "-p", "n=2"]);
    assert_eq!(trial[0]["output"], r#"hello {"n":"2"}"#);
    assert_says!(stoa.fails(1, &["offer", "text.echo", "--try", "bad"]), "no such file");
    assert_says!(stoa.fails(2, &["offer", "text.other", "--try", "x"]), "not on offer");

    let unpublished = stoa.json(&["offer", "data.zip", "--try", "hello", "--", "gzip"]);
    assert_eq!(unpublished[0]["file"]["size"], 25);
    let offers = stoa.json(&["offer"]);
    assert_eq!((offers.len(), &offers[0]["sold"], stoa.json(&["jobs"]).len()), (1, &0.into(), 0));
}

#[test]
fn without_a_program_only_what_is_given_changes() {
    let [alice, bob] = ["alice", "bob"].map(Stoa::init);
    let _running = [alice.run(), bob.run()];
    alice.befriend(&bob);
    bob.json(&["offer", "text.copy", "Copies", "--price", "25", "--retention", "30d", "--", "cat"]);
    let path = bob.home.path().join("stoa.toml");
    let before =
        std::fs::read_to_string(&path).unwrap().replace("retention =", "# Long\nretention =");
    std::fs::write(&path, &before).unwrap();

    bob.json(&["offer", "text.copy", "--price", "$0.00003"]);
    assert_eq!(std::fs::read_to_string(&path).unwrap(), before.replace(r#""25""#, r#""30""#));
    assert_eq!(alice.json(&["hire", "text.copy", "x"])[0]["paid"], "30");
    assert_says!(bob.fails(2, &["offer", "text.copy", "--floor", "31"]), "over the price");
    assert_says!(bob.fails(2, &["offer", "text.new", "--price", "5"]), "not on offer");
}

#[test]
fn an_offer_says_its_price_and_a_variable_that_it_lacks() {
    let stoa = Stoa::init("bob");
    let offer = |flags: &[&str]| {
        let output = stoa
            .output(&[&["offer", "data.weather", "--url", "http://127.0.0.1:1/"], flags].concat());
        String::from_utf8([output.stdout, output.stderr].concat()).unwrap()
    };
    assert_says!(offer(&["--price", "0"]), "offering data.weather@v1 free");
    let said = offer(&["--price", "$0.01", "--header-env", "X-Key=STOA_NO_SUCH_KEY"]);
    assert_says!(said, "at 10000 ($0.01)");
    assert_says!(said, "will fail: STOA_NO_SUCH_KEY is not set");
}

#[test]
fn offers_with_large_schemas_are_read_back() {
    let seller = Stoa::init("seller");
    let schema = serde_json::json!({ "type": "string", "description": "x".repeat(42_000) });
    for number in 0..25 {
        let terms = ["Copies", "--price", "1", "--input-schema", &schema.to_string(), "--", "cat"];
        seller.json(&[&["offer", &format!("text.copy{number}")], &terms[..]].concat());
    }
    let _running = seller.run();
    assert_eq!(seller.json(&["offer"]).len(), 25);
}
