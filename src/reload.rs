//! Puts a changed `stoa.toml` into effect while the agent runs.

use std::collections::BTreeSet;
use std::sync::Arc;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use stoa_identity::Signature;
use stoa_runtime::{Config, ErrorKind, Mode, Result, invalid};
use stoa_treasury::Network;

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

    /// Begins to use a chain of `stoa.toml` that was not set up at the start. A reload does not, because
    /// a table that is written key by key could then be used before it has its `token`.
    pub(crate) async fn use_chain(self: &Arc<Self>, name: &str) -> Result<()> {
        let _turn = self.reload_turn.lock().await;
        let wanted = self.home.config()?;
        self.spending.review_limits().await?;
        let chain = wanted.chains.get(name).cloned();
        let chain =
            chain.ok_or_else(|| invalid(format_args!("stoa.toml has no chains.{name:.80}")))?;
        if self.spending.restrained(wanted).chains.get(name) != Some(&chain) {
            let error =
                ErrorKind::NeedsApproval.because(format!("a person must agree to chains.{name}"));
            return Err(error.hint("run `stoa approve`, and then this again"));
        }
        if self
            .treasury
            .use_chain(name, Network::new(self, self.treasury.wallet(), name, &chain)?)?
        {
            let mut running = Config::clone(&self.live.load());
            running.chains.insert(name.into(), chain);
            self.live.store(running.into());
        }
        Ok(())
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
