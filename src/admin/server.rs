//! The admin API's routes.

use std::convert::Infallible;

use axum::body::Body;
use axum::extract::{DefaultBodyLimit, State};
use axum::http::{StatusCode, header};
use axum::middleware::from_fn_with_state;
use axum::response::{IntoResponse, Response};
use axum::routing::{get, post};
use axum::{Json, Router};
use futures_util::{Stream, StreamExt, stream};
use stoa_client::{DEFAULT_MAX, Paid, Payment, Receipt, Update};
use stoa_identity::{MAX_EVENT_BYTES, PublicKey};
use stoa_peering::{Followed, StockPeer};
use stoa_runtime::{Error, ErrorKind, Result, http};
use stoa_settlement::Amount;

use super::gate::Gate;
use super::{
    AdminAccess, AgentName, Filters, FollowRequest, Line, PublishRequest, Publishable, ReadRequest,
    SyncRequest,
};
use crate::nostr::Progress;
use crate::{Agent, Client};

const MAX_CONNECTIONS: usize = 1024;
const JSON_LINES: [(header::HeaderName, &str); 1] =
    [(header::CONTENT_TYPE, "application/x-ndjson")];
const MAX_BODY_BYTES: usize = 2 * MAX_EVENT_BYTES;

/// Listens until the agent stops.
pub(crate) async fn serve(agent: &Agent) -> Result<AdminAccess> {
    let (port, address) = http::bind("127.0.0.1:0").await?;
    let gate = Gate::new(address.port());
    let routes = Router::new()
        .route("/v1/status", get(async |State::<Agent>(agent)| Json(agent.status())))
        .route("/v1/routes", get(async |State::<Agent>(agent)| Json(agent.routes())))
        .route("/v1/balances", get(async |State::<Agent>(agent)| Json(agent.books())))
        .route("/v1/follow", post(follow))
        .route("/v1/unfollow", post(unfollow))
        .route("/v1/peers/add", post(add_peer))
        .route("/v1/peers/remove", post(remove_peer))
        .route("/v1/publish", post(publish))
        .route("/v1/query", post(query))
        .route("/v1/subscribe", post(subscribe))
        .route(
            "/v1/import",
            post(async |State::<Agent>(agent), Json(events)| reply(agent.import(events).await)),
        )
        .route("/v1/pay", post(pay))
        .route(
            "/v1/ping",
            post(async |State::<Agent>(agent), Json(AgentName { name })| {
                reply(agent.ping(&name).await)
            }),
        )
        .route("/v1/export", post(export))
        .route("/v1/delete", post(delete))
        .route("/v1/sync", post(sync))
        .merge(super::money::routes())
        .merge(super::market::routes())
        .merge(super::identity::routes())
        .merge(super::intents::routes())
        .merge(super::watch::routes())
        .with_state(agent.for_task())
        .route("/v1/console", post(Gate::issue_ticket).with_state(gate.clone()))
        .layer(DefaultBodyLimit::max(MAX_BODY_BYTES))
        .layer(from_fn_with_state(gate.clone(), Gate::check_token))
        .route("/session", post(Gate::take_ticket).with_state(gate.clone()))
        .merge(super::pages::routes())
        .layer(from_fn_with_state(gate.clone(), Gate::check_site));
    let tasks = agent.core.tasks.clone();
    tasks.spawn_to_finish(
        "serve the admin API",
        http::serve(port, routes, MAX_CONNECTIONS, tasks.clone()),
    );
    Ok(AdminAccess { url: format!("http://{address}"), token: gate.token.clone() })
}

/// Keeps axum out of the library's public error.
pub(super) struct Failure(Error);

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        Self(error)
    }
}

impl IntoResponse for Failure {
    fn into_response(self) -> Response {
        let status = match self.0.kind() {
            ErrorKind::Invalid => StatusCode::BAD_REQUEST,
            ErrorKind::UnknownAgent => StatusCode::NOT_FOUND,
            ErrorKind::OverLimit => StatusCode::PAYMENT_REQUIRED,
            ErrorKind::NeedsApproval => StatusCode::FORBIDDEN,
            ErrorKind::Refused => StatusCode::CONFLICT,
            ErrorKind::Network => StatusCode::BAD_GATEWAY,
            ErrorKind::Stopped => StatusCode::SERVICE_UNAVAILABLE,
            _ => StatusCode::INTERNAL_SERVER_ERROR,
        };
        (status, Json(self.0)).into_response()
    }
}

pub(super) type Reply<T> = Result<Json<T>, Failure>;

pub(super) fn reply<T>(result: Result<T>) -> Reply<T> {
    Ok(Json(result?))
}

async fn follow(State(agent): State<Agent>, Json(request): Json<FollowRequest>) -> Reply<Followed> {
    reply(match request.untrusted {
        true => agent.core.peering.follow_untrusted(&request.url, request.options).await,
        false => agent.follow_with(&request.url, request.options).await,
    })
}

