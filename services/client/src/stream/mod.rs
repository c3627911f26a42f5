//! Plain money, by STREAM (Interledger RFC 29): to and from wallets and other agents.

mod payment;
pub mod pointer;
mod progress;
mod receive;
mod send;

use std::sync::Arc;

use stoa_connector::Connector;
use stoa_handlers::Provider;
use stoa_peering::Peering;
use stoa_runtime::{Handles, Identity};
use stoa_seams::{Net, Tasks};
use stoa_settlement::Ledger;
use stoa_spending::Spending;

use crate::Requests;

pub use self::payment::{NoPathWithCredit, Paid, Payment};
pub use self::receive::Beneficiary;

/// The service that sends and takes STREAM payments.
#[derive(Clone)]
pub struct Payments {
    identity: Arc<Identity>,
    net: Net,
    tasks: Tasks,
    ledger: Arc<dyn Ledger>,
    requests: Requests,
    connector: Arc<Connector>,
    provider: Provider,
    spending: Arc<Spending>,
    peering: Arc<Peering>,
}

impl Payments {
    pub fn new(
        handles: &Handles,
        spending: &Arc<Spending>,
        peering: &Arc<Peering>,
        requests: &Requests,
    ) -> Self {
        Self {
            identity: handles.identity.clone(),
            net: handles.web.net().clone(),
            tasks: handles.tasks.clone(),
            ledger: handles.ledger.clone(),
            requests: requests.clone(),
            connector: handles.connector.clone(),
            provider: handles.provider.clone(),
            spending: spending.clone(),
            peering: peering.clone(),
        }
    }
}
