//! The accounting API that a settlement engine calls (Interledger RFC 38). The RFC has no login, so
//! the routes lie under a secret path, which the engine is given as part of the connector's URL.

use std::sync::Arc;

use axum::extract::{DefaultBodyLimit, Path, State};
use axum::http::{HeaderMap, StatusCode, header};
use axum::response::{IntoResponse, Response};
use axum::routing::post;
use axum::{Json, Router};
use bytes::Bytes;
use serde::{Deserialize, Serialize};
use stoa_connector::{HTTP_MEDIA_TYPE, MAX_DATA_BYTES};
use stoa_identity::{Digest, PeerId, secrets_match};
use stoa_runtime::config::EngineConfig;
use stoa_runtime::{Error, ErrorKind, Result, http, invalid};
use stoa_settlement::{Account, Amount, DecodeError, Posting, RawRecord, RawRecords};

use super::{Activity, engine, json};
use crate::Treasury;

const MAX_CONNECTIONS: usize = 256;
/// The digits past a unit that are carried from one settlement to the next.
const CARRIED_DIGITS: usize = 36;
const MAX_KEY_BYTES: usize = 256;

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
struct Quantity {
    amount: String,
    scale: u8,
}

impl Quantity {
    /// Whole units at `scale`, and the part of one in 10^-[`CARRIED_DIGITS`].
    fn split(&self, scale: u8) -> Option<(u64, u128)> {
        if self.amount.is_empty() || !self.amount.bytes().all(|c| c.is_ascii_digit()) {
            return None;
        }
        let zeros = (usize::from(scale) + CARRIED_DIGITS).checked_sub(self.scale.into())?;
        let digits =
            format!("{:0>1$}", self.amount.clone() + &"0".repeat(zeros), CARRIED_DIGITS + 1);
        let (whole, part) = digits.split_at(digits.len() - CARRIED_DIGITS);
        Some((whole.parse().ok()?, part.parse().ok()?))
    }
}

/// What a settlement was for, by its peer and its idempotency key.
struct Credited(Quantity);

impl RawRecord for Credited {
    type Name = (PeerId, String);
    const KIND: &'static str = "engine settlement";

    fn key((peer, key): &Self::Name) -> Digest {
        Digest::of(&[format!("engine {peer} key {key}").as_bytes()])
    }

    fn encode(&self) -> Vec<u8> {
        json(&self.0)
    }

    fn decode(_version: u32, bytes: Vec<u8>) -> Result<Self, DecodeError> {
        Ok(Self(serde_json::from_slice(&bytes)?))
    }
}

/// The part of a unit that a peer has settled, and that is not yet booked.
struct Carry(u128);

impl RawRecord for Carry {
    type Name = PeerId;
    const KIND: &'static str = "engine carry";

    fn key(peer: &Self::Name) -> Digest {
        Digest::of(&[format!("engine {peer} carry").as_bytes()])
    }

    fn encode(&self) -> Vec<u8> {
        self.0.to_be_bytes().into()
    }

    fn decode(_version: u32, bytes: Vec<u8>) -> Result<Self, DecodeError> {
        Ok(Self(u128::from_be_bytes(bytes[..].try_into()?)))
    }
}

#[derive(Clone)]
struct Api {
    treasury: Arc<Treasury>,
    engine: EngineConfig,
}

impl Api {
    fn peer(&self, (secret, account): &(String, String)) -> Result<PeerId, Response> {
        if !self
            .engine
            .secret
            .as_ref()
            .is_some_and(|own| secrets_match(own.as_bytes(), secret.as_bytes()))
        {
            return Err(StatusCode::UNAUTHORIZED.into_response());
        }
        let peer = self
            .treasury
            .peers_of(&self.engine)
            .into_iter()
            .find(|peer| peer.to_string() == *account);
        peer.ok_or_else(|| (StatusCode::NOT_FOUND, "no such account").into_response())
    }
}

