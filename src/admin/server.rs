//! The admin API's routes, and the guard before them.

use std::convert::Infallible;
use std::sync::Arc;

use axum::body::Body;
use axum::extract::{DefaultBodyLimit, Request, State};
use axum::http::{StatusCode, header};
use axum::middleware::{Next, from_fn_with_state};
use axum::response::{IntoResponse, Response};
use axum::routing::{get, post};
use axum::{Json, Router};
use futures_util::{Stream, StreamExt, stream};
use stoa_identity::{MAX_EVENT_BYTES, PublicKey, random_nonce, secrets_match};
use stoa_settlement::Amount;

use super::{
    AdminAccess, AgentName, Filters, FollowRequest, Line, PublishRequest, Publishable, ReadRequest,
    SyncRequest,
};
use crate::client::DEFAULT_MAX;
use crate::error::{Error, ErrorKind, Result};
use crate::{Agent, Client, Followed, Paid, Payment, Receipt, StockPeer, Update, http};

const MAX_CONNECTIONS: usize = 1024;
const JSON_LINES: [(header::HeaderName, &str); 1] =
    [(header::CONTENT_TYPE, "application/x-ndjson")];
const MAX_BODY_BYTES: usize = 2 * MAX_EVENT_BYTES;

/// Listens until the agent stops.
pub(crate) async fn serve(agent: &Agent) -> Result<AdminAccess> {
    let (port, address) = http::bind("127.0.0.1:0").await?;
    let token = random_nonce() + &random_nonce();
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
        .layer(DefaultBodyLimit::max(MAX_BODY_BYTES))
        .layer(from_fn_with_state(Arc::new((token.clone(), address.port())), guard))
        .with_state(agent.for_task());
    let (tasks, stop) = (agent.core.tasks.clone(), agent.core.stop_asked.clone());
    agent.core.tasks.spawn(http::serve(port, routes, MAX_CONNECTIONS, tasks, stop));
    Ok(AdminAccess { url: format!("http://{address}"), token })
}

/// The host and origin checks keep out a web page, even one whose name points at loopback.
async fn guard(State(lock): State<Arc<(String, u16)>>, request: Request, next: Next) -> Response {
    let (token, port) = &*lock;
    let headers = request.headers();
    let text = |name| headers.get(name).map(|value| value.to_str().unwrap_or_default());
    let is_here =
        |host: &str| ["127.0.0.1", "localhost"].iter().any(|name| host == format!("{name}:{port}"));
    let is_own_page = |origin: &str| origin.strip_prefix("http://").is_some_and(is_here);
    if !text(header::HOST).is_some_and(is_here) || !text(header::ORIGIN).is_none_or(is_own_page) {
        let error = ErrorKind::Refused.because("the request comes from another site");
        return (StatusCode::FORBIDDEN, Json(error)).into_response();
    }
    let given = text(header::AUTHORIZATION).and_then(|value| value.strip_prefix("Bearer "));
    if !given.is_some_and(|given| secrets_match(given.as_bytes(), token.as_bytes())) {
        let error = ErrorKind::Refused.because("the token in admin.json is needed");
        return (StatusCode::UNAUTHORIZED, Json(error)).into_response();
    }
    next.run(request).await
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
            ErrorKind::Config | ErrorKind::Storage => StatusCode::INTERNAL_SERVER_ERROR,
        };
        (status, Json(self.0)).into_response()
    }
}

pub(super) type Reply<T> = Result<Json<T>, Failure>;

pub(super) fn reply<T>(result: Result<T>) -> Reply<T> {
    Ok(Json(result?))
}

async fn follow(State(agent): State<Agent>, Json(request): Json<FollowRequest>) -> Reply<Followed> {
    reply(agent.follow_with(&request.url, request.options).await)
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
        let (page, mut lines) = (pages.next().await, vec![Line::Paid(pages.paid())]);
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
            Ok(Some(Update::EndOfStored)) => Line::EndOfStored(true),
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
    let (sender, mut lines) = tokio::sync::mpsc::channel(16);
    agent.clone().spawn(async move {
        let synced = tokio::select! {
            synced = agent.sync(&request.url, request.filters, request.direction, &sender) => synced,
            () = sender.closed() => return,
        };
        let _ = sender.send(synced.map_or_else(Line::Error, |()| Line::Done(true))).await;
    });
    json_lines(stream::poll_fn(move |context| lines.poll_recv(context)).map(|line| vec![line]))
}

fn json_lines(lines: impl Stream<Item = Vec<Line>> + Send + 'static) -> Response {
    let chunks = lines.map(|lines| {
        let json = lines.iter().filter_map(|line| serde_json::to_string(line).ok());
        Ok::<String, Infallible>(json.map(|line| line + "\n").collect())
    });
    (JSON_LINES, Body::from_stream(chunks)).into_response()
}
