//! Holds an incoming packet's amount against its sender's credit, or says why it cannot.

use std::sync::{Arc, Weak};

use stoa_routing::Destination;
use stoa_settlement::{Account, Amount, LedgerError};

use crate::exchange::Inflow;
use crate::passing::too_large;
use crate::{Code, Connector, Link, Prepare, Reject};

/// While this lives, money that the agent has asked to have back may pass a peer's credit limit.
#[must_use]
pub struct AwaitedRefund {
    _service: Arc<str>,
}

impl Connector {
    /// `service` is the last segment of the address at which it comes.
    pub fn await_refund(&self, service: &str) -> AwaitedRefund {
        let service = Arc::<str>::from(service);
        let mut awaited = self.awaited_refunds.lock();
        awaited.retain(|other| other.strong_count() > 0);
        awaited.push(Arc::downgrade(&service));
        AwaitedRefund { _service: service }
    }

    /// `converted` is the amount in this agent's units, if the peer has others.
    pub(crate) async fn hold_incoming(
        &self,
        link: &Link,
        prepare: &Prepare,
        converted: Option<Amount>,
    ) -> Result<Inflow, Reject> {
        match Inflow::hold(&*self.ledger, link.peer(), prepare.amount, converted).await {
            Ok(inflow) => Ok(inflow),
            Err(error @ LedgerError::OverLimit { .. }) => {
                let refund = converted.is_none().then(|| self.hold_refund(link, prepare)).flatten();
                refund.ok_or_else(|| self.no_credit(link, prepare.amount, error))
            }
            Err(other) => Err(other.into()),
        }
    }

    /// By a refund, a peer may come to owe as much as it has ever been paid: in packets, or with an advance
    /// in settlements.
    fn hold_refund(&self, link: &Link, prepare: &Prepare) -> Option<Inflow> {
        let routes = self.routes();
        let local = self.local_form(&routes, &prepare.destination);
        let destination = local.as_ref().unwrap_or(&prepare.destination);
        let Destination::Here(service) = routes.lookup(destination) else { return None };
        self.awaited_refunds.lock().iter().filter_map(Weak::upgrade).find(|it| **it == *service)?;
        let account = Account::Peer(link.peer().clone());
        // Held first, so that packets side by side count each other.
        let hold = self.ledger.journal().pin(account.clone(), prepare.amount);
        let balance = self.ledger.balance(&account);
        let recovered = link.peer().key().map(|key| self.ledger.balance(&Account::Recovered(key)));
        let in_packets = balance.traded_credits + recovered.unwrap_or_default().posted;
        let settled = -self.ledger.balance(&Account::PaidOut(link.peer().clone())).posted;
        let ever_paid = in_packets.max(settled);
        (balance.posted + i128::from(balance.held) <= ever_paid).then(|| hold.into())
    }

    fn no_credit(&self, link: &Link, amount: Amount, error: LedgerError) -> Reject {
        if !link.peer.is_known() {
            return Reject::new(
                Code::INSUFFICIENT_LIQUIDITY,
                "no credit: this agent does not follow the one that sent it the packet, and holds too little of its advance",
            );
        }
        // After T04 a wallet waits for room, which no settling of its debt would ever make.
        let account = self.ledger.balance(&Account::Peer(link.peer().clone()));
        let most = account.limit.saturating_add(Amount::clamped(-account.posted));
        if link.peer.stock.is_some() && !most.is_zero() && amount > most {
            return too_large(amount, most);
        }
        let refusal = Reject::from(error);
        let Some(payer) = link.peer().key() else { return refusal };
        let asset = &self.settings().asset;
        let message = format!(
            "{}, which is {} of the {} that is needed; its operator can give more with `stoa follow {payer} --credit AMOUNT`",
            refusal.message,
            asset.show(account.available()),
            asset.show(amount),
        );
        Reject { message, ..refusal }
    }
}
