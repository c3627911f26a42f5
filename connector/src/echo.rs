//! The echo protocol: a packet to a connector's own address asks it to send the packet back.

use std::sync::Arc;

use stoa_identity::Digest;
use stoa_routing::Address;
use stoa_seams::Clock;
use stoa_settlement::Amount;

use crate::oer::{Reader, put_octets};
use crate::{Code, Connector, MAX_LIFETIME, Prepare, Reject};

const LABEL: &[u8] = b"ECHOECHOECHOECHO";
const REQUEST: u8 = 0;
const RESPONSE: u8 = 1;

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

impl Connector {
    /// Succeeds once a packet has gone to `destination` and come back to `source`. It is free.
    pub async fn echo(
        self: &Arc<Self>,
        destination: Address,
        source: &Address,
    ) -> Result<(), Reject> {
        let fulfillment = Digest::from_bytes(rand::random());
        let condition = Digest::of(&[fulfillment.as_bytes()]);
        let _awaited = self.pings.expect_echo(condition, fulfillment);
        let mut data = [LABEL, &[REQUEST]].concat();
        put_octets(&mut data, source.as_str().as_bytes());
        let expires_at = Clock::system_time() + MAX_LIFETIME;
        let prepare =
            Prepare { amount: Amount::ZERO, expires_at, condition, destination, data: data.into() };
        self.send_by_any_way(prepare, None).await.map(drop)
    }
}
