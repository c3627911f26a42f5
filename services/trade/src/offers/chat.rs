//! Work done by a language model, behind an OpenAI-compatible `chat/completions`.

use std::time::Duration;

use reqwest::Response;
use reqwest::header::{CONTENT_TYPE, HeaderMap};
use serde_json::{Value, json};
use stoa_handlers::HandlerError;
use stoa_runtime::config::Offer;
use stoa_runtime::{ErrorKind, Result, invalid};
use stoa_seams::net::read_body;
use stoa_seams::{Backoff, Net};

use super::chat_input::Asked;
use super::chat_outcome::{Completion, Fault, Said, no_answer, refused};
use super::tariff::Meter;
use super::web::Endpoint;
use super::{chat_input, chat_stream, chat_whole};

pub(super) const MAX_ANSWER_BYTES: usize = 8 * 1024 * 1024;
const ATTEMPTS: u32 = 4;
const FIRST_RETRY: Duration = Duration::from_millis(500);
const LONGEST_RETRY: Duration = Duration::from_secs(30);
/// For a server that reports no usage, and for fitting the answer under the cap.
pub(super) const BYTES_PER_TOKEN: usize = 4;
/// What a model's template may add to a prompt, and to each message of it.
const TEMPLATE_TOKENS: (u64, u64) = (128, 16);

pub(super) struct Chat {
    endpoint: Endpoint,
    model: String,
    system: Option<String>,
    max_tokens: u64,
    /// What the cap pays for, read and written together.
    paid_tokens: u64,
    speaks_openai: bool,
}

/// What is to be sent to the model.
pub(super) struct Request {
    json: Value,
    /// Its buyer gets the model's whole answer, and not just the text.
    is_whole: bool,
    /// Its buyer has chosen options, which only the model's service checks.
    has_options: bool,
}

impl Request {
    /// In bytes, of each thing that the model reads.
    fn lengths(&self) -> impl Iterator<Item = usize> {
        let messages = self.json["messages"].as_array().into_iter().flatten();
        let others = ["tools", "functions", "response_format"]
            .into_iter()
            .filter_map(|name| self.json.get(name));
        let is_plain =
            |message: &&Value| message.as_object().is_some_and(|fields| fields.len() == 2);
        messages.chain(others).map(move |part| {
            let text = Some(part).filter(is_plain).and_then(|message| message["content"].as_str());
            text.map_or_else(|| part.to_string().len(), str::len)
        })
    }

    /// An estimate of the tokens that are read.
    pub(super) fn prompt_tokens(&self) -> u64 {
        self.lengths().map(|bytes| bytes.div_ceil(BYTES_PER_TOKEN) as u64).sum()
    }

    /// The most that can be read and written. No token is shorter than a byte.
    pub(super) fn most_tokens(&self) -> u64 {
        let (for_prompt, for_message) = TEMPLATE_TOKENS;
        let read: u64 = self.lengths().map(|bytes| bytes as u64 + for_message).sum();
        for_prompt + read + self.json["max_tokens"].as_u64().unwrap_or_default()
    }
}

fn asked_delay(headers: &HeaderMap) -> Option<Duration> {
    let number = |name| headers.get(name)?.to_str().ok()?.trim().parse::<f64>().ok();
    Duration::try_from_secs_f64(
        number("retry-after-ms").map(|ms| ms / 1000.0).or(number("retry-after"))?,
    )
    .ok()
}

/// For this agent's own use.
pub(crate) async fn ask_model(
    net: &Net,
    base: &str,
    offer: &Offer,
    prompt: String,
) -> Result<String> {
    let chat = Chat::new(net, base, offer, u64::MAX)?;
    let asking = async { chat.complete(chat.request(&prompt.into(), &[])?, None).await };
    asking.await.map(|answer| answer.text).map_err(|error| ErrorKind::Network.caused_by(error))
}

