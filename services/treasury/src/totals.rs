//! Reconciliation, which is the backstop where receipts do not reach: a payer that keeps no open
//! payments, a restored backup, or a lie. The payee asks, and the payer's record decides.

use std::collections::HashMap;
use std::sync::{Arc, Weak};
use std::time::Duration;

use serde::{Deserialize, Serialize};
use stoa_connector::{Link, Reject};
use stoa_identity::{PeerId, PublicKey, Signature};
use stoa_runtime::{Error, Result, invalid};
use stoa_settlement::{Account, Amount, Balance, Posting, Record, Records};

use super::recovery::{Admission, statement};
use super::{Activity, Treasury, json, refusal};
use crate::decimal;

pub(crate) const PROTOCOL: &str = "stoa.totals.v1";
const INTERVAL: Duration = Duration::from_secs(1);
/// Far past any real total, and far short of overflow.
const MAX_TOTAL: i128 = 1 << 100;

/// How one agent's payments to this one were last agreed.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Totals {
    pub(crate) key: PublicKey,
    serial: u64,
    /// The total that it last gave.
    confirmed: i128,
    /// Its signature on that, which it is shown in case it has lost its books.
    signature: Option<Signature>,
    /// By how much our own running total is known to be too high.
    denied: i128,
    /// It went back on a total that it had confirmed.
    pub(crate) is_flagged: bool,
}

impl Record for Totals {
    const KIND: &'static str = "totals";
}

#[derive(Serialize, Deserialize)]
struct Question {
    serial: u64,
    admitted: Option<Admission>,
}

#[derive(Serialize, Deserialize)]
struct Answer {
    serial: u64,
    #[serde(with = "decimal")]
    paid: i128,
    #[serde(with = "decimal")]
    in_flight: i128,
    /// All that it has settled with us, less what we have with it.
    #[serde(default, with = "decimal")]
    settled: i128,
    /// On `paid`.
    signature: Option<Signature>,
    /// What the one who asks last said that it had paid.
    admitted: Option<Admission>,
}

impl Totals {
    fn admitted(&self) -> Option<Admission> {
        Some(Admission { paid: self.confirmed, signature: self.signature? })
    }
}

impl Treasury {
    fn totals_of(&self, key: PublicKey) -> Totals {
        self.totals.lock().get(&key).copied().unwrap_or(Totals {
            key,
            serial: 0,
            confirmed: 0,
            signature: None,
            denied: 0,
            is_flagged: false,
        })
    }

    pub(crate) fn is_flagged(&self, peer: &PeerId) -> bool {
        peer.key().is_some_and(|key| self.totals_of(key).is_flagged)
    }

    pub(crate) fn account_of(&self, key: PublicKey) -> Balance {
        self.ledger.balance(&Account::Peer(PeerId::Agent(key)))
    }

    /// What we have booked as the agent's payments, and it has not yet confirmed.
    pub(crate) fn unconfirmed(&self, key: PublicKey) -> i128 {
        let totals = self.totals_of(key);
        self.account_of(key).traded_debits - totals.denied - totals.confirmed
    }

    pub(crate) async fn tell_totals(
        self: &Arc<Self>,
        payee: PublicKey,
        data: &[u8],
    ) -> Result<Vec<u8>, Reject> {
        let Question { serial, admitted } =
            serde_json::from_slice(data).map_err(|error| refusal(format!("invalid: {error}")))?;
        self.recover(payee, admitted)
            .await
            .map_err(|_| refusal("error: the ledger is unavailable"))?;
        let account = self.account_of(payee);
        let paid = account.traded_credits + self.recovered(payee);
        // To go back on a total, as a power cut could make it, would get this agent flagged.
        self.ledger.journal().flush().await?;
        Ok(json(&Answer {
            serial,
            paid,
            in_flight: account.promised,
            settled: -self.settled_by(payee),
            signature: Some(self.keys.sign_digest(&statement(payee, paid))),
            admitted: self.totals_of(payee).admitted(),
        }))
    }

    fn settled_by(&self, key: PublicKey) -> i128 {
        let both = [Account::PaidIn, Account::PaidOut].map(|account| account(PeerId::Agent(key)));
        both.iter().map(|account| self.ledger.balance(account).posted).sum()
    }

    /// What a linked agent has booked as its net settlements with us, and what we have.
    pub(crate) async fn settlements_with(&self, key: PublicKey) -> Option<(i128, i128)> {
        let asking = self.ask_peer(key, PROTOCOL, &Question { serial: 0, admitted: None });
        let Answer { settled, .. } = tokio::time::timeout(2 * INTERVAL, asking).await.ok()?.ok()?;
        Some((settled, self.settled_by(key)))
    }

    /// Says how those differ, if they go on differing.
    pub(crate) async fn compare_settlements(&self, key: PublicKey) -> Option<String> {
        let differ =
            async || self.settlements_with(key).await.filter(|(theirs, ours)| theirs != ours);
        let first = differ().await?;
        tokio::time::sleep(INTERVAL).await;
        let (theirs, ours) = differ().await.filter(|second| *second == first)?;
        let name = self.peering.name_of(&key);
        Some(format!(
            "{name} has booked a net {theirs} as settled with us, and we have {ours}; it may be on its way"
        ))
    }

