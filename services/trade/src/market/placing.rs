//! Gives a job to a seller, and to the next one if that has certainly failed.

use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use stoa_client::{Attempt, Client, Contact, DEFAULT_MAX, Outcome, Watcher};
use stoa_identity::{Draft, EventId, VerifiedEvent};
use stoa_market::Found;
use stoa_runtime::{Error, ErrorKind, Mode, Result};
use stoa_seams::Clock;
use stoa_settlement::Amount;
use stoa_spending::BudgetSpent;

use super::hire::{HireRequest, Tried};
use super::preparing::{Prepared, ceiling_for, takes_files};
use crate::market::Market;

const MOST_SELLERS: usize = 3;
/// How long to wait for a path to a seller, while there is another.
const PATIENCE: Duration = Duration::from_millis(300);

/// What makes the same signed job again from the same request, which its provider will not run twice.
#[derive(Serialize, Deserialize)]
struct Plan {
    id: EventId,
    provider: Contact,
    /// Without the input.
    draft: Draft,
    /// The sellers before this one.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    tried: Vec<Tried>,
    /// The most that a seller after the first may ask.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    ceiling: Option<Amount>,
}

/// A job that was given.
pub(super) struct Placed {
    pub(super) id: EventId,
    /// Its name, or its URL.
    pub(super) provider: String,
    /// `None` while it goes on.
    pub(super) outcome: Option<Outcome>,
    pub(super) tried: Vec<Tried>,
}

/// One hire, on its way through its sellers.
struct Placing<'a> {
    market: &'a Arc<Market>,
    request: &'a HireRequest,
    watcher: Watcher,
    attempt: Option<Attempt>,
    tried: Vec<Tried>,
    ceiling: Option<Amount>,
    /// Who may stand in for the present seller, best first.
    stand_ins: Vec<Found>,
}

impl Market {
    pub(super) async fn place(
        self: &Arc<Self>,
        request: HireRequest,
        watcher: Watcher,
    ) -> Result<Placed> {
        let outside = self.outside_sellers().find(|sellers| sellers.is_meant_by(&request));
        if let Some(sellers) = outside {
            let (provider, outcome) = sellers.hire(&request, watcher).await?;
            return Ok(Placed {
                id: outcome.result.id,
                provider,
                outcome: Some(outcome),
                tried: Vec::new(),
            });
        }
        if request.purpose.is_some() {
            return Err(stoa_runtime::invalid(
                "only a seller on the web is hired as another identity",
            ));
        }
        let mut attempt = None;
        if let Some(id) = &request.request_id {
            let asked = request.as_bought();
            attempt = Some(
                self.requests.of(request.allowance.as_ref()).attempt(id, "hire", &asked).await?,
            );
        }
        let plan: Option<Plan> = attempt.as_ref().map(Attempt::progress).transpose()?.flatten();
        let placing = Placing {
            market: self,
            request: &request,
            watcher,
            attempt,
            tried: Vec::new(),
            ceiling: None,
            stand_ins: Vec::new(),
        };
        match plan {
            Some(plan) => Box::pin(placing.resume(plan)).await,
            None => Box::pin(placing.begin()).await,
        }
    }

    /// What has left for a hire with a request id, from one named seller, that has failed. It is all of
    /// its `max` while that is not known.
    pub async fn outlay_of(&self, request: &HireRequest) -> Result<Amount> {
        let id = request.request_id.as_deref().unwrap_or_default();
        let attempt = self.requests.attempt(id, "hire", &request.as_bought()).await?;
        let Some(plan) = attempt.progress::<Plan>()? else { return Ok(Amount::ZERO) };
        let seller = self.buyer.client_at(&plan.provider);
        if !seller.may_have_taken(plan.id).await? {
            return Ok(Amount::ZERO);
        }
        Ok(seller.outlay_on_failure(plan.id).await?.or(request.max).unwrap_or(DEFAULT_MAX.into()))
    }

