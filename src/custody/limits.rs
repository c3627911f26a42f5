//! The settings that decide how much an agent can lose. While human authorization is on, it runs with
//! those that were last approved, however `stoa.toml` came to say otherwise.

use std::collections::BTreeMap;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use stoa_identity::PublicKey;
use stoa_settlement::{Amount, Ledger, Posting};

use crate::config::{AssetConfig, ChainConfig, EngineConfig, plain};
use crate::error::{Result, ledger_error};
use crate::{Agent, Config};

const TOPIC: &str = "mandate";

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(super) struct Mandate {
    pub(super) human: PublicKey,
    /// By key. These may be lowered freely.
    ceilings: BTreeMap<String, Amount>,
    asset: AssetConfig,
    chains: BTreeMap<String, ChainConfig>,
    engines: BTreeMap<String, EngineConfig>,
}

fn ceilings(config: &mut Config) -> [(&'static str, &mut Amount); 5] {
    [
        ("approval.over", &mut config.approval.over),
        ("limits.spend_per_day", &mut config.limits.spend_per_day),
        ("credit.follow", &mut config.credit.follow),
        ("credit.peer", &mut config.credit.peer),
        ("settlement.advance", &mut config.settlement.advance),
    ]
}

impl Mandate {
    fn of(human: PublicKey, mut config: Config) -> Self {
        let ceilings = ceilings(&mut config).map(|(key, amount)| (key.into(), *amount)).into();
        Self {
            human,
            ceilings,
            asset: config.asset,
            chains: config.chains,
            engines: config.engines,
        }
    }

    pub(super) async fn load(ledger: &dyn Ledger) -> Result<Option<Self>> {
        Ok(ledger
            .journal()
            .record_json::<Option<Self>>(TOPIC, b"")
            .await
            .map_err(ledger_error)?
            .flatten())
    }

    pub(super) fn restrain(&self, config: &mut Config) {
        for (key, amount) in ceilings(config) {
            *amount = self.ceilings.get(key).map_or(*amount, |most| *most.min(amount));
        }
        (config.asset, config.chains, config.engines) =
            (self.asset.clone(), self.chains.clone(), self.engines.clone());
    }
}

/// A line for each key that differs.
fn changes(from: &Config, to: &Config) -> String {
    let [from, to] = [from, to].map(|config| BTreeMap::from_iter(config.entries()));
    let keys: std::collections::BTreeSet<_> =
        from.keys().chain(to.keys()).filter(|key| from.get(*key) != to.get(*key)).collect();
    let shown = |value: Option<&serde_json::Value>| value.map_or("nothing".into(), plain);
    keys.into_iter()
        .map(|key| format!("{key} from {} to {}\n", shown(from.get(key)), shown(to.get(key))))
        .collect()
}

impl Agent {
    async fn set_mandate(&self, mandate: Option<Mandate>) -> Result<()> {
        self.core
            .ledger
            .post(Posting::default().record_json(TOPIC, b"", &mandate, None))
            .await
            .map_err(ledger_error)?;
        self.core.custody.mandate.store(mandate.map(Arc::new));
        Ok(())
    }

    /// Asks for what `stoa.toml` has raised, and takes what it has lowered or what has been approved.
    pub(crate) async fn review_limits(&self) -> Result<()> {
        let _turn = self.core.custody.turn.lock().await;
        let Some(mandate) = self.core.custody.mandate.load_full() else { return Ok(()) };
        let wanted = self.home().config()?;
        let mut allowed = wanted.clone();
        mandate.restrain(&mut allowed);
        if allowed != wanted
            && self
                .use_or_ask("change its limits, from its next start", &changes(&allowed, &wanted))
                .await?
                .is_none()
        {
            allowed = wanted;
        }
        let new = Mandate::of(mandate.human, allowed);
        if new == *mandate { Ok(()) } else { self.set_mandate(Some(new)).await }
    }

    /// Turns human authorization on, with the limits that the agent now runs with, or with `None` off.
    /// Once it is on, either takes the present person's approval.
    pub async fn set_human_key(&self, human: Option<PublicKey>) -> Result<()> {
        let (before, action) = (
            self.human_key(),
            human.map_or("turn human authorization off".into(), |key| {
                format!("take its approvals from the key {key}")
            }),
        );
        self.authorize(action.clone(), String::new()).await?;
        let turn = self.core.custody.turn.lock().await;
        if self.human_key() != before {
            return Err(crate::ErrorKind::Refused.because("the person's key changed meanwhile"));
        }
        self.set_mandate(human.map(|human| Mandate::of(human, self.core.config.clone()))).await?;
        drop(turn);
        self.core.market.note_change();
        self.log_signing(format!("began to {action}")).await?;
        self.heed_own_list().await
    }
}
