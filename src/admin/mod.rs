//! The admin API, by which the command line works a running agent: loopback only, and behind a
//! token in the home folder. docs/openapi.yaml describes the routes.

mod files;
mod gate;
#[cfg(test)]
mod openapi;
mod pages;

use std::sync::Arc;

use axum::Router;
use axum::extract::{DefaultBodyLimit, Request, State};
use axum::middleware::from_fn_with_state;
use axum::routing::{get, post};
use serde::{Deserialize, Serialize};
use stoa_gateway::ChatApi;
use stoa_identity::MAX_EVENT_BYTES;
use stoa_runtime::home::ACCESS_FILE;
use stoa_runtime::{BodyLimit, Error, Home, Mode, Result, http, invalid};
use tracing::Instrument;

use self::gate::Gate;
use crate::services::Services;
use crate::verbs::{self, Route};

pub(crate) use self::gate::Ticket;

const MAX_CONNECTIONS: usize = 1024;
const MAX_BODY_BYTES: usize = 2 * MAX_EVENT_BYTES;

/// New for each run, so a token that leaks is soon worthless.
#[derive(Serialize, Deserialize)]
pub(crate) struct AdminAccess {
    pub(crate) url: String,
    pub(crate) token: String,
}

impl AdminAccess {
    pub(crate) fn save(&self, home: &Home) -> Result<()> {
        let text = serde_json::to_string(self);
        home.write(ACCESS_FILE, &text.map_err(|e| Error::file(&home.file(ACCESS_FILE), e))?)
    }

    pub(crate) fn load(home: &Home) -> Result<Option<Self>> {
        let access = home.read(ACCESS_FILE, 4096)?.map(|text| serde_json::from_str(&text));
        access.transpose().map_err(|_| Error::file(&home.file(ACCESS_FILE), "it is damaged"))
    }
}

/// Listens until the agent stops.
pub(crate) async fn serve(services: &Arc<Services>) -> Result<AdminAccess> {
    // An agent that runs for one command is nobody else's to find.
    let fixed = services.config.admin.listen.as_deref().filter(|_| services.mode == Mode::Serving);
    let listen = fixed.unwrap_or("127.0.0.1:0").replacen("localhost:", "127.0.0.1:", 1);
    let port = http::bind(services.web.net(), &listen).await?;
    let address = port.local_addr();
    let gate = Gate::new(address, services.spending.clone());
    let within = |refusal| {
        from_fn_with_state(BodyLimit { max_bytes: MAX_BODY_BYTES, refusal }, BodyLimit::apply)
    };
    let routes = verb_routes()
        .layer(within(|reason| verbs::failure(invalid(reason))))
        .merge(files::routes())
        .with_state(services.clone())
        .merge(services.chat.routes().layer(within(ChatApi::refusal)))
        .route("/v1/console", post(Gate::issue_ticket).with_state(gate.clone()))
        .layer(DefaultBodyLimit::max(MAX_BODY_BYTES))
        .layer(from_fn_with_state(gate.clone(), Gate::check_token))
        .route("/session", post(Gate::take_ticket).with_state(gate.clone()))
        .merge(pages::routes())
        .layer(from_fn_with_state(gate.clone(), Gate::check_site));
    let serving = http::serve(port, routes, MAX_CONNECTIONS, services.tasks.clone());
    services.tasks.spawn_to_finish("serve the admin API", serving);
    Ok(AdminAccess { url: format!("http://{address}"), token: gate.token.clone() })
}

fn verb_routes() -> Router<Arc<Services>> {
    let mut routes = Router::new();
    for verb in verbs::all() {
        let path = verb.route().path();
        let within_budget = verbs::budgeted::at(&path);
        let serve = move |State(services), request: Request| {
            let span = tracing::debug_span!("verb", path = verb.route().path());
            // The gate lets a token with a budget reach no other verb.
            let serving = match request.extensions().get().cloned().zip(within_budget) {
                Some((allowance, verb)) => verb.serve(services, allowance, request),
                None => verb.serve(services, request),
            };
            serving.instrument(span)
        };
        routes = match verb.route() {
            Route::Get(_) => routes.route(&path, get(serve)),
            Route::Post(_) | Route::PostOnce(_) => routes.route(&path, post(serve)),
        };
    }
    routes
}
