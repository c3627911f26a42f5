//! Fetches the results of jobs that nobody is waiting for.

use std::collections::BTreeMap;
use std::sync::{Arc, Weak};
use std::time::Duration;

use rand::seq::SliceRandom;
use stoa_connector::PaidFor;
use stoa_identity::Digest;
use stoa_peering::Recipient;
use stoa_seams::Clock;
use stoa_settlement::{Amount, LedgerError};

use crate::Buyer;
use crate::job_news::News;
use crate::payment::Budget;
use crate::purchases::{End, LONGEST_WAIT, Purchase};
use crate::watching::Watcher;

const COLLECT_INTERVAL: Duration = Duration::from_secs(10);
/// Within the rate of unpaid requests that a peer allows.
const MAX_AT_ONCE: usize = 512;

impl Buyer {
    /// Runs for ever.
    pub async fn collect_results(self: Arc<Self>) {
        // Each has a task of its own, because one with a large file takes long.
        let mut under_way = BTreeMap::<Digest, Weak<()>>::new();
        loop {
            tokio::time::sleep(COLLECT_INTERVAL).await;
            under_way.retain(|_, task| task.strong_count() > 0);
            let mut open = self.open_purchases.all();
            open.retain(|purchase| {
                !self.provider.has_inbox(purchase.provider, purchase.id.to_string())
                    && !under_way.contains_key(&purchase.purpose())
            });
            open.shuffle(&mut rand::rng());
            open.truncate(MAX_AT_ONCE.saturating_sub(under_way.len()));
            for purchase in open {
                let task = Arc::new(());
                under_way.insert(purchase.purpose(), Arc::downgrade(&task));
                let buyer = self.clone();
                self.tasks.spawn("collect a result", async move {
                    buyer.collect(purchase).await;
                    drop(task);
                });
            }
        }
    }

    pub(crate) async fn collect(self: &Arc<Self>, mut purchase: Purchase) {
        let key = purchase.provider;
        let id = purchase.id;
        let from = purchase.address.clone().map_or_else(
            || Recipient::of(key, &self.peering.name_of(&key)),
            |at| Recipient::at(key, at),
        );
        let mut budget = Budget::new(self.clone(), from, Amount::ZERO);
        let nobody = Watcher::default();
        let end = match budget.poll(&purchase, &nobody).await {
            Ok(News::Ended(end)) => end,
            _ if Clock::now() > purchase.deadline + LONGEST_WAIT => {
                End::Lost("the provider never said how it ended".into())
            }
            // A job that has a caller gets its file from that one.
            Ok(news) if !self.provider.has_inbox(key, id.to_string()) => {
                return drop(budget.send_awaited(&purchase, &news, &nobody).await);
            }
            _ => return,
        };
        if purchase.paid.is_zero() {
            let Ok(paid) = self.paid_unseen(&purchase, !matches!(end, End::Lost(_))).await else {
                return;
            };
            purchase.paid = paid;
        }
        if self.end_purchase(purchase, &end).await.is_ok() {
            budget.acknowledge(id).await;
        }
    }

    /// What was paid for a purchase whose FULFILL its caller never saw.
    pub(crate) async fn paid_unseen(
        &self,
        purchase: &Purchase,
        was_taken: bool,
    ) -> Result<Amount, LedgerError> {
        // Read first, because a payment is pending until it has been booked.
        let pending = purchase.pending_among(&self.connector.pending_payments());
        let booked = self.ledger.raw_records::<PaidFor>().get(&purchase.purpose()).await?;
        // A provider that has taken the job has fulfilled its packet.
        let certain = pending.filter(|_| was_taken);
        Ok(booked.map(|PaidFor(amount)| amount).or(certain).unwrap_or_default())
    }
}
