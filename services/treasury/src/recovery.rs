//! Books that were restored from a backup catch up with their peers'. A payee shows the total that
//! this agent itself signed, so nothing is taken on a peer's word.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use stoa_identity::{Digest, PeerId, PublicKey, Signature};
use stoa_runtime::{Error, Result, home};
use stoa_settlement::{Account, Amount, Posting, Record, Records};
use tokio::time::timeout;

use super::{Activity, Turn};
use crate::{Treasury, decimal};

const LINK_PATIENCE: Duration = Duration::from_secs(5);

/// A payer's signed word on all that it has paid one payee.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Admission {
    #[serde(with = "decimal")]
    pub(crate) paid: i128,
    pub(crate) signature: Signature,
}

pub(crate) fn statement(payee: PublicKey, paid: i128) -> Digest {
    Digest::of(&[format!("stoa.totals.v1 {payee} {paid}").as_bytes()])
}

/// How one peer's account stands after a restore.
#[derive(Serialize)]
pub struct CaughtUp {
    pub peer: String,
    /// As the backup had it, and as it is now.
    #[serde(with = "decimal")]
    pub before: i128,
    #[serde(with = "decimal")]
    pub balance: i128,
    /// Why it is not yet reconciled.
    pub pending: Option<String>,
}

/// Whether a peer's settlements may be missing from the books.
#[derive(Serialize, Deserialize)]
struct Stale(bool);

impl Record for Stale {
    const KIND: &'static str = "stale";
}

fn marked(posting: Posting, peer: &PeerId, is_stale: bool) -> Posting {
    Records::put(posting, peer.to_string().as_bytes(), &Stale(is_stale), None)
}

impl Treasury {
    pub(crate) fn recovered(&self, payee: PublicKey) -> i128 {
        self.ledger.balance(&Account::Recovered(payee)).posted
    }

    fn paid_to(&self, payee: PublicKey) -> i128 {
        self.account_of(payee).traded_credits + self.recovered(payee)
    }

    /// Books the payments that this agent once admitted, and no longer has.
    pub(crate) async fn recover(
        self: &Arc<Self>,
        payee: PublicKey,
        shown: Option<Admission>,
    ) -> Result<()> {
        let is_news = |shown: &Admission| {
            shown.paid > self.paid_to(payee)
                && self.identity.pubkey.signed(&statement(payee, shown.paid), &shown.signature)
        };
        let Some(Admission { paid, .. }) = shown.filter(is_news) else { return Ok(()) };
        self.run_whole(async move |treasury| {
            let peer = PeerId::Agent(payee);
            let _turn = treasury.turn(&peer, Activity::Recovering).await;
            // Those that the backup had open may be among the ones that were admitted.
            treasury.abandon_payments(payee).await?;
            let lacking = Amount::clamped(paid - treasury.paid_to(payee));
            if lacking.is_zero() {
                return Ok(());
            }
            tracing::warn!(
                "the books lacked {lacking} of payments to {}",
                treasury.peering.name_of(&payee)
            );
            let posting =
                Posting::because("payments since the backup, by this agent's own signature");
            let posting = marked(posting, &peer, true);
            treasury
                .post(posting.force(Account::Recovered(payee), Account::Peer(peer), lacking))
                .await
        })
        .await
    }

    fn account_holders(&self) -> Vec<PeerId> {
        let accounts = self.ledger.balances().into_iter();
        let traded = accounts.filter(|(_, balance)| *balance != Default::default());
        let peer = |(account, _)| if let Account::Peer(peer) = account { Some(peer) } else { None };
        let followed = self.peering.contacts().follows.keys().copied().collect::<Vec<_>>();
        let all = traded.filter_map(peer).chain(followed.into_iter().map(PeerId::Agent));
        all.collect::<std::collections::BTreeSet<_>>().into_iter().collect()
    }

    pub(crate) fn balances_if_restored(&self) -> HashMap<PeerId, i128> {
        if !self.home.file(home::RESTORED).exists() {
            return HashMap::new();
        }
        let with_balance = |peer: PeerId| (peer.clone(), self.agreed_balance(&peer));
        self.account_holders().into_iter().map(with_balance).collect()
    }

    /// At the first start after a restore.
    pub async fn note_restore(&self) -> Result<()> {
        let mark = self.home.file(home::RESTORED);
        if !mark.exists() {
            return Ok(());
        }
        let peers = self.account_holders();
        self.post(peers.iter().fold(Posting::default(), |all, peer| marked(all, peer, true)))
            .await?;
        std::fs::remove_file(&mark).map_err(|error| Error::file(&mark, error))
    }

    /// Whether a debt in the books may have been settled since the backup, even after the claims
    /// that the peer can show have been booked.
    pub(crate) async fn may_be_settled(&self, turn: &Turn, peer: &PeerId) -> Result<bool> {
        let name = peer.to_string();
        let stale = self.ledger.records::<Stale>().get(name.as_bytes()).await?;
        if !matches!(stale, Some(Stale(true))) {
            return Ok(false);
        }
        let Some(key) = peer.key() else { return Ok(true) };
        self.adopt_channels_to(turn, key).await;
        match self.settlements_with(key).await {
            Some((theirs, ours)) if theirs == ours => {
                self.trust_books_on(peer).await.map(|()| false)
            }
            _ => Ok(true),
        }
    }

    /// Books any settlements since a backup that an agent can prove.
    pub(crate) async fn catch_up_on_settlements(&self, key: PublicKey) -> Result<()> {
        let peer = PeerId::Agent(key);
        let turn = self.turn(&peer, Activity::Paying).await;
        self.may_be_settled(&turn, &peer).await.map(drop)
    }

    pub(crate) async fn trust_books_on(&self, peer: &PeerId) -> Result<()> {
        self.post(marked(Posting::default(), peer, false)).await
    }

    /// Reconciles with each peer that can be reached now. A running agent does the rest as they return.
    pub async fn reconcile_all(self: &Arc<Self>) -> Vec<CaughtUp> {
        let each = self.account_holders().into_iter().map(async |peer| {
            let before = self.backed_up_balances.get(&peer).copied().unwrap_or_default();
            let pending = match peer.key() {
                Some(key) => self.reconcile_with(key).await,
                None => Some("a stock peer is not reconciled; compare the books by hand".into()),
            };
            let balance = self.agreed_balance(&peer);
            let peer = self.peering.peer_name(&peer);
            CaughtUp { peer, before, balance, pending }
        });
        futures_util::future::join_all(each).await
    }

    async fn reconcile_with(self: &Arc<Self>, key: PublicKey) -> Option<String> {
        let comparing = async {
            self.peering.linked_to(key).await;
            let _turn = self.turn(&PeerId::Agent(key), Activity::Comparing).await;
            self.compare_totals(key).await
        };
        match timeout(LINK_PATIENCE, comparing).await {
            Ok(Ok(())) => match self.catch_up_on_settlements(key).await {
                Ok(()) => self.compare_settlements(key).await,
                Err(error) => Some(error.to_string()),
            },
            Ok(Err(error)) => Some(error.to_string()),
            Err(_) => Some("it is out of reach, and is reconciled when it returns".into()),
        }
    }
}
