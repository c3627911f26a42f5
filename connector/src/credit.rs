//! Holds an incoming packet's amount against its sender's credit, or says why it cannot.

use stoa_settlement::{Account, Amount, LedgerError};

use crate::exchange::Inflow;
use crate::passing::too_large;
use crate::{Code, Connector, Link, Prepare, Reject};

impl Connector {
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
                Err(self.no_credit(link, prepare.amount, error))
            }
            Err(other) => Err(other.into()),
        }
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
        error.into()
    }
}
