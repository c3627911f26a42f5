//! Hires that go by an intent: at a bargained price, or of a seller that speaks only AINP. Each is listed
//! with the agent's other jobs.

use std::sync::Arc;

use async_trait::async_trait;
use stoa_client::{Client, DEFAULT_MAX, Outcome, OutsideJob, Watcher};
use stoa_identity::{Digest, Draft, PublicKey, VerifiedEvent, random_uuid};
use stoa_market::{Found, MAX_RESULTS, Search, Selector, Via};
use stoa_runtime::config::Age;
use stoa_runtime::{ErrorKind, Result, invalid};
use stoa_seams::Timestamp;
use stoa_settlement::Amount;
use stoa_trade::{HireRequest, OutsideSellers, text_of};

use super::records::IntentRecord;
use super::{Bargain, Intent, IntentState, IntentStatus, NegotiatedHire};
use crate::broker::ADVERT_NAMES;
use crate::party::Intents;

/// A buyer's rounds and its intent, at the default fees.
const USUAL_FEES: u64 = 16;
const PACKETS_IN_A_DEAL: u64 = 7;
const TIME_TO_DELIVER: Age = Age::from_seconds(60);
const TIME_TO_WORK: Age = Age::from_seconds(900);

/// What an AINP seller calls its offer.
fn service_of(offer: &Found) -> String {
    offer.metadata["ainp"]["capability"].as_str().map_or_else(|| offer.capability(), String::from)
}

fn is_named(offer: &Found, name: &str) -> bool {
    let filed = Selector::filed_or_as_is;
    [offer.name.clone(), filed(&service_of(offer))].contains(&filed(name))
}

impl Intents {
    /// By its DID, or by the key that a search gives for it.
    fn advertiser_named(&self, name: &str) -> Option<PublicKey> {
        let key = self.key_of(name).or_else(|| name.parse().ok())?;
        self.broker.advertisers.lock().contains_key(&key).then_some(key)
    }

    fn is_for_advertiser(&self, capability: &str, agent: Option<&str>) -> bool {
        agent.map_or(capability.starts_with(ADVERT_NAMES), |name| {
            self.advertiser_named(name).is_some()
        })
    }

    /// Those of that name at this agent's broker, the most trusted first. There is at least one.
    async fn adverts_of(&self, capability: &str, agent: Option<&str>) -> Result<Vec<Found>> {
        let mut search = Search::named(capability);
        if let Some(name) = agent {
            search = Search::default();
            search.provider = self.advertiser_named(name);
        }
        search.limit = Some(MAX_RESULTS);
        let mut offers = self.market.search_here(search).await?.results;
        offers.retain(|offer| offer.via == Some(Via::Ainp) && is_named(offer, capability));
        if offers.is_empty() {
            let error = ErrorKind::UnknownAgent
                .because(format_args!("no such advertisement of {capability} is here"));
            return Err(error.hint("`stoa find` lists those that are"));
        }
        Ok(offers)
    }

    /// [`Self::hire_negotiated`] at the agent that is named, or else at the most trusted.
    pub async fn hire_as_asked(self: &Arc<Self>, request: NegotiatedHire) -> Result<IntentStatus> {
        let NegotiatedHire { capability, input, agent, max } = request;
        let max = max.map_or(DEFAULT_MAX, Amount::units);
        if self.is_for_advertiser(&capability, agent.as_deref()) {
            let offer = self.adverts_of(&capability, agent.as_deref()).await?.remove(0);
            let seller = Some(offer.seller().into());
            return self.bargain_for(&self.buyer.local().max(max), &offer, seller, &input).await;
        }
        let seller = match &agent {
            Some(name) => self.buyer.client(name).await?,
            // A list price is no bar, as it may come down.
            None => self.market.choose(&capability, Amount::MAX).await?,
        };
        self.hire_negotiated(&seller.max(max), &capability, &input).await
    }

    /// Bargains for a capability's price, within this client's limit, and has the work done at it.
    pub async fn hire_negotiated(
        self: &Arc<Self>,
        client: &Client,
        capability: &str,
        input: &str,
    ) -> Result<IntentStatus> {
        let offer = self.market.offer_of(client, capability).await?;
        self.bargain_for(client, &offer, None, input).await
    }

    /// The seller is the broker itself, unless its DID is given.
    async fn bargain_for(
        self: &Arc<Self>,
        broker: &Client,
        offer: &Found,
        seller: Option<String>,
        input: &str,
    ) -> Result<IntentStatus> {
        let fees =
            broker.path_fee().units().saturating_mul(PACKETS_IN_A_DEAL).saturating_add(USUAL_FEES);
        let ceiling =
            offer.price.unwrap_or(Amount::MAX).min(broker.limit().excess_over(fees.into())).units();
        if ceiling == 0 && offer.price != Some(Amount::ZERO) {
            return Err(ErrorKind::OverLimit.because(format_args!(
                "bargaining costs up to {fees} in fees, and the limit is {} (--max)",
                broker.limit()
            )));
        }
        let service = service_of(offer);
        let mut bargain = Bargain::new(&service, ceiling - ceiling / 10 * 3, ceiling);
        bargain.to.clone_from(&seller);
        // At this agent's own broker, escrow would be filled before a person had been asked.
        if seller.is_none() {
            bargain.opening.terms.insert("escrow_required".into(), true.into());
        }
        let broker = broker.as_one_purchase(format!("{service}, at a negotiated price"), input);
        let deal = self.negotiate(&broker, bargain).await?;
        let intent = Intent {
            bid: if seller.is_some() { deal.proposal.price } else { Amount::ZERO },
            to: seller,
            budget: deal.proposal.price,
            negotiation_id: Some(deal.id),
            ..Intent::service(&service, input)
        };
        let sent = self.send_intent(&broker.after_spending(deal.paid), intent).await?;
        let amount = sent.amount.saturating_add(deal.paid);
        let name = IntentRecord::name_of_sent(&sent.id);
        self.change_record(&name, |record| record.status.amount = amount).await?;
        Ok(self.await_job(sent.id, offer.clone(), None).await?.0)
    }

