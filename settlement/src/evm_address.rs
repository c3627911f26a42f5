//! Checks the text of an EVM address, for crates that must not depend on a chain's libraries.

use sha3::{Digest, Keccak256};

/// The text is not an address, or its checksum is wrong.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("an address is 0x and 40 hex digits, in lower case or with the right checksum")]
#[non_exhaustive]
pub struct EvmAddressError;

/// An address with a capital in it carries a checksum (EIP-55), which catches a slip that would
/// lose money. One in lower case has none, and may leave out its `0x`.
///
/// ```
/// use stoa_settlement::check_evm_address;
///
/// assert!(check_evm_address("0x5aAeb6053F3E94C9b9A09f33669435E7Ef1BeAed").is_ok());
/// assert!(check_evm_address("0x5aAeb6053F3E94C9b9A09f33669435E7Ef1BeAee").is_err());
/// ```
pub fn check_evm_address(text: &str) -> Result<(), EvmAddressError> {
    let digits = text.strip_prefix("0x").unwrap_or(text);
    if digits.len() != 40 || !digits.bytes().all(|digit| digit.is_ascii_hexdigit()) {
        return Err(EvmAddressError);
    }
    let lower_case = digits.to_ascii_lowercase();
    if digits == lower_case || text == checksummed(&lower_case) {
        Ok(())
    } else {
        Err(EvmAddressError)
    }
}

/// A letter is a capital where the hash of all the digits has a digit of 8 or more.
fn checksummed(lower_case: &str) -> String {
    let hash = Keccak256::digest(lower_case);
    let hash_digits = hash.iter().flat_map(|byte| [byte >> 4, byte & 0xf]);
    let mut text = String::from("0x");
    for (digit, hash_digit) in lower_case.chars().zip(hash_digits) {
        text.push(if hash_digit >= 8 { digit.to_ascii_uppercase() } else { digit });
    }
    text
}
