//! Plain money, by STREAM (Interledger RFC 29): to and from wallets and other agents.

mod payment;
pub mod pointer;
mod receive;
mod send;

use std::sync::Arc;

use stoa_connector::Connector;
use stoa_handlers::Provider;
use stoa_peering::Peering;
use stoa_runtime::{Handles, Identity};
use stoa_seams::Net;
use stoa_spending::Spending;

pub use self::payment::{Paid, Payment};
pub use self::receive::Beneficiary;

/// The service that sends and takes STREAM payments.
pub struct Payments {
    identity: Arc<Identity>,
    net: Net,
    connector: Arc<Connector>,
    provider: Provider,
    spending: Arc<Spending>,
    peering: Arc<Peering>,
}

impl Payments {
    pub fn new(handles: &Handles, spending: &Arc<Spending>, peering: &Arc<Peering>) -> Self {
        Self {
            identity: handles.identity.clone(),
            net: handles.web.net().clone(),
            connector: handles.connector.clone(),
            provider: handles.provider.clone(),
            spending: spending.clone(),
            peering: peering.clone(),
        }
    }
}
