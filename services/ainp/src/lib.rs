//! Intents and negotiation, by AINP. docs/intents.md has the rules.
//!
//! Every agent is a broker (`broker/`), which checks, charges and carries envelopes. It is also a party
//! (`party/`), which is a client of its own broker or of another agent's, as any AINP client is.

mod broker;
mod envelopes;
mod invoice;
mod party;
mod privacy;

pub use broker::{Broker, Party, serve_socket};
pub use envelopes::Envelopes;
pub use party::{
    Bargain, Intent, IntentState, IntentStatus, Intents, Match, Negotiated, NegotiatedHire,
};
