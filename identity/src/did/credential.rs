//! Verifiable Credentials 1.1, as a JWT or as JSON with a Data Integrity proof.

use serde_json::Value;
use stoa_seams::Clock;

use super::error::{DidError, malformed};
use super::key::from_base64url;
use super::{Did, Document};

enum Proof {
    Jwt { signed: Vec<u8>, signature: Vec<u8> },
    Embedded(Value),
}

/// A credential that is in force. Whether its issuer signed it is checked apart.
pub struct Credential {
    /// Who vouches.
    pub issuer: Did,
    /// For whom.
    pub subject: String,
    /// What kind it is.
    pub types: Vec<String>,
    proof: Proof,
}

fn id_of(value: &Value) -> Option<&str> {
    value.as_str().or(value["id"].as_str())
}

fn seconds(time: &Value) -> Result<Option<i64>, DidError> {
    let parsed = time
        .as_str()
        .map(chrono::DateTime::parse_from_rfc3339)
        .transpose()
        .map_err(|_| malformed("it has a malformed date"))?;
    Ok(parsed.map(|time| time.timestamp()).or(time.as_f64().map(|seconds| seconds as i64)))
}

impl Credential {
    /// From a JWT, from JSON, or from the text of that.
    pub fn read(given: &Value) -> Result<Self, DidError> {
        let json =
            given.as_str().map_or(Some(given.clone()), |text| serde_json::from_str(text).ok());
        let (claims, body, proof) = match json {
            Some(json) => (Value::Null, json.clone(), Proof::Embedded(json)),
            None => {
                let jwt = given.as_str().and_then(|text| {
                    let (signed, signature) = text.trim().rsplit_once('.')?;
                    let claims: Value =
                        serde_json::from_slice(&from_base64url(signed.split_once('.')?.1)?).ok()?;
                    Some((
                        claims.clone(),
                        claims["vc"].clone(),
                        Proof::Jwt { signed: signed.into(), signature: from_base64url(signature)? },
                    ))
                });
                jwt.ok_or_else(|| malformed("it is neither JSON nor a JWT"))?
            }
        };
        let types =
            body["type"].as_array().map_or(std::slice::from_ref(&body["type"]), Vec::as_slice);
        let types: Vec<String> =
            types.iter().filter_map(|name| name.as_str().map(String::from)).collect();
        if !types.iter().any(|name| name == "VerifiableCredential") {
            return Err(malformed("it is no VerifiableCredential"));
        }
        let now = Clock::now().seconds() as i64;
        for (start, end) in [
            (&claims["nbf"], &claims["exp"]),
            (&body["issuanceDate"], &body["expirationDate"]),
            (&body["validFrom"], &body["validUntil"]),
        ] {
            if seconds(start)?.is_some_and(|start| start > now + 60)
                || seconds(end)?.is_some_and(|end| end <= now)
            {
                return Err(DidError::NotInForce);
            }
        }
        let issuer = id_of(&claims["iss"])
            .or(id_of(&body["issuer"]))
            .ok_or_else(|| malformed("it names no issuer"))?
            .parse()?;
        let subject = id_of(&claims["sub"])
            .or(id_of(&body["credentialSubject"]))
            .ok_or_else(|| malformed("it names no subject"))?
            .into();
        Ok(Self { issuer, subject, types, proof })
    }

    /// The key decides the algorithm, and never the token's header.
    pub fn is_signed_by(&self, issuer: &Document) -> bool {
        !issuer.is_deactivated()
            && match &self.proof {
                Proof::Jwt { signed, signature } => {
                    issuer.keys_for("assertionMethod").any(|(_, key)| key.signed(signed, signature))
                }
                Proof::Embedded(json) => issuer.signer_of(json).is_some(),
            }
    }
}