    /// `None` if the job goes on and is not waited for.
    pub(super) async fn run_job(
        &self,
        client: Client,
        job: VerifiedEvent,
        waits: bool,
        attempt: Option<Attempt>,
    ) -> Result<Option<Outcome>> {
        // Here and not in the task, so that a caller who gives up leaves no job to be approved later.
        let client = client.cleared_for(&job).await?.keeping_alive(None);
        // A task of its own, so that a caller who gives up leaves no purchase half made.
        let hiring = async move {
            let id = job.id;
            let outcome = client.run_job(job, waits).await?;
            match attempt {
                // The provider had it already, and this call paid nothing. The first one did.
                Some(attempt) if outcome.as_ref().is_some_and(|it| it.duplicate) => {
                    Ok(client.earlier_outcome(&attempt, id).await?.or(outcome))
                }
                _ => Ok(outcome),
            }
        };
        self.tasks.run("hire", hiring).await?
    }
}

impl Placing<'_> {
    async fn begin(mut self) -> Result<Placed> {
        let market = self.market;
        let (seller, offer) = match &self.request.agent {
            Some(name) => (market.buyer.client(name).await?, None),
            None => {
                let mut offers =
                    market.sellers_in_order(&self.request.capability, self.left()).await?;
                offers.retain(|offer| self.may_try(offer));
                if offers.is_empty() {
                    let error = ErrorKind::Refused
                        .because("the seller has withdrawn, and no other is like it");
                    return Err(self.with_history(error));
                }
                let best = offers.remove(0);
                self.choose_stand_ins(&best, offers);
                (market.client_for(&best), Some(best))
            }
        };
        let (client, job) = self.plan(seller, offer).await?;
        self.run(client, job).await
    }

    async fn resume(mut self, plan: Plan) -> Result<Placed> {
        let Plan { id, provider, mut draft, tried, ceiling } = plan;
        let market = self.market;
        self.tried = tried;
        self.ceiling = ceiling;
        let seller = market.buyer.client_at(&provider);
        if let Some(attempt) = &self.attempt
            && let Some(outcome) = seller.earlier_outcome(attempt, id).await?
        {
            self.watcher.give_output(&outcome.result.content).await;
            return Ok(Placed {
                id,
                provider: market.peering.name_of(&provider.key),
                outcome: Some(outcome),
                tried: self.tried,
            });
        }
        let client = match self.prepare(seller.clone(), None).await {
            Ok(Prepared { client, offer, .. }) => {
                if let Some(offer) = offer.filter(|_| self.request.agent.is_none()) {
                    let others = market.sellers_in_order(&offer.capability(), self.left()).await;
                    self.choose_stand_ins(&offer, others.unwrap_or_default());
                }
                client
            }
            // A job outlasts its offer, and its seller says what has become of it.
            Err(_) if seller.may_have_taken(id).await? => {
                let HireRequest { capability, input, .. } = self.request;
                self.within_limits(seller).as_one_purchase(capability.clone(), input)
            }
            Err(_) => return self.begin().await,
        };
        draft.content.clone_from(&self.request.input);
        self.run(client, market.keys.sign(draft)).await
    }

    /// Whether it has not been tried, and its price is within any ceiling that a first seller has set.
    fn may_try(&self, offer: &Found) -> bool {
        (!self.request.needs_openai || offer.speaks_openai())
            && self.tried.iter().all(|tried| tried.pubkey != offer.provider_agent_id)
            && self.ceiling.is_none_or(|ceiling| offer.price.is_some_and(|price| price <= ceiling))
    }

    fn spent(&self) -> Amount {
        self.tried.iter().map(|tried| tried.spent).fold(Amount::ZERO, Amount::saturating_add)
    }

    /// Of the hire's limit.
    fn left(&self) -> Amount {
        self.request.max.unwrap_or(DEFAULT_MAX.into()).excess_over(self.spent())
    }

    /// A confidential input goes to one seller only.
    fn choose_stand_ins(&mut self, first: &Found, mut others: Vec<Found>) {
        let Some(price) = first.price.filter(|_| !self.request.confidential) else { return };
        let ceiling = self.ceiling.unwrap_or(ceiling_for(price));
        others.retain(|other| {
            other.provider_agent_id != first.provider_agent_id
                && self.may_try(other)
                && other.can_stand_in_for(first)
                && other.price.is_some_and(|price| price <= ceiling)
                && (self.request.file.is_none() || takes_files(other))
        });
        self.stand_ins = others;
    }

    fn within_limits(&self, seller: Client) -> Client {
        let most = self.ceiling.unwrap_or(Amount::MAX).saturating_add(seller.path_fee());
        seller
            .max(self.left().min(most).units())
            .priority(self.request.priority)
            .watched_by(self.watcher.clone())
            .allowed_by(self.request.allowance.clone())
    }

    async fn prepare(&self, seller: Client, offer: Option<Found>) -> Result<Prepared> {
        let mut seller = self.within_limits(seller);
        // An agent that was started for one command is still dialling.
        if !self.stand_ins.is_empty() && self.market.mode == Mode::Serving {
            seller = seller.with_patience(PATIENCE);
        }
        let prepared = self.market.prepare(self.request, seller, offer).await?;
        prepared.client.note_spent_elsewhere(self.spent());
        Ok(prepared)
    }

    /// Makes the job, and has the request id lead to it.
    async fn plan(
        &mut self,
        seller: Client,
        offer: Option<Found>,
    ) -> Result<(Client, VerifiedEvent)> {
        let Prepared { client, draft, offer } = self.prepare(seller, offer).await?;
        self.ceiling = self.ceiling.or(offer.and_then(|offer| offer.price).map(ceiling_for));
        let mut draft = draft.at(Clock::now().seconds());
        let job = self.market.keys.sign(draft.clone());
        if let Some(attempt) = &mut self.attempt {
            draft.content.clear();
            let provider = client.contact();
            let tried = self.tried.clone();
            attempt
                .save_before_purchase(&Plan {
                    id: job.id,
                    provider,
                    draft,
                    tried,
                    ceiling: self.ceiling,
                })
                .await?;
        }
        Ok((client, job))
    }

    async fn run(mut self, mut client: Client, mut job: VerifiedEvent) -> Result<Placed> {
        let market = self.market;
        loop {
            let id = job.id;
            let provider = client.provider();
            let waits = !self.request.no_wait;
            let error = match market.run_job(client.clone(), job, waits, self.attempt.clone()).await
            {
                Ok(outcome) => {
                    market.setbacks.note_success(provider);
                    let provider = market.peering.name_of(&provider);
                    return Ok(Placed { id, provider, outcome, tried: self.tried });
                }
                Err(error) => error,
            };
            let outlay = client.outlay_on_failure(id).await.ok().flatten();
            if error.is_outage() || (outlay.is_some() && error.kind() == ErrorKind::Refused) {
                market.setbacks.note_failure(provider);
            }
            let may_go_on = is_sellers_doing(&error)
                && self.tried.len() + 1 < MOST_SELLERS
                && !self.watcher.is_past_the_start();
            let next = outlay
                .filter(|_| may_go_on)
                .and_then(|spent| Some((spent, self.next_seller(spent)?)));
            let Some((spent, offer)) = next else { return Err(self.with_history(error)) };
            let name = market.peering.name_of(&provider);
            self.tried.push(Tried {
                provider: name,
                pubkey: provider,
                reason: error.to_string(),
                spent,
            });
            (client, job) = match self.plan(market.client_for(&offer), Some(offer)).await {
                Ok(planned) => planned,
                Err(error) => return Err(self.with_history(error)),
            };
        }
    }

    /// The best that is still within the limit, once `spent` more has gone.
    fn next_seller(&mut self, spent: Amount) -> Option<Found> {
        let stand_ins = std::mem::take(&mut self.stand_ins);
        self.stand_ins = self.market.within(stand_ins, self.left().excess_over(spent));
        (!self.stand_ins.is_empty()).then(|| self.stand_ins.remove(0))
    }

    fn with_history(&self, error: Error) -> Error {
        let tell = |error: Error, tried: &Tried| {
            error.hint(format_args!("{} was tried before ({})", tried.provider, tried.reason))
        };
        self.tried.iter().fold(error, tell)
    }
}

/// `max` may be passed by one seller's quote and not by the next one's. The day's limit, which comes
/// with a code, and a token's budget are the same for all.
fn is_sellers_doing(error: &Error) -> bool {
    match error.kind() {
        ErrorKind::Refused => true,
        ErrorKind::OverLimit => error.code().is_none() && error.cause::<BudgetSpent>().is_none(),
        _ => false,
    }
}
