//! Offers that fail, and programs that can read the agent's key.

use stoa_trade::{OfferStatus, has_sandbox};

use super::Finding;
use crate::services::Services;

const FAILURES_IN_A_ROW: u64 = 3;

pub(super) async fn examine(services: &Services) -> Vec<Finding> {
    let statuses = services.offers.statuses().await.unwrap_or_default();
    let mut findings = Vec::from_iter(statuses.iter().filter_map(examine_jobs));
    // The file has the offers that were made since the last reload.
    let Ok(config) = services.home.config() else { return findings };
    for (_, offer) in config.named_offers().filter(|(_, offer)| !offer.command.is_empty()) {
        let Ok(id) = offer.id() else { continue };
        let advice = match (has_sandbox(), offer.sandbox) {
            (true, true) => continue,
            (true, false) => format!("`stoa offer {id} --sandbox` hides the home from it"),
            (false, _) => {
                "this system has no Landlock, so sell only programs that you trust".into()
            }
        };
        let says = format!("the program of {id} has no sandbox, and can read the agent's key");
        findings.push(Finding::warning("sandbox", says, advice));
    }
    findings
}

fn examine_jobs(offer: &OfferStatus) -> Option<Finding> {
    let OfferStatus { capability, problem, tally, .. } = offer;
    let says = match (problem, tally.failed_in_a_row) {
        (Some(problem), _) => format!("every job of {capability} will fail: {problem}"),
        (None, count @ FAILURES_IN_A_ROW..) => {
            let last = tally.last_failure.as_deref().unwrap_or_default();
            format!("the last {count} jobs of {capability} failed: {last}")
        }
        _ => return None,
    };
    let advice = format!("`stoa offer {capability} --try INPUT` shows the cause in full");
    Some(Finding::problem("offer", says, advice))
}
