//! Compares the books with the chains.

use std::collections::BTreeSet;
use std::time::Duration;

use futures_util::{StreamExt, stream};
use stoa_channels::Sighting;

use super::channels::Channel;
use super::watch::CHANNELS_AT_ONCE;
use crate::Treasury;

impl Treasury {
    /// Describes each way in which they differ. What cannot be read is not taken for sound.
    pub(crate) async fn chain_mismatches(&self) -> Vec<String> {
        let mut faults = BTreeSet::new();
        for network in self.networks.values() {
            let chain = network.rail.chain_id;
            faults.extend(match network.chain.follow_up().await {
                Ok(None) => None,
                Ok(Some(sent)) => Some(format!(
                    "the transaction {} is not mined on chain {chain}, and may yet be",
                    sent.hash()
                )),
                Err(error) => Some(format!("a transaction on chain {chain} is in doubt: {error}")),
            });
        }
        let channels = self.channels_where(|channel| !channel.seen.closed);
        let comparing = stream::iter(channels).map(|channel| self.mismatch_of(channel));
        let compared: Vec<_> = comparing.buffered(CHANNELS_AT_ONCE).collect().await;
        faults.into_iter().chain(compared.into_iter().flatten()).collect()
    }

    async fn mismatch_of(&self, channel: Channel) -> Option<String> {
        let (_turn, channel) = self.take(&channel).await;
        let channel = channel.filter(|channel| !channel.seen.closed)?;
        let how = match self.look_at(&channel, Duration::ZERO).await {
            Ok(sighting) => difference(&channel, sighting)?,
            Err(error) => format!("cannot be compared with its chain: {error}"),
        };
        Some(format!("the channel {} {how}", channel.id))
    }
}

fn difference(channel: &Channel, Sighting { latest, confirmed, .. }: Sighting) -> Option<String> {
    let claimed = channel.booked_worth(channel.claim.amount);
    let deposit = channel.booked_worth(latest.deposit);
    let redeemed = channel.booked_worth(confirmed.redeemed);
    if claimed > deposit {
        return Some(format!("has claims for {claimed}, and a deposit of {deposit} on the chain"));
    }
    let is_behind = redeemed > claimed || (confirmed.closed && redeemed < claimed);
    is_behind.then(|| {
        format!("has paid out {redeemed}, and the books have {claimed}; a running agent catches up")
    })
}
