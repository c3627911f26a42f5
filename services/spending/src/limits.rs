//! The settings that decide how much an agent can lose. While human authorization is on, it runs with
//! those that were last approved, however `stoa.toml` came to say otherwise.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use stoa_identity::PublicKey;
use stoa_runtime::config::{AssetConfig, ChainConfig, EngineConfig, Offer, X402Config, plain};
use stoa_runtime::{Config, Result};
use stoa_settlement::{Amount, Ledger, Posting, Record, Records};

use crate::Spending;
use crate::approvals::Answer;

/// The settings that a person last approved.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Mandate {
    pub(crate) human: PublicKey,
    /// By key. These may be lowered freely.
    ceilings: BTreeMap<String, Amount>,
    asset: AssetConfig,
    chains: BTreeMap<String, ChainConfig>,
    #[serde(default)]
    x402: X402Config,
    engines: BTreeMap<String, EngineConfig>,
    assistant: stoa_runtime::config::AssistantConfig,
    /// The reach of each offer that may run.
    offers: BTreeSet<String>,
}

/// `None` once human authorization has been turned off.
#[derive(Serialize, Deserialize)]
struct StoredMandate(Option<Mandate>);

impl Record for StoredMandate {
    const KIND: &'static str = "mandate";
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

/// What an offer gets to run or to read, by which it could give the agent's secrets away.
fn reach_of(offer: &Offer) -> String {
    let Offer { command, dir, env, url, chat, key_env, .. } = offer;
    let mut reach = serde_json::json!({
        "command": command, "dir": dir, "env": env, "url": url, "chat": chat, "key_env": key_env,
    });
    // Only where they are set, so that an approval from before these keys still holds.
    if let Some(method) = &offer.method {
        reach["method"] = method.as_str().into();
    }
    if !offer.header_env.is_empty() {
        reach["header_env"] = offer.header_env.clone().into();
    }
    if let Some(tool) = &offer.mcp_tool {
        reach["mcp_tool"] = tool.as_str().into();
    }
    if offer.sandbox {
        reach["sandbox"] = true.into();
    }
    reach.to_string()
}

impl Mandate {
    fn of(human: PublicKey, mut config: Config) -> Self {
        let ceilings = ceilings(&mut config).map(|(key, amount)| (key.into(), *amount)).into();
        let offers = config.offers.values().map(reach_of).collect();
        Self {
            human,
            ceilings,
            asset: config.asset,
            chains: config.chains,
            x402: config.x402,
            engines: config.engines,
            assistant: config.assistant,
            offers,
        }
    }

    /// `None` while human authorization is off.
    pub async fn load(ledger: &Arc<dyn Ledger>) -> Result<Option<Self>> {
        Ok(ledger.records::<StoredMandate>().get(b"").await?.and_then(|stored| stored.0))
    }

    /// Holds `config` to these settings.
    pub fn restrain(&self, config: &mut Config) {
        for (key, amount) in ceilings(config) {
            *amount = self.ceilings.get(key).map_or(*amount, |most| *most.min(amount));
        }
        config.asset = self.asset.clone();
        config.chains = self.chains.clone();
        config.x402 = self.x402.clone();
        config.engines = self.engines.clone();
        config.assistant = self.assistant.clone();
        config.offers.retain(|_, offer| self.offers.contains(&reach_of(offer)));
    }
}

/// A line for each key that differs.
fn changes(from: &Config, to: &Config) -> String {
    let [from, to] = [from, to].map(|config| BTreeMap::from_iter(config.entries()));
    let keys: BTreeSet<_> =
        from.keys().chain(to.keys()).filter(|key| from.get(*key) != to.get(*key)).collect();
    let shown = |value: Option<&serde_json::Value>| value.map_or("nothing".into(), plain);
    keys.into_iter()
        .map(|key| format!("{key} from {} to {}\n", shown(from.get(key)), shown(to.get(key))))
        .collect()
}

impl Spending {
    async fn set_mandate(&self, mandate: Option<Mandate>) -> Result<()> {
        self.ledger
            .post(Records::put(Posting::default(), b"", &StoredMandate(mandate.clone()), None))
            .await?;
        self.mandate.store(mandate.map(Arc::new));
        Ok(())
    }

