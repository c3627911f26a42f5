//! Who may use the admin port: no other site's page, and nobody without a token or a ticket for one.

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use axum::Json;
use axum::body::Body;
use axum::extract::{Request, State};
use axum::http::{StatusCode, header};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};
use futures_util::StreamExt;
use parking_lot::Mutex;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::json;
use stoa_identity::{random_nonce, secrets_match};
use stoa_runtime::ErrorKind;
use stoa_spending::{Spending, Token};
use tokio::time::Instant;

use crate::verbs::{JSON_LINES, budgeted, failure};

const TICKET_LIFE: Duration = Duration::from_secs(3600);
const MAX_TICKETS: usize = 64;

pub(super) struct Gate {
    pub(super) token: String,
    address: SocketAddr,
    spending: Arc<Spending>,
    tickets: Mutex<VecDeque<(String, Instant)>>,
}

/// Buys the token once. The token itself would stay in a browser's history, and show in its arguments.
#[derive(Serialize, Deserialize, JsonSchema)]
pub(crate) struct Ticket {
    pub(crate) ticket: String,
}

fn refused(status: StatusCode, cause: &str) -> Response {
    (status, Json(ErrorKind::Refused.because(cause))).into_response()
}

fn text(request: &Request, name: header::HeaderName) -> Option<&str> {
    request.headers().get(name).map(|value| value.to_str().unwrap_or_default())
}

impl Gate {
    pub(super) fn new(address: SocketAddr, spending: Arc<Spending>) -> Arc<Self> {
        let token = random_nonce() + &random_nonce();
        Arc::new(Self { token, address, spending, tickets: Mutex::default() })
    }

    pub(super) async fn issue_ticket(State(gate): State<Arc<Self>>) -> Json<Ticket> {
        let ticket = random_nonce();
        let mut tickets = gate.tickets.lock();
        tickets.truncate(MAX_TICKETS - 1);
        tickets.push_front((ticket.clone(), Instant::now()));
        Json(Ticket { ticket })
    }

    pub(super) async fn take_ticket(
        State(gate): State<Arc<Self>>,
        Json(given): Json<Ticket>,
    ) -> Response {
        let mut tickets = gate.tickets.lock();
        let place = tickets.iter().position(|(ticket, issued)| {
            secrets_match(ticket.as_bytes(), given.ticket.as_bytes())
                && issued.elapsed() < TICKET_LIFE
        });
        match place.and_then(|place| tickets.remove(place)) {
            Some(_) => Json(json!({ "token": gate.token })).into_response(),
            None => refused(
                StatusCode::UNAUTHORIZED,
                "this address has been used; run `stoa console` again",
            ),
        }
    }

    /// The host and origin checks keep out a web page, even one whose name points at loopback.
    pub(super) async fn check_site(
        State(gate): State<Arc<Self>>,
        request: Request,
        next: Next,
    ) -> Response {
        let is_here = |host: &str| {
            host == gate.address.to_string() || host == format!("localhost:{}", gate.address.port())
        };
        let is_own_page = |origin: &str| origin.strip_prefix("http://").is_some_and(is_here);
        if !text(&request, header::HOST).is_some_and(is_here)
            || !text(&request, header::ORIGIN).is_none_or(is_own_page)
        {
            return refused(StatusCode::FORBIDDEN, "the request comes from another site");
        }
        next.run(request).await
    }

    /// A request by a token with a budget goes on with its [`Allowance`](stoa_spending::Allowance).
    pub(super) async fn check_token(
        State(gate): State<Arc<Self>>,
        mut request: Request,
        next: Next,
    ) -> Response {
        let given =
            text(&request, header::AUTHORIZATION).and_then(|value| value.strip_prefix("Bearer "));
        let given = given.unwrap_or_default();
        if secrets_match(given.as_bytes(), gate.token.as_bytes()) {
            return next.run(request).await;
        }
        let token = match gate.spending.token_for(given).await {
            Ok(Some(token)) => token,
            Ok(None) => {
                let cause = "the token in admin.json is needed, or one from `stoa token new`";
                return refused(StatusCode::UNAUTHORIZED, cause);
            }
            Err(error) => return failure(error),
        };
        if let Some(allowance) = token.allowance() {
            if !is_open_to_budgets(request.uri().path()) {
                return refused(
                    StatusCode::FORBIDDEN,
                    "a token with a budget can only find, hire, fetch and query",
                );
            }
            request.extensions_mut().insert(allowance);
        }
        until_revoked(next.run(request).await, &token)
    }
}

fn is_open_to_budgets(path: &str) -> bool {
    budgeted::at(path).is_some()
        || stoa_gateway::ChatApi::serves(path)
        || path == "/v1/files"
        || path.starts_with("/v1/files/")
}

/// Or a worker or a subscription would outlast its token.
fn until_revoked(response: Response, token: &Token) -> Response {
    if response.headers().get(header::CONTENT_TYPE).is_none_or(|it| it != JSON_LINES) {
        return response;
    }
    response.map(|body| Body::from_stream(body.into_data_stream().take_until(token.revocation())))
}