impl Chat {
    pub(super) fn new(net: &Net, base: &str, offer: &Offer, paid_tokens: u64) -> Result<Self> {
        let mut url: url::Url =
            base.parse().map_err(|error| ErrorKind::Invalid.about("chat: not a URL", error))?;
        let root =
            url.path().trim_end_matches('/').trim_end_matches("/chat/completions").to_owned();
        url.set_path(&format!("{root}/chat/completions"));
        Ok(Self {
            endpoint: Endpoint::new(net, url.as_str(), offer)?,
            model: offer.model.clone().ok_or_else(|| invalid("`chat` needs a `model`"))?,
            system: offer.system.clone(),
            max_tokens: offer.max_tokens.into(),
            paid_tokens,
            speaks_openai: chat_whole::is_spoken_by(offer),
        })
    }

    pub(super) fn request(
        &self,
        input: &Value,
        parameters: &[(&str, &str)],
    ) -> Result<Request, HandlerError> {
        let is_whole = self.speaks_openai && parameters.contains(&chat_whole::OPENAI_PARAM);
        let Asked { messages, options, max_tokens } = match is_whole {
            true => chat_whole::read(input)?,
            false => chat_input::read(input, self.system.is_some())?,
        };
        let system =
            self.system.iter().map(|prompt| json!({ "role": "system", "content": prompt }));
        let mut request =
            Request { has_options: !options.is_empty(), json: options.into(), is_whole };
        request.json["model"] = self.model.as_str().into();
        request.json["messages"] = system.chain(messages).collect();
        let mut most =
            self.max_tokens.min(self.paid_tokens.saturating_sub(request.prompt_tokens()));
        if most == 0 {
            return Err(HandlerError::invalid(format_args!(
                "the prompt alone would use the {} tokens that the cap pays for",
                self.paid_tokens
            )));
        }
        most = most.min(max_tokens.unwrap_or(most).max(1));
        for &(name, text) in parameters {
            let number = text.parse::<f64>().ok();
            match (name, number) {
                ("temperature", Some(value @ 0.0..=2.0)) => {
                    request.json["temperature"] = value.into()
                }
                ("top_p" | "top-p", Some(value @ 0.0..=1.0)) => {
                    request.json["top_p"] = value.into()
                }
                ("max_tokens" | "max_completion_tokens", Some(value @ 1.0..)) => {
                    most = most.min(value as u64)
                }
                ("temperature" | "top_p" | "top-p" | "max_tokens" | "max_completion_tokens", _) => {
                    return Err(HandlerError::invalid(format_args!("{name} is out of its range")));
                }
                _ => {}
            }
        }
        request.json["max_tokens"] = most.into();
        Ok(request)
    }

