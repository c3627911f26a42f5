//! Sells this agent's offers on its public port. Each door makes an order of its request
//! (`order.rs`), has it paid for (`sale.rs`), and gives the answer in its own form (`answer.rs`).

mod a2a;
mod anp;
mod answer;
mod body;
mod cards;
mod credit;
mod failure;
mod http;
mod order;
mod sale;

use std::sync::Arc;

use axum::Router;
use axum::extract::{Request, State};
use axum::http::{HeaderValue, Method, StatusCode, header};
use axum::middleware::{Next, from_fn_with_state};
use axum::response::{IntoResponse, Response};
use axum::routing::{get, post};
use stoa_ainp::Broker;
use stoa_anp::{Logins, RPC_PATH};
use stoa_connector::Bucket;
use stoa_handlers::Provider;
use stoa_identity::Digest;
use stoa_runtime::{Handles, Identity, LiveConfig, Turns};
use stoa_seams::Tasks;
use stoa_settlement::Ledger;
use stoa_trade::Offers;
use tokio::sync::Semaphore;
use tokio::time::Instant;

#[cfg(any(test, feature = "fuzzing"))]
pub(crate) use self::a2a::read_call;
use self::failure::Failure;
use crate::{A2A_PATH, CARD_PATH, CREDIT_PATH, JOBS_PATH, LISTING_PATH, OFFERS_PATH, X402};

/// Requests that wait for the start of their answer.
const MAX_REQUESTS: usize = 4096;

/// The service that sells to strangers on the web.
pub struct WebSeller {
    identity: Arc<Identity>,
    live: LiveConfig,
    tasks: Tasks,
    ledger: Arc<dyn Ledger>,
    provider: Provider,
    offers: Arc<Offers>,
    logins: Arc<Logins>,
    broker: Arc<Broker>,
    x402: Arc<X402>,
    rate: Bucket,
    places: Semaphore,
    bodies: body::Bodies,
    /// For the requests on prepaid credit that have an id.
    request_turns: Turns<Digest>,
}

impl WebSeller {
    pub fn new(
        handles: &Handles,
        offers: &Arc<Offers>,
        logins: &Arc<Logins>,
        broker: &Arc<Broker>,
        x402: &Arc<X402>,
    ) -> Arc<Self> {
        Arc::new(Self {
            identity: handles.identity.clone(),
            live: handles.live.clone(),
            tasks: handles.tasks.clone(),
            ledger: handles.ledger.clone(),
            provider: handles.provider.clone(),
            offers: offers.clone(),
            logins: logins.clone(),
            broker: broker.clone(),
            x402: x402.clone(),
            rate: Bucket::new(handles.config.limits.free_rate),
            places: Semaphore::new(MAX_REQUESTS),
            bodies: body::Bodies::default(),
            request_turns: Turns::default(),
        })
    }

    /// Its routes of the public port. They keep their own limits of size and time.
    pub fn routes(self: &Arc<Self>) -> Router {
        let offer = format!("{OFFERS_PATH}/{{name}}");
        Router::new()
            .route(&offer, post(http::buy).get(cards::card_of_offer))
            .route(&format!("{offer}{CARD_PATH}"), get(cards::card_of_offer))
            .route(&format!("{offer}{A2A_PATH}"), post(a2a::call_offer))
            .route(&format!("{JOBS_PATH}/{{id}}"), get(http::fetch_again))
            .route(&format!("{CREDIT_PATH}/{{key}}"), post(credit::buy))
            .route(CARD_PATH, get(cards::card_of_agent))
            .route(A2A_PATH, post(a2a::call_agent))
            .route(LISTING_PATH, get(cards::listing))
            .route(RPC_PATH, post(anp::call))
            .route_layer(from_fn_with_state(self.clone(), admit))
            .with_state(self.clone())
    }
}

/// Keeps the door's limits, and lets any site's page call it, since no cookie counts here.
async fn admit(State(seller): State<Arc<WebSeller>>, request: Request, next: Next) -> Response {
    let mut response = match seller.places.try_acquire() {
        _ if request.method() == Method::OPTIONS => StatusCode::NO_CONTENT.into_response(),
        _ if !seller.rate.take(Instant::now()) => {
            Failure::Busy("more requests came in a second than limits.free_rate".into())
                .into_response()
        }
        Err(_) => Failure::Busy(format!("{MAX_REQUESTS} requests are waiting")).into_response(),
        Ok(_place) => match seller.tasks.unless_stopped(next.run(request)).await {
            Ok(response) => response,
            Err(_) => Failure::OutcomeUnknown.into_response(),
        },
    };
    let headers = [
        (header::ACCESS_CONTROL_ALLOW_ORIGIN, "*"),
        (header::ACCESS_CONTROL_ALLOW_HEADERS, "*, Authorization"),
        (header::ACCESS_CONTROL_ALLOW_METHODS, "GET, POST, OPTIONS"),
        (header::ACCESS_CONTROL_EXPOSE_HEADERS, "*"),
        // A result may be a page that its buyer wrote, and must not run on this origin.
        (header::CONTENT_SECURITY_POLICY, "sandbox"),
        (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
        (header::CACHE_CONTROL, "no-store"),
    ];
    response
        .headers_mut()
        .extend(headers.map(|(name, value)| (name, HeaderValue::from_static(value))));
    response
}
