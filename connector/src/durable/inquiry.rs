//! A payer asks what became of its pending payments, and its payee answers.

use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use stoa_identity::{Digest, PeerId, PublicKey};
use stoa_seams::hash::HashMap;
use stoa_settlement::{Amount, LedgerError, OpenPayment};
use tokio::task::JoinHandle;
use tokio::time::sleep;

use crate::reject::bad_request;
use crate::{Connector, Fulfill, Link, Reject};

/// Under `peer.`.
pub(crate) const PROTOCOL: &str = "stoa.payments.v1";
const INTERVAL: Duration = Duration::from_secs(1);
/// So that the answer fits a packet.
const MAX_IDS: usize = 256;

#[derive(Serialize, Deserialize)]
struct Question {
    /// The payer has booked the outcome of every payment with a lower id.
    floor: u64,
    ids: Vec<u64>,
}

#[derive(Serialize, Deserialize)]
struct Answer {
    /// In the order of the ids.
    outcomes: Vec<Outcome>,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
enum Outcome {
    Fulfilled(Digest),
    /// It is being served, or the next hop has yet to say.
    Open,
    /// It was not fulfilled, and never will be.
    Void,
}

impl Connector {
    /// Takes up the payments that the last run left open, and from now on resolves pending ones.
    /// Call it before any peer is set.
    pub async fn recall_payments(self: &Arc<Self>) -> Result<(), LedgerError> {
        self.departures.recall(&self.arrivals).await?;
        self.tasks.spawn("resolve payments", self.clone().keep_inquiring());
        Ok(())
    }

    /// The payments that have left, and whose outcome is not known. Their money stays held.
    pub fn pending_payments(&self) -> Vec<OpenPayment> {
        self.departures.pending(None)
    }

    /// Takes every payment that is pending with an agent for void, without its word. Gives their sum.
    pub async fn abandon_payments(&self, payee: PublicKey) -> Result<Amount, LedgerError> {
        let pending = self.departures.pending(Some(payee));
        self.departures.resolve(pending.iter().map(|payment| (payment, None)).collect()).await
    }

    /// Each payee is asked by a task of its own, so that a silent one holds up no other.
    async fn keep_inquiring(self: Arc<Self>) {
        let mut links = self.changes();
        let mut inquiries = HashMap::<PublicKey, JoinHandle<_>>::default();
        loop {
            inquiries.retain(|_, inquiry| !inquiry.is_finished());
            for payee in self.departures.payees_with_business() {
                let link = self.link(&PeerId::Agent(payee)).filter(|link| link.keeps_receipts());
                let Some(link) = link else { continue };
                inquiries.entry(payee).or_insert_with(|| {
                    self.tasks.spawn("ask about payments", self.clone().inquire(payee, link))
                });
            }
            tokio::select! {
                biased;
                _ = links.changed() => {}
                () = sleep(INTERVAL), if !inquiries.is_empty() => {}
                () = self.departures.news.notified(), if inquiries.is_empty() => {}
            }
        }
    }

    async fn inquire(self: Arc<Self>, payee: PublicKey, link: Arc<Link>) {
        let inquiring = async {
            let floor = self.departures.take_floor(payee).await?;
            let pending = self.departures.pending(Some(payee));
            if pending.is_empty() {
                return self.ask_about(&link, floor, &[]).await;
            }
            for payments in pending.chunks(MAX_IDS) {
                self.ask_about(&link, floor, payments).await?;
            }
            Ok(())
        };
        if let Err(reject) = inquiring.await {
            tracing::debug!("{payee} was not asked about payments: {reject}");
        }
    }

    async fn ask_about(
        &self,
        link: &Link,
        floor: u64,
        payments: &[OpenPayment],
    ) -> Result<(), Reject> {
        let question = Question { floor, ids: payments.iter().map(|payment| payment.id).collect() };
        let answer =
            link.ask(PROTOCOL, serde_json::to_vec(&question).map_err(bad_request)?).await?;
        let Answer { outcomes } = serde_json::from_slice(&answer).map_err(bad_request)?;
        let decided =
            payments.iter().zip(outcomes).filter_map(|(payment, outcome)| match outcome {
                Outcome::Open => None,
                Outcome::Void => Some((payment, None)),
                // One that does not meet the condition earns nothing, as on a FULFILL.
                Outcome::Fulfilled(fulfillment) => {
                    let is_met = Digest::of(&[fulfillment.as_bytes()]) == payment.condition;
                    Some((payment, is_met.then_some(fulfillment)))
                }
            });
        self.departures.resolve(decided.collect()).await?;
        Ok(())
    }

    /// The payee's end of [`PROTOCOL`].
    pub(crate) async fn tell_outcomes(&self, link: &Link, data: &[u8]) -> Result<Fulfill, Reject> {
        let payer = link.peer().key().ok_or_else(|| bad_request("only agents have receipts"))?;
        let Question { floor, ids } = serde_json::from_slice(data).map_err(bad_request)?;
        if ids.len() > MAX_IDS {
            return Err(bad_request(format_args!("a question has at most {MAX_IDS} ids")));
        }
        // In this order, because a payment stays undecided until its receipt can be read.
        let undecided = self.arrivals.fence(payer, &ids);
        let journal = self.ledger.journal();
        let receipts = journal.receipts(payer, ids).await?;
        let outcomes = receipts.into_iter().zip(undecided).map(|found| match found {
            (Some(fulfillment), _) => Outcome::Fulfilled(fulfillment),
            (None, true) => Outcome::Open,
            (None, false) => Outcome::Void,
        });
        let answer = Answer { outcomes: outcomes.collect() };
        if let Err(error) = journal.forget_receipts(payer, floor).await {
            tracing::debug!("the receipts of {payer} were not erased: {error}");
        }
        Ok(Fulfill::between_peers(serde_json::to_vec(&answer).map_err(bad_request)?))
    }
}
