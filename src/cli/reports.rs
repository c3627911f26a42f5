//! `status`, `routes` and `balances`.

use std::time::Duration;

use clap::Subcommand;
use stoa_peering::{PeerStatus, Status};
use stoa_runtime::{Identity, Mode, Result};
use stoa_treasury::Books;

use super::Context;
use super::output::Output;
use crate::admin_client::Admin;
use crate::verbs;

#[derive(Subcommand)]
pub(super) enum Command {
    /// Show the running agent's links
    Status,
    /// Show the way to each agent in the follow graph
    Routes,
    /// Show who owes what
    Balances,
}

impl Command {
    pub(super) async fn run(self, context: &Context) -> Result<()> {
        match self {
            Self::Status => context.status().await,
            Self::Routes => context.routes().await,
            Self::Balances => context.balances().await,
        }
    }
}

fn or_dash(value: Option<impl ToString>) -> String {
    value.map_or("-".into(), |value| value.to_string())
}

impl Context {
    async fn status(&self) -> Result<()> {
        let admin = Admin::connect(&self.home()?, Duration::ZERO, Mode::Serving).await?;
        let status = admin.call(&verbs::network::STATUS, &()).await?;
        let Identity { name, address, url, .. } = &status.identity;
        self.out.result(&status, format_args!("{name} is running as {address} at {url}"))?;
        let Status { agents, subscriptions, .. } = status;
        self.out.text(format_args!(
            "agents in reach: {agents}; subscriptions served: {subscriptions}"
        ))?;
        self.show_links(&status.peers)?;
        status
            .dialled_in
            .iter()
            .try_for_each(|key| self.out.text(format_args!("dialled in, and not followed: {key}")))
    }

    pub(super) fn show_links(&self, peers: &[PeerStatus]) -> Result<()> {
        let rows = peers.iter().map(|peer| {
            let link = match (peer.linked, &peer.error) {
                (true, _) if let Some(ahead) = peer.clock_ahead => {
                    let way = if ahead > 0 { "ahead of" } else { "behind" };
                    format!("up, but its clock is {} s {way} ours", ahead.unsigned_abs())
                }
                (true, _) if peer.pubkey.is_some() && !peer.follows_back => {
                    "up; does not follow back".into()
                }
                (true, Some(error)) if peer.pubkey.is_none() => format!("up, but {error}"),
                (true, _) => peer
                    .assigned_address
                    .as_ref()
                    .map_or("up".into(), |given| format!("up; calls us {given}")),
                (false, Some(error)) => format!("down: {error}"),
                (false, None) => "down".into(),
            };
            let address = peer.address.to_string();
            let credit = match peer.pubkey {
                Some(_) => self.out.money(peer.credit_limit),
                None => peer.credit_limit.to_string(),
            };
            [peer.name.clone(), address, or_dash(peer.url.as_ref()), credit, link]
        });
        let header = ["PEER", "ADDRESS", "URL", "CREDIT", "LINK"].map(String::from);
        self.out.columns(&[header].into_iter().chain(rows).collect::<Vec<_>>())
    }

    async fn routes(&self) -> Result<()> {
        let routes = self.ask(&verbs::network::ROUTES, &()).await?;
        self.out.table(&routes, ["ADDRESS", "VIA", "HOPS", "FEE", "KEY", "NOTE"], |route| {
            let notes = [
                (route.conflict, "conflict: use the key"),
                (route.via.is_none(), "down"),
                (route.via.is_some() && !route.mutual, "a follow is not returned"),
            ];
            let notes: Vec<_> =
                notes.iter().filter(|(holds, _)| *holds).map(|(_, note)| *note).collect();
            [
                route.address.to_string(),
                or_dash(route.via.as_ref()),
                or_dash(route.hops),
                route.fee.to_string(),
                or_dash(route.pubkey),
                notes.join("; "),
            ]
        })
    }

    async fn balances(&self) -> Result<()> {
        let books = self.ask(&verbs::money::BALANCES, &()).await?;
        books.peers.iter().try_for_each(|peer| self.out.json(peer))?;
        show_books(&self.out, &books)
    }
}

/// For people alone.
pub(super) fn show_books(out: &Output, books: &Books) -> Result<()> {
    let rows = books.peers.iter().map(|peer| {
        let meaning = ["we owe", "", "owes us"]
            [usize::from(peer.balance >= 0) + usize::from(peer.balance > 0)];
        let worth = (peer.balance != 0).then(|| out.worth(peer.balance));
        let unit = peer.unit.clone().or(worth).map_or(String::new(), |unit| format!(" ({unit})"));
        let balance = format!("{} {meaning}{unit}", peer.balance);
        // A stock peer may count in a unit of its own.
        let shown =
            |amount| if peer.unit.is_some() { format!("{amount}") } else { out.money(amount) };
        [peer.peer.clone(), balance, shown(peer.held), shown(peer.credit_limit)]
    });
    let header = ["PEER", "BALANCE", "HELD", "CREDIT LIMIT"].map(String::from);
    out.columns(&[header].into_iter().chain(rows).collect::<Vec<_>>())?;
    for peer in books.peers.iter().filter(|peer| peer.flagged || !peer.written_off.is_zero()) {
        let flag = if peer.flagged { ", and it is FLAGGED" } else { "" };
        out.text(format_args!(
            "written off for {}: {}{flag}; see `stoa ledger clear`",
            peer.peer, peer.written_off
        ))?;
    }
    for peer in &books.peers {
        if let Some(pending) = peer.pending {
            out.text(format_args!(
                "pending with {}: {pending}, until it says whether that was paid",
                peer.peer
            ))?;
        }
    }
    for (service, amount) in &books.earned {
        out.text(format_args!("earned by {service}: {}", out.money(*amount)))?;
    }
    if !books.escrow.is_empty() {
        let escrow: i128 = books.escrow.values().copied().map(i128::from).sum();
        out.text(format_args!("in escrow: {}", out.money(escrow)))?;
    }
    for (key, amount) in &books.prepaid {
        let peer = books.peers.iter().find(|peer| peer.pubkey == Some(*key));
        let name = peer.map(|peer| peer.peer.clone()).or(key.wallet()).unwrap_or(key.to_string());
        out.text(format_args!("prepaid by {name}: {}", out.money(*amount)))?;
    }
    if let Some(x402) = &books.x402 {
        out.text(format_args!("by x402, in less out: {}", out.money(x402.wallet)))?;
        if !x402.authorized.is_zero() {
            out.text(format_args!(
                "authorized, and not yet taken: {}",
                out.money(x402.authorized)
            ))?;
        }
    }
    if !books.spent.is_zero() {
        out.text(format_args!(
            "spent: {} ({} today), which is {}",
            books.spent,
            books.spent_today,
            out.worth(books.spent)
        ))?;
    }
    Ok(())
}
