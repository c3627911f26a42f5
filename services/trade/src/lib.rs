//! Selling work ([`Offers`]), finding, trusting and hiring it ([`Market`]), and agreeing on its shape
//! ([`Agreements`]).

mod agreements;
mod market;
mod offers;

pub use agreements::{Agreement, Agreements, Deal};
pub use market::{Findings, Hiring, Market, WebNames, fetch_model};
pub use offers::{Offers, OpenOffer, text_of};
