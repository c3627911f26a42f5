//! x402's messages. Versions 1 and 2 are read into one form, and what is not understood is kept as it
//! came, because a buyer must echo it and a facilitator may need it.

use std::time::Duration;

use axum::http::{HeaderMap, HeaderName, HeaderValue};
use base64::Engine;
use base64::engine::general_purpose::{STANDARD, STANDARD_NO_PAD};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use stoa_channels::{Authorization, B256, Domain, EvmAddress, U256};

use super::refusal::Refusal;

pub(crate) const DEMAND_HEADER: HeaderName = HeaderName::from_static("payment-required");
const IDENTIFIER: &str = "payment-identifier";
const MAX_HEADER_BYTES: usize = 32 * 1024;
/// Version 1's names for the chains that have one.
const NETWORKS: [(&str, u64); 12] = [
    ("ethereum", 1),
    ("base", 8453),
    ("base-sepolia", 84_532),
    ("polygon", 137),
    ("polygon-amoy", 80_002),
    ("avalanche", 43_114),
    ("avalanche-fuji", 43_113),
    ("sei", 1329),
    ("sei-testnet", 1328),
    ("iotex", 4689),
    ("peaq", 3338),
    ("celo", 42_220),
];

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Version {
    One,
    Two,
}

impl Version {
    const ALL: [Self; 2] = [Self::Two, Self::One];

    fn of(message: &Value) -> Option<Self> {
        Self::ALL.into_iter().find(|version| message["x402Version"] == version.number())
    }

    pub(crate) fn number(self) -> u8 {
        match self {
            Self::One => 1,
            Self::Two => 2,
        }
    }

    pub(crate) fn payment_header(self) -> HeaderName {
        HeaderName::from_static(match self {
            Self::One => "x-payment",
            Self::Two => "payment-signature",
        })
    }

    fn receipt_header(self) -> HeaderName {
        HeaderName::from_static(match self {
            Self::One => "x-payment-response",
            Self::Two => "payment-response",
        })
    }

    fn network(self, chain_id: u64) -> String {
        let named = NETWORKS.iter().find(|(_, id)| *id == chain_id && self == Self::One);
        named.map_or(format!("eip155:{chain_id}"), |(name, _)| (*name).into())
    }
}

fn chain_id_of(network: &Value) -> Option<u64> {
    let network = network.as_str()?;
    let named = NETWORKS.iter().find(|(name, _)| *name == network).map(|(_, id)| *id);
    named.or_else(|| network.strip_prefix("eip155:")?.parse().ok())
}

fn parsed<T: std::str::FromStr>(text: &Value) -> Option<T> {
    text.as_str()?.parse().ok()
}

/// In decimal, as text or as a number.
fn number(value: &Value) -> Option<U256> {
    let Some(digits) = value.as_str() else { return value.as_u64().map(U256::from) };
    let is_decimal = !digits.is_empty() && digits.bytes().all(|digit| digit.is_ascii_digit());
    U256::from_str_radix(digits, 10).ok().filter(|_| is_decimal)
}

pub(crate) fn to_header(message: &Value) -> HeaderValue {
    HeaderValue::try_from(STANDARD.encode(message.to_string())).unwrap_or(HeaderValue::from(0))
}

fn from_header(value: &HeaderValue) -> Option<Value> {
    let unpadded = value.to_str().ok()?.trim().trim_end_matches('=');
    serde_json::from_slice(&STANDARD_NO_PAD.decode(unpadded).ok()?).ok()
}

/// One way to pay that a seller takes, in the scheme `exact` by an authorization.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Terms {
    pub(crate) chain_id: u64,
    pub(crate) token: EvmAddress,
    pub(crate) pay_to: EvmAddress,
    pub(crate) amount: U256,
    /// For how long the authorization is to be valid.
    pub(crate) timeout: Duration,
}

/// What is sold.
#[derive(Clone)]
pub(crate) struct Resource {
    pub(crate) url: String,
    pub(crate) description: String,
    pub(crate) media_type: String,
    /// The extension by which facilitators list it.
    pub(crate) listing: Option<Value>,
}

impl Terms {
    /// `None` for another scheme, another kind of chain, or another way to move the token.
    pub(crate) fn read(json: &Value) -> Option<Self> {
        let method = &json["extra"]["assetTransferMethod"];
        if json["scheme"] != "exact" || !(method.is_null() || method == "eip3009") {
            return None;
        }
        Some(Self {
            chain_id: chain_id_of(&json["network"])?,
            token: parsed(&json["asset"])?,
            pay_to: parsed(&json["payTo"])?,
            amount: number(json.get("amount").unwrap_or(&json["maxAmountRequired"]))?,
            timeout: Duration::from_secs(json["maxTimeoutSeconds"].as_u64()?),
        })
    }

