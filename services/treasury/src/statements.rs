//! What the books say, in full and in sum; whether they are sound; and the operator's gifts of credit.

use std::collections::BTreeMap;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use stoa_identity::{PeerId, PublicKey};
use stoa_runtime::{Error, ErrorKind, Result, invalid};
use stoa_seams::Timestamp;
use stoa_settlement::{Account, Amount, Entry, LedgerError, Posting, Service};

use crate::Treasury;

const MAX_REASON_CHARS: usize = 500;
const PAGES_PER_TIMELINE: usize = 100;

/// One line of the journal.
#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
#[schemars(rename = "Entry")]
#[non_exhaustive]
pub struct LedgerEntry {
    /// Rises by one from each entry to the next, but for those that were rolled up.
    pub id: u64,
    /// Seconds since 1970.
    pub time: u64,
    /// The account that the amount is added to.
    pub debit: String,
    /// The account that it is taken from.
    pub credit: String,
    /// In the unit of the two accounts.
    pub amount: Amount,
    /// The peer or key that is debited, or else the one that is credited.
    pub peer: Option<String>,
    /// Why, for anything but trade.
    pub reason: Option<String>,
    /// Of a daily total: how many entries it stands for. Its time is that of the first.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub rolled_up: Option<u64>,
}

/// What one peer or key has paid for one service.
#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Earning {
    /// What was sold.
    pub service: Service,
    /// The link's peer, or the key whose prepaid credit paid.
    pub peer: String,
    /// In all.
    pub amount: Amount,
}

/// Earnings by step of time and service, from a stretch of the journal.
#[derive(Serialize, JsonSchema)]
pub struct Timeline {
    earnings: Vec<Step>,
    /// The last entry that was read.
    through: u64,
    more: bool,
}

/// What one service earned in one step of time.
#[derive(Serialize, JsonSchema)]
struct Step {
    time: u64,
    service: Service,
    amount: Amount,
}

pub(crate) fn checked_reason(what: &str, reason: &str) -> Result<String> {
    match reason.trim() {
        "" => Ok(what.into()),
        long if long.chars().count() > MAX_REASON_CHARS => {
            Err(invalid(format_args!("a reason has at most {MAX_REASON_CHARS} characters")))
        }
        reason => Ok(format!("{what}: {reason}")),
    }
}

fn required_reason(what: &str, reason: &str) -> Result<String> {
    if reason.trim().is_empty() {
        Err(invalid("a reason is needed"))
    } else {
        checked_reason(what, reason)
    }
}

impl Treasury {
    async fn entries_after(&self, id: u64) -> Result<Vec<Entry>> {
        self.ledger
            .journal()
            .entries_after(id.try_into().unwrap_or(i64::MAX))
            .await
            .map_err(Error::from)
    }

    /// The id from which to read the entries since a time, in seconds since 1970.
    async fn last_entry_before(&self, time: u64) -> Result<u64> {
        let id = self.ledger.journal().last_entry_before(Timestamp::from_seconds(time)).await?;
        Ok(id.unsigned_abs())
    }

    /// The next entries of the journal after the one with this id, or none at its end. Only those
    /// from `since` on, and with a `peer`, only those about that one.
    pub async fn history(
        &self,
        mut after: u64,
        peer: Option<&str>,
        since: u64,
    ) -> Result<Vec<LedgerEntry>> {
        if since > 0 {
            after = after.max(self.last_entry_before(since).await?);
        }
        let wanted = match peer {
            Some(name) => Some(self.peering.resolve_peer(name).await?),
            None => None,
        };
        loop {
            let mut entries = self.entries_after(after).await?;
            let Some(last) = entries.last() else { return Ok(Vec::new()) };
            after = last.id.unsigned_abs();
            entries.retain(|entry| entry.posted_at.seconds() >= since);
            entries.retain(|entry| {
                wanted.is_none() || [entry.debit.party(), entry.credit.party()].contains(&wanted)
            });
            if !entries.is_empty() {
                return Ok(entries.into_iter().map(|entry| self.shown(entry)).collect());
            }
        }
    }

    fn shown(&self, entry: Entry) -> LedgerEntry {
        let Entry { id, posted_at, debit, credit, amount, reason, rolled_up } = entry;
        let peer = debit.party().or(credit.party()).map(|peer| self.peering.peer_name(&peer));
        LedgerEntry {
            id: id.unsigned_abs(),
            time: posted_at.seconds(),
            debit: debit.to_string(),
            credit: credit.to_string(),
            amount,
            peer,
            reason,
            rolled_up,
        }
    }

    /// Earnings by service and peer, between two times in seconds since 1970, both included.
    pub async fn earnings(&self, since: u64, until: u64) -> Result<Vec<Earning>> {
        let mut sums = BTreeMap::<(Service, PeerId), i128>::new();
        let mut after = self.last_entry_before(since).await?;
        while let entries @ [.., last] = &self.entries_after(after).await?[..] {
            after = last.id.unsigned_abs();
            for entry in
                entries.iter().filter(|entry| (since..=until).contains(&entry.posted_at.seconds()))
            {
                if let (Account::Earnings(service), Some(peer)) =
                    (&entry.credit, entry.debit.party())
                {
                    *sums.entry((*service, peer)).or_default() += i128::from(entry.amount);
                }
            }
        }
        let earning = |((service, peer), sum)| Earning {
            service,
            peer: self.peering.peer_name(&peer),
            amount: Amount::clamped(sum),
        };
        Ok(sums.into_iter().map(earning).collect())
    }

