//! ILP packets survive the wire, and damaged ones are errors.
#![cfg(test)]

use std::time::{Duration, UNIX_EPOCH};

use bytes::Bytes;
use proptest::prelude::*;
use proptest::sample::Index;
use proptest::test_runner::RngSeed;
use stoa_connector::{Code, Fulfill, Packet, Prepare, Reject, WireError};
use stoa_identity::Digest;

fn packet() -> impl Strategy<Value = Packet> {
    let data = || prop::collection::vec(any::<u8>(), 0..300).prop_map(Bytes::from);
    let hash = || any::<[u8; 32]>().prop_map(Digest::from_bytes);
    let address = || "g(\\.[a-z0-9~]{1,60}){1,4}".prop_map(|text| text.parse().unwrap());
    prop_oneof![
        (any::<u64>(), 0..1_u64 << 45, hash(), address(), data()).prop_map(
            |(amount, ms, condition, destination, data)| {
                let expires_at = UNIX_EPOCH + Duration::from_millis(ms);
                Packet::Prepare(Prepare {
                    amount: amount.into(),
                    expires_at,
                    condition,
                    destination,
                    data,
                })
            }
        ),
        (hash(), data())
            .prop_map(|(fulfillment, data)| Packet::Reply(Ok(Fulfill { fulfillment, data }))),
        (prop::option::of(address()), ".{0,80}", data()).prop_map(
            |(triggered_by, message, data)| {
                Packet::Reply(Err(Reject {
                    code: Code::APPLICATION,
                    triggered_by,
                    message,
                    data,
                    is_daily_cap: false,
                }))
            }
        ),
    ]
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 3000, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default()
    })]

    #[test]
    fn a_packet_comes_back_whole_and_a_cut_one_is_an_error(packet in packet(), at: Index) {
        let wire = Bytes::from(packet.encode().unwrap());
        prop_assert_eq!(Packet::decode(wire.clone()), Ok(packet));
        prop_assert!(Packet::decode(wire.slice(..at.index(wire.len()))).is_err());
    }

    #[test]
    fn interledger_packet_reads_the_same_prepare(packet in packet()) {
        if let Packet::Prepare(ours) = &packet {
            let wire = bytes_04::BytesMut::from(packet.encode().unwrap());
            let theirs = interledger_packet::Prepare::try_from(wire).unwrap();
            prop_assert_eq!((theirs.amount(), theirs.expires_at()), (ours.amount.units(), ours.expires_at));
            prop_assert_eq!((theirs.execution_condition(), theirs.data()), (&ours.condition.as_bytes()[..], &ours.data[..]));
            prop_assert_eq!(theirs.destination().to_string(), ours.destination.as_str());
        }
    }

    #[test]
    fn an_altered_packet_is_an_error_or_can_be_passed_on(
        packet in packet(), at in 0..90_usize, byte in prop_oneof![any::<u8>(), 0x80..0x8a_u8, b'0'..=b'9'],
    ) {
        let mut wire = packet.encode().unwrap();
        let at = at % wire.len();
        wire[at] = byte;
        if let Ok(read) = Packet::decode(wire.into()) {
            prop_assert!(read.encode().is_ok());
        }
    }
}

#[test]
fn the_prefix_that_panics_the_library_is_an_error() {
    assert_eq!(Packet::decode(Bytes::from_static(&[12, 0x80])), Err(WireError::Length));
    let inner = [&[12, 58][..], &[0; 8], b"20260101000000000", &[0; 32], &[0x80]].concat();
    assert_eq!(Packet::decode(inner.into()), Err(WireError::Length));
}

#[test]
fn data_past_the_limit_is_an_error_both_ways() {
    let wire = [&[13, 0x82, 0x80, 35][..], &[0; 32], &[0x82, 0x80, 0], &[0; 32_768]].concat();
    assert!(matches!(Packet::decode(wire.into()), Err(WireError::TooLarge { .. })));
    assert!(Packet::Reply(Ok(Fulfill::between_peers(vec![0; 32_768]))).encode().is_err());
    assert!(Packet::Reply(Ok(Fulfill::between_peers(vec![0; 32_767]))).encode().is_ok());
}
