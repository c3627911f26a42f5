//! Finds the usual mistakes, and says what to do about each.

use std::time::Duration;

use futures_util::{StreamExt, stream};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use stoa_connector::PeerTerms;
use stoa_identity::unix_now;
use stoa_peering::PeerStatus;
use stoa_runtime::{Config, Error, Home, config, http};
use stoa_seams::Net;
use stoa_treasury::PeerBalance;
use tokio::time::{Instant, sleep};

use crate::services::Services;

/// For an agent that has just started.
const LINK_PATIENCE: Duration = Duration::from_secs(3);
/// A packet lives 30 seconds by its sender's clock, and each hop takes one.
const MAX_SKEW_SECONDS: u64 = 5;
const CLOCKS_READ: usize = 8;
const LEAST_FREE_BYTES: u64 = 256 * 1024 * 1024;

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
        let advice =
            "start TigerBeetle at ledger.addresses if that is the ledger, or make room on the disk";
        Self::problem("ledger", cause, advice)
    }
}

/// What can be seen without the agent.
pub(crate) async fn examine_home(home: &Home, is_running: bool) -> Vec<Finding> {
    let config = match home.config() {
        Ok(config) => config,
        Err(error) => return vec![Finding::problem("config", error, "mend that line")],
    };
    let mut findings = vec![Finding::ok("config", "stoa.toml is sound")];
    findings.extend(examine_url(&config));
    if is_running {
        findings.push(Finding::ok("port", "the agent is running"));
    } else {
        let ports = [
            ("listen", Some(&config.listen)),
            ("admin.listen", config.admin.listen.as_ref()),
            ("metrics.listen", config.metrics.listen.as_ref()),
        ];
        for (key, listen) in ports.into_iter().filter_map(|(key, listen)| Some((key, listen?))) {
            findings.push(match http::bind(&Net::current(), listen).await {
                Ok(_) => Finding::ok(
                    "port",
                    format_args!("{listen} is free; `stoa run` starts the agent"),
                ),
                Err(error) => Finding::problem(
                    "port",
                    error,
                    format_args!("stop what has it, or `stoa config set {key} HOST:PORT`"),
                ),
            });
        }
    }
    #[cfg(unix)]
    findings.extend(examine_folder(home));
    findings
}

fn examine_url(config: &Config) -> Option<Finding> {
    let listen = config::web_url(&config::socket_url(&config.listen).ok()?);
    let is_local = stoa_identity::did::is_local(&listen) || listen.domain() == Some("localhost");
    (config.url.is_none() && !is_local).then(|| {
        let says = format!("it listens on {}, and has no url", config.listen);
        Finding::warning("url", says, "`stoa config set url wss://YOUR-HOST`, or logins will fail")
    })
}

#[cfg(unix)]
fn examine_folder(home: &Home) -> Vec<Finding> {
    let advice = format!("chmod 600 the files in {}", home.path().display());
    let exposed = home.is_key_exposed();
    let exposed =
        exposed.then(|| Finding::problem("key", "other users can read secret.key", advice));
    let disk = rustix::fs::statvfs(home.path()).ok().map(|disk| {
        let free = disk.f_bavail.saturating_mul(disk.f_frsize);
        let says = format!("{} MiB are free", free >> 20);
        match free < LEAST_FREE_BYTES {
            true => Finding::problem("disk", says, "make room, or set retention.max_bytes"),
            false => Finding::ok("disk", says),
        }
    });
    exposed.into_iter().chain(disk).collect()
}

fn examine_link(peer: &PeerStatus, own_url: &str) -> Finding {
    let name = &peer.name;
    match (peer.linked, &peer.url) {
        (false, Some(url)) => Finding::problem(
            "peer",
            format_args!("{name} is unreachable: {}", peer.error.as_deref().unwrap_or("no answer")),
            format_args!("see that it runs at {url}; if it has moved, follow or add it again"),
        ),
        (false, None) if peer.pubkey.is_some() => Finding::warning(
            "peer",
            format_args!("{name} has not dialled in"),
            "it has no address, and links again when it runs",
        ),
        (false, None) => Finding::warning(
            "peer",
            format_args!("{name} has not dialled in"),
            "start it, and check its URL and token",
        ),
        _ if peer.pubkey.is_some() && !peer.follows_back => Finding::problem(
            "follow",
            format_args!("{name} does not follow back, so it gives no credit"),
            format_args!(
                "have its operator run `stoa follow {own_url}`, or `stoa channel open {name}`"
            ),
        ),
        _ => Finding::ok("peer", format_args!("{name} is linked")),
    }
}

