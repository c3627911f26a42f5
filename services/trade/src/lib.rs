//! Selling work ([`Offers`]), finding, trusting and hiring it ([`Market`]), and agreeing on its shape
//! ([`Agreements`]).

mod agreements;
mod market;
mod offers;

pub use agreements::{AgreeRequest, Agreement, Agreements, Deal};
pub use market::{
    FindRequest, Findings, Hire, HireRequest, Hired, Hiring, Market, OutsideSellers, RateRequest,
    WebNames, ceiling_for, fetch_model, media_type_of,
};
pub use offers::{
    Emitted, Finished, McpOffers, McpRequest, OPENAI_PARAM, OfferStatus, Offers, OpenOffer, Trial,
    TrialRequest, WorkLine, has_sandbox, text_of,
};