    /// Gives the intent's end, with an event that stands for it. It is listed even if the caller gives up.
    async fn await_job(
        self: &Arc<Self>,
        id: String,
        offer: Found,
        token: Option<Digest>,
    ) -> Result<(IntentStatus, VerifiedEvent)> {
        let intents = self.clone();
        let waiting = async move {
            let status = intents.await_intent(&id).await?;
            let output = status.result.get("output").unwrap_or(&status.result);
            let text = if output.is_null() { String::new() } else { text_of(output.clone()) };
            let draft = Draft::new(OutsideJob::RESULT_KIND, text).tag(["intent", &id]);
            let job = OutsideJob {
                capability: offer.capability(),
                agent: offer.seller().into(),
                seller: offer.provider_agent_id,
                ended_at: Timestamp::from_seconds(status.time),
                paid: status.amount,
                failure: status.reason.clone(),
                token,
            };
            intents.buyer.keep_outside_job(job, draft).await.map(|result| (status, result))
        };
        self.tasks.run("await a hire's intent", waiting).await?
    }

    /// The first that is within `max`, and online if any is.
    async fn advert_for(&self, request: &HireRequest, max: Amount) -> Result<Found> {
        let mut offers = self.adverts_of(&request.capability, request.agent.as_deref()).await?;
        let cheapest = offers.iter().filter_map(|offer| offer.price).min().unwrap_or_default();
        offers.retain(|offer| offer.price.is_none_or(|price| price <= max));
        offers.sort_by_key(|offer| {
            !offer.seller().parse().is_ok_and(|did| self.broker.is_online(&did))
        });
        offers.into_iter().next().ok_or_else(|| {
            ErrorKind::OverLimit.because(format_args!(
                "the cheapest offer costs {cheapest}, and the limit is {max} (--max)"
            ))
        })
    }

    async fn send_hire(
        self: &Arc<Self>,
        request: &HireRequest,
        offer: &Found,
        id: &str,
    ) -> Result<()> {
        if request.confidential {
            self.spending.clear_data(&request.input.as_str().into(), offer.seller()).await?;
        }
        let price = offer.price.unwrap_or_default();
        let mut intent = Intent::service(&service_of(offer), request.input.as_str());
        if !request.params.is_empty() {
            intent.semantics["details"]["params"] = request.params.iter().cloned().collect();
        }
        intent.to = Some(offer.seller().into());
        intent.bid = price;
        intent.no_queue = true;
        intent.ttl = TIME_TO_DELIVER;
        intent.timeout = TIME_TO_WORK;
        self.send_intent_as(&self.buyer.local().max(price.units()), intent, id).await.map(drop)
    }
}

#[async_trait]
impl OutsideSellers for Intents {
    fn seller_of(&self, offer: &Found) -> Option<(String, Via)> {
        Some((self.broker.advertiser_of(offer)?.to_string(), Via::Ainp))
    }

    fn key_of(&self, seller: &str) -> Option<PublicKey> {
        Some(self.broker.account_for(&seller.parse().ok()?))
    }

    fn is_meant_by(&self, request: &HireRequest) -> bool {
        self.is_for_advertiser(&request.capability, request.agent.as_deref())
    }

    async fn hire(
        self: Arc<Self>,
        request: &HireRequest,
        watcher: Watcher,
    ) -> Result<(String, Outcome)> {
        if request.file.is_some() || request.purpose.is_some() {
            return Err(invalid("an AINP seller takes no file, and no other identity"));
        }
        let allowance = request.allowance.as_ref();
        let request_id = request.request_id.clone().unwrap_or_else(random_uuid);
        let mut attempt = self
            .requests
            .of(allowance)
            .attempt(&request_id, "hire by intent", &request.as_bought())
            .await?;
        let (id, offer) = match attempt.progress::<(String, Found)>()? {
            Some(earlier) => earlier,
            None => (
                random_uuid(),
                self.advert_for(request, request.max.unwrap_or(DEFAULT_MAX.into())).await?,
            ),
        };
        let price = offer.price.unwrap_or_default();
        let is_new = self.record(&IntentRecord::name_of_sent(&id)).await?.is_none();
        let budget = allowance.filter(|_| is_new);
        if let Some(budget) = budget {
            budget.reserve(price).await?;
        }
        let hiring = async {
            if is_new {
                attempt.save(&(&id, &offer)).await?;
                self.send_hire(request, &offer, &id).await?;
            }
            self.await_job(id.clone(), offer.clone(), allowance.map(|it| it.id())).await
        };
        let ended = hiring.await;
        let paid = match &ended {
            Ok((status, _)) if status.state == IntentState::Done => {
                status.cost.unwrap_or(price).min(price)
            }
            Err(error) if error.kind() == ErrorKind::Stopped => price,
            _ => Amount::ZERO,
        };
        if let Some(budget) = budget {
            budget.release(price.excess_over(paid)).await;
        }
        let (status, result) = ended?;
        if let Some(reason) = status.reason {
            return Err(ErrorKind::Refused.because(format_args!("{}: {reason}", offer.seller())));
        }
        watcher.give_output(&result.content).await;
        Ok((offer.seller().into(), Outcome::from_outside(result, paid)))
    }
}
