//! The agent's own packets.

use std::sync::Arc;

use stoa_settlement::{Account, LedgerError, Posting};

use crate::{Code, Connector, Link, Prepare, Reject, Reply, Way};

impl Connector {
    /// [`Self::send`] by the best way that is not a dead end.
    pub async fn send_by_any_way(self: &Arc<Self>, prepare: Prepare) -> Reply {
        let mut dead_end = None;
        for way in self.ways(&prepare.destination, !prepare.amount.is_zero())? {
            match self.send(&way, prepare.clone()).await {
                Err(reject) if reject.code.is_dead_end() => dead_end = dead_end.or(Some(reject)),
                reply => return reply,
            }
        }
        Err(dead_end.unwrap_or_else(Reject::no_route))
    }

    /// Sends a packet of this agent's own. If it is fulfilled, the books have it on return.
    pub async fn send(self: &Arc<Self>, way: &Way, prepare: Prepare) -> Reply {
        let source =
            if prepare.amount.is_zero() { Account::Spending { day: 0 } } else { self.spending() };
        self.send_from(source, way, prepare).await
    }

    /// Today's account, whose limit is the daily cap.
    pub fn spending(&self) -> Account {
        let today = Account::spending_today();
        self.ledger.set_limit(today.clone(), self.settings.spend_per_day);
        today
    }

    /// [`Self::send`] with the money of an account.
    pub async fn send_from(
        self: &Arc<Self>,
        source: Account,
        way: &Way,
        prepare: Prepare,
    ) -> Reply {
        let stopping = || Reject::new(Code::PEER_UNREACHABLE, "this agent is stopping");
        if self.tasks.is_stopping() {
            return Err(stopping());
        }
        if prepare.amount.is_zero() {
            return self.pay(source, &way.link, &prepare).await;
        }
        // A task of its own, so that the debt is booked even if the caller stops waiting.
        let connector = self.clone();
        let link = way.link.clone();
        let paying = async move { connector.pay(source, &link, &prepare).await };
        self.packets.run_to_finish("pay", paying).await.map_err(|_| stopping())?
    }

    async fn pay(&self, source: Account, link: &Link, prepare: &Prepare) -> Reply {
        let is_spending = matches!(source, Account::Spending { .. });
        let cap = self.settings.spend_per_day;
        let hold = self.ledger.hold(source, prepare.amount).await.map_err(|error| match error {
            LedgerError::OverLimit { available } if is_spending => Reject {
                is_daily_cap: true,
                ..Reject::new(
                    Code::APPLICATION,
                    format!(
                        "blocked: limits.spend_per_day is {cap}, and {available} is left today"
                    ),
                )
            },
            other => other.into(),
        })?;
        let _passing = self.loops.enter(prepare, None)?;
        let (fulfill, outflow) = self.pass(link, prepare).await?;
        self.ledger.post(outflow.credit(Posting::default().debit(hold))).await?;
        Ok(fulfill)
    }
}
