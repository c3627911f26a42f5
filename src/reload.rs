//! Puts a changed `stoa.toml` into effect while the agent runs.

use std::collections::BTreeSet;
use std::sync::Arc;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use stoa_identity::Signature;
use stoa_runtime::{Config, Mode, Result};

use crate::services::{Services, connector_terms, quotas};

/// What became of the keys that differ from those that the agent was running with.
#[derive(Debug, Clone, Default, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Reloaded {
    /// They are in effect.
    pub changed: Vec<String>,
    /// They take effect at the next start.
    pub needs_restart: Vec<String>,
    /// They wait for `stoa approve`.
    pub needs_approval: Vec<String>,
}

/// `running`, with all of `wanted` that can change without a restart.
fn changed_live(running: &Config, wanted: &Config) -> Config {
    let mut new = running.clone();
    new.prices = wanted.prices.clone();
    new.credit = wanted.credit.clone();
    new.approval = wanted.approval.clone();
    new.offers = wanted.offers.clone();
    new.limits = wanted.limits.clone();
    new.limits.connections = running.limits.connections;
    new.limits.spool_bytes = running.limits.spool_bytes;
    new
}

fn differing_keys(one: &Config, other: &Config) -> Vec<String> {
    let [one, other] = [one, other].map(|config| {
        BTreeSet::from_iter(config.entries().into_iter().map(|(key, it)| (key, it.to_string())))
    });
    let keys: BTreeSet<_> = one.symmetric_difference(&other).map(|(key, _)| key.clone()).collect();
    keys.into_iter().collect()
}

impl Services {
    /// After an error in the file or in an offer, nothing has changed.
    pub(crate) async fn reload(self: &Arc<Self>) -> Result<Reloaded> {
        let _turn = self.reload_turn.lock().await;
        let wanted = self.home.config()?;
        self.spending.review_limits().await?;
        let allowed = self.spending.restrained(wanted.clone());
        let running = self.live.load_full();
        let new = Arc::new(changed_live(&running, &allowed));
        if self.mode == Mode::Serving {
            self.offers.open_offers(&new).await?;
        }
        self.live.store(new.clone());
        self.provider.set_terms(new.prices.clone(), quotas(&new));
        self.connector.set_terms(connector_terms(&new));
        self.peering.refresh_contacts().await?;
        Ok(Reloaded {
            changed: differing_keys(&running, &new),
            needs_restart: differing_keys(&new, &allowed),
            needs_approval: differing_keys(&allowed, &wanted),
        })
    }

    /// What is approved may be a change of the settings.
    pub(crate) async fn approve(
        self: &Arc<Self>,
        id: &str,
        signature: Option<Signature>,
    ) -> Result<()> {
        self.spending.approve(id, signature).await?;
        if signature.is_some()
            && let Err(error) = self.reload().await
        {
            tracing::warn!("the settings were not reloaded: {error}");
        }
        Ok(())
    }
}