    /// The config, held to what has been approved.
    pub fn restrained(&self, mut config: Config) -> Config {
        self.mandate.load().iter().for_each(|mandate| mandate.restrain(&mut config));
        config
    }

    /// Asks for what `stoa.toml` has raised, and takes what it has lowered or what has been approved.
    pub async fn review_limits(self: &Arc<Self>) -> Result<()> {
        let _turn = self.turn.lock().await;
        let Some(mandate) = self.mandate.load_full() else { return Ok(()) };
        let wanted = self.home.config()?;
        let mut allowed = wanted.clone();
        mandate.restrain(&mut allowed);
        if allowed != wanted
            && let Answer::Allowed(_) =
                self.use_or_ask("change its settings", &changes(&allowed, &wanted)).await?
        {
            allowed = wanted;
        }
        let mut new = Mandate::of(mandate.human, allowed);
        // One that was just approved may not be in the file yet.
        new.offers.extend(mandate.offers.iter().cloned());
        if new == *mandate { Ok(()) } else { self.set_mandate(Some(new)).await }
    }

    /// Returns once these offers may be written to `stoa.toml` and run. One approval covers them all.
    pub async fn clear_offers(self: &Arc<Self>, name: &str, offers: &[Offer]) -> Result<()> {
        let action = format!("offer {name}, which can read what the agent can");
        self.clear_lastingly(action, offers.iter().map(reach_of).collect()).await
    }

    /// Returns once a program on the admin API may be given the jobs of a capability.
    pub async fn clear_worker(self: &Arc<Self>, name: &str) -> Result<()> {
        let reach = serde_json::json!({ "worker": name }).to_string();
        self.clear_lastingly(format!("have a worker do the jobs of {name}"), vec![reach]).await
    }

    /// Asks only for what the mandate lacks, and adds that to it.
    async fn clear_lastingly(
        self: &Arc<Self>,
        action: String,
        mut reaches: Vec<String>,
    ) -> Result<()> {
        let Some(mandate) = self.mandate.load_full() else { return Ok(()) };
        reaches.retain(|reach| !mandate.offers.contains(reach));
        if reaches.is_empty() {
            return Ok(());
        }
        self.authorize(action, reaches.join("\n")).await?;
        let _turn = self.turn.lock().await;
        let mut new = self.mandate.load().as_deref().cloned();
        if let Some(new) = &mut new {
            new.offers.extend(reaches);
        }
        self.set_mandate(new).await
    }

    /// Turns human authorization on, with the limits that the agent now runs with, or with `None` off.
    /// Once it is on, either takes the present person's approval.
    pub async fn set_human_key(self: &Arc<Self>, human: Option<PublicKey>) -> Result<()> {
        let before = self.human_key();
        let action = human.map_or("turn human authorization off".into(), |key| {
            format!("take its approvals from the key {key}")
        });
        self.authorize(action.clone(), String::new()).await?;
        let turn = self.turn.lock().await;
        if self.human_key() != before {
            return Err(
                stoa_runtime::ErrorKind::Refused.because("the person's key changed meanwhile")
            );
        }
        // Offers are made while it runs, so the file has the latest.
        let offers = if before.is_none() {
            self.home.config()?.offers
        } else {
            self.live.load().offers.clone()
        };
        let mut config = Config::clone(&self.live.load());
        config.offers = offers;
        self.set_mandate(human.map(|human| Mandate::of(human, config))).await?;
        drop(turn);

        self.log_signing(format!("began to {action}")).await?;
        match self.listener.get() {
            Some(listener) => listener.human_key_changed().await,
            None => Ok(()),
        }
    }
}
