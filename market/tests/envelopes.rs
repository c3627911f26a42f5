//! AINP's envelopes, in both encodings.

#![cfg(test)]

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use serde_json::{Value, json};
use stoa_identity::did::{DidKey, Document};
use stoa_market::ainp::{Envelope, IntentTerms, MessageType, Qos};
use stoa_seams::TimestampMs;

fn any_json(random: &mut StdRng, depth: u32) -> Value {
    let texts = [
        "",
        "b64",
        "embedding",
        "id",
        "sig",
        "AACAPw==",
        "AACAPw",
        "é\u{0}😀",
        "550E8400-e29b-41d4-a716-446655440000",
    ];
    let text = |random: &mut StdRng| texts[random.random_range(0..texts.len())];
    match random.random_range(0..if depth == 0 { 5 } else { 8 }) {
        0 => Value::Null,
        1 => (random.random::<i64>() >> random.random_range(0..64)).into(),
        2 => (random.random::<f64>() * 10_f64.powi(random.random_range(-30..30))).into(),
        3 | 4 => text(random).into(),
        5 => (0..3).map(|_| any_json(random, depth - 1)).collect(),
        _ => (0..3).map(|_| (text(random), any_json(random, depth - 1))).collect(),
    }
}

#[test]
fn a_signature_survives_both_encodings_and_no_change_does() {
    let mut random = StdRng::seed_from_u64(8);
    let key = DidKey::from_seed(&[8; 32]);
    let holds = |envelope: &Envelope| {
        Document::of_key(&envelope.from)
            .is_some_and(|document| envelope.check_signature(&document).is_ok())
    };
    for _ in 0..300 {
        let fields = json!({ "payload": { "a": any_json(&mut random, 3) }, "extra": any_json(&mut random, 1) });
        let signed =
            Envelope::sign(&key, MessageType::Intent, TimestampMs::from_millis(1), fields).unwrap();
        let mut bytes = signed.to_cbor();
        for again in [
            Envelope::from_cbor(&bytes).unwrap(),
            Envelope::from_json(&signed.json().to_string()).unwrap(),
        ] {
            assert!(again == signed && holds(&again), "{}", signed.json());
        }
        assert!(Envelope::from_cbor(&bytes[..random.random_range(0..bytes.len())]).is_err());
        let at = random.random_range(0..bytes.len());
        bytes[at] ^= 1 << random.random_range(0..8);
        let meaning = |envelope: &Envelope| stoa_identity::did::canonical(envelope.json());
        assert!(
            !Envelope::from_cbor(&bytes)
                .is_ok_and(|changed| holds(&changed) && meaning(&changed) != meaning(&signed))
        );
    }
}

#[test]
fn a_lite_intent_takes_the_defaults_and_may_leave_fields_out() {
    let mut lite = json!({
        "version": "0.1.0", "msg_type": "INTENT", "id": "a", "timestamp": 1, "from_did": "did:web:example.com",
        "payload": {
            "@context": "https://ainp.dev/contexts/meeting/v1", "@type": "RequestMeeting", "version": "1.0.0", "embedding": "AACAPw==",
            "semantics": { "duration_minutes": 30 }, "budget": { "max_credits": 5 },
        },
    });
    let envelope = Envelope::try_from(lite.clone()).unwrap();
    assert_eq!(
        (envelope.ttl, envelope.qos, IntentTerms::of(&envelope).unwrap().budget.units()),
        (60_000, Qos::default(), 5000)
    );
    lite["payload"]["semantics"]["participants"] = json!([7]);
    assert!(
        IntentTerms::of(&lite.try_into().unwrap())
            .unwrap_err()
            .error_message
            .contains("participants.* must be text")
    );
}

#[test]
fn priority_is_the_specifications_formula() {
    let qos = Qos { urgency: 0.7, importance: 0.8, novelty: 0.1, ethical_weight: 0.5, bid: 5.0 };
    // 0.57 + 0.5 tanh(0.5)
    assert_eq!(qos.rank([30, 30, 20, 20], 10_000.into()), 801);
}
