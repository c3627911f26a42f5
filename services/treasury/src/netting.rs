//! A closing channel gives back what its payee owes its payer: the payee asks for a smaller claim,
//! and redeems that. The rest returns with the deposit.

use std::time::Duration;

use serde::{Deserialize, Serialize};
use stoa_channels::{B256, Claim, U256};
use stoa_handlers::wire::RefusalKind;
use stoa_identity::{PeerId, PublicKey};
use stoa_runtime::{ErrorKind, Result, invalid};
use stoa_settlement::{Account, Amount, Posting};
use tokio::time::timeout;

use super::channels::Channel;
use super::claims::{PROTOCOL, Request};
use super::{Activity, Treasury};

const TURN_PATIENCE: Duration = Duration::from_secs(2);

/// A payee would take a claim for either of these, or for anything between them.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub(crate) struct SmallerAmounts {
    /// Gives back what the payee owes for trade, such as a refund.
    amount: U256,
    /// Also gives back what was paid ahead and not used.
    least: U256,
}

impl Treasury {
    /// As payee, with the turn. Says whether all that can go back this way has.
    pub(crate) async fn net_debt(&self, channel: &mut Channel, redeemed: U256) -> Result<bool> {
        let rail = channel.claim.rail;
        let peer = PeerId::Agent(channel.peer);
        let claimed = rail.worth(channel.claim.amount);
        let giving_back = |debt| rail.at_least(claimed.excess_over(debt)).max(redeemed);
        let amounts = SmallerAmounts {
            amount: giving_back(self.debt_to(&peer)).min(channel.claim.amount),
            least: giving_back(Amount::clamped(-self.account_of(channel.peer).posted)),
        };
        let most_returned = claimed.excess_over(rail.worth(amounts.least));
        if most_returned.is_zero() {
            return Ok(true);
        }
        // Held, so that the payer cannot also spend it while it is asked.
        let Ok(_hold) = self.ledger.hold(Account::Peer(peer.clone()), most_returned).await else {
            return Ok(false);
        };
        let request = Request::Smaller { channel: channel.id, amounts };
        let given = match self.ask_peer::<Claim>(channel.peer, PROTOCOL, &request).await {
            Ok(given) => given,
            // A 0.1.0 agent does not know the request, and will never answer it.
            Err(reject) => {
                return Ok(RefusalKind::of(&reject.message) == Some(RefusalKind::Invalid));
            }
        };
        let Claim { amount, signature, .. } = given.clone();
        let returned = claimed.excess_over(rail.worth(amount));
        if returned.is_zero() {
            return Ok(true);
        }
        if !(amounts.least..=amounts.amount).contains(&amount) || !channel.is_source_of(&given) {
            return Ok(false);
        }
        let claim = Claim { amount, signature, ..channel.claim.clone() };
        let new = Channel { claim, acknowledged: amount, ..channel.clone() };
        let posting = returned_through(channel.id).force(
            Account::Peer(peer.clone()),
            Account::PaidIn(peer),
            returned,
        );
        self.save_channel(posting, &new).await?;
        *channel = new;
        Ok(true)
    }

    /// As payer. It gives up no more than the payee owes, so no debt of its own can come of it. If the
    /// payee redeems the larger claim after all, the books follow the chain.
    pub(crate) async fn lower_claim(
        &self,
        payee: PublicKey,
        id: B256,
        amounts: SmallerAmounts,
    ) -> Result<Claim> {
        let peer = PeerId::Agent(payee);
        // The turn's holder may be waiting for the payee, which is waiting for this.
        let turn = timeout(TURN_PATIENCE, self.turn(&peer, Activity::Paying)).await;
        let _turn = turn.map_err(|_| ErrorKind::Refused.because("a payment is being made"))?;
        let is_theirs = |it: &Channel| it.is_outgoing && it.peer == payee && !it.seen.closed;
        let channel = self.channels.lock().get(&id).cloned().filter(is_theirs);
        let channel = channel.ok_or_else(|| invalid("there is no such channel"))?;
        let ordered = channel.claim.rail.at_least(channel.ordered_advance);
        let amount = amounts.least.saturating_add(ordered).min(amounts.amount);
        let returned =
            channel.booked_worth(channel.claim.amount).excess_over(channel.booked_worth(amount));
        let is_possible = (channel.seen.redeemed..=channel.claim.amount).contains(&amount);
        if !is_possible || i128::from(returned) > self.account_of(payee).posted {
            return Err(invalid("that is not what is owed"));
        }
        let claim = channel.claim.raised(&self.wallet, id, amount);
        let new = Channel { claim, acknowledged: amount, ..channel };
        let posting = returned_through(id).force(
            Account::PaidOut(peer.clone()),
            Account::Peer(peer),
            returned,
        );
        self.save_channel(posting, &new).await.map(|()| new.claim)
    }

    /// As payer, with the turn, once the operator has paid `advance` more than was owed. `before`
    /// has the peer's channels as they were until then.
    pub(crate) async fn note_ordered_advance(
        &self,
        before: Vec<Channel>,
        mut advance: Amount,
    ) -> Result<()> {
        // The debt was paid first, so the advance went through the last that were used.
        for old in before.into_iter().rev() {
            let Some(mut new) = self.channels.lock().get(&old.id).cloned() else { continue };
            let raised =
                new.booked_worth(new.claim.amount).excess_over(old.booked_worth(old.claim.amount));
            let part = raised.min(advance);
            if !part.is_zero() {
                new.ordered_advance = new.ordered_advance.saturating_add(part);
                self.save_channel(Posting::default(), &new).await?;
                advance = advance.excess_over(part);
            }
        }
        Ok(())
    }
}

fn returned_through(id: B256) -> Posting {
    Posting::because(format!("debt returned through channel {id}"))
}
