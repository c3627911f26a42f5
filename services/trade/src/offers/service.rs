//! An offer at work: the input is checked, the job is run and metered, and the output is checked.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::BoxFuture;
use serde::de::IgnoredAny;
use serde_json::Value;
use stoa_handlers::wire::CUT_SHORT;
use stoa_handlers::{FileLimits, Handler, HandlerError, Job, Keep, SaleTerms};
use stoa_identity::Draft;
use stoa_market::{CapabilityId, DataRetention, Descriptor, PricingModel, Schema};
use stoa_runtime::config::{MAX_TEXT_BYTES, Offer, schema_of};
use stoa_runtime::{Error, ErrorKind, Result, invalid};
use stoa_seams::{Tasks, json};
use stoa_settlement::Amount;
use stoa_spool::ANY_MEDIA_TYPE;

use super::chat::{self, Chat};
use super::command::Command;
use super::exact_json;
use super::input::{Input, Inputs};
use super::mcp::McpTool;
use super::output::OutputTaker;
use super::tariff::{Meter, Tariff};
use super::web::Endpoint;
use super::worker_pool::Pool;
use crate::offers::Offers;

/// Counts of tokens are rounded up to this, so that most jobs pay in the same, and need no quote.
const TOKEN_STEP: u64 = 256;
/// What a streamed job that is paid by the second pays for at first.
const FIRST_SECONDS: u64 = 10;
/// More than a message may have, so that 1 MiB of single digits, or of small records, fits.
const MAX_INPUT_VALUES: usize = 600_000;

type Function = dyn Fn(Value, Job) -> BoxFuture<'static, Result<Value, HandlerError>> + Send + Sync;

pub(super) enum Runner {
    Command(Command),
    Web(Endpoint),
    Chat(Chat),
    Mcp(McpTool),
    Worker(Arc<Pool>),
    /// It is given a file as text.
    Function(Box<Function>),
    /// It reads a file for itself.
    JobFunction(Box<Function>),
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
    /// Its jobs count among the offer's sales.
    is_counted: bool,
}

/// A string as it is, and anything else as JSON.
pub fn text_of(value: Value) -> String {
    match value {
        Value::String(text) => text,
        other => other.to_string(),
    }
}

impl Runner {
    /// `given` is a program's own way of doing the work.
    fn of(offers: &Offers, offer: &Offer, tariff: &Tariff, given: Option<Self>) -> Result<Self> {
        let net = offers.web.net();
        match (given, offer.command.is_empty(), &offer.url, &offer.chat) {
            (Some(given), true, None, None) => Ok(given),
            (Some(_), ..) => Err(invalid("a program's offer has no `command`, `url` or `chat`")),
            (None, false, None, None) | (None, true, Some(_), None)
                if let Some(name) = &offer.mcp_tool =>
            {
                let server = offers.mcp_servers.for_offer(offers, offer)?;
                Ok(Self::Mcp(McpTool { server, name: name.clone() }))
            }
            (None, false, None, None) => Ok(Self::Command(Command::new(offers, offer))),
            (None, true, Some(url), None) => Endpoint::new(net, url, offer).map(Self::Web),
            (None, true, None, Some(url)) => {
                Chat::new(net, url, offer, tariff.tokens()).map(Self::Chat)
            }
            _ => Err(invalid("the work is done by exactly one of `command`, `url` and `chat`")),
        }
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
        let runner = Runner::of(offers, &offer, &tariff, function)?;
        let input = schema_of(&offer.input_schema)?;
        let output = schema_of(&offer.output_schema)?;
        let descriptor =
            super::descriptor::describe(&offers.config, &offer, &id, &tariff, [&input, &output]);
        Descriptor::from_json(&descriptor).map_err(Error::invalid)?;
        let offers = offers.clone();
        Ok(Self { id, descriptor, offers, offer, tariff, input, output, runner, is_counted: true })
    }

    pub(super) fn uncounted(self) -> Self {
        Self { is_counted: false, ..self }
    }

