//! What the tools share: the way to the agent, the budget, and the short forms that the model has seen.

use std::num::NonZeroUsize;
use std::time::Duration;

use lru::LruCache;
use parking_lot::Mutex;
use serde_json::Value;
use stoa_identity::{EventId, PublicKey};
use stoa_runtime::{ErrorKind, Home, Mode, Result};
use stoa_settlement::Amount;
use tokio_util::sync::CancellationToken;

use super::budget::{Allowance, Budget, Share};
use super::catalog::Definition;
use super::subscriptions::Subscriptions;
use crate::admin_client::Admin;
use crate::brief::short;
use crate::verbs;

const REMEMBERED: NonZeroUsize = NonZeroUsize::new(20_000).unwrap();

pub(super) struct Tools {
    pub(super) home: Home,
    pub(super) allowance: Allowance,
    pub(super) budget: Budget,
    pub(super) subscriptions: Subscriptions,
    /// The author of each event that the model has seen.
    pub(super) authors: Mutex<LruCache<EventId, PublicKey>>,
    /// The ids and keys behind the short forms that the model has seen.
    seen: Mutex<LruCache<String, String>>,
}

impl Tools {
    pub(super) fn new(home: Home, allowance: Allowance) -> Self {
        Self {
            home,
            budget: Budget::new(&allowance),
            allowance,
            subscriptions: Subscriptions::default(),
            authors: LruCache::sparse(REMEMBERED).into(),
            seen: LruCache::sparse(REMEMBERED).into(),
        }
    }

    /// Finds the agent anew for each call, as it may have restarted. A call that is cancelled starts
    /// no payment, and if it has started one, its whole share of the budget counts as spent.
    pub(super) async fn call(
        &self,
        tool: &Definition,
        arguments: Value,
        cancel: &CancellationToken,
    ) -> Result<String> {
        let admin = Admin::connect(&self.home, Duration::ZERO, Mode::Visiting).await?;
        let result = tokio::select! {
            biased;
            () = cancel.cancelled() => Err(ErrorKind::Refused.because("the call was cancelled")),
            result = (tool.run)(self, &admin, arguments) => result,
        };
        let result = result.map_err(|error| match error.kind() {
            ErrorKind::OverLimit => error.hint(format_args!(
                "{} is left of the budget, and only the operator can raise a limit",
                self.budget.left()
            )),
            _ => error,
        });
        admin.close().await;
        result
    }

    pub(super) fn remember(&self, whole: String) -> String {
        let brief = short(&whole).to_owned();
        self.seen.lock().get_or_insert(brief.clone(), || whole);
        brief
    }

    pub(super) fn in_full(&self, brief: String) -> String {
        self.seen.lock().get(&brief).cloned().unwrap_or(brief)
    }

    /// Work that fails may still have cost something, which the books then show.
    pub(super) async fn paying<T>(
        admin: &Admin,
        share: Share<'_>,
        work: impl Future<Output = Result<(T, Amount)>>,
    ) -> Result<T> {
        let spent =
            async || admin.call(&verbs::money::BALANCES, &()).await.map(|books| books.spent);
        let before = match spent().await {
            Ok(before) => before,
            Err(error) => {
                share.spend(Amount::ZERO);
                return Err(error);
            }
        };
        let outcome = work.await;
        share.spend(match &outcome {
            Ok((_, cost)) => *cost,
            // The books do not yet show what may have been paid.
            Err(error) if error.code() == Some("R00") || error.kind() == ErrorKind::Network => {
                Amount::MAX
            }
            Err(_) => spent().await.map_or(Amount::MAX, |after| after.excess_over(before)),
        });
        outcome.map(|(value, _)| value)
    }

    pub(super) fn receipt(&self, paid: Amount) -> String {
        format!("paid: {paid}\nbudget_left: {}\n", self.budget.left())
    }
}
