//! Fixed-size values that travel as lowercase hex.

use std::borrow::Cow;
use std::fmt;
use std::str::FromStr;

use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::{Deserialize, Deserializer, Serialize, Serializer, de};
use sha2::{Digest as _, Sha256};

/// The text is not hex of the right length.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{what} must be {digits} lowercase hex digits")]
pub struct HexError {
    what: &'static str,
    digits: usize,
}

macro_rules! hex_type {
    ($(#[$doc:meta])* $name:ident, $len:literal, $what:literal) => {
        $(#[$doc])*
        #[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
        pub struct $name([u8; $len]);

        impl $name {
            /// Wraps raw bytes.
            pub const fn from_bytes(bytes: [u8; $len]) -> Self {
                Self(bytes)
            }

            /// The raw bytes.
            pub const fn as_bytes(&self) -> &[u8; $len] {
                &self.0
            }

            #[doc(hidden)]
            pub fn with_hex<T>(&self, visit: impl FnOnce(&str) -> T) -> T {
                let mut digits = [0; $len * 2];
                visit(faster_hex::hex_encode(&self.0, &mut digits).map_or("", |text| text))
            }
        }

        impl FromStr for $name {
            type Err = HexError;

            fn from_str(text: &str) -> Result<Self, HexError> {
                let mut bytes = [0; $len];
                // Upper case would come back changed, and an event must come back as it was signed.
                let valid = text.len() == $len * 2
                    && !text.bytes().fold(false, |found, digit| found | digit.is_ascii_uppercase())
                    && faster_hex::hex_decode(text.as_bytes(), &mut bytes).is_ok();
                valid.then_some(Self(bytes)).ok_or(HexError { what: $what, digits: $len * 2 })
            }
        }

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                self.with_hex(|text| f.pad(text))
            }
        }

        impl fmt::Debug for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                fmt::Display::fmt(self, f)
            }
        }

        impl JsonSchema for $name {
            fn schema_name() -> Cow<'static, str> {
                stringify!($name).into()
            }

            fn json_schema(_: &mut SchemaGenerator) -> Schema {
                json_schema!({
                    "type": "string",
                    "pattern": format!("^[0-9a-f]{{{}}}$", $len * 2),
                    "description": concat!("In lowercase hex: ", $what, "."),
                })
            }
        }

        impl Serialize for $name {
            fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
                self.with_hex(|text| serializer.serialize_str(text))
            }
        }

        impl<'de> Deserialize<'de> for $name {
            fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
                struct Hex;
                impl de::Visitor<'_> for Hex {
                    type Value = $name;

                    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                        write!(f, "{} in hex", $what)
                    }

                    fn visit_str<E: de::Error>(self, text: &str) -> Result<$name, E> {
                        text.parse().map_err(E::custom)
                    }
                }
                deserializer.deserialize_str(Hex)
            }
        }
    };
}

hex_type!(
    /// An x-only secp256k1 public key.
    PublicKey, 32, "a public key"
);
hex_type!(
    /// The SHA-256 hash that names an event.
    EventId, 32, "an event id"
);
hex_type!(
    /// A BIP-340 Schnorr signature.
    Signature, 64, "a signature"
);
hex_type!(
    /// A SHA-256 or HMAC-SHA-256 output.
    Digest, 32, "a hash"
);

impl Digest {
    /// SHA-256 of the parts, joined.
    pub fn of(parts: &[&[u8]]) -> Self {
        let mut hasher = Sha256::new();
        parts.iter().for_each(|part| hasher.update(part));
        Self(hasher.finalize().into())
    }
}
