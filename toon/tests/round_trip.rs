//! Events survive TOON, and damaged TOON is an error.

use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use serde_json::json;
use stoa_identity::{Draft, Event, Keys};
use stoa_toon::{Batch, ToonError, decode, encode, join};

const AWKWARD: &[&str] = &[
    "", " ", "  ", "😀", "/", "\u{2028}", "\n", "\r\n", "\t", "\u{0}", "\u{1b}", "\u{7f}",
    "\u{85}", "\u{a0}", "\u{feff}", "[2]: x", "[]", "{a}", "- ", "-", "#", ":", ",", "|", "\"",
    "\\", "\\n", "null", "true", "007", "1e5", "-0", "+1", "1.", ".5", "0x10", "NaN", "1_0",
];

fn text() -> impl Strategy<Value = String> {
    let piece =
        prop_oneof![3 => prop::sample::select(AWKWARD).prop_map(String::from), 1 => ".{0,6}"];
    prop::collection::vec(piece, 0..4).prop_map(|pieces| pieces.concat())
}

fn event() -> impl Strategy<Value = Event> {
    let tags = prop::collection::vec(prop::collection::vec(text(), 0..4), 0..4);
    (any::<u16>(), 0..=i64::MAX as u64, tags, text()).prop_map(|(kind, at, tags, content)| {
        let mut draft = Draft::new(kind, content).at(at);
        draft.tags = tags;
        Keys::generate().sign(draft).into_event()
    })
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 1000, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default()
    })]

    #[test]
    fn an_event_comes_back_with_a_valid_id(event in event()) {
        let back: Event = decode(encode(&event).unwrap().as_bytes()).unwrap();
        prop_assert_eq!(&back, &event);
        prop_assert!(back.verify().is_ok());
    }

    #[test]
    fn a_batch_is_what_toon_format_writes(events in prop::collection::vec(event(), 0..4)) {
        let mut batch = Batch::default();
        for event in &events {
            prop_assert!(batch.push_within(event, usize::MAX));
        }
        prop_assert_eq!(batch.to_array(), encode(&events).unwrap());
        prop_assert_eq!(
            join(batch.to_field(), "next: x"),
            encode(&json!({"events": events, "next": "x"})).unwrap()
        );
        prop_assert_eq!(decode::<Vec<Event>>(batch.to_array().as_bytes()).unwrap(), events);
    }

    #[test]
    fn cut_text_is_an_error(event in event(), at: prop::sample::Index) {
        let text = encode(&event).unwrap().into_bytes();
        prop_assert!(decode::<Event>(&text[..at.index(text.len())]).is_err());
    }

    #[test]
    fn altered_text_never_yields_another_valid_event(
        event in event(), at: prop::sample::Index, insert in text(), byte: u8,
    ) {
        let text = encode(&event).unwrap().into_bytes();
        let at = at.index(text.len());
        let replaced = [&text[..at], &[byte], &text[at + 1..]].concat();
        let inserted = [&text[..at], insert.as_bytes(), &text[at..]].concat();
        for altered in [replaced, inserted] {
            if let Some(valid) = decode::<Event>(&altered).ok().and_then(|e| e.verify().ok()) {
                prop_assert_eq!(valid.into_event(), event.clone());
            }
        }
    }
}

#[test]
fn both_spellings_of_no_tags_are_read() {
    let event = Keys::generate().sign(Draft::note("x")).into_event();
    let text = encode(&event).unwrap();
    assert!(text.contains("tags: []"));
    assert_eq!(decode(text.replace("tags: []", "tags[0]:").as_bytes()), Ok(event));
}

#[test]
fn a_batch_stops_at_its_size() {
    let event = Keys::generate().sign(Draft::note("x")).into_event();
    let mut batch = Batch::default();
    while batch.push_within(&event, 2000) {}
    assert!((1600..=2004).contains(&batch.to_array().len()));
}

#[test]
fn input_that_would_grow_without_bound_is_an_error() {
    let table = format!("x[4000]{{{}}}:{}", "k".repeat(16_000), "\n  1".repeat(4000));
    assert_eq!(decode::<Event>(table.as_bytes()), Err(ToonError::TableTooLarge));

    let deep: String = (0..2000).map(|depth| format!("{}a:\n", "  ".repeat(depth))).collect();
    let groups = format!("x[1]{}b{}:\n  1", "{a".repeat(10_000), "}".repeat(10_000));
    for text in [&deep, &groups, "tags[18446744073709551615]: a", "[99999999999999999999999]:"] {
        assert!(decode::<Event>(text.as_bytes()).is_err());
    }
}