impl Treasury {
    pub(crate) async fn serve_engines(self: &Arc<Self>) -> Result<()> {
        for (name, engine) in &self.config.engines {
            let (Some(listen), Some(_), Some(_)) = (&engine.listen, &engine.url, &engine.secret)
            else {
                return Err(ErrorKind::Config
                    .because(format_args!("engines.{name} needs url, listen and secret")));
            };
            let routes = Router::new()
                .route("/{secret}/accounts/{account}/settlements", post(settlement))
                .route("/{secret}/accounts/{account}/messages", post(message))
                .layer(DefaultBodyLimit::max(MAX_DATA_BYTES))
                .with_state(Api { treasury: self.clone(), engine: engine.clone() });
            let port = http::bind(&self.net, listen).await?;
            let tasks = &self.tasks;
            tasks.spawn_to_finish(
                "serve an engine",
                http::serve(port, routes, MAX_CONNECTIONS, tasks.clone()),
            );
        }
        Ok(())
    }

    /// The key is kept for ever, in the same write as the credit.
    async fn credit_settlement(&self, peer: PeerId, key: String, quantity: Quantity) -> Result<()> {
        let _turn = self.turn(&peer, Activity::Receiving).await;
        let name = (peer.clone(), key.clone());
        if let Some(Credited(first)) = self.ledger.raw_records::<Credited>().get(&name).await? {
            return (first == quantity).then_some(()).ok_or_else(|| {
                ErrorKind::Refused.because("the key was used for another quantity")
            });
        }
        let carried =
            self.ledger.raw_records::<Carry>().get(&peer).await?.map_or(0, |carry| carry.0);
        let one = 10_u128.pow(CARRIED_DIGITS as u32);
        let (whole, part) = quantity
            .split(self.scale_of(&peer))
            .filter(|(whole, _)| *whole < i64::MAX as u64)
            .ok_or_else(|| invalid("the quantity cannot be booked"))?;
        let amount = Amount::new(whole + u64::from(part + carried >= one));
        let rest = (part + carried) % one;
        let posting = Posting::because(format!("engine settlement {key}")).force(
            Account::PaidIn(peer.clone()),
            Account::Peer(peer.clone()),
            amount,
        );
        let posting = RawRecords::put(posting, &name, &Credited(quantity), None);
        self.post(RawRecords::put(posting, &peer, &Carry(rest), None)).await
    }
}

fn failure(error: &Error) -> Response {
    let status = match error.kind() {
        ErrorKind::Invalid => StatusCode::BAD_REQUEST,
        ErrorKind::Refused => StatusCode::CONFLICT,
        _ => StatusCode::SERVICE_UNAVAILABLE,
    };
    (status, error.to_string()).into_response()
}

async fn settlement(
    State(api): State<Api>,
    Path(path): Path<(String, String)>,
    headers: HeaderMap,
    Json(quantity): Json<Quantity>,
) -> Result<Response, Response> {
    let peer = api.peer(&path)?;
    let key = headers
        .get("idempotency-key")
        .and_then(|key| key.to_str().ok())
        .filter(|key| (1..=MAX_KEY_BYTES).contains(&key.len()));
    let key = key.ok_or_else(|| failure(&invalid("Idempotency-Key is needed")))?.to_owned();
    let credited = quantity.clone();
    let crediting = api
        .treasury
        .run_whole(async move |treasury| treasury.credit_settlement(peer, key, credited).await);
    // Older engines carry over whatever this leaves out, and the part of a unit is carried here.
    crediting
        .await
        .map(|()| (StatusCode::CREATED, Json(quantity)).into_response())
        .map_err(|error| failure(&error))
}

async fn message(
    State(api): State<Api>,
    Path(path): Path<(String, String)>,
    body: Bytes,
) -> Result<Response, Response> {
    let gateway_error = |cause: String| (StatusCode::BAD_GATEWAY, cause).into_response();
    let link = api
        .treasury
        .connector
        .link(&api.peer(&path)?)
        .ok_or_else(|| gateway_error("the link is down".into()))?;
    let answer = link
        .ask(engine::PROTOCOL, body.into())
        .await
        .map_err(|reject| gateway_error(reject.to_string()))?;
    Ok((StatusCode::CREATED, [(header::CONTENT_TYPE, HTTP_MEDIA_TYPE)], answer).into_response())
}
