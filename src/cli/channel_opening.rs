//! `channel open`, which with `--rpc` first sets the chain up on the payee's terms.

use std::io::IsTerminal;
use std::time::Duration;

use clap::Args;
use stoa_runtime::config::{self, ChainConfig, plain};
use stoa_runtime::{Error, ErrorKind, Mode, Result, invalid};
use stoa_seams::Net;
use stoa_settlement::Amount;
use stoa_treasury::{ChainTerms, ChannelStatus, Network, chain_error, wallet_of};

use super::Context;
use super::output::note;
use crate::admin_client::Admin;
use crate::verbs::money::OpenRequest;
use crate::verbs::{self, Name};

const LONGEST_UNASKED_CHALLENGE: Duration = Duration::from_hours(7 * 24);

#[derive(Args)]
pub(super) struct Open {
    agent: String,
    /// Such as 5000, in units, or '$5'
    deposit: Amount,
    /// Which chain, if the two agents share several; with --rpc, the name for its table
    #[arg(long)]
    chain: Option<String>,
    /// A node's URL: set its chain up on the terms that the agent publishes
    #[arg(long, value_name = "URL")]
    rpc: Option<String>,
    /// Which token, if the agent takes several on that chain; `coin` is the native one
    #[arg(long, value_name = "ADDRESS", requires = "rpc")]
    token: Option<String>,
    /// Accept those terms unasked, if they take at most so many of the token's smallest units, or wei
    #[arg(long, value_name = "N", requires = "rpc")]
    max_on_chain: Option<u128>,
}

impl Context {
    pub(super) async fn open_channel(&self, open: Open) -> Result<ChannelStatus> {
        self.with_agent(Mode::Visiting, async |admin| {
            let chain = match &open.rpc {
                Some(rpc) => Some(self.set_up_chain(admin, &open, rpc).await?),
                None => open.chain.clone(),
            };
            let request = OpenRequest { agent: open.agent.clone(), deposit: open.deposit, chain };
            admin.call(&verbs::money::OPEN_CHANNEL, &request).await
        })
        .await
    }

    /// Gives the name of its table.
    async fn set_up_chain(&self, admin: &Admin, open: &Open, rpc: &str) -> Result<String> {
        let agent = Name { name: open.agent.clone() };
        let all = admin.call(&verbs::money::CHAIN_TERMS, &agent).await?;
        let terms = choose(all, chain_id_at(rpc).await?, open)?;
        let home = self.home()?;
        let chains = home.config()?.chains;
        let name = match chains.iter().find(|(_, chain)| terms.are_in(chain)) {
            Some((name, _)) => name.clone(),
            None => {
                let name = open.chain.clone().unwrap_or(format!("chain{}", terms.id));
                if chains.contains_key(&name) || name.contains('.') {
                    let error = invalid(format_args!("chains.{name} cannot be the new table"));
                    return Err(error.hint("give another name with --chain"));
                }
                self.confirm(&terms, open)?;
                home.edit_config(|text| {
                    config::with_values(text, &keys_of(&name, &terms.config(rpc)))
                })?;
                note(format_args!("set up chains.{name}"));
                name
            }
        };
        admin.call(&verbs::money::USE_CHAIN, &Name { name: name.clone() }).await.map(|()| name)
    }

    /// The rate is the payee's word, and decides how much really leaves the wallet.
    fn confirm(&self, terms: &ChainTerms, open: &Open) -> Result<()> {
        let ChainTerms { id, contract, challenge, .. } = terms;
        let what =
            terms.token.as_ref().map_or("wei".into(), |token| format!("of the token {token}"));
        note(format_args!(
            "on {}'s terms, {} is {} {what} on chain {id}, locked in {contract}",
            open.agent,
            self.out.money(open.deposit),
            terms.cost_of(open.deposit),
        ));
        note(format_args!("a close takes at least {challenge} seconds"));
        match open.max_on_chain {
            Some(most) if terms.cost_of(open.deposit) > most => {
                return Err(ErrorKind::OverLimit.because("that is over --max-on-chain"));
            }
            Some(_) if *challenge <= LONGEST_UNASKED_CHALLENGE.as_secs() => return Ok(()),
            _ if !std::io::stdin().is_terminal() => {
                return Err(invalid("nothing was done").hint(format_args!(
                    "--max-on-chain {} accepts these terms, if a close takes at most a week",
                    terms.cost_of(open.deposit)
                )));
            }
            _ => {}
        }
        note("accept these terms? [y/N]");
        let mut answer = String::new();
        std::io::stdin().read_line(&mut answer).map_err(Error::invalid)?;
        match answer.trim().to_lowercase().as_str() {
            "y" | "yes" => Ok(()),
            _ => Err(ErrorKind::Refused.because("the terms were not accepted")),
        }
    }
}

pub(super) async fn chain_id_at(rpc: &str) -> Result<u64> {
    let mut config = ChainConfig::default();
    config.rpc = Some(rpc.into());
    config.id = 1;
    if !rpc.starts_with("http://") && !rpc.starts_with("https://") {
        return Err(invalid("--rpc begins with http:// or https://"));
    }
    // Nothing is signed, so any wallet will do, and no passphrase is needed.
    let wallet = wallet_of(&stoa_identity::Keys::generate())?;
    let node = Network::connect(&Net::current(), "NAME", &config, &wallet)?;
    node.nodes_chain_id().await.map_err(chain_error)
}

fn choose(all: Vec<ChainTerms>, id: u64, open: &Open) -> Result<ChainTerms> {
    let token_of = |terms: &ChainTerms| terms.token.clone().unwrap_or("coin".into());
    let taken = Vec::from_iter(all.iter().map(|it| format!("{} on chain {}", token_of(it), it.id)));
    let taken = if taken.is_empty() { "no channels".into() } else { taken.join(", ") };
    let is_wanted = |terms: &ChainTerms| {
        terms.id == id
            && open.token.as_ref().is_none_or(|it| it.eq_ignore_ascii_case(&token_of(terms)))
    };
    let mut wanted = all.into_iter().filter(is_wanted);
    let agent = &open.agent;
    match (wanted.next(), wanted.next()) {
        (Some(terms), None) => Ok(terms),
        (Some(_), Some(_)) if open.token.is_none() => {
            Err(invalid(format_args!("{agent} takes {taken:.1000}")).hint("choose with --token"))
        }
        (Some(terms), Some(_)) => Ok(terms),
        (None, _) => Err(ErrorKind::Refused
            .because(format_args!("the node is of chain {id}, and {agent} takes {taken:.1000}"))),
    }
}

/// Those that differ from the defaults.
pub(super) fn keys_of(name: &str, chain: &ChainConfig) -> Vec<(String, String)> {
    let usual = serde_json::json!(ChainConfig::default());
    let keys = serde_json::json!(chain);
    let changed =
        keys.as_object().into_iter().flatten().filter(|(key, value)| usual[key] != **value);
    changed.map(|(key, value)| (format!("chains.{name}.{key}"), plain(value))).collect()
}
