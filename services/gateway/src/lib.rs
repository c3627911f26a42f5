//! Trade with those who do not run Stoa. docs/x402.md and docs/gateway.md describe it.
//!
//! [`WebSeller`] sells this agent's offers over HTTP, A2A and ANP, and [`WebBuyer`] buys by the same.
//! [`X402`] carries the money for both. [`ChatApi`] lets a client of OpenAI's interface hire.

mod buying;
#[cfg(any(test, feature = "fuzzing"))]
pub mod fuzz;
mod openai;
mod selling;
mod sse;
mod x402;

pub use self::buying::{WebBuyer, WebRequest, WebResponse};
pub use self::openai::ChatApi;
pub use self::selling::WebSeller;
pub use self::x402::{WalletStatus, X402};

const OFFERS_PATH: &str = "/offers";
const CREDIT_PATH: &str = "/credit";
const JOBS_PATH: &str = "/jobs";
const A2A_PATH: &str = "/a2a";
const CARD_PATH: &str = "/.well-known/agent-card.json";
const LISTING_PATH: &str = "/discovery/resources";
/// The most that a caller will pay for a call that no 402 prices.
const MAX_HEADER: &str = "stoa-max";
/// The extension by which an A2A card says that its agent is paid by HTTP 402, as a Stoa agent is.
const PAID_BY_X402: &str = "urn:stoa:a2a:http-402:1";