    /// With a meter, the answer is emitted as it comes.
    pub(super) async fn complete(
        &self,
        request: Request,
        meter: Option<&Meter>,
    ) -> Result<Completion, HandlerError> {
        let prompt_tokens = request.prompt_tokens();
        let Request { json: mut request, is_whole, has_options } = request;
        if meter.is_some() {
            request["stream"] = true.into();
            request["stream_options"] = json!({ "include_usage": true });
        }
        let mut attempt = 0;
        let mut backoff = Backoff::doubling(FIRST_RETRY, LONGEST_RETRY);
        loop {
            attempt += 1;
            let response = match self.endpoint.send(self.endpoint.post()?.json(&request)).await {
                // A connection that was kept from an earlier job may have been closed since.
                Err(_) if attempt == 1 => continue,
                response => response?,
            };
            let delay = asked_delay(response.headers()).unwrap_or(backoff.next_delay());
            let fault = match self.read(response, meter, prompt_tokens, is_whole).await? {
                Ok(completion) => return Ok(completion),
                Err(fault) => fault,
            };
            let code = fault.code.as_str();
            match (fault.status, code) {
                _ if fault.is_overflow => {
                    return Err(HandlerError::invalid("the input is too long for the model"));
                }
                _ if fault.is_moderated => {
                    return Err(HandlerError::invalid("the model's service refuses this content"));
                }
                // Reasoning models know the limit only by its newer name.
                (400, _) if fault.param == "max_tokens" && request.get("max_tokens").is_some() => {
                    let most =
                        request.as_object_mut().and_then(|fields| fields.remove("max_tokens"));
                    request["max_completion_tokens"] = most.into();
                }
                (400, _) if chat_input::is_buyers_choice(&fault.param) => {
                    let param = &fault.param;
                    return Err(HandlerError::invalid(format_args!(
                        "the model refuses that {param}"
                    )));
                }
                // Some services refuse the option, and some do not stream at all.
                (400 | 422, _) if request.get("stream").is_some() => {
                    let has_option = request.get("stream_options").is_some();
                    let field = if has_option { "stream_options" } else { "stream" };
                    request.as_object_mut().and_then(|fields| fields.remove(field));
                }
                (408 | 409 | 429 | 500..600, _)
                    if code != "insufficient_quota"
                        && attempt < ATTEMPTS
                        && delay <= LONGEST_RETRY =>
                {
                    tokio::time::sleep(delay).await;
                }
                (400 | 422, _) if is_whole || has_options => {
                    return Err(HandlerError::invalid(
                        "the model's service refuses the request as it is written",
                    ));
                }
                (404, _) => {
                    let cause =
                        format!("{code}: it has no model of that name, or the URL is wrong");
                    return Err(self.endpoint.failure("the model's service answered 404", &cause));
                }
                (status, _) => {
                    let said = format!("the model's service answered {status}");
                    return Err(self.endpoint.failure(said, code));
                }
            }
        }
    }

    /// After a [`Fault`] nothing has been emitted, so it can be asked again.
    async fn read(
        &self,
        response: Response,
        meter: Option<&Meter>,
        prompt_tokens: u64,
        is_whole: bool,
    ) -> Result<Result<Completion, Fault>, HandlerError> {
        let status = response.status();
        let media_type = response.headers().get(CONTENT_TYPE).map(|it| it.as_bytes());
        let is_stream = media_type.is_some_and(|it| it.starts_with(b"text/event-stream"));
        if let Some(meter) = meter.filter(|_| status.is_success() && is_stream) {
            return chat_stream::read(response, &self.endpoint, meter, prompt_tokens, is_whole)
                .await;
        }
        let body = read_body(response, MAX_ANSWER_BYTES).await;
        let body = body.map_err(|cause| {
            self.endpoint.failure("the model's answer broke off", &cause.to_string())
        })?;
        let answer: Value = serde_json::from_slice(&body).unwrap_or_default();
        match Fault::of(status.as_u16(), &answer) {
            Some(fault) => Ok(Err(fault)),
            None => self.completion_in(&answer, prompt_tokens, is_whole).map(Ok),
        }
    }

    fn completion_in(
        &self,
        answer: &Value,
        prompt_tokens: u64,
        is_whole: bool,
    ) -> Result<Completion, HandlerError> {
        let Said { words, has_more, is_refusal, is_cut_short, tokens } =
            Said::in_answer(answer, "message");
        // Blanks are an answer only if the model ended on them by its own choice.
        let has_words = if is_cut_short { !words.trim().is_empty() } else { !words.is_empty() };
        let (written_bytes, text) = if is_whole && (has_words || has_more) {
            (answer["choices"][0]["message"].to_string().len(), chat_whole::essence_of(answer))
        } else if is_refusal {
            return Err(refused());
        } else if has_words {
            (words.len(), words)
        } else {
            return Err(no_answer(&self.endpoint, is_cut_short));
        };
        let guess = prompt_tokens + written_bytes.div_ceil(BYTES_PER_TOKEN) as u64;
        Ok(Completion { text, tokens: tokens.unwrap_or(guess), is_cut_short })
    }
}
