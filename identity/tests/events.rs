//! Signing and checking, against the nostr crate as a second opinion.

use stoa_identity::{Draft, Event, EventError, Keys, PublicKey, SharedKey};

const AWKWARD: &str = "😀 / \u{2028} \n \u{0} \u{1b} \u{7f}   [2]: x \\ \"";

#[test]
fn another_implementation_accepts_our_ids_and_signatures() {
    let event = Keys::generate().sign(Draft::note(AWKWARD).tag(["t", AWKWARD]));
    let theirs: nostr::event::Event = serde_json::from_slice(&event.to_json()).unwrap();
    theirs.verify().unwrap();
}

#[test]
fn a_changed_event_names_what_is_wrong() {
    let event = Keys::generate().sign(Draft::note("a")).into_event();
    assert_eq!(Event { content: "b".into(), ..event.clone() }.verify(), Err(EventError::Id));
    let sig = Keys::generate().sign(Draft::note("a")).sig;
    assert_eq!(Event { sig, ..event }.verify(), Err(EventError::Signature));
}

#[test]
fn people_may_spell_keys_loosely_but_the_wire_may_not() {
    let key = Keys::generate().public_key();
    let upper = key.to_string().to_uppercase();
    assert_eq!(PublicKey::parse_lenient(&upper), Ok(key));
    assert_eq!(PublicKey::parse_lenient(&key.to_npub()), Ok(key));
    assert!(upper.parse::<PublicKey>().is_err());
    assert!("é".repeat(32).parse::<PublicKey>().is_err());
}

#[test]
fn only_payer_and_recipient_share_a_fulfillment() {
    let [payer, recipient, hop] = [(); 3].map(|()| Keys::generate());
    let fulfillment = |ours: &Keys, theirs: &Keys| {
        SharedKey::derive(ours, &theirs.public_key()).unwrap().packet("g.a", b"x").fulfillment()
    };
    assert_eq!(fulfillment(&payer, &recipient), fulfillment(&recipient, &payer));
    assert_ne!(fulfillment(&payer, &recipient), fulfillment(&hop, &recipient));
}

#[test]
fn debug_output_hides_the_secret() {
    let keys = Keys::generate();
    assert!(!format!("{keys:?}").contains(&keys.reveal_secret_hex()));
}