fn examine_account(account: &PeerBalance) -> Option<Finding> {
    let PeerBalance { peer, balance, credit_limit, written_off, .. } = account;
    let used = balance + i128::from(*written_off);
    if account.flagged {
        let says = format!("{peer} denies payments that it had confirmed, and has no credit");
        return Some(Finding::problem(
            "books",
            says,
            format_args!("`stoa ledger clear {peer}` forgives it"),
        ));
    }
    (used > 0 && 10 * used >= 9 * i128::from(*credit_limit)).then(|| {
        let says = format!("{peer} has used {used} of its credit of {credit_limit}");
        Finding::warning(
            "credit",
            says,
            "have it settle, or follow it again with a higher --credit",
        )
    })
}

pub(crate) async fn examine(services: &Services) -> Vec<Finding> {
    let is_well = |peer: &PeerStatus| examine_link(peer, "").verdict != Verdict::Problem;
    let deadline = Instant::now() + LINK_PATIENCE;
    while !services.peering.status().peers.iter().all(is_well) && Instant::now() < deadline {
        sleep(Duration::from_millis(50)).await;
    }
    let mut findings = vec![match services.ledger.check().await {
        Ok(()) => Finding::ok("ledger", "it answers"),
        Err(error) => Finding::ledger_down(Error::from(error)),
    }];
    let peers = services.peering.status().peers;
    let books = services.treasury.books();
    if peers.is_empty() && services.config.x402.chain.is_none() {
        findings.push(Finding::warning("peer", "it follows nobody", "`stoa follow URL`"));
    }
    findings.extend(peers.iter().map(|peer| examine_link(peer, services.identity.url.as_str())));
    findings.extend(examine_clocks(services).await);
    findings.extend(books.peers.iter().filter_map(examine_account));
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
    findings.extend(examine_wallet(services).await);
    findings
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

async fn examine_clocks(services: &Services) -> Vec<Finding> {
    let terms = services.peering.contacts().terms(&services.config, services.identity.url.as_str());
    let follows = terms.into_iter().filter(|terms| terms.stock.is_none()).take(CLOCKS_READ);
    let readings =
        stream::iter(follows.collect::<Vec<_>>()).map(|terms| skew_from(services, terms));
    let readings: Vec<_> = readings.buffered(CLOCKS_READ).collect().await;
    let finding = |(name, ahead): (String, i64)| match ahead.unsigned_abs() {
        ..=MAX_SKEW_SECONDS => Finding::ok("clock", format_args!("it agrees with {name}'s")),
        seconds => Finding::problem(
            "clock",
            format_args!(
                "it is {seconds} s {} {name}'s",
                if ahead > 0 { "ahead of" } else { "behind" }
            ),
            "turn on NTP at both ends, or packets will expire on arrival",
        ),
    };
    readings.into_iter().flatten().map(finding).collect()
}

/// By the `Date` of an answer. The time that it took is not held against either clock.
async fn skew_from(services: &Services, terms: PeerTerms) -> Option<(String, i64)> {
    let url = config::web_url(&terms.url?);
    let range = services.web.range((!terms.must_be_public).then_some(&url));
    let asked_at = unix_now() as i64;
    let answer = range.send(reqwest::Method::HEAD, &url, 4096, |request| request).await.ok()?;
    let date = answer.headers.get(reqwest::header::DATE)?.to_str().ok()?;
    let theirs = chrono::DateTime::parse_from_rfc2822(date).ok()?.timestamp();
    Some((
        services.peering.peer_name(&terms.id),
        theirs.max(asked_at).min(unix_now() as i64) - theirs,
    ))
}
