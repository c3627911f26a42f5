//! Links, credit and clocks.

use std::time::Duration;

use futures_util::{StreamExt, stream};
use stoa_connector::traffic::Direction;
use stoa_connector::{CreditRefusal, PeerTerms};
use stoa_identity::unix_now;
use stoa_peering::{PeerStatus, advice_on_future_events, future_events};
use stoa_runtime::config;
use stoa_settlement::Account;
use stoa_treasury::{ChannelState, PeerBalance};
use tokio::time::{Instant, sleep};

use super::{Finding, Verdict};
use crate::services::Services;

/// For an agent that has just started.
const LINK_PATIENCE: Duration = Duration::from_secs(3);
/// A packet lives 30 seconds by its sender's clock, and each hop takes one.
const MAX_SKEW_SECONDS: u64 = 5;
const CLOCKS_READ: usize = 8;

pub(super) async fn examine(services: &Services) -> Vec<Finding> {
    let links = || {
        Vec::from_iter(
            services.peering.status().peers.iter().map(|peer| examine_link(services, peer)),
        )
    };
    let deadline = Instant::now() + LINK_PATIENCE;
    while links().iter().any(|it| it.verdict == Verdict::Problem) && Instant::now() < deadline {
        sleep(Duration::from_millis(50)).await;
    }
    let mut findings = links();
    if findings.is_empty() && services.config.x402.chain.is_none() {
        findings.push(Finding::warning("peer", "it follows nobody", "`stoa follow URL`"));
    }
    findings.extend(examine_clocks(services).await);
    findings.extend(examine_own_dates(services).await);
    findings.extend(services.treasury.books().peers.iter().filter_map(examine_account));
    let refusals = services.connector.credit_refusals().into_iter();
    findings.extend(refusals.filter_map(|refusal| examine_refusal(services, refusal)));
    findings
}

fn examine_link(services: &Services, peer: &PeerStatus) -> Finding {
    let name = &peer.name;
    let own_url = &services.identity.url;
    let has_channel = || {
        let mut channels = services.treasury.channels().into_iter();
        channels.any(|it| it.peer == *name && it.outgoing && it.state == ChannelState::Open)
    };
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
        _ if let Some(ahead) = peer.clock_ahead => wrong_clock(name, -ahead),
        _ if !peer.follows_back && has_channel() => {
            Finding::ok("peer", format_args!("{name} is linked, and is paid through a channel"))
        }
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

/// A payment that was refused for want of credit, while nothing has made room for it.
fn examine_refusal(services: &Services, refusal: CreditRefusal) -> Option<Finding> {
    let CreditRefusal { peer, direction, amount, balance } = refusal;
    let name = services.peering.peer_name(&peer);
    let account = services.ledger.balance(&Account::Peer(peer));
    let shown = services.config.asset.show(amount);
    match direction {
        // A peer that is given no credit at all is refused on purpose.
        Direction::In => (account.available() < amount && !account.limit.is_zero()).then(|| {
            let says = format!("a payment of {shown} from {name} was refused, as only {} of its credit is left", account.available());
            Finding::problem("credit", says, format_args!("have it settle, or `stoa follow {name} --credit AMOUNT`"))
        }),
        Direction::Out => (account.posted <= balance).then(|| {
            let says = format!("a payment of {shown} by way of {name} was refused for want of credit");
            Finding::problem("credit", says, format_args!("`stoa settle {name}`, `stoa channel open {name} AMOUNT`, or ask its operator for more"))
        }),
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

fn wrong_clock(name: &str, ours_ahead: i64) -> Finding {
    let way = if ours_ahead > 0 { "ahead of" } else { "behind" };
    let says = format!("it is {} s {way} {name}'s", ours_ahead.unsigned_abs());
    Finding::problem("clock", says, "turn on NTP at both ends, or packets will expire on arrival")
}

/// Peers refuse such events, and so know nothing of its follows and offers.
async fn examine_own_dates(services: &Services) -> Option<Finding> {
    let own_key = services.identity.pubkey;
    let filter = future_events(own_key).limit(1);
    let latest = services.buyer.local().query(filter).await.ok()?.events.pop()?;
    let lead = latest.created_at.saturating_sub(unix_now());
    let says = format!("its own events are dated up to {lead} s from now");
    Some(Finding::problem("clock", says, advice_on_future_events(own_key)))
}

async fn examine_clocks(services: &Services) -> Vec<Finding> {
    let terms = services.peering.contacts().terms(&services.config, services.identity.url.as_str());
    // A link that shows a wrong clock has said so already.
    let is_unread = |terms: &PeerTerms| services.connector.clock_ahead(&terms.id).is_none();
    let follows = terms.into_iter().filter(|terms| terms.stock.is_none()).filter(is_unread);
    let follows = follows.take(CLOCKS_READ);
    let readings =
        stream::iter(follows.collect::<Vec<_>>()).map(|terms| skew_from(services, terms));
    let readings: Vec<_> = readings.buffered(CLOCKS_READ).collect().await;
    let finding = |(name, ahead): (String, i64)| match ahead.unsigned_abs() {
        ..=MAX_SKEW_SECONDS => Finding::ok("clock", format_args!("it agrees with {name}'s")),
        _ => wrong_clock(&name, ahead),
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