    /// From the entry after `after`, or else from a time.
    pub async fn timeline(
        &self,
        since: u64,
        step: std::num::NonZeroU64,
        after: Option<u64>,
    ) -> Result<Timeline> {
        let mut through = after.unwrap_or(0).max(self.last_entry_before(since).await?);
        let mut sums = BTreeMap::<(u64, Service), i128>::new();
        let mut more = false;
        for _ in 0..PAGES_PER_TIMELINE {
            let entries = self.entries_after(through).await?;
            more = !entries.is_empty();
            for entry in entries {
                through = entry.id.unsigned_abs();
                if let Account::Earnings(service) = entry.credit
                    && entry.posted_at.seconds() >= since
                {
                    let time = entry.posted_at.seconds() - entry.posted_at.seconds() % step;
                    *sums.entry((time, service)).or_default() += i128::from(entry.amount);
                }
            }
            if !more {
                break;
            }
        }
        let earning = |((time, service), sum)| Step { time, service, amount: Amount::clamped(sum) };
        Ok(Timeline { earnings: sums.into_iter().map(earning).collect(), through, more })
    }

    /// Checks the books, and describes each mismatch: within the journal, with TigerBeetle, with a
    /// chain, and with a peer that has gone back on its totals or has booked other settlements.
    pub async fn audit(&self) -> Result<Vec<String>> {
        let mut faults = self.ledger.audit().await?;
        for (account, balance) in self.ledger.balances() {
            match &account {
                Account::Prepaid(_) | Account::Earnings(_) | Account::Denied(_)
                    if balance.posted > 0 =>
                {
                    faults.push(format!("{account} is overdrawn by {}", balance.posted));
                }
                Account::Peer(peer) if self.is_flagged(peer) => {
                    faults.push(format!(
                        "{} denies payments that it had confirmed",
                        self.peering.peer_name(peer)
                    ));
                }
                _ => {}
            }
        }
        faults.extend(self.escrow_mismatches().await?);
        faults.extend(self.chain_mismatches().await);
        let linked = self.connector.linked_peers();
        let traded = linked.iter().filter(|peer| {
            self.ledger.balance(&Account::Peer((*peer).clone())) != Default::default()
        });
        let comparing: Vec<_> =
            traded.filter_map(PeerId::key).map(|key| self.compare_settlements(key)).collect();
        faults.extend(futures_util::future::join_all(comparing).await.into_iter().flatten());
        Ok(faults)
    }

    /// A job may begin or end between the two readings, so only what lasts is a mismatch.
    async fn escrow_mismatches(&self) -> Result<Vec<String>> {
        let mut lasting: Option<BTreeMap<PublicKey, i128>> = None;
        for _ in 0..5 {
            let mut gaps = BTreeMap::<PublicKey, i128>::new();
            for (payer, amount) in self.escrowed().await? {
                *gaps.entry(payer).or_default() += i128::from(amount);
            }
            for (account, balance) in self.ledger.balances() {
                if let Account::Escrow(payer) = account {
                    *gaps.entry(payer).or_default() += balance.posted;
                }
            }
            gaps.retain(|payer, gap| {
                *gap != 0 && lasting.as_ref().is_none_or(|before| before.get(payer) == Some(gap))
            });
            if lasting.insert(gaps).is_empty() {
                break;
            }
            tokio::time::sleep(std::time::Duration::from_millis(50)).await;
        }
        let describe = |(payer, gap)| {
            format!("the escrow of {payer} is {gap} short of its open jobs and intents")
        };
        Ok(lasting.into_iter().flatten().map(describe).collect())
    }

    async fn escrowed(&self) -> Result<Vec<(PublicKey, Amount)>> {
        let jobs = self.provider.escrowed().await?;
        let mut escrowed: Vec<_> = jobs.into_iter().map(|job| (job.payer, job.paid)).collect();
        if let Some(holder) = self.escrow_holder.get() {
            escrowed.extend(holder.escrowed().await);
        }
        Ok(escrowed)
    }

    /// Gives a key prepaid credit at this agent, and says how much it then has.
    pub async fn grant_credit(
        &self,
        key: PublicKey,
        amount: Amount,
        reason: &str,
    ) -> Result<Amount> {
        self.provider.sender().keys().with(&key).map_err(Error::invalid)?;
        let posting = Posting::because(required_reason("credit granted", reason)?);
        self.spending
            .authorize(
                format!("give {amount} of prepaid credit to {}", self.peering.named(&key)),
                reason.into(),
            )
            .await?;
        self.post(posting.force(Account::Grants, Account::Prepaid(key), amount)).await?;
        Ok(self.ledger.balance(&Account::Prepaid(key)).available())
    }

    /// Takes prepaid credit away, by default all of it, and says how much is left.
    pub async fn revoke_credit(
        &self,
        key: PublicKey,
        amount: Option<Amount>,
        reason: &str,
    ) -> Result<Amount> {
        let ledger = &self.ledger;
        let account = Account::Prepaid(key);
        let posting = Posting::because(required_reason("credit revoked", reason)?);
        let hold = ledger
            .hold(account.clone(), amount.unwrap_or(ledger.balance(&account).available()))
            .await;
        let hold = hold.map_err(|error| match error {
            LedgerError::OverLimit { .. } => ErrorKind::Refused.because(error),
            other => Error::from(other),
        })?;
        self.post(posting.transfer(hold, Account::Grants))
            .await
            .map(|()| ledger.balance(&account).available())
    }
}
