//! The fuzz targets for what strangers send the gateway. Each panics on an input that shows a fault.

#![allow(clippy::unwrap_used, reason = "a panic is how a target reports")]

use axum::http::{HeaderMap, HeaderValue};
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use serde_json::Value;
use stoa_channels::{Authorization, Domain, EvmAddress};
use stoa_market::Descriptor;
use stoa_runtime::Config;

use crate::buying::listings::{read_card, read_resource};
use crate::x402::wire::{Demand, Payment, Version, has_receipt, to_header};

fn payment_in(header: HeaderValue) -> Option<Payment> {
    Payment::read(&HeaderMap::from_iter([(Version::Two.payment_header(), header)]))?.ok()
}

/// A payment, a 402 and a receipt. A payment that is made for any 402 must read back as it was signed.
pub fn x402(data: &[u8]) {
    let domain = Domain {
        name: "USDC".into(),
        version: "2".into(),
        chain_id: 1,
        contract: EvmAddress::ZERO,
    };
    let headers = [HeaderValue::from_bytes(data).ok(), STANDARD.encode(data).try_into().ok()];
    for payment in headers.into_iter().flatten().filter_map(payment_in) {
        let _ = payment.authorization.is_signed(&domain);
        assert!(has_receipt(&HeaderMap::from_iter([payment.receipt(None)])));
    }
    let Some(demand) = Demand::read(&HeaderMap::new(), data) else { return };
    for (terms, accepted) in demand.ways_to_pay() {
        let authorization = Authorization {
            from: EvmAddress::ZERO,
            to: terms.pay_to,
            value: terms.amount,
            valid_after: Default::default(),
            valid_before: Default::default(),
            nonce: Default::default(),
            signature: Default::default(),
        };
        // It is not read if it is nested too deeply or is too long, and that is no fault.
        if let Some(payment) =
            payment_in(to_header(&demand.payment(accepted, &authorization, "id")))
        {
            assert_eq!(payment.authorization, authorization);
            assert_eq!(payment.chain_id, Some(terms.chain_id));
        }
    }
}

/// An A2A call, a card, an x402 listing, and a JSON-RPC call. Whatever is listed must be a descriptor.
pub fn web(data: &[u8]) {
    let _ = crate::selling::read_call(data);
    let Ok(json) = serde_json::from_slice::<Value>(data) else { return };
    let _ = stoa_anp::openrpc::input_of(&json["schema"], &json["params"]);
    let url = "https://example.com/a".parse().unwrap();
    let config = Config::new("fuzz");
    let sellers =
        [read_card(&url, &json, &config.unit()), read_resource(&url, &json, |_| Some(1.into()))];
    for seller in sellers.into_iter().flatten() {
        for offer in &seller.offers {
            Descriptor::from_json(&seller.descriptor_of(offer, &config)).unwrap();
        }
    }
}

#[cfg(test)]
mod tests {
    use rand::rngs::StdRng;
    use rand::{RngExt, SeedableRng};

    fn mutate_seeds_of(name: &str, target: fn(&[u8])) {
        let mut random = StdRng::seed_from_u64(402);
        let folder = format!("{}/../../fuzz/inputs/{name}", env!("CARGO_MANIFEST_DIR"));
        for file in std::fs::read_dir(folder).unwrap() {
            let seed = std::fs::read(file.unwrap().path()).unwrap();
            target(&seed);
            for _ in 0..300 {
                let mut input = seed.clone();
                input[random.random_range(0..seed.len())] =
                    seed[random.random_range(0..seed.len())];
                target(&input);
            }
        }
    }

    #[test]
    fn the_targets_hold_for_their_seeds_with_any_byte_changed() {
        mutate_seeds_of("x402", super::x402);
        mutate_seeds_of("web", super::web);
    }
}
