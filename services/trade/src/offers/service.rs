//! An offer at work: the input is checked, the job is run and metered, and the output is checked.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::BoxFuture;
use serde_json::Value;
use stoa_handlers::{Handler, HandlerError, Job, Keep, SaleTerms};
use stoa_identity::Draft;
use stoa_market::{CapabilityId, DataRetention, Descriptor, PricingModel, Schema};
use stoa_runtime::config::{Offer, schema_of};
use stoa_runtime::{Error, ErrorKind, Result, invalid};
use stoa_settlement::Amount;
use tokio::time::Instant;

use super::chat::Chat;
use super::command::Command;
use super::input::Inputs;
use super::tariff::Tariff;
use super::web::Endpoint;
use crate::offers::Offers;

type Function = dyn Fn(Value) -> BoxFuture<'static, Result<Value, HandlerError>> + Send + Sync;

pub(super) enum Runner {
    Command(Command),
    Web(Endpoint),
    Chat(Chat),
    Function(Box<Function>),
}

pub(super) struct OfferHandler {
    pub(super) id: CapabilityId,
    pub(super) descriptor: Value,
    offers: Arc<Offers>,
    offer: Offer,
    tariff: Tariff,
    input: Schema,
    output: Schema,
    runner: Runner,
}

/// A string as it is, and anything else as JSON.
pub fn text_of(value: Value) -> String {
    match value {
        Value::String(text) => text,
        other => other.to_string(),
    }
}

impl OfferHandler {
    pub(super) fn new(
        offers: &Arc<Offers>,
        offer: Offer,
        function: Option<Runner>,
    ) -> Result<Self> {
        offer.checks().into_iter().try_for_each(|(key, check)| {
            check.map_err(|cause| ErrorKind::Invalid.about(key, cause))
        })?;
        let id = offer.id()?;
        let tariff = Tariff::of(&offer)?;
        if super::is_built_in(&id) {
            return Err(invalid(format_args!("every agent has {} already", id.name)));
        }
        let runner = match (function, offer.command.is_empty(), &offer.url, &offer.chat) {
            (Some(function), true, None, None) => function,
            (None, false, None, None) => Runner::Command(Command::new(offers, &offer)),
            (None, true, Some(url), None) => {
                Runner::Web(Endpoint::new(offers.web.net(), url, &offer)?)
            }
            (None, true, None, Some(url)) => {
                Runner::Chat(Chat::new(offers.web.net(), url, &offer, tariff.tokens())?)
            }
            _ => {
                return Err(invalid(
                    "the work is done by exactly one of `command`, `url` and `chat`",
                ));
            }
        };
        let input = schema_of(&offer.input_schema)?;
        let output = schema_of(&offer.output_schema)?;
        let descriptor =
            super::descriptor::describe(&offers.config, &offer, &id, &tariff, [&input, &output]);
        Descriptor::from_json(&descriptor).map_err(Error::invalid)?;
        Ok(Self { id, descriptor, offers: offers.clone(), offer, tariff, input, output, runner })
    }

    pub(super) fn kind(&self) -> u16 {
        self.offer.request_kind()
    }

    pub(super) fn open(&self) -> super::OpenOffer {
        let price = self.tariff.most;
        let offer = self.offer.clone();
        super::OpenOffer {
            id: self.id.clone(),
            kind: self.kind(),
            price,
            floor: offer.floor.unwrap_or(price).min(price),
            offer,
        }
    }

    pub(super) fn terms(&self) -> SaleTerms {
        let Offer { retention, period, max_per_session, session, .. } = self.offer;
        SaleTerms {
            capability: Some(self.id.clone()),
            keep: match retention {
                DataRetention::Day => Keep::For(Duration::from_hours(24)),
                DataRetention::Month => Keep::For(Duration::from_hours(30 * 24)),
                DataRetention::Indefinite => Keep::Forever,
                _ => Keep::UntilDelivered,
            },
            subscription: period
                .duration()
                .filter(|_| self.tariff.model == PricingModel::Subscription),
            session: max_per_session.zip(session.duration()),
            streams: false,
            files: None,
        }
    }

    fn checked_input(&self, inputs: &Inputs<'_>, text: &str) -> Result<Value, HandlerError> {
        let most = self.offer.max_input_bytes;
        if (text.len() + inputs.parameter_bytes()) as u64 > most {
            return Err(HandlerError::invalid(format_args!("the input is over {most} bytes")));
        }
        let value = inputs.value(text, &self.input);
        let checked = self.input.check(&value);
        checked.map_err(|cause| {
            HandlerError::invalid(format_args!("the input does not fit the schema: {cause}"))
        })?;
        if let Runner::Chat(chat) = &self.runner {
            chat.request(&value, &inputs.parameters)?;
        }
        Ok(value)
    }
}

impl Handler for OfferHandler {
    fn price(&self, _: &Job) -> Amount {
        self.tariff.most
    }

    fn check(&self, job: &Job) -> Result<(), HandlerError> {
        let inputs = Inputs::of(job)?;
        inputs.text_at_hand().map_or(Ok(()), |text| self.checked_input(&inputs, &text).map(drop))
    }

    async fn handle(&self, job: Job) -> Result<Draft, HandlerError> {
        let inputs = Inputs::of(&job)?;
        let most = self.offer.max_output_bytes as usize;
        let is_paid = !self.tariff.most.is_zero();
        let text =
            inputs.gather(&self.offers, self.offer.max_input_bytes as usize, is_paid).await?;
        let input = self.checked_input(&inputs, &text)?;
        let started = Instant::now();
        let (output, tokens) = match &self.runner {
            Runner::Command(command) => {
                (self.output.read(&command.run(&job, &inputs, text_of(input), most).await?), 0)
            }
            Runner::Web(endpoint) => (self.output.read(&endpoint.run(&job, input, most).await?), 0),
            Runner::Function(work) => (work(input).await?, 0),
            Runner::Chat(chat) => {
                let (text, tokens) =
                    chat.complete(chat.request(&input, &inputs.parameters)?).await?;
                (self.output.read(&text), tokens)
            }
        };
        let checked = self.output.check(&output);
        checked.map_err(|cause| {
            HandlerError::failed(format_args!("the output does not fit the schema: {cause}"))
        })?;
        let content = text_of(output);
        if content.len() > most {
            return Err(super::too_much_output(most));
        }
        match self.tariff.model {
            PricingModel::PerToken => job.charge(self.tariff.cost_of(tokens)),
            PricingModel::PerSecond => {
                job.charge(self.tariff.cost_of(started.elapsed().as_secs() + 1))
            }
            _ => {}
        }
        Ok(Draft::new(self.kind() + 1000, content))
    }

    fn parallel_jobs(&self) -> usize {
        self.offer.parallel as usize
    }

    fn time_limit(&self) -> Duration {
        Duration::from_secs(self.offer.time_limit.seconds().unwrap_or(0))
    }
}