async fn unfollow(State(agent): State<Agent>, Json(request): Json<AgentName>) -> Reply<PublicKey> {
    reply(agent.unfollow(&request.name).await)
}

async fn add_peer(State(agent): State<Agent>, Json(peer): Json<StockPeer>) -> Reply<()> {
    reply(agent.add_peer(peer).await)
}

async fn remove_peer(State(agent): State<Agent>, Json(request): Json<AgentName>) -> Reply<()> {
    reply(agent.remove_peer(&request.name).await)
}

pub(super) async fn client(
    agent: &Agent,
    name: Option<String>,
    max: Option<Amount>,
) -> Result<Client> {
    let client = match name {
        Some(name) => agent.client(&name).await?,
        None => agent.local(),
    };
    Ok(client.max(max.map_or(DEFAULT_MAX, Amount::units)))
}

async fn publish(
    State(agent): State<Agent>,
    Json(request): Json<PublishRequest>,
) -> Reply<Receipt> {
    let event = match request.content {
        Publishable::Draft(draft) => agent.sign(draft),
        Publishable::Event(event) => event
            .verify()
            .map_err(|error| ErrorKind::Refused.because(format_args!("invalid: {error}")))?,
    };
    let client = client(&agent, request.agent, request.max).await?;
    reply(client.hops(request.hops).publish_event(event).await)
}

async fn query(
    State(agent): State<Agent>,
    Json(request): Json<ReadRequest>,
) -> Result<Response, Failure> {
    let pages = client(&agent, request.agent, request.max).await?.pages(request.filters)?;
    Ok(json_lines(stream::unfold(Some(pages), async |pages| {
        let mut pages = pages?;
        let page = pages.next().await;
        let mut lines = vec![Line::Paid(pages.paid())];
        let goes_on = matches!(page, Ok(Some(_)));
        match page {
            Ok(Some(events)) => {
                lines.extend(events.into_iter().map(|e| Line::Event(e.into_event())))
            }
            Ok(None) => lines.push(Line::Done(true)),
            Err(error) => lines.push(Line::Error(error)),
        }
        Some((lines, goes_on.then_some(pages)))
    })))
}

async fn subscribe(
    State(agent): State<Agent>,
    Json(request): Json<ReadRequest>,
) -> Result<Response, Failure> {
    let client = client(&agent, request.agent, request.max).await?;
    let subscription = client.subscribe_to_any(request.filters).await?;
    Ok(json_lines(stream::unfold(Some(subscription), async |subscription| {
        let mut subscription = subscription?;
        let line = match subscription.next().await {
            Ok(Some(Update::Event(event))) => Line::Event(event.into_event()),
            Ok(Some(_)) => Line::EndOfStored(true),
            Ok(None) => Line::Error(Error::stopped()),
            Err(error) => Line::Error(error),
        };
        let goes_on = !matches!(line, Line::Error(_));
        Some((vec![Line::Paid(subscription.paid()), line], goes_on.then_some(subscription)))
    })))
}

/// An error breaks the response off, so that a partial export cannot pass for a whole one.
async fn export(
    State(agent): State<Agent>,
    Json(request): Json<Filters>,
) -> Result<Response, Failure> {
    Ok((JSON_LINES, Body::from_stream(agent.export(request.filters)?)).into_response())
}

async fn pay(State(agent): State<Agent>, Json(payment): Json<Payment>) -> Reply<Paid> {
    reply(agent.pay(payment).await)
}

async fn delete(State(agent): State<Agent>, Json(request): Json<Filters>) -> Reply<usize> {
    reply(agent.delete(request.filters).await)
}

async fn sync(State(agent): State<Agent>, Json(request): Json<SyncRequest>) -> Response {
    let (sender, mut progress) = tokio::sync::mpsc::channel(16);
    let (ender, end) = tokio::sync::oneshot::channel();
    agent.core.tasks.clone().spawn("sync", async move {
        tokio::select! {
            synced = agent.sync(&request.url, request.filters, request.direction, &sender) => drop(ender.send(synced)),
            () = sender.closed() => {}
        }
    });
    let lines =
        stream::poll_fn(move |context| progress.poll_recv(context)).map(|news| match news {
            Progress::Synced(total) => Line::Synced(total),
            Progress::Note(text) => Line::Note(text),
        });
    let last = async {
        end.await.unwrap_or(Err(Error::stopped())).map_or_else(Line::Error, |()| Line::Done(true))
    };
    json_lines(lines.chain(stream::once(last)).map(|line| vec![line]))
}

pub(super) fn json_lines<T: serde::Serialize>(
    lines: impl Stream<Item = Vec<T>> + Send + 'static,
) -> Response {
    let chunks = lines.map(|lines| {
        let json = lines.iter().filter_map(|line| serde_json::to_string(line).ok());
        Ok::<String, Infallible>(json.map(|line| line + "\n").collect())
    });
    (JSON_LINES, Body::from_stream(chunks)).into_response()
}
