//! The books, settlement, and the limits that a person keeps a hand on.

use stoa_client::{Paid, Payment};
use stoa_identity::{PublicKey, Signature};
use stoa_runtime::Result;
use stoa_settlement::Amount;
use stoa_spending::{Approval, Signing};
use stoa_treasury::{Books, ChannelStatus, Earning, LedgerEntry, Settled, Settlement};

use super::Agent;

impl Agent {
    /// The actions that wait for a person, oldest first. Any change of a guarded limit is among them.
    pub async fn approvals(&self) -> Result<Vec<Approval>> {
        self.services.spending.approvals().await
    }

    /// Allows an action with the signature from [`Approval::sign`], or with none refuses it.
    pub async fn approve(&self, id: &str, signature: Option<Signature>) -> Result<()> {
        self.services.approve(id, signature).await
    }

    /// The key of the person who must approve what is risky, if human authorization is on.
    pub fn human_key(&self) -> Option<PublicKey> {
        self.services.spending.human_key()
    }

    /// Turns human authorization on, with the limits that the agent now runs with, or with `None` off.
    /// Once it is on, either takes the present person's approval.
    pub async fn set_human_key(&self, human: Option<PublicKey>) -> Result<()> {
        self.services.spending.set_human_key(human).await
    }

    /// Checks the whole log of sensitive signing, and gives its last 1,000 lines.
    pub async fn signing_log(&self) -> Result<Vec<Signing>> {
        self.services.spending.signing_log().await
    }

    /// Debts, prepaid credit, earnings and spending.
    pub fn books(&self) -> Books {
        self.services.treasury.books()
    }

    /// Its payment channels, both ways, as it last saw them.
    pub fn channels(&self) -> Vec<ChannelStatus> {
        self.services.treasury.channels()
    }

    /// Locks a deposit from which to pay a linked agent, or adds to the one that there is. Without a
    /// `chain`, the only one that both agents use is meant.
    pub async fn open_channel(
        &self,
        agent: &str,
        deposit: Amount,
        chain: Option<&str>,
    ) -> Result<ChannelStatus> {
        self.services.treasury.open_channel(agent, deposit, chain).await
    }

    /// Takes what has been claimed out onto the chain: from one agent's channels, one channel by its
    /// id, or all. A channel that fails has its `error` set, and the rest go on.
    pub async fn redeem(&self, agent_or_id: Option<&str>) -> Result<Vec<ChannelStatus>> {
        self.services.treasury.redeem(agent_or_id).await
    }

    /// Closes one agent's channels, or one channel by its id. A payee redeems and closes at once. A
    /// payer starts the challenge period, and the running agent finishes when that has passed.
    pub async fn close_channel(&self, agent_or_id: &str) -> Result<Vec<ChannelStatus>> {
        self.services.treasury.close_channel(agent_or_id).await
    }

    /// Finds this wallet's deposits that the books do not have, in each chain's logs from a block on.
    /// Gives those channels. One on which no linked agent shows a claim can only be closed.
    pub async fn recover_channels(&self, from_block: u64) -> Result<Vec<ChannelStatus>> {
        self.services.treasury.recover_channels(from_block).await
    }

    /// Pays a peer now, or records a payment.
    pub async fn settle(&self, peer: &str, settlement: Settlement) -> Result<Settled> {
        self.services.treasury.settle(peer, settlement).await
    }

    /// The next entries of the journal after the one with this id, or none at its end. With a `peer`,
    /// only those about that one.
    pub async fn history(&self, after: u64, peer: Option<&str>) -> Result<Vec<LedgerEntry>> {
        self.services.treasury.history(after, peer, 0).await
    }

    /// Earnings by service and peer, between two times in seconds since 1970, both included.
    pub async fn earnings(&self, since: u64, until: u64) -> Result<Vec<Earning>> {
        self.services.treasury.earnings(since, until).await
    }

    /// Checks the books, and describes each mismatch: within the journal, with TigerBeetle, with a
    /// chain, and with a peer that has gone back on its totals or has booked other settlements.
    pub async fn audit(&self) -> Result<Vec<String>> {
        self.services.treasury.audit().await
    }

    /// Gives a key prepaid credit at this agent, and says how much it then has.
    pub async fn grant_credit(
        &self,
        key: PublicKey,
        amount: Amount,
        reason: &str,
    ) -> Result<Amount> {
        self.services.treasury.grant_credit(key, amount, reason).await
    }

    /// Takes prepaid credit away, by default all of it, and says how much is left.
    pub async fn revoke_credit(
        &self,
        key: PublicKey,
        amount: Option<Amount>,
        reason: &str,
    ) -> Result<Amount> {
        self.services.treasury.revoke_credit(key, amount, reason).await
    }

    /// Accepts the loss of an agent's write-offs, so that they stop using its credit, and lifts any
    /// flag on it. Gives the amount. Payments that are pending with it are taken for void.
    pub async fn clear_write_offs(&self, agent: &str, reason: &str) -> Result<Amount> {
        self.services.treasury.clear_write_offs(agent, reason).await
    }

    /// Pays a wallet or another agent. If it stops part way, the error says how much has arrived.
    pub async fn pay(&self, payment: Payment) -> Result<Paid> {
        self.services.web_buyer.pay(payment).await
    }
}
