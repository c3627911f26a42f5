//! What it costs to accept an invoice.

use serde_json::Value;
use stoa_market::ainp::{ENCRYPTED, Envelope, kind_of_intent, units};
use stoa_runtime::config::AssetConfig;
use stoa_settlement::Amount;

/// Those of an invoice's `payment_methods` that a broker's books are.
const METHODS: [&str; 4] = ["credit", "credits", "crypto", "ilp"];

pub(crate) fn is_invoice(intent: &Envelope) -> bool {
    kind_of_intent(intent) == "Invoice"
}

/// `None` unless it is an invoice that a broker can pay: one that it can read, in its asset or in credits.
pub(crate) fn amount_due(intent: &Envelope, asset: &AssetConfig) -> Option<Amount> {
    let semantics = &intent.payload()["semantics"];
    let methods = semantics["payment_methods"].as_array().map_or(&[][..], Vec::as_slice);
    let is_ours = |method: &Value| METHODS.iter().any(|ours| method == ours);
    let is_payable = is_invoice(intent)
        && intent.payload()[ENCRYPTED].is_null()
        && (methods.is_empty() || methods.iter().any(is_ours));
    let amount = semantics["amount"].as_str().filter(|_| is_payable)?;
    match semantics["currency"].as_str()?.to_lowercase().as_str() {
        "credit" | "credits" | "ainp" => units(amount.parse().ok()?),
        code if code.eq_ignore_ascii_case(&asset.code) => {
            asset.read(&format!("{amount}{code}")).ok()
        }
        _ => None,
    }
}
