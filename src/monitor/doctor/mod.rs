//! Finds the usual mistakes, and says what to do about each.

mod home;
mod offers;
mod peers;

use std::time::Duration;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use stoa_runtime::Error;
use stoa_seams::Clock;

use crate::ledger_stamp;
use crate::services::Services;

pub(crate) use self::home::examine_home;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Verdict {
    Ok,
    Warning,
    Problem,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub(crate) struct Finding {
    pub(crate) check: String,
    pub(crate) verdict: Verdict,
    pub(crate) says: String,
    pub(crate) advice: Option<String>,
}

impl Finding {
    fn ok(check: &str, says: impl ToString) -> Self {
        Self { check: check.into(), verdict: Verdict::Ok, says: says.to_string(), advice: None }
    }

    fn warning(check: &str, says: impl ToString, advice: impl ToString) -> Self {
        Self {
            verdict: Verdict::Warning,
            advice: Some(advice.to_string()),
            ..Self::ok(check, says)
        }
    }

    pub(crate) fn problem(check: &str, says: impl ToString, advice: impl ToString) -> Self {
        Self { verdict: Verdict::Problem, ..Self::warning(check, says, advice) }
    }

    pub(crate) fn ledger_down(cause: impl ToString) -> Self {
        let advice = "see that ledger.db is in place, that the disk has room, and that any \
                      TigerBeetle at ledger.addresses runs";
        Self::problem("ledger", cause, advice)
    }
}

pub(crate) async fn examine(services: &Services) -> Vec<Finding> {
    let mut findings = vec![match services.ledger.check().await {
        Ok(()) => Finding::ok("ledger", "it answers"),
        Err(error) => Finding::ledger_down(Error::from(error)),
    }];
    findings.extend(examine_stamp(services).await);
    findings.extend(peers::examine(services).await);
    findings.extend(offers::examine(services).await);
    let books = services.treasury.books();
    let cap = services.live.load().limits.spend_per_day;
    if 10 * i128::from(books.spent_today) >= 9 * i128::from(cap) {
        let says = format!("it has spent {} of today's {cap}", books.spent_today);
        findings.push(Finding::warning("spending", says, "wait, or raise limits.spend_per_day"));
    }
    findings.extend(services.treasury.channels().into_iter().filter_map(|channel| {
        let says = format!("the channel with {}: {}", channel.peer, channel.error?);
        Some(Finding::problem(
            "channel",
            says,
            format_args!("check chains.{}, and the gas", channel.chain),
        ))
    }));
    findings.extend(services.treasury.waiting_for_engines().into_iter().map(|peer| {
        let says = format!("a payment to {peer} is booked, and its engine has not taken it");
        Finding::warning("engine", says, format_args!("`stoa settle {peer}` says why"))
    }));
    findings.extend(examine_wallet(services).await);
    findings
}

async fn examine_stamp(services: &Services) -> Option<Finding> {
    const MEMORY: Duration = Duration::from_hours(7 * 24);
    let older_at = ledger_stamp::older_at(&services.ledger, services.identity.pubkey).await?;
    let advice =
        "`stoa restore` a backup that is later, or grant customers the credit that they have lost";
    (Clock::now() < older_at + MEMORY)
        .then(|| Finding::warning("ledger", ledger_stamp::WAS_OLDER, advice))
}

async fn examine_wallet(services: &Services) -> Vec<Finding> {
    let wallet = match services.x402.wallet_status().await {
        Ok(Some(wallet)) => wallet,
        Ok(None) => return Vec::new(),
        Err(error) => {
            return vec![Finding::problem(
                "wallet",
                error,
                "check the table that x402.chain names",
            )];
        }
    };
    let address = &wallet.address;
    let says =
        format!("{address} has {} on {}", services.config.asset.show(wallet.funds), wallet.chain);
    let mut findings = vec![match wallet.funds.is_zero() {
        true => Finding::warning(
            "wallet",
            says,
            format_args!("to buy by x402, send it the token {}", wallet.token),
        ),
        false => Finding::ok("wallet", says),
    }];
    if !wallet.has_facilitator && wallet.coin_wei == "0" {
        let says = format!("{address} has no coin for gas, so it cannot sell by x402");
        let advice = "send it some, or set x402.facilitator";
        findings.push(
            match services.offers.watch_open().borrow().is_empty()
                && services.config.offers.is_empty()
            {
                true => Finding::warning("gas", says, advice),
                false => Finding::problem("gas", says, advice),
            },
        );
    }
    findings
}
