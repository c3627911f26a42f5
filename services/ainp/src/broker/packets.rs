//! The broker over ILP. An event of kind 25901 holds an envelope, or asks for the sender's mail.

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use stoa_handlers::{BrokerAction, BrokerRefusal, BrokerService};
use stoa_identity::did::{Binding, Did};
use stoa_identity::{Digest, Draft, PublicKey, VerifiedEvent, kind};
use stoa_market::ainp::{Envelope, ErrorCode, Fault, malformed};
use stoa_settlement::{Amount, Posting};

use super::Source;
use crate::broker::Broker;
use crate::envelopes::internal;

const LONG_POLL: Duration = Duration::from_secs(10);
/// Fits a packet even if each byte is escaped twice.
const PIECE_BYTES: usize = 6000;
const MAX_AGE_SECONDS: u64 = 300;

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Ask {
    /// Gives the broker's DID, and makes the sender's online.
    Hello {},
    Send(Envelope),
    /// Says which letter has been taken, and waits for the next.
    Mail {
        taken: Option<Digest>,
    },
    /// The rest of a long letter.
    Piece {
        name: Digest,
        from: usize,
    },
}

pub(super) struct Packets(pub(super) Arc<Broker>);

fn answer(content: &Value) -> Draft {
    Draft::new(kind::AINP + 1000, content.to_string())
}

fn piece(envelope: &Envelope, from: usize) -> Value {
    let text = envelope.json().to_string();
    let rest = text.get(from..).unwrap_or_default();
    let end = rest.floor_char_boundary(PIECE_BYTES);
    json!({ "text": rest[..end], "more": end < rest.len() })
}

impl Packets {
    async fn free_answer(&self, ask: Ask, did: &Did) -> Result<Value, Fault> {
        let broker = &self.0;
        let listener = self.0.presence.listen(did, None);
        match ask {
            Ask::Mail { taken } => {
                if let Some(name) = taken {
                    broker.note_taken(did, name).await?;
                }
                let waiting = broker
                    .tasks
                    .unless_stopped(tokio::time::timeout(LONG_POLL, broker.next_letter(&listener)));
                let letter = waiting.await.ok().and_then(Result::ok).transpose()?;
                Ok(letter.map_or(json!({}), |(delivery, envelope)| json!({ "delivery": delivery, "piece": piece(&envelope, 0) })))
            }
            Ask::Piece { name, from } => {
                let is_theirs = broker
                    .state
                    .lock()
                    .await
                    .letters_for(did)
                    .iter()
                    .any(|letter| letter.name == name && letter.attempts > 0);
                let envelope = broker.envelope_of(name).await?.filter(|_| is_theirs);
                Ok(
                    json!({ "piece": piece(&envelope.ok_or_else(|| ErrorCode::Timeout.because("that letter is gone"))?, from) }),
                )
            }
            _ => Ok(json!({ "did": broker.envelopes.ainp_did().map_err(internal)? })),
        }
    }

    async fn action(
        &self,
        ask: Ask,
        event: &VerifiedEvent,
        payer: PublicKey,
    ) -> Result<BrokerAction, Fault> {
        let binding: Option<Binding> = event
            .tag_values("binding")
            .next()
            .and_then(|json| stoa_seams::json::parse(json.as_bytes()).ok());
        let is_fresh = event.created_at.abs_diff(stoa_identity::unix_now()) <= MAX_AGE_SECONDS;
        let did = binding
            .filter(|binding| is_fresh && binding.keys().is_some_and(|(key, _)| key == payer))
            .map(Binding::into_did);
        let did = did.filter(|did| !self.0.dids.is_own_did(did));
        let did = did.ok_or_else(|| {
            ErrorCode::Unauthorized
                .because("a fresh event with a `binding` of the payer to a did:key is needed")
        })?;
        self.0.adopt_credit(&did, payer).await?;
        let Ask::Send(envelope) = ask else {
            let answer = answer(&self.free_answer(ask, &did).await?);
            return Ok(BrokerAction {
                price: Amount::ZERO,
                answer,
                posting: Posting::default(),
                then: Box::new(|| {}),
            });
        };
        if envelope.from != did {
            return Err(ErrorCode::Unauthorized.because("the envelope is not the payer's"));
        }
        let (step, _) = self.0.plan(&envelope, Source::Packet(payer)).await?;
        let price = step.price();
        let answer = answer(&json!({ "reply": step.reply }));
        let (posting, then) = step.into_parts(&self.0);
        Ok(BrokerAction { price, answer, posting, then })
    }
}

#[async_trait]
impl BrokerService for Packets {
    async fn consider(
        &self,
        event: &VerifiedEvent,
        payer: PublicKey,
    ) -> Result<BrokerAction, BrokerRefusal> {
        let ask = stoa_seams::json::parse(event.content.as_bytes()).map_err(|error| {
            BrokerRefusal { reason: malformed(error).to_string(), answer: None }
        })?;
        let about = if let Ask::Send(envelope) = &ask { Some(envelope.clone()) } else { None };
        let refusal = |fault: Fault| BrokerRefusal {
            reason: fault.to_string(),
            answer: Some(answer(&json!({ "reply": self.0.error_about(about.as_ref(), &fault) }))),
        };
        self.action(ask, event, payer).await.map_err(refusal)
    }
}