    pub(crate) async fn keep_totals(self: Arc<Self>) {
        let mut compared_over = HashMap::<PublicKey, Weak<Link>>::new();
        loop {
            compared_over.retain(|_, link| link.strong_count() > 0);
            for peer in self.connector.linked_peers() {
                let Some(key) = peer.key() else { continue };
                let Some(link) = self.connector.link(&peer) else { continue };
                let is_new_link =
                    compared_over.get(&key).is_none_or(|old| old.as_ptr() != Arc::as_ptr(&link));
                let is_due = self.unconfirmed(key) != 0
                    || (is_new_link && self.account_of(key) != Balance::default());
                if is_due && let Some(turn) = self.try_turn(&peer, Activity::Comparing) {
                    compared_over.insert(key, Arc::downgrade(&link));
                    let treasury = self.clone();
                    self.tasks.spawn("compare totals", async move {
                        if let Err(error) = treasury.compare_totals(key).await {
                            tracing::debug!("the totals with {key} were not compared: {error}");
                        }
                        drop(turn);
                        if is_new_link
                            && let Err(error) = treasury.catch_up_on_settlements(key).await
                        {
                            tracing::debug!(
                                "the settlements with {key} were not compared: {error}"
                            );
                        }
                    });
                }
            }
            tokio::time::sleep(INTERVAL).await;
        }
    }

    /// Every packet that we had posted before asking is, for the payer, paid, in flight or lost. So
    /// this never writes off too much, and is exact once the link is quiet.
    pub(crate) async fn compare_totals(self: &Arc<Self>, key: PublicKey) -> Result<()> {
        let old = self.totals_of(key);
        let peer = PeerId::Agent(key);
        if old.is_flagged {
            return Ok(());
        }
        let before = self.account_of(key).traded_debits - old.denied;
        let serial = old.serial + 1;
        let answer: Answer = self
            .ask_peer(key, PROTOCOL, &Question { serial, admitted: old.admitted() })
            .await
            .map_err(|reject| Error::rejected(&reject))?;
        if answer.serial != serial
            || [answer.paid, answer.in_flight].iter().any(|sum| !(0..MAX_TOTAL).contains(sum))
        {
            return Err(invalid("its answer is not to the question"));
        }
        self.recover(key, answer.admitted).await?;
        if answer.paid < old.confirmed {
            tracing::error!(
                "{} says that it has paid {}, after confirming {}: it has no credit until `stoa ledger clear`",
                self.peering.name_of(&key),
                answer.paid,
                old.confirmed
            );
            self.save_totals(Posting::default(), Totals { serial, is_flagged: true, ..old })
                .await?;
            return self.peering.refresh_contacts().await;
        }
        let lost = Amount::clamped(before - answer.paid - answer.in_flight);
        // Only a ledger that was restored from a backup can be behind its payer. What is held may be
        // a payment that is still to be booked again after a power cut.
        let account = self.account_of(key);
        let booked = account.traded_debits - old.denied + i128::from(account.held);
        let found = Amount::clamped(answer.paid - booked);
        let posting =
            Posting::because(format!("running totals {serial}: the payer's record decides"))
                .force(Account::WriteOff(key), Account::Denied(key), lost)
                .force(Account::Peer(peer), Account::WriteOff(key), found);
        let new = Totals {
            confirmed: answer.paid,
            denied: old.denied + i128::from(lost) - i128::from(found),
            ..old
        };
        if new == old {
            return Ok(());
        }
        if !lost.is_zero() {
            tracing::warn!(
                "wrote off {lost} that {} never saw fulfilled",
                self.peering.name_of(&key)
            );
        }
        self.save_totals(posting, Totals { serial, signature: answer.signature, ..new }).await
    }

    pub(crate) async fn abandon_payments(&self, payee: PublicKey) -> Result<()> {
        let abandoned = self.connector.abandon_payments(payee).await?;
        if !abandoned.is_zero() {
            tracing::warn!(
                "gave up on {abandoned} that was pending with {}",
                self.peering.name_of(&payee)
            );
        }
        Ok(())
    }

    async fn save_totals(&self, posting: Posting, totals: Totals) -> Result<()> {
        self.post(Records::put(posting, totals.key.as_bytes(), &totals, None)).await?;
        self.totals.lock().insert(totals.key, totals);
        self.peering.set_frozen(totals.key, totals.is_flagged);
        Ok(())
    }

    /// Accepts the loss of an agent's write-offs, so that they stop using its credit, and lifts any
    /// flag on it. Gives the amount. Payments that are pending with it are taken for void.
    pub async fn clear_write_offs(self: &Arc<Self>, agent: &str, reason: &str) -> Result<Amount> {
        let key = self.peering.resolve(agent).await?.key;
        let reason = super::statements::checked_reason("write-off cleared", reason)?;
        self.spending
            .authorize(
                format!("forgive the write-offs of {}", self.peering.named(&key)),
                reason.clone(),
            )
            .await?;
        self.run_whole(async move |treasury| {
            let peer = PeerId::Agent(key);
            let _turn = treasury.turn(&peer, Activity::Comparing).await;
            treasury.abandon_payments(key).await?;
            let totals = treasury.totals_of(key);
            if totals.is_flagged {
                treasury
                    .save_totals(
                        Posting::default(),
                        Totals { confirmed: 0, signature: None, is_flagged: false, ..totals },
                    )
                    .await?;
                // If it is out of reach, what it denies is written off when it returns.
                let _ = treasury.compare_totals(key).await;
                treasury.peering.refresh_contacts().await?;
            }
            let amount = Amount::clamped(-treasury.ledger.balance(&Account::Denied(key)).posted);
            treasury
                .post(Posting::because(reason).force(
                    Account::Denied(key),
                    Account::Peer(peer),
                    amount,
                ))
                .await
                .map(|()| amount)
        })
        .await
    }
}
