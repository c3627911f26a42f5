//! The books, settlement, and the limits that a person keeps a hand on.

use stoa_identity::{PublicKey, Signature};
use stoa_runtime::Result;
use stoa_spending::{Approval, Signing};

use super::Agent;

impl Agent {
    /// The actions that wait for a person, oldest first. Any change of a guarded limit is among them.
    pub async fn approvals(&self) -> Result<Vec<Approval>> {
        self.core.spending.approvals().await
    }

    /// Allows an action with the signature from [`Approval::sign`], or with none refuses it.
    pub async fn approve(&self, id: &str, signature: Option<Signature>) -> Result<()> {
        self.core.spending.approve(id, signature).await
    }

    /// The key of the person who must approve what is risky, if human authorization is on.
    pub fn human_key(&self) -> Option<PublicKey> {
        self.core.spending.human_key()
    }

    /// Turns human authorization on, with the limits that the agent now runs with, or with `None` off.
    /// Once it is on, either takes the present person's approval.
    pub async fn set_human_key(&self, human: Option<PublicKey>) -> Result<()> {
        self.core.spending.set_human_key(human).await
    }

    /// Checks the whole log of sensitive signing, and gives its last 1,000 lines.
    pub async fn signing_log(&self) -> Result<Vec<Signing>> {
        self.core.spending.signing_log().await
    }
}