    /// Starts what stays running between its jobs.
    pub(super) fn warm_up(&self, tasks: &Tasks) {
        if let Runner::Mcp(tool) = &self.runner {
            tasks.spawn("start an MCP server", tool.server.clone().warm_up());
        }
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
        let Offer { max_input_bytes, max_output_bytes, .. } = self.offer;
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
            streams: self.offer.streams(),
            files: Some(FileLimits {
                input: if self.reads_bytes() { max_input_bytes } else { self.max_text_input() },
                output: max_output_bytes,
            }),
        }
    }

    /// Whether a file is passed on as it is, and not read as text first.
    fn reads_bytes(&self) -> bool {
        self.offer.input_schema.is_none()
            && !matches!(self.runner, Runner::Chat(_) | Runner::Mcp(_) | Runner::Function(_))
    }

    fn max_text_input(&self) -> u64 {
        self.offer.max_input_bytes.min(MAX_TEXT_BYTES)
    }

    fn max_text_output(&self) -> u64 {
        self.offer.max_output_bytes.min(MAX_TEXT_BYTES)
    }

    /// What a job that is paid by the token asks of its model, if its input is at hand.
    fn metered_request(&self, job: &Job) -> Option<chat::Request> {
        let Runner::Chat(chat) = &self.runner else { return None };
        if self.tariff.model != PricingModel::PerToken {
            return None;
        }
        let inputs = Inputs::of(job).ok()?;
        let text = inputs.text_at_hand().filter(|text| self.check_shape(text).is_ok())?;
        chat.request(&inputs.value(&text, &self.input), &inputs.parameters).ok()
    }

    async fn input_of(&self, job: &Job, inputs: &Inputs<'_>) -> Result<Input, HandlerError> {
        if let Some(file) = job.file().filter(|_| self.reads_bytes() && job.file_path().is_some()) {
            return Ok(Input::File(file));
        }
        let is_paid = !self.tariff.most.is_zero();
        let text = inputs.gather(&self.offers, self.max_text_input() as usize, is_paid).await?;
        Ok(Input::Value { value: self.checked_input(inputs, &text)?, source: text })
    }

    /// `None` if the output is a file. It may add to the result's `tags`.
    async fn run(
        &self,
        job: &Job,
        tags: &mut Vec<Vec<String>>,
    ) -> Result<Option<String>, HandlerError> {
        let inputs = Inputs::of(job)?;
        let input = self.input_of(job, &inputs).await?;
        let value = |input| match input {
            Input::Value { value, .. } => value,
            Input::File(_) => Value::Null,
        };
        let meter = &Meter::start(self.tariff, job);
        let taker = &OutputTaker {
            meter,
            max_text_bytes: self.max_text_output() as usize,
            may_be_file: self.offer.output_schema.is_none(),
            media_type: self.offer.output_type.as_deref().unwrap_or(ANY_MEDIA_TYPE),
        };
        let mut tokens = 0;
        let text = match &self.runner {
            Runner::Command(command) => command.run(job, &inputs, input, taker).await?,
            Runner::Web(endpoint) => endpoint.run(job, &inputs.parameters, input, taker).await?,
            Runner::Function(work) | Runner::JobFunction(work) => {
                return self.result_of(meter, work(value(input), job.clone()).await?);
            }
            Runner::Worker(pool) => {
                let output = pool.run(meter, value(input), &inputs.parameters).await?;
                return self.result_of(meter, output);
            }
            Runner::Mcp(tool) => {
                let has_schema = self.offer.output_schema.is_some();
                return self.result_of(meter, tool.run(job, value(input), has_schema).await?);
            }
            Runner::Chat(chat) => {
                let request = chat.request(&value(input), &inputs.parameters)?;
                let answer = chat.complete(request, job.is_streamed().then_some(meter)).await?;
                tokens = answer.tokens;
                tags.extend(answer.is_cut_short.then(|| CUT_SHORT.map(String::from).into()));
                Some(answer.text)
            }
        };
        meter.charge(tokens);
        let Some(text) = text else { return Ok(None) };
        let checked = self.checked_output(self.output.read(&text))?;
        // What was streamed must be how the result begins.
        Ok(Some(if job.is_streamed() { text } else { exact_json::text_of(&checked, &text) }))
    }

    /// For work that gives a value, unless it has given a file.
    fn result_of(&self, meter: &Meter, output: Value) -> Result<Option<String>, HandlerError> {
        meter.charge(0);
        (!meter.job.has_given_file()).then(|| self.checked_output(output).map(text_of)).transpose()
    }

    async fn draft_for(&self, job: &Job) -> Result<Draft, HandlerError> {
        let most = self.max_text_output();
        let mut draft = Draft::new(self.kind() + 1000, "");
        draft.content = self.run(job, &mut draft.tags).await?.unwrap_or_default();
        if draft.content.len() as u64 > most {
            return Err(HandlerError::too_much_output(most));
        }
        Ok(draft)
    }

    fn checked_output(&self, output: Value) -> Result<Value, HandlerError> {
        self.output.check(&output).map_err(|cause| {
            let reason = format!("the output does not fit the schema: {cause}");
            match self.runner {
                // Its payer's `max_tokens` can cut it short.
                Runner::Chat(_) => HandlerError::over_limit(reason),
                _ => HandlerError::failed(reason),
            }
        })?;
        Ok(output)
    }

    /// For an input that will be parsed. Any other is only bytes, whatever they spell.
    fn check_shape(&self, text: &str) -> Result<(), HandlerError> {
        let max_values = match &self.runner {
            Runner::Chat(_) => json::MAX_VALUES,
            Runner::Web(_) => MAX_INPUT_VALUES,
            _ if self.input.source()["type"] != "string" => MAX_INPUT_VALUES,
            _ => return Ok(()),
        };
        let json = json::without_bom(text).as_bytes();
        match json::check_within(json, max_values) {
            Err(excess) if serde_json::from_slice::<IgnoredAny>(json).is_ok() => {
                Err(HandlerError::invalid(excess))
            }
            _ => Ok(()),
        }
    }

    fn checked_input(&self, inputs: &Inputs<'_>, text: &str) -> Result<Value, HandlerError> {
        let most = self.max_text_input();
        if (text.len() + inputs.parameter_bytes()) as u64 > most {
            return Err(HandlerError::invalid(format_args!(
                "the input is over {most} bytes, the limit by the offer's max_input_bytes"
            )));
        }
        self.check_shape(text)?;
        let value = inputs.value(text, &self.input);
        let checked = self.input.check(&value);
        checked.map_err(|cause| {
            let plainer = self.input.fault_as_json(text).or(self.input.wanted_instead(&value));
            let cause = plainer.unwrap_or(cause.to_string());
            HandlerError::invalid(format_args!("the input does not fit the schema: {cause}"))
        })?;
        match &self.runner {
            Runner::Chat(chat) => drop(chat.request(&value, &inputs.parameters)?),
            Runner::Command(_) | Runner::Web(_) => {}
            // The others are given the parsed value.
            _ if !value.is_string() && exact_json::has_long_integer(text) => {
                let reason =
                    "this work takes whole numbers of up to 64 bits, and would round a longer one";
                return Err(HandlerError::invalid(reason));
            }
            _ => {}
        }
        Ok(value)
    }
}

