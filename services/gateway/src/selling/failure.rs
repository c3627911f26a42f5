//! Why a request has no answer, and how that looks in HTTP.

use axum::Json;
use axum::http::{HeaderValue, StatusCode, header};
use axum::response::{IntoResponse, Response};
use serde_json::{Value, json};
use stoa_connector::{Code, Reject};
use stoa_handlers::HandlerError;
use stoa_handlers::wire::RefusalKind;
use stoa_seams::Stopped;
use stoa_settlement::{Amount, LedgerError};

use crate::x402::refusal::{NotTaken, Refusal};
use crate::x402::wire::DEMAND_HEADER;

/// Its message is for a stranger's eyes.
#[derive(Debug, thiserror::Error)]
pub(crate) enum Failure {
    #[error("{0}")]
    NotFound(String),
    #[error("{0}")]
    Invalid(String),
    #[error("the body is over {0} bytes, the limit by {1}")]
    TooLarge(u64, &'static str),
    #[error("the body stood still for {0} seconds")]
    TooSlow(u64),
    #[error("{0}")]
    Forbidden(String),
    #[error("{0}")]
    Busy(String),
    /// The work went wrong, and costs nothing.
    #[error("{0}")]
    WorkFailed(String),
    #[error("the result is no longer kept")]
    Gone,
    /// It becomes a [`Failure::Demand`] where the price is known.
    #[error(transparent)]
    Refused(#[from] Refusal),
    /// x402's 402, in both versions.
    #[error("{}", body["error"].as_str().unwrap_or_default())]
    Demand { header: HeaderValue, body: Value },
    #[error("this costs {0} units, and the agent takes no x402; pay it as a Stoa agent does")]
    NoX402(Amount),
    #[error("this costs {price} units of prepaid credit; POST {top_up}?amount=N buys that by x402")]
    NoCredit { price: Amount, top_up: String },
    #[error("the agent cannot do this now, and nothing was charged")]
    Unavailable,
    #[error("the outcome is unknown; send the same request with the same payment again")]
    OutcomeUnknown,
}

impl Failure {
    /// Logs the cause, which is the operator's business.
    pub(crate) fn unavailable(cause: impl std::fmt::Display) -> Self {
        tracing::warn!("a request from the web was turned away: {cause}");
        Self::Unavailable
    }

    pub(crate) fn unknown(cause: impl std::fmt::Display) -> Self {
        tracing::warn!("a sale on the web is in doubt: {cause}");
        Self::OutcomeUnknown
    }

    /// From the message with which a job was refused or has failed.
    pub(crate) fn of_job(message: &str) -> Self {
        match RefusalKind::of(message) {
            Some(RefusalKind::Invalid) => Self::Invalid(message.into()),
            Some(RefusalKind::Blocked) => Self::Forbidden(message.into()),
            _ => Self::WorkFailed(message.into()),
        }
    }

    fn status(&self) -> StatusCode {
        match self {
            Self::NotFound(_) => StatusCode::NOT_FOUND,
            Self::Invalid(_) => StatusCode::BAD_REQUEST,
            Self::TooLarge(..) => StatusCode::PAYLOAD_TOO_LARGE,
            Self::TooSlow(_) => StatusCode::REQUEST_TIMEOUT,
            Self::Forbidden(_) => StatusCode::FORBIDDEN,
            Self::Busy(_) => StatusCode::TOO_MANY_REQUESTS,
            Self::WorkFailed(_) => StatusCode::BAD_GATEWAY,
            Self::Gone => StatusCode::GONE,
            Self::Refused(_) | Self::Demand { .. } | Self::NoX402(_) | Self::NoCredit { .. } => {
                StatusCode::PAYMENT_REQUIRED
            }
            Self::Unavailable | Self::OutcomeUnknown => StatusCode::SERVICE_UNAVAILABLE,
        }
    }
}

impl IntoResponse for Failure {
    fn into_response(self) -> Response {
        let status = self.status();
        match self {
            Self::Demand { header, body } => {
                (status, [(DEMAND_HEADER, header)], Json(body)).into_response()
            }
            Self::Busy(_) | Self::OutcomeUnknown => {
                (status, [(header::RETRY_AFTER, "1")], Json(json!({ "error": self.to_string() })))
                    .into_response()
            }
            _ => (status, Json(json!({ "error": self.to_string() }))).into_response(),
        }
    }
}

impl From<NotTaken> for Failure {
    fn from(not_taken: NotTaken) -> Self {
        match not_taken {
            NotTaken::Refused(refusal) => refusal.into(),
            NotTaken::Unavailable(cause) => Self::unavailable(cause),
            NotTaken::OutcomeUnknown(cause) => Self::unknown(cause),
        }
    }
}

impl From<Reject> for Failure {
    fn from(reject: Reject) -> Self {
        match reject.code {
            Code::APPLICATION => Self::of_job(&reject.message),
            Code::BUSY => Self::Busy(reject.message),
            _ => Self::unavailable(reject),
        }
    }
}

impl From<HandlerError> for Failure {
    fn from(error: HandlerError) -> Self {
        Self::of_job(&error.to_string())
    }
}

impl From<LedgerError> for Failure {
    fn from(error: LedgerError) -> Self {
        Self::unavailable(error)
    }
}

impl From<Stopped> for Failure {
    fn from(_: Stopped) -> Self {
        Self::OutcomeUnknown
    }
}
