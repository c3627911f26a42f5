//! Takes STREAM payments. It keeps no state: the address says whom the money is for, and the secret
//! is derived from it.

use std::fmt;

use stoa_connector::stream::{Carrier, Frame, StreamKeys, StreamPacket, close};
use stoa_connector::{Code, Fulfill, Prepare, Reject, Served};
use stoa_identity::{Digest, PublicKey, random_nonce};
use stoa_peering::STREAM_SERVICE;
use stoa_routing::Address;
use stoa_runtime::{Error, Result};
use stoa_settlement::{Account, Posting, Service};

use crate::stream::Payments;

// Addresses are `<agent>.pay.<beneficiary>.<nonce>`, and then `.<payer>` if an agent made one up.
const SECRET_LABEL: &str = "stoa/stream/v1";
const MAX_STREAMS_ANSWERED: usize = 100;

#[derive(Debug, Clone, Copy)]
pub enum Beneficiary {
    Agent,
    PrepaidCredit(PublicKey),
}

impl fmt::Display for Beneficiary {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Agent => f.write_str("agent"),
            Self::PrepaidCredit(key) => key.fmt(f),
        }
    }
}

impl Payments {
    /// A new address and secret at which a wallet can pay this agent.
    pub fn open_connection(&self, beneficiary: Beneficiary) -> Result<(Address, Digest)> {
        let tail = format!("{beneficiary}.{}", random_nonce());
        let address = format!("{}.{STREAM_SERVICE}.{tail}", self.connector.public_address());
        let secret = self.provider.sender().keys().private_secret(SECRET_LABEL, tail.as_bytes());
        Ok((address.parse().map_err(Error::invalid)?, secret))
    }

    fn connection(&self, tail: &str) -> Option<(Account, StreamKeys)> {
        let keys = self.provider.sender().keys();
        let mut segments = tail.split('.');
        let account = match segments.next()? {
            "agent" => Account::Earnings(Service::Payment),
            key => Account::Prepaid(key.parse().ok()?),
        };
        let secret = match segments.nth(1) {
            Some(payer) => {
                keys.with(&payer.parse().ok()?).ok()?.secret(SECRET_LABEL, tail.as_bytes())
            }
            None => keys.private_secret(SECRET_LABEL, tail.as_bytes()),
        };
        Some((account, StreamKeys::new(secret.as_bytes())))
    }

    /// `tail` is the destination after `.pay.`.
    pub fn receive(&self, tail: &str, prepare: &Prepare) -> Result<Served, Reject> {
        let unexpected = || {
            Reject::new(Code::UNEXPECTED_PAYMENT, "invalid: not a STREAM packet for this address")
        };
        let (account, keys) = self.connection(tail).ok_or_else(unexpected)?;
        let request = keys.open(Carrier::Prepare, &prepare.data).ok_or_else(unexpected)?;
        let mut frames = Vec::new();
        let mut fault = None;
        if request
            .frames
            .iter()
            .any(|frame| matches!(frame, Frame::NewAddress(_) | Frame::AssetDetails(_)))
        {
            frames.push(Frame::AssetDetails(self.connector.settings().asset.clone()));
        }
        for frame in &request.frames {
            match *frame {
                Frame::Money { stream, .. } if stream.is_multiple_of(2) => {
                    fault =
                        Some((close::PROTOCOL_VIOLATION, "a client's streams have odd numbers"));
                }
                Frame::Money { stream, .. } if frames.len() < MAX_STREAMS_ANSWERED => {
                    frames.push(Frame::MaxMoney {
                        stream,
                        receive_max: u64::MAX,
                        total_received: 0,
                    });
                }
                Frame::Data { ref data, .. } if !data.is_empty() => {
                    fault = Some((close::APPLICATION_ERROR, "this agent takes money, and no data"));
                }
                _ => {}
            }
        }
        frames.extend(
            fault.map(|(code, message)| Frame::ConnectionClose { code, message: message.into() }),
        );
        let reply = StreamPacket { sequence: request.sequence, amount: prepare.amount, frames };
        let fulfillment = keys.fulfillment(&prepare.data);
        if fault.is_some()
            || prepare.amount < request.amount
            || Digest::of(&[fulfillment.as_bytes()]) != prepare.condition
        {
            return Err(
                Reject::new(Code::APPLICATION, "").with_data(keys.seal(Carrier::Reject, &reply))
            );
        }
        let fulfill = Fulfill { fulfillment, data: keys.seal(Carrier::Fulfill, &reply) };
        Ok(Served {
            is_kept: false,
            fulfill,
            posting: Posting::default().credit(account, prepare.amount),
            then: None,
        })
    }

    /// The same at another agent, without asking it: the two already share a key.
    pub(super) fn connection_to(
        &self,
        key: &PublicKey,
        base: &Address,
        beneficiary: Beneficiary,
    ) -> Result<(Address, Digest)> {
        let tail = format!("{beneficiary}.{}.{}", random_nonce(), self.identity.pubkey);
        let shared = self.provider.sender().keys().with(key).map_err(Error::invalid)?;
        Ok((
            format!("{base}.{STREAM_SERVICE}.{tail}").parse().map_err(Error::invalid)?,
            shared.secret(SECRET_LABEL, tail.as_bytes()),
        ))
    }
}
