//! What a job costs.

use stoa_handlers::{HandlerError, Job};
use stoa_market::PricingModel;
use stoa_runtime::config::Offer;
use stoa_runtime::{Result, invalid};
use stoa_settlement::Amount;
use tokio::time::Instant;

const LANGUAGE_MODEL_PRICE: Amount = Amount::new(1000);

#[derive(Clone, Copy)]
pub(super) struct Tariff {
    pub(super) model: PricingModel,
    pub(super) price: Amount,
    pub(super) per: u64,
    /// The most that a job can cost.
    pub(super) most: Amount,
}

impl Tariff {
    pub(super) fn of(offer: &Offer) -> Result<Self> {
        let price = match (offer.pricing, offer.price) {
            (PricingModel::Free, price) if price.is_none_or(Amount::is_zero) => Amount::ZERO,
            (PricingModel::Free, _) => return Err(invalid("free work has no `price`")),
            (_, Some(price)) => price,
            (PricingModel::PerRequest, None) if offer.chat.is_some() => LANGUAGE_MODEL_PRICE,
            (_, None) => return Err(invalid("give a `price`, which may be 0")),
        };
        let model = if price.is_zero() { PricingModel::Free } else { offer.pricing };
        let uncapped = Self { model, price, per: offer.per, most: Amount::MAX };
        let most = match (model, offer.cap) {
            (PricingModel::PerToken, _) if offer.chat.is_none() => {
                return Err(invalid("only a language model counts tokens: per_token needs `chat`"));
            }
            (PricingModel::PerToken, None) => return Err(invalid("per_token needs a `cap`")),
            (PricingModel::PerSecond, None) => {
                uncapped.cost_of(offer.time_limit.seconds().unwrap_or(0))
            }
            (PricingModel::PerToken | PricingModel::PerSecond, Some(cap)) => cap,
            (_, Some(_)) => return Err(invalid("`cap` is for pricing by the token or the second")),
            (_, None) => price,
        };
        match offer.max_per_session {
            Some(session) if session < most => {
                Err(invalid(format_args!("one job can cost {most}, which is over max_per_session")))
            }
            _ => Ok(Self { most, ..uncapped }),
        }
    }

    /// Of so many tokens or seconds, rounded up.
    pub(super) fn cost_of(&self, count: u64) -> Amount {
        let cost = (u128::from(self.price.units()) * u128::from(count)).div_ceil(self.per.into());
        self.most.min(u64::try_from(cost).map_or(Amount::MAX, Amount::new))
    }

    /// How many tokens the cap pays for.
    pub(super) fn tokens(&self) -> u64 {
        let count = u128::from(self.most.units()) * u128::from(self.per)
            / u128::from(self.price.units().max(1));
        u64::try_from(count)
            .ok()
            .filter(|_| self.model == PricingModel::PerToken)
            .unwrap_or(u64::MAX)
    }
}

/// Keeps one job's cost up with its work.
#[derive(Clone)]
pub(super) struct Meter {
    tariff: Tariff,
    pub(super) job: Job,
    started: Instant,
}

impl Meter {
    pub(super) fn start(tariff: Tariff, job: &Job) -> Self {
        Self { tariff, job: job.clone(), started: Instant::now() }
    }

    /// Charges for the time so far, or for so many tokens.
    pub(super) fn charge(&self, tokens: u64) {
        let count = match self.tariff.model {
            PricingModel::PerToken => tokens,
            PricingModel::PerSecond => self.started.elapsed().as_secs() + 1,
            _ => return,
        };
        self.job.charge(self.tariff.cost_of(count));
    }

    /// Gives a payer that is reading the next piece of output, with `tokens` used so far.
    pub(super) async fn emit(&self, text: &str, tokens: u64) -> Result<(), HandlerError> {
        self.charge(tokens);
        self.job.emit(text).await
    }
}
