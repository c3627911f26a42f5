//! The buyer's side: propose, find a mapping, test it, and from then on trade by it.

use serde::Deserialize;
use serde_json::{Value, json};
use stoa_client::is_refusal_of_input;
use stoa_client::{Client, garbled};
use stoa_identity::{Event, kind};
use stoa_market::{Bridge, Candidate, Interface, NEGOTIATE, Need, Protocol, Schema, hash_of};
use stoa_relay::Filter;
use stoa_runtime::{Error, ErrorKind, Result, invalid};
use stoa_settlement::Amount;

use super::{Agreement, CounterOffer, Deal, Proposal, Verdict, pair_hash};
use crate::agreements::Agreements;
use crate::offers;

const MAX_COUNTER_OFFERS: usize = 4;
const MAX_PRECEDENTS: u64 = 2;
/// Each costs the price of its tests.
const MAX_TRIALS: usize = 6;

/// One call's talks with one provider, all within the client's limit.
struct Talks<'a> {
    agreements: &'a Agreements,
    client: Client,
    need: &'a Need,
    paid: Amount,
    trials: usize,
    /// Why each attempt so far came to nothing.
    setbacks: Vec<String>,
}

impl Agreements {
    /// Settles on a protocol for a need, unless one is kept and the provider's schemas are unchanged.
    /// Its tests are real jobs, and are paid for.
    pub async fn agree(&self, client: &Client, need: &Need) -> Result<Deal> {
        Talks::begin(self, client, need)?.agreed(false).await
    }

    /// [`Self::agree`], and then one job, whose input and output have the need's shapes.
    pub async fn hire_by(&self, client: &Client, need: &Need, input: &Value) -> Result<Deal> {
        let mut talks = Talks::begin(self, client, need)?;
        let fits = |candidate: &Candidate| {
            Schema::new(candidate.interface().input_schema).and_then(|schema| schema.check(input))
        };
        if let Some(Err(cause)) = need.candidates.iter().map(fits).min_by_key(Result::is_err) {
            return Err(invalid(format_args!("the input is not of the agreed shape: {cause}")));
        }
        let mut deal = talks.agreed(false).await?;
        let mut output = talks.run(&deal.agreement.terms()?, input).await;
        // Word of a changed schema may not have come here yet.
        if !deal.negotiated
            && output.as_ref().is_err_and(is_refusal_of_input)
            && talks.has_changed(&deal.agreement.terms()?).await
        {
            deal = talks.agreed(true).await?;
            output = talks.run(&deal.agreement.terms()?, input).await;
        }
        Ok(Deal { output: output?, paid: talks.paid, ..deal })
    }
}

fn misfit(cause: impl std::fmt::Display) -> Error {
    ErrorKind::Refused.because(cause)
}

impl<'a> Talks<'a> {
    fn begin(agreements: &'a Agreements, client: &Client, need: &'a Need) -> Result<Self> {
        need.validate().map_err(Error::invalid)?;
        let client = client.as_one_purchase(
            "the tests of a protocol, and any job".into(),
            &json!(need).to_string(),
        );
        Ok(Self { agreements, client, need, paid: Amount::ZERO, trials: 0, setbacks: Vec::new() })
    }

    async fn agreed(&mut self, is_stale: bool) -> Result<Deal> {
        let agreements = self.agreements;
        let name = hash_of(&(self.client.provider(), self.need));
        if let Some(agreement) = agreements.kept_agreement(name).await?.filter(|_| !is_stale) {
            let terms = agreement.terms()?;
            let offer = self.agreements.market.offer_of(&self.client, &terms.capability).await;
            if offer.is_ok_and(|found| Interface::of(&found.metadata) == terms.providers) {
                return Ok(Deal {
                    agreement,
                    negotiated: false,
                    output: Value::Null,
                    paid: self.paid,
                });
            }
        }
        let agreement = self.negotiate().await?;
        agreements.keep_agreement(name, &agreement).await?;
        Ok(Deal { agreement, negotiated: true, output: Value::Null, paid: self.paid })
    }

    /// Asks the provider itself whether its schemas are still those of the protocol.
    async fn has_changed(&self, terms: &Protocol) -> bool {
        let offer = self.agreements.market.ask_offer(&self.client, &terms.capability).await;
        offer.is_ok_and(|offer| {
            offer.is_none_or(|found| Interface::of(&found.metadata) != terms.providers)
        })
    }

    async fn propose(&self, proposal: Proposal) -> Result<(Verdict, Event)> {
        let request = crate::market::built_in_job(NEGOTIATE, json!(proposal).to_string());
        let answer = self.client.clone().max(0).hire(request).await?.result.into_event();
        Ok((stoa_seams::json::parse(answer.content.as_bytes()).map_err(garbled)?, answer))
    }