    pub(crate) fn to_json(&self, version: Version, token: &Domain, resource: &Resource) -> Value {
        let mut json = json!({
            "scheme": "exact",
            "network": version.network(self.chain_id),
            "asset": self.token.to_string(),
            "payTo": self.pay_to.to_string(),
            "maxTimeoutSeconds": self.timeout.as_secs(),
            "extra": { "name": token.name, "version": token.version },
        });
        if version == Version::Two {
            json["amount"] = self.amount.to_string().into();
            return json;
        }
        json["maxAmountRequired"] = self.amount.to_string().into();
        json["resource"] = resource.url.as_str().into();
        json["description"] = resource.description.as_str().into();
        json["mimeType"] = resource.media_type.as_str().into();
        if let Some(listing) = &resource.listing {
            json["outputSchema"] = listing["info"].clone();
        }
        json
    }

    /// The message of a 402. That of version 2 goes in its header, and that of version 1 in its body.
    pub(crate) fn demand(
        &self,
        version: Version,
        token: &Domain,
        resource: &Resource,
        error: &str,
    ) -> Value {
        let accepts = [self.to_json(version, token, resource)];
        let mut json =
            json!({ "x402Version": version.number(), "error": error, "accepts": accepts });
        if version == Version::Two {
            let Resource { url, description, media_type, listing } = resource;
            json["resource"] =
                json!({ "url": url, "description": description, "mimeType": media_type });
            json["extensions"][IDENTIFIER] = json!({
                "info": { "required": false },
                "schema": {
                    "$schema": "https://json-schema.org/draft/2020-12/schema",
                    "type": "object",
                    "properties": {
                        "required": { "type": "boolean" },
                        "id": { "type": "string", "minLength": 16, "maxLength": 128 },
                    },
                    "required": ["required"],
                },
            });
            if let Some(listing) = listing {
                json["extensions"]["bazaar"] = listing.clone();
            }
        }
        json
    }
}

/// A seller's 402.
pub(crate) struct Demand {
    pub(crate) version: Version,
    json: Value,
}

impl Demand {
    pub(crate) fn read(headers: &HeaderMap, body: &[u8]) -> Option<Self> {
        let in_header = headers.get(DEMAND_HEADER).and_then(from_header);
        let json = in_header.or_else(|| serde_json::from_slice(body).ok())?;
        Some(Self { version: Version::of(&json)?, json })
    }

    /// Why a payment was refused, in the seller's words.
    pub(crate) fn reason(&self) -> &str {
        self.json["error"].as_str().unwrap_or_default()
    }

    /// Those that are understood, each beside its JSON.
    pub(crate) fn ways_to_pay(&self) -> impl Iterator<Item = (Terms, &Value)> {
        let accepts = self.json["accepts"].as_array().into_iter().flatten();
        accepts.filter_map(|json| Some((Terms::read(json)?, json)))
    }

    /// The payment for one of the ways to pay.
    pub(crate) fn payment(
        &self,
        accepted: &Value,
        authorization: &Authorization,
        identifier: &str,
    ) -> Value {
        let payload = json!({
            "signature": authorization.signature.to_string(),
            "authorization": {
                "from": authorization.from.to_string(),
                "to": authorization.to.to_string(),
                "value": authorization.value.to_string(),
                "validAfter": authorization.valid_after.to_string(),
                "validBefore": authorization.valid_before.to_string(),
                "nonce": authorization.nonce.to_string(),
            },
        });
        let mut json = json!({ "x402Version": self.version.number(), "payload": payload });
        if self.version == Version::One {
            json["scheme"] = "exact".into();
            json["network"] = accepted["network"].clone();
            return json;
        }
        json["accepted"] = accepted.clone();
        for echoed in ["resource", "extensions"] {
            if self.json[echoed].is_object() {
                json[echoed] = self.json[echoed].clone();
            }
        }
        let info = json.pointer_mut(&format!("/extensions/{IDENTIFIER}/info"));
        if let Some(info) = info.and_then(Value::as_object_mut) {
            info.insert("id".into(), identifier.into());
        }
        json
    }
}

/// A buyer's payment, as it came. Nothing in it has been checked but its form.
pub(crate) struct Payment {
    pub(crate) version: Version,
    pub(crate) chain_id: Option<u64>,
    /// Version 1 does not say.
    pub(crate) token: Option<EvmAddress>,
    pub(crate) authorization: Authorization,
    /// The buyer's name for its request, which unlike the authorization never becomes public.
    pub(crate) identifier: Option<String>,
    pub(crate) json: Value,
}

impl Payment {
    /// `None` if the request has none.
    pub(crate) fn read(headers: &HeaderMap) -> Option<Result<Self, Refusal>> {
        let header = Version::ALL.iter().find_map(|it| headers.get(it.payment_header()))?;
        Some(match header.len() {
            ..=MAX_HEADER_BYTES => Self::from_header(header),
            _ => Err(Refusal::Unreadable("its header is over 32768 bytes")),
        })
    }

