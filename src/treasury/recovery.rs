//! Books that were restored from a backup catch up with their peers'. A payee shows the total that
//! this agent itself signed, so nothing is taken on a peer's word.

use std::time::Duration;

use serde::{Deserialize, Serialize};
use stoa_identity::{Digest, PeerId, PublicKey, Signature};
use stoa_runtime::{Error, Result, home};
use stoa_settlement::{Account, Amount, Posting};
use tokio::time::timeout;

use super::Errand;
use crate::Agent;
use crate::agent::decimal;

/// Peers whose settlements may be missing from the books.
const TOPIC: &str = "stale";
const LINK_PATIENCE: Duration = Duration::from_secs(5);

/// A payer's signed word on all that it has paid one payee.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Admission {
    #[serde(with = "decimal")]
    pub(super) paid: i128,
    pub(super) signature: Signature,
}

pub(super) fn statement(payee: PublicKey, paid: i128) -> Digest {
    Digest::of(&[format!("stoa.totals.v1 {payee} {paid}").as_bytes()])
}

/// How one peer's account stands after a restore.
#[derive(Serialize)]
pub(crate) struct CaughtUp {
    pub(crate) peer: String,
    /// As the backup had it, and as it is now.
    #[serde(with = "decimal")]
    pub(crate) before: i128,
    #[serde(with = "decimal")]
    pub(crate) balance: i128,
    /// Why it is not yet reconciled.
    pub(crate) pending: Option<String>,
}

fn marked(posting: Posting, peer: &PeerId, is_stale: bool) -> Posting {
    posting.record_json(TOPIC, peer.to_string().as_bytes(), &is_stale, None)
}

impl Agent {
    pub(super) fn recovered(&self, payee: PublicKey) -> i128 {
        self.core.ledger.balance(&Account::Recovered(payee)).posted
    }

    fn paid_to(&self, payee: PublicKey) -> i128 {
        self.account_of(payee).traded_credits + self.recovered(payee)
    }

    /// Books the payments that this agent once admitted, and no longer has.
    pub(super) async fn recover(&self, payee: PublicKey, shown: Option<Admission>) -> Result<()> {
        let is_news = |shown: &Admission| {
            shown.paid > self.paid_to(payee)
                && self.public_key().signed(&statement(payee, shown.paid), &shown.signature)
        };
        let Some(Admission { paid, .. }) = shown.filter(is_news) else { return Ok(()) };
        self.to_the_end(async move |agent| {
            let peer = PeerId::Agent(payee);
            let _turn = agent.core.treasury.turn(&peer, Errand::Recovering).await;
            let lacking = Amount::clamped(paid - agent.paid_to(payee));
            if lacking.is_zero() {
                return Ok(());
            }
            tracing::warn!(
                "the books lacked {lacking} of payments to {}",
                agent.core.peering.name_of(&payee)
            );
            let posting =
                Posting::because("payments since the backup, by this agent's own signature");
            let posting = marked(posting, &peer, true);
            agent.post(posting.force(Account::Recovered(payee), Account::Peer(peer), lacking)).await
        })
        .await
    }

    fn account_holders(&self) -> Vec<PeerId> {
        let accounts = self.core.ledger.balances().into_iter();
        let traded = accounts.filter(|(_, balance)| *balance != Default::default());
        let peer = |(account, _)| if let Account::Peer(peer) = account { Some(peer) } else { None };
        let followed = self.core.peering.contacts().follows.keys().copied().collect::<Vec<_>>();
        let all = traded.filter_map(peer).chain(followed.into_iter().map(PeerId::Agent));
        all.collect::<std::collections::BTreeSet<_>>().into_iter().collect()
    }

    /// At the first start after a restore.
    pub(crate) async fn note_restore(&self) -> Result<()> {
        let mark = self.home().file(home::RESTORED);
        if !mark.exists() {
            return Ok(());
        }
        let peers = self.account_holders();
        self.post(peers.iter().fold(Posting::default(), |all, peer| marked(all, peer, true)))
            .await?;
        std::fs::remove_file(&mark).map_err(|error| Error::file(&mark, error))
    }

    /// Whether a debt in the books may have been settled since the backup.
    pub(super) async fn may_be_settled(&self, peer: &PeerId) -> Result<bool> {
        let name = peer.to_string();
        let is_stale = self.core.ledger.journal().record_json(TOPIC, name.as_bytes()).await;
        if is_stale? != Some(true) {
            return Ok(false);
        }
        let Some(key) = peer.key() else { return Ok(true) };
        match self.settlements_with(key).await {
            Some((theirs, ours)) if theirs == ours => {
                self.trust_books_on(peer).await.map(|()| false)
            }
            _ => Ok(true),
        }
    }

    pub(super) async fn trust_books_on(&self, peer: &PeerId) -> Result<()> {
        self.post(marked(Posting::default(), peer, false)).await
    }

    /// Reconciles with each peer that can be reached now. A running agent does the rest as they return.
    pub(crate) async fn reconcile_all(&self) -> Vec<CaughtUp> {
        let each = self.account_holders().into_iter().map(async |peer| {
            let before = self.agreed_balance(&peer);
            let pending = match peer.key() {
                Some(key) => self.reconcile_with(key).await,
                None => Some("a stock peer is not reconciled; compare the books by hand".into()),
            };
            let balance = self.agreed_balance(&peer);
            let peer = self.core.peering.peer_name(&peer);
            CaughtUp { peer, before, balance, pending }
        });
        futures_util::future::join_all(each).await
    }

    async fn reconcile_with(&self, key: PublicKey) -> Option<String> {
        let comparing = async {
            self.core.peering.linked_to(key).await;
            let _turn = self.core.treasury.turn(&PeerId::Agent(key), Errand::Comparing).await;
            self.compare_totals(key).await
        };
        match timeout(LINK_PATIENCE, comparing).await {
            Ok(Ok(())) => self.compare_settlements(key).await,
            Ok(Err(error)) => Some(error.to_string()),
            Err(_) => Some("it is out of reach, and is reconciled when it returns".into()),
        }
    }
}
