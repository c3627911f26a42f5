//! `ledger` and `credit`.

use clap::{Args, Subcommand};
use serde_json::json;
use stoa_runtime::text::printable;
use stoa_runtime::{Error, ErrorKind, Mode, Result};
use stoa_settlement::Amount;
use stoa_treasury::LedgerEntry;

use super::Context;
use super::filter::parse_time;
use super::output::{note, time_of};
use crate::admin_client::Admin;
use crate::ledgers::migrate;
use crate::verbs;
use crate::verbs::money::{Adjustment, MaybeName, StatementRequest};

#[derive(Subcommand)]
pub(super) enum Command {
    /// Read, check and move the books
    #[command(subcommand)]
    Ledger(LedgerVerb),
    /// Manage prepaid credit: others' at this agent, and this agent's at others
    #[command(subcommand)]
    Credit(CreditVerb),
}

impl Command {
    pub(super) async fn run(self, context: &Context) -> Result<()> {
        match self {
            Self::Ledger(verb) => context.ledger(verb).await,
            Self::Credit(verb) => context.credit(verb).await,
        }
    }
}

#[derive(Args)]
pub(super) struct Period {
    /// Not older: seconds since 1970, a UTC date, an RFC 3339 time, or an age such as 2h
    #[arg(long, value_name = "T", value_parser = parse_time)]
    since: Option<u64>,
    /// Not newer
    #[arg(long, value_name = "T", value_parser = parse_time)]
    until: Option<u64>,
}

#[derive(Subcommand)]
pub(super) enum LedgerVerb {
    /// Print the journal, oldest first
    History {
        /// Only the entries about this agent or stock peer
        #[arg(long)]
        peer: Option<String>,
        #[command(flatten)]
        period: Period,
        /// As CSV
        #[arg(long, conflicts_with = "json")]
        csv: bool,
    },
    /// Show earnings by service and peer
    Earnings(Period),
    /// Check the books, and exit 1 on a mismatch
    Audit,
    /// Accept the loss of an agent's write-offs, give it back its credit, and give up on payments
    /// that are pending with it
    Clear {
        agent: String,
        #[arg(long, value_name = "TEXT", default_value = "")]
        reason: String,
    },
    /// Bring the balances to TigerBeetle, and switch to it
    Migrate {
        /// Overwrite the balances there, though this agent has traded there
        #[arg(long)]
        force: bool,
    },
}

#[derive(Subcommand)]
pub(super) enum CreditVerb {
    /// Show prepaid credit at this agent
    Show { key: Option<String> },
    /// Give a key, an agent or a DID prepaid credit
    Grant {
        key: String,
        amount: Amount,
        /// For the journal
        #[arg(long, value_name = "TEXT", required = true)]
        reason: String,
    },
    /// Show this agent's prepaid credit at others
    Held { agent: Option<String> },
    /// Have this agent's prepaid credit at another one paid back
    Withdraw { agent: String },
    /// Take prepaid credit away
    Revoke {
        key: String,
        /// [default: all of it]
        amount: Option<Amount>,
        /// For the journal
        #[arg(long, value_name = "TEXT", required = true)]
        reason: String,
    },
}

/// A spreadsheet would run a cell that begins like a formula.
fn cell(text: &str) -> String {
    let guard = if text.trim_start().starts_with(['=', '+', '-', '@']) { "'" } else { "" };
    format!("{guard}{}", printable(text))
}

fn csv_line(cells: [&str; 7]) -> Result<String> {
    let mut writer = csv::Writer::from_writer(Vec::new());
    writer.write_record(cells.map(cell)).map_err(Error::invalid)?;
    Ok(String::from_utf8_lossy(&writer.into_inner().map_err(Error::invalid)?)
        .trim_end_matches('\n')
        .into())
}

impl Context {
    async fn ledger(&self, verb: LedgerVerb) -> Result<()> {
        match verb {
            LedgerVerb::History { peer, period, csv } => {
                self.with_agent(Mode::Offline, async |admin| {
                    self.history(admin, peer, period, csv).await
                })
                .await
            }
            LedgerVerb::Earnings(Period { since, until }) => {
                let request =
                    StatementRequest { since: since.unwrap_or(0), until, ..Default::default() };
                let earnings = self.ask(&verbs::money::EARNINGS, &request).await?;
                self.out.table(&earnings, ["SERVICE", "PEER", "AMOUNT"], |e| {
                    [e.service.to_string(), e.peer.clone(), self.out.money(e.amount)]
                })
            }
            LedgerVerb::Audit => self.audit().await,
            LedgerVerb::Clear { agent, reason } => {
                let request = Adjustment { name: agent, amount: None, reason };
                let cleared = self.ask(&verbs::money::CLEAR, &request).await?;
                self.out.result(&json!({ "cleared": cleared }), format_args!("cleared {cleared}"))
            }
            LedgerVerb::Migrate { force } => self.migrate(force).await,
        }
    }