    async fn negotiate(&mut self) -> Result<Agreement> {
        let agreements = self.agreements;
        let need = self.need.need.clone();
        let candidates = agreements.with_proposed_candidates(self.need).await;
        let opening =
            Proposal { need, candidates: candidates.clone(), capability: None, agreement: None };
        let (offers, candidates) = match self.propose(opening).await?.0 {
            Verdict::Accepted { candidate, offer, .. } => {
                (vec![offer], candidates.into_iter().skip(candidate).take(1).collect())
            }
            Verdict::Countered { offers } => (offers, candidates),
            Verdict::Refused { reason } => {
                return Err(misfit(format_args!("the provider refused: {reason:.500}")));
            }
        };
        for offer in offers.iter().take(MAX_COUNTER_OFFERS) {
            // The best match has been paid for and failed, so lesser ones are not worth the money.
            if self.trials > 0 {
                break;
            }
            for candidate in &candidates {
                if let Some(agreement) = self.try_pair(candidate, offer).await? {
                    return Ok(agreement);
                }
            }
        }
        Err(misfit(format_args!(
            "no protocol was agreed, after paying {} for tests: {:.1500}",
            self.paid,
            self.setbacks.join("; ")
        )))
    }

    /// Mappings by rule, then those that others shared, and only then a model's.
    async fn try_pair(
        &mut self,
        candidate: &Candidate,
        offer: &CounterOffer,
    ) -> Result<Option<Agreement>> {
        let buyers = candidate.interface();
        let providers = &offer.interface;
        let mut tried = Vec::new();
        let by_rule = Bridge::by_rule(&buyers, providers);
        self.setbacks
            .extend(by_rule.as_ref().err().map(|cause| format!("{}: {cause}", offer.capability)));
        for source in 0..3 {
            let mappings = match source {
                0 => by_rule.clone().into_iter().collect(),
                1 => self.precedents(&buyers, providers).await,
                _ => Vec::from_iter(
                    self.agreements.proposed_mapping(&self.need.need, candidate, providers).await,
                ),
            };
            for mapping in mappings {
                if tried.contains(&mapping) || self.trials == MAX_TRIALS {
                    continue;
                }
                tried.push(mapping.clone());
                let provider = self.client.provider();
                let capability = offer.capability.clone();
                let terms = Protocol {
                    provider,
                    capability,
                    buyers: buyers.clone(),
                    providers: providers.clone(),
                    mapping,
                };
                match self.test_together(&terms, candidate).await {
                    Ok(agreement) => return Ok(Some(agreement)),
                    Err(error)
                        if matches!(error.kind(), ErrorKind::Refused | ErrorKind::Invalid) =>
                    {
                        self.setbacks.push(format!("{}: {error}", offer.capability))
                    }
                    Err(error) => return Err(error),
                }
            }
        }
        Ok(None)
    }

    async fn precedents(&self, buyers: &Interface, providers: &Interface) -> Vec<Bridge> {
        let filter = Filter::new()
            .kind(kind::AGREEMENT)
            .tag("x", pair_hash(buyers, providers))
            .limit(MAX_PRECEDENTS);
        let mut mappings = Vec::new();
        for store in [self.agreements.buyer.local(), self.client.clone().max(0)] {
            let events =
                store.query(filter.clone()).await.map(|answer| answer.events).unwrap_or_default();
            let protocols = events.iter().filter_map(|event| {
                stoa_seams::json::parse::<Value>(event.content.as_bytes()).ok()
            });
            mappings.extend(
                protocols.filter_map(|protocol| Bridge::deserialize(&protocol["mapping"]).ok()),
            );
        }
        mappings
    }

    /// The provider checks the mapped inputs free, and then runs them.
    async fn test_together(
        &mut self,
        terms: &Protocol,
        candidate: &Candidate,
    ) -> Result<Agreement> {
        let mut theirs = candidate.clone();
        theirs.input_schema = terms.providers.input_schema.clone();
        theirs.output_schema = terms.providers.output_schema.clone();
        for test in &mut theirs.tests {
            test.input = terms.mapping.input.apply(&test.input).map_err(misfit)?;
            test.output = Value::Null;
        }
        let hash = hash_of(terms);
        let need = self.need.need.clone();
        let proposal = Proposal {
            need: need.clone(),
            candidates: vec![theirs],
            capability: Some(terms.capability.clone()),
            agreement: Some(hash),
        };
        let acceptance = match self.propose(proposal).await? {
            (Verdict::Accepted { agreement, .. }, answer) if agreement == Some(hash) => answer,
            (Verdict::Refused { reason }, _) => return Err(misfit(format_args!("{reason:.500}"))),
            _ => return Err(misfit("the provider went back on its offer")),
        };
        self.trials += 1;
        for (number, test) in (1..).zip(&candidate.tests) {
            let output = self.run(terms, &test.input).await?;
            if !test.is_passed_by(&output) {
                return Err(misfit(format_args!("test {number} gave {:.200}", output.to_string())));
            }
        }
        Ok(Agreement { hash: hash.to_string(), need, protocol: json!(terms), acceptance })
    }

    async fn run(&mut self, terms: &Protocol, input: &Value) -> Result<Value> {
        let checked =
            Schema::new(terms.buyers.input_schema.clone()).and_then(|schema| schema.check(input));
        checked.map_err(|cause| {
            invalid(format_args!("the input is not of the agreed shape: {cause}"))
        })?;
        let input = offers::text_of(terms.mapping.input.apply(input).map_err(misfit)?);
        let outcome = self
            .agreements
            .market
            .hire_for(&self.client.after_spending(self.paid), &terms.capability, &input)
            .await?;
        self.paid = self.paid.saturating_add(outcome.paid);
        terms.read_output(&outcome.result.content).map_err(|cause| {
            misfit(format_args!(
                "a result that cost {} is not of the agreed shape: {cause}; `stoa jobs` has it",
                outcome.paid
            ))
        })
    }
}
