//! A language model's suggestions. They are data, and count only if the joint tests then pass.

use std::time::Duration;

use serde::de::DeserializeOwned;
use serde_json::json;
use stoa_market::{Bridge, Candidate, Interface, Need};
use stoa_runtime::ErrorKind;
use stoa_runtime::config::Offer;

use crate::agreements::Agreements;
use crate::offers;

const TIME_LIMIT: Duration = Duration::from_secs(120);
const MAX_TOKENS: u32 = 4096;

const SCHEMAS: &str = r#"Below are a need and its test cases. Answer with one JSON object, {"input_schema": …, "output_schema": …}, of two JSON Schemas (draft 7) that the tests fit."#;
const MAPPING: &str = r#"Below are a buyer's and a provider's JSON Schemas. Answer with one JSON object, {"input": …, "output": …}, of two templates: "input" makes the provider's input from the buyer's, and "output" makes the buyer's output from the provider's. A template is JSON in which {"$from": "/json/pointer"} stands for that part of the source ("" is all of it). Beside "$from", "$times": N scales a number, and "$as" converts to "string", "number" or "integer"."#;

impl Agreements {
    async fn suggestion<T: DeserializeOwned>(
        &self,
        task: &str,
        facts: serde_json::Value,
    ) -> Option<T> {
        let settings = self.config.assistant.clone();
        let mut offer = Offer::default();
        offer.model = settings.model;
        offer.key_env = settings.key_env;
        offer.system = Some(task.into());
        offer.max_tokens = MAX_TOKENS;
        let answer = tokio::time::timeout(
            TIME_LIMIT,
            offers::ask_model(&self.net, &settings.chat?, &offer, facts.to_string()),
        )
        .await;
        let answer = answer.unwrap_or_else(|_| Err(ErrorKind::Network.because("it is too slow")));
        let answer = answer
            .inspect_err(|cause| tracing::warn!("the assistant gave no suggestion: {cause}"))
            .ok()?;
        // Models wrap JSON in prose and fences.
        serde_json::Deserializer::from_str(&answer[answer.find('{')?..]).into_iter().next()?.ok()
    }

    /// The need's own, each after any that the model makes for one that has only tests.
    pub(super) async fn with_proposed_candidates(&self, need: &Need) -> Vec<Candidate> {
        let mut all = Vec::new();
        for given in &need.candidates {
            if given.input_schema.is_null()
                && given.output_schema.is_null()
                && let Some(Interface { input_schema, output_schema }) = self
                    .suggestion(SCHEMAS, json!({ "need": need.need, "tests": given.tests }))
                    .await
            {
                let mut proposed = given.clone();
                proposed.input_schema = input_schema;
                proposed.output_schema = output_schema;
                all.extend(proposed.validate().map(|()| proposed));
            }
            all.push(given.clone());
        }
        all
    }

    pub(super) async fn proposed_mapping(
        &self,
        need: &str,
        candidate: &Candidate,
        providers: &Interface,
    ) -> Option<Bridge> {
        self.suggestion(MAPPING, json!({ "need": need, "buyer": candidate.interface(), "provider": providers, "tests": candidate.tests })).await
    }
}
