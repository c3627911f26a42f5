//! `chain`: sets up USDC on a known chain, and shows the wallet that x402 uses.

use clap::{Subcommand, ValueEnum};
use serde_json::json;
use stoa_runtime::config::{self, AssetConfig, ChainConfig, Finality};
use stoa_runtime::{ErrorKind, Result, invalid};

use super::Context;
use super::channel_opening::{chain_id_at, keys_of};
use super::output::note;
use crate::verbs;

const USDC_DECIMALS: u8 = 6;

#[derive(Subcommand)]
pub(super) enum Command {
    /// Set a chain up for x402, or show the wallet's funds and what gas has cost
    Chain {
        #[command(subcommand)]
        verb: Option<ChainVerb>,
    },
}

#[derive(Subcommand)]
pub(super) enum ChainVerb {
    /// Write the table for USDC on a chain
    Add {
        name: KnownChain,
        /// A node's URL
        #[arg(long, value_name = "URL")]
        rpc: String,
    },
}

#[derive(Clone, Copy, ValueEnum)]
pub(super) enum KnownChain {
    Base,
    BaseSepolia,
}

impl KnownChain {
    /// Its name, its id, and the address of its USDC.
    fn facts(self) -> (&'static str, u64, &'static str) {
        match self {
            Self::Base => ("base", 8453, "0x833589fCD6eDb6E08f4c7C32D4f71b54bdA02913"),
            Self::BaseSepolia => {
                ("base-sepolia", 84_532, "0x036CbD53842c5426634e7929541eC2318f3dCF7e")
            }
        }
    }
}

/// USDC's smallest units for one of the agent's.
fn rate_for(asset: &AssetConfig) -> Result<String> {
    if !["USD", "USDC"].contains(&asset.code.as_str()) {
        let error =
            invalid(format_args!("USDC is dollars, and this agent counts in {}", asset.code));
        return Err(error.hint("write the table with `stoa config set`, and a `rate` of your own"));
    }
    let zeros = "0".repeat(asset.scale.abs_diff(USDC_DECIMALS).into());
    Ok(if asset.scale <= USDC_DECIMALS { format!("1{zeros}") } else { format!("1/1{zeros}") })
}

impl Command {
    pub(super) async fn run(self, context: &Context) -> Result<()> {
        match self {
            Self::Chain { verb: Some(ChainVerb::Add { name, rpc }) } => {
                context.add_chain(name, &rpc).await
            }
            Self::Chain { verb: None } => context.show_wallet().await,
        }
    }
}

impl Context {
    async fn add_chain(&self, known: KnownChain, rpc: &str) -> Result<()> {
        let (name, id, token) = known.facts();
        let home = self.home()?;
        let before = home.config()?;
        let mut chain = ChainConfig::default();
        chain.rpc = Some(rpc.into());
        chain.id = id;
        chain.token = Some(token.into());
        chain.rate = Some(rate_for(&before.asset)?);
        chain.finality = Some(Finality::Safe);
        // Channels may rest on the terms that are there.
        if before
            .chains
            .get(name)
            .is_some_and(|old| (old.id, &old.token, &old.rate) != (id, &chain.token, &chain.rate))
        {
            return Err(invalid(format_args!(
                "chains.{name} is there already, with another id, token or rate"
            )));
        }
        match chain_id_at(rpc).await {
            Ok(theirs) if theirs == id => {}
            Ok(theirs) => {
                return Err(ErrorKind::Refused
                    .because(format_args!("the node is of chain {theirs}, and {name} is {id}")));
            }
            Err(error) if error.kind() == ErrorKind::Invalid => return Err(error),
            Err(error) => note(format_args!("the node was not checked: {error}")),
        }
        home.edit_config(|text| config::with_values(text, &keys_of(name, &chain)))?;
        self.out.result(
            &json!({ "chain": name, "id": id, "token": token }),
            format_args!("set up chains.{name}, for USDC"),
        )?;
        if before.x402.chain.is_none() {
            note(format_args!(
                "`stoa config set x402.chain {name}` turns x402 on, from the agent's next start"
            ));
        }
        Ok(())
    }

    async fn show_wallet(&self) -> Result<()> {
        let wallet = self.ask(&verbs::money::WALLET, &()).await?.ok_or_else(|| {
            let off = ErrorKind::Config.because("x402 is off");
            off.hint("`stoa chain add` and `stoa config set x402.chain NAME` turn it on")
        })?;
        self.out.json(&wallet)?;
        let gas =
            wallet.gas.map_or(String::new(), |gas| format!(", which is {}", self.out.money(gas)));
        let rows = [
            ["wallet".into(), format!("{} on {}", wallet.address, wallet.chain)],
            [
                "funds".into(),
                format!("{} in the token {}", self.out.money(wallet.funds), wallet.token),
            ],
            ["authorized".into(), self.out.money(wallet.authorized)],
            ["coin for gas".into(), format!("{} wei", wallet.coin_wei)],
            [
                "gas for sales".into(),
                format!("{} wei{gas}, in {} settlements", wallet.gas_wei, wallet.settlements),
            ],
        ];
        self.out.columns(&rows)
    }
}
