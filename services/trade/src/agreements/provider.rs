//! `meta.negotiate`: a provider accepts a buyer's protocol, counters with its own, or refuses.

use std::sync::Arc;

use stoa_handlers::{HandlerError, Job, handler_fn};
use stoa_identity::kind;
use stoa_market::{Found, Interface, NEGOTIATE, Schema, Search};

use super::{CounterOffer, Proposal, Verdict};
use crate::agreements::Agreements;
use crate::market::{built_in_reply, built_in_terms};

const MAX_COUNTER_OFFERS: usize = 4;

fn counter_offer(found: &Found) -> CounterOffer {
    CounterOffer { capability: found.capability(), interface: Interface::of(&found.metadata) }
}

impl Agreements {
    /// Begins to answer `meta.negotiate`.
    pub fn start(self: &Arc<Self>) {
        let agreements = self.clone();
        let negotiate = move |job: Job| {
            let agreements = agreements.clone();
            async move { Ok(built_in_reply(&agreements.answer_proposal(&job.event.content).await?)) }
        };
        self.provider.add_handler(
            kind::BUILT_IN_JOB,
            built_in_terms(NEGOTIATE),
            handler_fn(0, negotiate),
        );
    }

    async fn answer_proposal(&self, content: &str) -> Result<serde_json::Value, HandlerError> {
        let proposal: Proposal =
            stoa_seams::json::parse(content.as_bytes()).map_err(HandlerError::invalid)?;
        let mut search = proposal
            .capability
            .as_ref()
            .map_or_else(|| Search::about(&proposal.need), Search::named);
        search.provider = Some(self.identity.pubkey);
        search.include_conflicts = true;
        search.limit = Some(MAX_COUNTER_OFFERS);
        let found = self
            .market
            .find_for_stranger(search, stoa_market::Purpose::Show)
            .await
            .map_err(HandlerError::failed)?
            .results;
        Ok(serde_json::json!(judge(&proposal, found.iter().map(counter_offer).collect())))
    }
}

/// Only the provider's own schemas are compiled, and never a stranger's.
fn judge(proposal: &Proposal, mut offers: Vec<CounterOffer>) -> Verdict {
    let Some(best) = offers.first() else {
        return Verdict::Refused { reason: "nothing that it offers meets the need".into() };
    };
    let fitting = proposal
        .candidates
        .iter()
        .position(|candidate| candidate.interface().is_compatible_with(&best.interface));
    let Some(candidate) = fitting else { return Verdict::Countered { offers } };
    let tests = &proposal.candidates[candidate].tests;
    let checked = Schema::new(best.interface.input_schema.clone())
        .and_then(|schema| tests.iter().try_for_each(|test| schema.check(&test.input)));
    match checked {
        Ok(()) => {
            Verdict::Accepted { candidate, offer: offers.remove(0), agreement: proposal.agreement }
        }
        Err(cause) => Verdict::Refused { reason: format!("a test's input does not fit: {cause}") },
    }
}
