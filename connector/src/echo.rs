//! The echo protocol: a packet to a connector's own address asks it to send the packet back.

use std::collections::HashMap;
use std::sync::Arc;

use bytes::Bytes;
use parking_lot::Mutex;
use stoa_identity::Digest;
use stoa_routing::Address;
use stoa_seams::Clock;
use stoa_settlement::Amount;

use crate::oer::{Reader, put_octets};
use crate::{Code, Connector, Fulfill, MAX_LIFETIME, Prepare, Reject, Reply};

const LABEL: &[u8] = b"ECHOECHOECHOECHO";
const REQUEST: u8 = 0;
const RESPONSE: u8 = 1;

/// The fulfillment of each ping under way, by its condition.
#[derive(Default)]
pub(crate) struct Pings(Mutex<HashMap<Digest, Digest>>);

pub(crate) enum Echo {
    /// With the packet to send back.
    Request(Prepare),
    Response,
}

impl Echo {
    /// `None` if the packet is not an echo.
    pub(crate) fn read(prepare: &Prepare) -> Result<Option<Self>, Reject> {
        let Some(rest) = prepare.data.strip_prefix(LABEL) else { return Ok(None) };
        let mut reader = Reader(prepare.data.slice_ref(rest));
        let source = |reader: &mut Reader| {
            reader.text().ok()?.parse::<Address>().ok().filter(Address::is_routable)
        };
        let echo = match reader.byte() {
            Ok(REQUEST) => source(&mut reader).map(|destination| {
                Self::Request(Prepare {
                    destination,
                    data: [LABEL, &[RESPONSE]].concat().into(),
                    ..prepare.clone()
                })
            }),
            Ok(RESPONSE) => Some(Self::Response),
            _ => None,
        };
        echo.map(Some)
            .ok_or_else(|| Reject::new(Code::INVALID_PACKET, "the echo packet is unreadable"))
    }
}

impl Pings {
    pub(crate) fn answer(&self, prepare: &Prepare) -> Reply {
        let fulfillment =
            self.0.lock().get(&prepare.condition).copied().filter(|_| prepare.amount.is_zero());
        let fulfillment = fulfillment
            .ok_or_else(|| Reject::new(Code::UNEXPECTED_PAYMENT, "no such ping was sent"))?;
        Ok(Fulfill { fulfillment, data: Bytes::new() })
    }
}

struct Awaited<'a>(&'a Pings, Digest);

impl Drop for Awaited<'_> {
    fn drop(&mut self) {
        self.0.0.lock().remove(&self.1);
    }
}

impl Connector {
    /// Succeeds once a packet has gone to `destination` and come back to `source`. It is free.
    pub async fn echo(
        self: &Arc<Self>,
        destination: Address,
        source: &Address,
    ) -> Result<(), Reject> {
        let fulfillment = Digest::from_bytes(rand::random());
        let condition = Digest::of(&[fulfillment.as_bytes()]);
        self.pings.0.lock().insert(condition, fulfillment);
        let _awaited = Awaited(&self.pings, condition);
        let mut data = [LABEL, &[REQUEST]].concat();
        put_octets(&mut data, source.as_str().as_bytes());
        let expires_at = Clock::system_time() + MAX_LIFETIME;
        let prepare =
            Prepare { amount: Amount::ZERO, expires_at, condition, destination, data: data.into() };
        self.send_by_any_way(prepare).await.map(drop)
    }
}
