//! Puts the sellers of a capability in the order in which they are to be tried.

use std::sync::Arc;

use stoa_client::Client;
use stoa_market::{Flag, Found, Reputations, Search, Selector};
use stoa_peering::{GossipWait, Recipient};
use stoa_runtime::config::AssetConfig;
use stoa_runtime::{Error, ErrorKind, Result, invalid, off_thread};
use stoa_settlement::Amount;

use crate::market::Market;

impl Market {
    /// Those with the very name that is searched for, of which there is at least one.
    pub(super) async fn offers_of(self: &Arc<Self>, mut search: Search) -> Result<Vec<Found>> {
        let name = search.cap.clone().unwrap_or_default();
        let selector = Selector::parse(&name)
            .map_err(|cause| invalid(cause).hint("`stoa find WORDS` gives names"))?;
        let mut gossip = GossipWait::on(self.changes.subscribe());
        search.limit = Some(stoa_market::MAX_RESULTS);
        loop {
            let mut found = self.search_here(search.clone()).await?.results;
            found.retain(|found| {
                found.name == selector.prefix && found.provider_agent_id != self.identity.pubkey
            });
            if !found.is_empty() {
                return Ok(found);
            }
            if !gossip.has_more().await {
                let error = ErrorKind::UnknownAgent
                    .because(format_args!("no offer of {name} by another agent is known here"));
                let mut peers = self.peering.status().peers.into_iter();
                return Err(match peers.find_map(|it| Some((it.name, it.clock_ahead?))) {
                    Some((name, ahead)) => error.hint(format_args!(
                        "{name}'s clock is {} s from this one, so no offer comes by that way",
                        ahead.unsigned_abs()
                    )),
                    None => error.hint("`stoa find` lists those that are"),
                });
            }
        }
    }

    pub async fn choose(self: &Arc<Self>, capability: &str, max: Amount) -> Result<Client> {
        let best = self.sellers_in_order(capability, max).await?.remove(0);
        Ok(self.client_for(&best).max(max.units()))
    }

    pub(super) fn client_for(&self, offer: &Found) -> Client {
        self.buyer.client_of(Recipient::of(offer.provider_agent_id, &offer.provider))
    }

    /// The offers that can be paid within `max`, of which there is at least one.
    pub async fn sellers_in_order(
        self: &Arc<Self>,
        capability: &str,
        max: Amount,
    ) -> Result<Vec<Found>> {
        let offers = self.offers_of(Search::named(capability)).await?;
        // An offer can arrive before the follow lists that make a path to its provider.
        let mut gossip = GossipWait::on(self.connector.changes());
        let is_payable = |offer: &Found| self.cost_of(offer).is_some();
        while !offers.iter().any(is_payable) && gossip.has_more().await {}
        let cheapest = offers.iter().filter_map(|offer| self.cost_of(offer)).min();
        let offers = self.within(offers, max);
        match offers.len() {
            0 => Err(none_affordable(capability, cheapest, max, &self.config.asset)),
            1 => Ok(offers),
            _ => {
                off_thread(self, |market| market.ordered(offers, &market.assessment().reputations))
                    .await
            }
        }
    }

    /// An offer's price with the path's fee, or `None` if no path can carry that.
    pub fn cost_of(&self, offer: &Found) -> Option<Amount> {
        let price = offer.price?;
        let routes = self.connector.routes();
        let mut hops = routes.agent(&offer.provider_agent_id)?.next_hops.iter();
        if price.is_zero() {
            return hops.next().map(|_| price);
        }
        let hop = hops.find(|hop| hop.mutual || hop.hops == 1)?;
        price.checked_add(hop.fee.into())
    }

    pub(super) fn within(&self, mut offers: Vec<Found>, max: Amount) -> Vec<Found> {
        let is_within = |offer: &Found| self.cost_of(offer).is_some_and(|cost| cost <= max);
        if offers.iter().any(is_within) {
            offers.retain(is_within);
        } else {
            // Such an offer lists its cap. A job with few tokens costs less, and its quote will tell.
            let is_by_token = |offer: &Found| offer.metadata["pricing"]["model"] == "per_token";
            offers.retain(|offer| is_by_token(offer) && self.cost_of(offer).is_some());
        }
        offers
    }

    /// By trust, and then by price.
    fn ordered(&self, mut offers: Vec<Found>, reputations: &Reputations) -> Vec<Found> {
        // Trust that was earned by brokered jobs could have been bought, and wins no hire.
        let trust = |offer: &Found| reputations.unbrokered_score(&offer.provider_agent_id);
        offers.sort_by(|left, right| {
            trust(right).total_cmp(&trust(left)).then(left.price.cmp(&right.price))
        });
        let standing = |offer: &Found| reputations.standing(&offer.provider_agent_id);
        let is_resting =
            |offer: &Found| self.setbacks.is_resting(offer.provider_agent_id, &standing(offer));
        if offers[0].down {
            self.setbacks.note_passed_over(offers[0].provider_agent_id);
        }
        // One that mostly fails goes after one that is not yet known.
        offers.sort_by_cached_key(|it| {
            (it.down, is_resting(it), it.flags.contains(&Flag::LowSuccess))
        });

        // Only jobs build trust, so whoever stood in for a seller would otherwise keep its trade for ever.
        // A seller that has never been chosen gets no such start, or anybody could take it by a price.
        let leader = &offers[0];
        let has_recovered = |offer: &Found| {
            let own = standing(offer);
            let was_chosen = own.last_job.is_some() || self.setbacks.knows(offer.provider_agent_id);
            was_chosen
                && !(offer.down || is_resting(offer) || own.has_cheated)
                && own.opinion >= standing(leader).opinion
        };
        let rivals =
            offers.iter().enumerate().filter(|(place, it)| *place == 0 || has_recovered(it));
        let cheapest =
            rivals.min_by_key(|(_, offer)| self.cost_of(offer)).map_or(0, |(place, _)| place);
        offers[..=cheapest].rotate_right(1);
        offers
    }
}

fn none_affordable(
    capability: &str,
    cheapest: Option<Amount>,
    max: Amount,
    asset: &AssetConfig,
) -> Error {
    match cheapest {
        Some(cost) => ErrorKind::OverLimit
            .because(format_args!(
                "the cheapest offer of {capability} costs {cost}, and the limit is {max} (--max)"
            ))
            .hint(format_args!("it takes a `max` of at least {}", asset.show(cost))),
        None => ErrorKind::UnknownAgent
            .because(format_args!("no agent that offers {capability} can be paid from here"))
            .hint("`stoa routes` shows the paths"),
    }
}
