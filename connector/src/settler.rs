//! The one place where a packet that meets T04 has its link's debt paid, whoever sent it.

use std::sync::Weak;

use async_trait::async_trait;
use stoa_identity::PublicKey;
use stoa_seams::Clock;
use stoa_settlement::Amount;
use tokio::time::{Instant, timeout};

use crate::{Code, Connector, Link, Prepare, Reject};

/// Pays the agents to which packets go.
#[async_trait]
pub trait Settler: Send + Sync {
    /// Pays an agent that has refused, for lack of credit, a packet of `needed` that left at `sent_at`.
    /// Says whether to try again.
    async fn settle_for_credit(&self, payee: PublicKey, needed: Amount, sent_at: Instant) -> bool;
}

impl Connector {
    /// Names, once, what settles. It is held weakly, because it uses the connector too.
    pub fn settle_by(&self, settler: Weak<dyn Settler>) {
        let _ = self.settler.set(settler);
    }

    /// Settles if the next hop itself said T04. Says whether to send the packet again.
    pub(crate) async fn settle_after(
        &self,
        reject: &Reject,
        link: &Link,
        prepare: &Prepare,
        sent_at: Instant,
    ) -> bool {
        let Some(payee) = link.peer().key() else { return false };
        if prepare.amount.is_zero() || !self.is_out_of_credit(payee, reject) {
            return false;
        }
        let Some(settler) = self.settler.get().and_then(Weak::upgrade) else { return false };
        let time_left = prepare.expires_at.duration_since(Clock::system_time()).unwrap_or_default();
        let settling = settler.settle_for_credit(payee, prepare.amount, sent_at);
        // Half, so that the packet or its REJECT still arrives in time.
        timeout(time_left / 2, settling).await.unwrap_or(false)
    }

    fn is_out_of_credit(&self, payee: PublicKey, reject: &Reject) -> bool {
        let routes = self.routes();
        let name = routes.agent(&payee).and_then(|route| route.name.as_ref());
        reject.code == Code::INSUFFICIENT_LIQUIDITY
            && name.is_none_or(|name| reject.triggered_by.as_ref() == Some(name))
    }
}
