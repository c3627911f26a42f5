//! Buys from those who do not run Stoa. Every request goes through `call.rs`, which pays a 402.

mod a2a;
mod anp;
mod call;
mod discovery;
mod fetch;
mod hire;
pub(crate) mod listings;
mod prepay;
mod reading;

use std::sync::Arc;

use stoa_anp::{Dids, Directory};
use stoa_client::{Buyer, Payments, Requests};
use stoa_peering::Peering;
use stoa_runtime::web::Web;
use stoa_runtime::{Config, Handles};
use stoa_settlement::Ledger;
use stoa_spending::Spending;
use stoa_trade::Market;

pub use self::fetch::{WebRequest, WebResponse};
use crate::X402;

/// The service that finds and pays sellers on the web.
pub struct WebBuyer {
    config: Arc<Config>,
    web: Web,
    ledger: Arc<dyn Ledger>,
    spending: Arc<Spending>,
    peering: Arc<Peering>,
    buyer: Arc<Buyer>,
    payments: Payments,
    requests: Requests,
    market: Arc<Market>,
    dids: Arc<Dids>,
    directory: Arc<Directory>,
    x402: Arc<X402>,
    sellers: discovery::Sellers,
}

impl WebBuyer {
    #[expect(clippy::too_many_arguments, reason = "it names each service that it uses")]
    pub fn new(
        handles: &Handles,
        spending: &Arc<Spending>,
        peering: &Arc<Peering>,
        buyer: &Arc<Buyer>,
        payments: &Payments,
        requests: &Requests,
        market: &Arc<Market>,
        dids: &Arc<Dids>,
        directory: &Arc<Directory>,
        x402: &Arc<X402>,
    ) -> Arc<Self> {
        let web_buyer = Arc::new(Self {
            config: handles.config.clone(),
            web: handles.web.clone(),
            ledger: handles.ledger.clone(),
            spending: spending.clone(),
            peering: peering.clone(),
            buyer: buyer.clone(),
            payments: payments.clone(),
            requests: requests.clone(),
            market: market.clone(),
            dids: dids.clone(),
            directory: directory.clone(),
            x402: x402.clone(),
            sellers: Default::default(),
        });
        market.set_web_sellers(web_buyer.clone());
        web_buyer
    }
}
