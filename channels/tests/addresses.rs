//! The check of an address that needs no alloy agrees with alloy.
#![cfg(test)]

use stoa_channels::EvmAddress;
use stoa_identity::Digest;
use stoa_settlement::check_evm_address;

fn alloy_accepts(text: &str) -> bool {
    if text.to_lowercase() == text {
        text.parse::<EvmAddress>().is_ok()
    } else {
        EvmAddress::parse_checksummed(text, None).is_ok()
    }
}

#[test]
fn each_spelling_of_an_address_is_judged_as_alloy_judges_it() {
    for seed in 0..=u8::MAX {
        let address = EvmAddress::from_slice(&Digest::of(&[&[seed]]).as_bytes()[..20]);
        let right = address.to_checksum(None);
        assert_eq!(check_evm_address(&right), Ok(()));

        let lower = right.to_lowercase();
        let spellings = [
            lower.clone(),
            lower[2..].into(),
            lower[..41].into(),
            format!("{lower}0"),
            format!("0x{lower}"),
            format!("0X{}", &lower[2..]),
            format!("{}g", &lower[..41]),
            format!("{}é", &lower[..40]),
            right[2..].into(),
            right.replacen('a', "A", 1),
            right.replacen('B', "b", 1),
            format!("0x{}", right[2..].to_uppercase()),
            String::new(),
        ];
        for text in spellings {
            assert_eq!(check_evm_address(&text).is_ok(), alloy_accepts(&text), "{text}");
        }
    }
}
