//! The agent's own packets.

use std::sync::Arc;

use stoa_identity::Digest;
use stoa_settlement::{Account, LedgerError};

use crate::passing::{Passed, Payer};
use crate::{Code, Connector, Link, PaidFor, Prepare, Reject, Reply, Way};

/// Whose money a packet of this agent's own carries, and what for.
#[derive(Debug, Default, Clone)]
pub struct Outlay {
    /// By default, the day's spending.
    pub account: Option<Account>,
    /// Shows on the payment while it is pending, and names its [`PaidFor`].
    pub purpose: Option<Digest>,
}

impl Connector {
    /// [`Self::send`] by the best way that is not a dead end.
    pub async fn send_by_any_way(
        self: &Arc<Self>,
        prepare: Prepare,
        purpose: Option<Digest>,
    ) -> Reply {
        let mut dead_end = None;
        for way in self.ways(&prepare.destination, !prepare.amount.is_zero())? {
            match self.send_from(Outlay { account: None, purpose }, &way, prepare.clone()).await {
                Err(reject) if reject.code.is_dead_end() => dead_end = dead_end.or(Some(reject)),
                reply => return reply,
            }
        }
        Err(dead_end.unwrap_or_else(Reject::no_route))
    }

    /// Sends a packet of this agent's own. If it is fulfilled, the books have it on return. After R00
    /// its payment may be pending.
    pub async fn send(self: &Arc<Self>, way: &Way, prepare: Prepare) -> Reply {
        self.send_from(Outlay::default(), way, prepare).await
    }

    /// Today's account, whose limit is the daily cap.
    pub fn spending(&self) -> Account {
        let today = Account::spending_today();
        self.ledger.set_limit(today.clone(), self.terms().spend_per_day);
        today
    }

    /// [`Self::send`] with the money of an account, or for a purpose.
    pub async fn send_from(self: &Arc<Self>, outlay: Outlay, way: &Way, prepare: Prepare) -> Reply {
        let stopping = || Reject::new(Code::PEER_UNREACHABLE, "this agent is stopping");
        if self.tasks.is_stopping() {
            return Err(stopping());
        }
        if prepare.amount.is_zero() {
            let _passing = self.loops.enter(&prepare, None)?;
            return Ok(self.pass(&way.link, &prepare, None).await?.fulfill);
        }
        // A task of its own, so that the debt is booked even if the caller stops waiting.
        let connector = self.clone();
        let link = way.link.clone();
        let paying = async move { connector.pay(outlay, &link, &prepare).await };
        self.packets.run_to_finish("pay", paying).await.map_err(|_| stopping())?
    }

    async fn pay(&self, outlay: Outlay, link: &Link, prepare: &Prepare) -> Reply {
        let account = outlay.account.unwrap_or_else(|| self.spending());
        let is_spending = matches!(account, Account::Spending { .. });
        let cap = self.terms().spend_per_day;
        let hold = self.ledger.hold(account.clone(), prepare.amount).await.map_err(|error| {
            match error {
                LedgerError::OverLimit { available } if is_spending => Reject {
                    is_daily_cap: true,
                    ..Reject::new(
                        Code::APPLICATION,
                        format!(
                            "blocked: limits.spend_per_day is {cap}, and {available} is left today: {} of {}",
                            self.settings().asset.show(available),
                            self.settings().asset.show(cap),
                        ),
                    )
                },
                other => other.into(),
            }
        })?;
        let _passing = self.loops.enter(prepare, None)?;
        let payer = Payer::Own { account, purpose: outlay.purpose };
        let Passed { fulfill, posting, departure } = self.pass(link, prepare, Some(payer)).await?;
        let posting = PaidFor(prepare.amount).note(posting.debit(hold), outlay.purpose);
        self.book(posting, departure).await?;
        Ok(fulfill)
    }
}