    async fn history(
        &self,
        admin: &Admin,
        peer: Option<String>,
        period: Period,
        is_csv: bool,
    ) -> Result<()> {
        let since = period.since.unwrap_or(0);
        let mut request = StatementRequest { peer, since, ..Default::default() };
        let times = since..=period.until.unwrap_or(u64::MAX);
        let mut entries = admin.call(&verbs::money::HISTORY, &request).await?;
        if is_csv {
            self.out
                .text(csv_line(["id", "time", "debit", "credit", "amount", "peer", "reason"])?)?;
        }
        while let Some(last) = entries.last() {
            request.after = last.id;
            for entry in entries.iter().filter(|entry| times.contains(&entry.time)) {
                let LedgerEntry { id, debit, credit, amount, .. } = entry;
                let total =
                    entry.rolled_up.map(|count| format!("the day's total of {count} entries"));
                let peer = entry.peer.as_deref().unwrap_or_default();
                let reason = entry.reason.as_deref().or(total.as_deref()).unwrap_or_default();
                let time = time_of(entry.time);
                match is_csv {
                    true => self.out.text(csv_line([
                        &id.to_string(),
                        &time,
                        debit,
                        credit,
                        &amount.to_string(),
                        peer,
                        reason,
                    ])?)?,
                    false => self.out.result(
                        entry,
                        format!("{time}  {amount:>8}  {debit} <- {credit}  {peer}  {reason}")
                            .trim_end(),
                    )?,
                }
            }
            entries = admin.call(&verbs::money::HISTORY, &request).await?;
        }
        Ok(())
    }

    async fn audit(&self) -> Result<()> {
        let faults = self.ask(&verbs::money::AUDIT, &()).await?;
        self.out.json(&json!({ "ok": faults.is_empty(), "mismatches": faults }))?;
        faults.iter().try_for_each(|fault| self.out.text(fault))?;
        match faults.len() {
            0 => self.out.text("the books are sound"),
            count => {
                Err(ErrorKind::Storage.because(format_args!("mismatches in the books: {count}")))
            }
        }
    }

    async fn migrate(&self, force: bool) -> Result<()> {
        let home = self.home()?;
        let _lock = home.try_lock()?.ok_or_else(|| {
            Error::file(home.path(), "the agent is running").hint("stop it first")
        })?;
        let changed = migrate(&home, force).await?;
        home.set_config("ledger.backend", "tigerbeetle")?;
        note("set ledger.backend = tigerbeetle");
        self.out.result(
            &json!({ "migrated": changed }),
            format_args!("brought over {changed} balances"),
        )
    }

    async fn credit(&self, verb: CreditVerb) -> Result<()> {
        let (verb, request) = match verb {
            CreditVerb::Grant { key, amount, reason } => (
                &verbs::money::GRANT_CREDIT,
                Adjustment { name: key, amount: Some(amount), reason },
            ),
            CreditVerb::Revoke { key, amount, reason } => {
                (&verbs::money::REVOKE_CREDIT, Adjustment { name: key, amount, reason })
            }
            CreditVerb::Held { agent } => {
                let found =
                    self.ask(&verbs::money::HELD_CREDIT, &MaybeName { name: agent }).await?;
                for cause in &found.unanswered {
                    note(format_args!("no answer from {cause}"));
                }
                return self.out.table(&found.held, ["AGENT", "CREDIT"], |at| {
                    [at.agent.clone(), self.out.money(at.credit)]
                });
            }
            CreditVerb::Withdraw { agent } => {
                let back = self
                    .ask(&verbs::money::WITHDRAW_CREDIT, &crate::verbs::Name { name: agent })
                    .await?;
                if !back.left.is_zero() {
                    note("the rest did not get through; run this again to see why");
                }
                let text = format!(
                    "withdrew {}, of which {} arrived; {} is left",
                    back.withdrawn, back.received, back.left
                );
                return self.out.result(&back, text);
            }
            CreditVerb::Show { key } => {
                let credits = self.ask(&verbs::money::CREDIT, &MaybeName { name: key }).await?;
                return credits.iter().try_for_each(|(key, credit)| {
                    self.out.result(
                        &json!({ "pubkey": key, "credit": credit }),
                        format_args!("{key}  {}", self.out.money(*credit)),
                    )
                });
            }
        };
        let credit = self.ask(verb, &request).await?;
        self.out.result(
            &json!({ "credit": credit }),
            format_args!("{} has {} in prepaid credit", request.name, self.out.money(credit)),
        )
    }
}