    fn from_header(header: &HeaderValue) -> Result<Self, Refusal> {
        let json = from_header(header).ok_or(Refusal::Unreadable("it is not JSON in base64"))?;
        let version = Version::of(&json).ok_or(Refusal::Version)?;
        let accepted = if version == Version::Two { &json["accepted"] } else { &json };
        if accepted["scheme"] != "exact" {
            return Err(Refusal::Scheme);
        }
        let authorization = authorization_in(&json["payload"])
            .ok_or(Refusal::Unreadable("it has no signed authorization by EIP-3009"))?;
        Ok(Self {
            version,
            chain_id: chain_id_of(&accepted["network"]),
            token: parsed(&accepted["asset"]),
            authorization,
            identifier: json["extensions"][IDENTIFIER]["info"]["id"].as_str().map(String::from),
            json,
        })
    }

    /// The header of a paid answer. There is no transaction if the payer's credit paid.
    pub(crate) fn receipt(&self, transaction: Option<B256>) -> (HeaderName, HeaderValue) {
        let amount = transaction.map_or(U256::ZERO, |_| self.authorization.value);
        let receipt = json!({
            "success": true,
            "transaction": transaction.map_or(String::new(), |hash| hash.to_string()),
            "network": self.version.network(self.chain_id.unwrap_or_default()),
            "payer": self.authorization.from.to_string(),
            "amount": amount.to_string(),
        });
        (self.version.receipt_header(), to_header(&receipt))
    }
}

fn authorization_in(payload: &Value) -> Option<Authorization> {
    let fields = &payload["authorization"];
    Some(Authorization {
        from: parsed(&fields["from"])?,
        to: parsed(&fields["to"])?,
        value: number(&fields["value"])?,
        valid_after: number(&fields["validAfter"])?,
        valid_before: number(&fields["validBefore"])?,
        nonce: parsed(&fields["nonce"])?,
        signature: parsed(&payload["signature"])?,
    })
}

/// Whether an answer's headers say that the seller has taken the payment.
pub(crate) fn has_receipt(headers: &HeaderMap) -> bool {
    let receipt = Version::ALL.iter().find_map(|version| headers.get(version.receipt_header()));
    receipt.and_then(from_header).is_some_and(|receipt| receipt["success"] == true)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;
    use stoa_channels::Wallet;
    use stoa_identity::Digest;
    use stoa_seams::Timestamp;

    use super::*;

    proptest! {
        #![proptest_config(ProptestConfig { cases: 32, rng_seed: RngSeed::Fixed(1), ..ProptestConfig::default() })]

        #[test]
        fn what_one_end_writes_the_other_reads(
            version in prop::sample::select(&Version::ALL[..]),
            chain_id in prop::sample::select(&[8453_u64, 84_532, 31_337][..]),
            amount: [u8; 32],
            pay_to: [u8; 20],
            description: String,
        ) {
            let token = EvmAddress::repeat_byte(7);
            let domain = Domain { name: "USDC".into(), version: "2".into(), chain_id, contract: token };
            let amount = U256::from_be_bytes(amount);
            let timeout = Duration::from_secs(60);
            let terms = Terms { chain_id, token, pay_to: pay_to.into(), amount, timeout };
            let url = "https://example.com/a".into();
            let resource = Resource { url, description, media_type: "text/plain".into(), listing: None };
            let demand = terms.demand(version, &domain, &resource, "pay");
            let headers = HeaderMap::from_iter([(DEMAND_HEADER, to_header(&demand))]);
            let demand = Demand::read(&headers, b"").unwrap();
            let (read, accepted) = demand.ways_to_pay().next().unwrap();
            prop_assert_eq!(&read, &terms);

            let wallet = Wallet::new(Digest::of(&[b"payer"])).unwrap();
            let signed = Authorization::new(&wallet, &domain, read.pay_to, amount, Timestamp::MAX, B256::ZERO);
            let header = to_header(&demand.payment(accepted, &signed, "sixteen-letters-x"));
            let headers = HeaderMap::from_iter([(version.payment_header(), header)]);
            let payment = Payment::read(&headers).unwrap().unwrap();
            prop_assert_eq!(&payment.authorization, &signed);
            prop_assert_eq!(payment.chain_id, Some(chain_id));
            prop_assert_eq!(payment.identifier.is_some(), version == Version::Two);
            prop_assert!(has_receipt(&HeaderMap::from_iter([payment.receipt(None)])));
        }
    }

    #[test]
    fn an_amount_is_plain_decimal() {
        assert_eq!(number(&json!("25")), Some(U256::from(25)));
        for wrong in
            [json!(""), json!("0x19"), json!("1_0"), json!("-1"), json!(2.5), json!("9".repeat(80))]
        {
            assert_eq!(number(&wrong), None, "{wrong}");
        }
    }
}