impl Handler for OfferHandler {
    fn price(&self, job: &Job) -> Amount {
        let tokens = self.metered_request(job).map(|request| request.most_tokens());
        tokens
            .map_or(self.tariff.most, |most| self.tariff.cost_of(most.next_multiple_of(TOKEN_STEP)))
    }

    fn first_instalment(&self, job: &Job) -> Amount {
        match self.tariff.model {
            PricingModel::PerToken => {
                let read = self.metered_request(job).map_or(0, |request| request.prompt_tokens());
                let tokens = read + TOKEN_STEP / 2;
                self.tariff.cost_of(tokens.next_multiple_of(TOKEN_STEP))
            }
            // A function does not say what it has used until its end.
            PricingModel::PerSecond if !matches!(self.runner, Runner::JobFunction(_)) => {
                self.tariff.cost_of(FIRST_SECONDS)
            }
            _ => self.tariff.most,
        }
    }

    fn check(&self, job: &Job) -> Result<(), HandlerError> {
        if let Runner::Worker(pool) = &self.runner {
            pool.least_busy()?;
        }
        let inputs = Inputs::of(job)?;
        inputs.text_at_hand().map_or(Ok(()), |text| self.checked_input(&inputs, &text).map(drop))
    }

    async fn handle(&self, job: Job) -> Result<Draft, HandlerError> {
        let sales = &self.offers.sales;
        let counted = self.is_counted.then(|| sales.count(&self.id, job.is_streamed()));
        let draft = self.draft_for(&job).await;
        if let Some(mut counted) = counted {
            counted.outcome = draft.as_ref().map(drop).map_err(Clone::clone);
        }
        draft
    }

    fn parallel_jobs(&self) -> usize {
        self.offer.parallel as usize
    }

    fn time_limit(&self) -> Duration {
        Duration::from_secs(self.offer.time_limit.seconds().unwrap_or(0))
    }
}
