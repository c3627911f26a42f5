//! A closing channel gives back what its payee owes its payer: the payee asks for a smaller claim,
//! and redeems that. The rest returns with the deposit.

use stoa_channels::{B256, Claim, U256};
use stoa_connector::Reject;
use stoa_identity::{PeerId, PublicKey};
use stoa_runtime::Result;
use stoa_settlement::{Account, Posting};

use super::channels::Channel;
use super::claims::{PROTOCOL, Request};
use super::{Treasury, json, refusal};

impl Treasury {
    /// As payee, with the turn. The debt stays a debt if the payer gives no such claim.
    pub(crate) async fn net_debt(&self, channel: &mut Channel, redeemed: U256) -> Result<()> {
        let rail = channel.claim.rail;
        let peer = PeerId::Agent(channel.peer);
        let claimed = rail.worth(channel.claim.amount);
        let amount = rail.at_least(claimed.excess_over(self.debt_to(&peer))).max(redeemed);
        let returned = claimed.excess_over(rail.worth(amount));
        if returned.is_zero() {
            return Ok(());
        }
        // Held, so that the payer cannot also spend it while it is asked.
        let Ok(_hold) = self.ledger.hold(Account::Peer(peer.clone()), returned).await else {
            return Ok(());
        };
        let request = Request::Smaller { channel: channel.id, amount };
        let given = self.ask_peer::<Claim>(channel.peer, PROTOCOL, &request).await.ok();
        let is_it = |claim: &Claim| claim.amount == amount && channel.is_source_of(claim);
        let Some(Claim { signature, .. }) = given.filter(is_it) else { return Ok(()) };
        let claim = Claim { amount, signature, ..channel.claim.clone() };
        let new = Channel { claim, acknowledged: amount, ..channel.clone() };
        let posting = Posting::because(format!("debt returned through channel {}", channel.id));
        let posting = posting.force(Account::Peer(peer.clone()), Account::PaidIn(peer), returned);
        self.save_channel(posting, &new).await.map(|()| *channel = new)
    }

    /// As payer. It gives nothing away, and the books follow what the chain then pays.
    pub(crate) fn sign_smaller(
        &self,
        payee: PublicKey,
        id: B256,
        amount: U256,
    ) -> Result<Vec<u8>, Reject> {
        let is_theirs = |channel: &Channel| channel.is_outgoing && channel.peer == payee;
        let channel = self.channels.lock().get(&id).cloned().filter(is_theirs);
        let larger = channel.map(|channel| channel.claim).filter(|claim| claim.amount > amount);
        let larger = larger.ok_or_else(|| refusal("invalid: no larger claim was made"))?;
        Ok(json(&larger.raised(&self.wallet, id, amount)))
    }
}
