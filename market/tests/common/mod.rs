//! A registry with a follow graph around it, and no agent.

#![allow(dead_code, reason = "each program uses a part of it")]

use std::collections::HashMap;

use serde_json::{Value, json};
use stoa_identity::{Draft, Keys, PublicKey, VerifiedEvent, kind};
use stoa_market::{
    Arrival, Catalog, Descriptor, Experience, Found, Matches, Purpose, Registry, Reputations,
    Search, Viewpoint,
};
use stoa_routing::{Graph, Reach};
use stoa_seams::Timestamp;

pub(crate) const NOW: u64 = 1_800_000_000;

pub(crate) struct World {
    pub(crate) own: Keys,
    pub(crate) graph: Graph,
    pub(crate) registry: Registry,
    pub(crate) experience: Experience,
    pub(crate) model: Option<&'static str>,
    said: HashMap<PublicKey, Vec<(VerifiedEvent, Arrival)>>,
    arrivals: u64,
}

/// A descriptor, with any fields added or replaced.
pub(crate) fn descriptor(name: &str, fields: Value) -> Value {
    let mut whole = json!({ "name": name, "version": "1.0", "input_schema": { "type": "string" } });
    whole.as_object_mut().unwrap().extend(fields.as_object().cloned().unwrap());
    whole
}

impl World {
    pub(crate) fn new() -> Self {
        let own = Keys::generate();
        let reach = Reach { hops: 6, agents: 100_000 };
        Self {
            graph: Graph::new(own.public_key(), "g.agent.us".parse().unwrap(), reach),
            own,
            registry: Registry::default(),
            experience: Experience::default(),
            model: None,
            said: HashMap::new(),
            arrivals: 0,
        }
    }

    pub(crate) fn say(&mut self, author: &Keys, draft: Draft) {
        self.arrivals += 1;
        let draft = if draft.created_at.is_none() { draft.at(NOW) } else { draft };
        let said = self.said.entry(author.public_key()).or_default();
        said.push((author.sign(draft), Arrival(NOW, self.arrivals)));
        let mut catalog = Catalog::default();
        said.iter().for_each(|(event, arrival)| catalog.add(event, |_| *arrival));
        self.registry.set(author.public_key(), catalog);
    }

    /// By a new provider.
    pub(crate) fn offer(&mut self, name: &str, fields: Value) -> PublicKey {
        let provider = Keys::generate();
        let json = descriptor(name, fields);
        let id = Descriptor::from_json(&json).unwrap().id.to_string();
        self.say(&provider, Draft::new(kind::CAPABILITY, json.to_string()).tag(["d", &id]));
        provider.public_key()
    }

    pub(crate) fn reputations(&self) -> Reputations {
        Reputations::assess(
            &self.graph,
            &self.experience,
            &self.registry,
            Timestamp::from_seconds(NOW),
        )
    }

    pub(crate) fn find(&self, search: Value) -> Vec<Found> {
        self.search(search, Purpose::Show).results
    }

    pub(crate) fn search(&self, search: Value, purpose: Purpose) -> Matches {
        let search: Search = serde_json::from_value(search).unwrap();
        let from = Viewpoint {
            reputations: &self.reputations(),
            unit: "1e-6 USD",
            currency: "USD",
            model: self.model,
            name_of: &ToString::to_string,
            now: Timestamp::from_seconds(NOW),
        };
        self.registry.search(&search, &from, purpose).unwrap()
    }

    pub(crate) fn providers(&self, search: Value) -> Vec<PublicKey> {
        self.find(search).iter().map(|found| found.provider_agent_id).collect()
    }
}
