//! The chains that an agent is using. One can be added while it runs, and none is ever changed.

use std::sync::OnceLock;

use stoa_runtime::{ErrorKind, Result};

use crate::Network;

/// How many can be added between two starts.
const SPARE_PLACES: usize = 16;

/// Each place is filled once, so a reader can keep a reference with no lock.
pub(crate) struct Networks(Vec<OnceLock<(String, Network)>>);

impl FromIterator<(String, Network)> for Networks {
    fn from_iter<All: IntoIterator<Item = (String, Network)>>(all: All) -> Self {
        let spare = std::iter::repeat_with(OnceLock::new).take(SPARE_PLACES);
        Self(all.into_iter().map(OnceLock::from).chain(spare).collect())
    }
}

impl Networks {
    pub(crate) fn iter(&self) -> impl Iterator<Item = (&String, &Network)> {
        self.0.iter().map_while(OnceLock::get).map(|(name, network)| (name, network))
    }

    pub(crate) fn values(&self) -> impl Iterator<Item = &Network> {
        self.iter().map(|(_, network)| network)
    }

    /// Those by which others may pay this agent.
    pub(crate) fn accepted(&self) -> impl Iterator<Item = &Network> {
        self.values().filter(|network| network.is_accepted)
    }

    pub(crate) fn get(&self, name: &str) -> Option<&Network> {
        self.iter().find(|(own, _)| *own == name).map(|(_, network)| network)
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.iter().next().is_none()
    }

    /// Says whether it is new. One that has the name already stays as it is.
    pub(crate) fn add(&self, name: &str, network: Network) -> Result<bool> {
        let mut new = Some((name.to_owned(), network));
        for place in &self.0 {
            if let Some(entry) = new.take() {
                new = place.set(entry).err();
            }
            if place.get().is_some_and(|(own, _)| own == name) {
                return Ok(new.is_none());
            }
        }
        Err(ErrorKind::OverLimit.because(format_args!(
            "{SPARE_PLACES} chains have been added since the agent started, so restart it"
        )))
    }
}
