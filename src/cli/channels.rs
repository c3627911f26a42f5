//! `channel` and `settle`.

use clap::{Args, Subcommand};
use serde_json::json;
use stoa_channels::EvmAddress;
use stoa_runtime::{ErrorKind, Mode, Result, invalid};
use stoa_seams::Net;
use stoa_settlement::Amount;
use stoa_treasury::{
    ChannelState, ChannelStatus, Network, Settled, Settlement, chain_error, wallet_of,
};

use super::Context;
use super::channel_opening::Open;
use super::output::{note, time_of};
use crate::verbs::money::{MaybeName, RecoverRequest, SettleRequest};
use crate::verbs::{self, Name};

#[derive(Subcommand)]
pub(super) enum Command {
    /// Pay a peer what it is owed, or record a payment
    Settle(Settle),
    /// Manage payment channels on EVM chains
    #[command(subcommand)]
    Channel(ChannelVerb),
}

impl Command {
    pub(super) async fn run(self, context: &Context) -> Result<()> {
        match self {
            Self::Settle(arguments) => context.settle(arguments).await,
            Self::Channel(verb) => context.channel(verb).await,
        }
    }
}

#[derive(Subcommand)]
pub(super) enum ChannelVerb {
    /// Show the agent's address on every chain, and what it holds there
    Wallet {
        /// Print the wallet's secret key instead, to import it elsewhere
        #[arg(long)]
        reveal_key: bool,
    },
    /// Put the channel contract on a chain, and write its address into the config
    Deploy { chain: String },
    /// Lock a deposit from which to pay an agent, or add to the one that there is
    Open(Open),
    /// List the channels, both ways
    List,
    /// Take what has been claimed out onto the chain
    Redeem {
        /// An agent or a channel's id [default: all]
        channel: Option<String>,
    },
    /// Close an agent's channels, or one by its id
    Close { channel: String },
    /// Find this wallet's deposits on the chain that the books do not have
    Recover {
        /// The first block to search
        #[arg(long, value_name = "N", default_value_t = 0)]
        from_block: u64,
    },
}

#[derive(Args)]
pub(super) struct Settle {
    /// An AGENT, or a stock peer
    peer: String,
    /// More than is owed is an advance [default: the balance]
    #[arg(long, value_name = "N")]
    amount: Option<Amount>,
    /// Only through channels on this chain
    #[arg(long, conflicts_with = "record")]
    chain: Option<String>,
    /// Move no money: book a payment that was made by other means
    #[arg(long)]
    record: bool,
    /// The recorded payment came from the peer [default: from whoever owes]
    #[arg(long, requires = "record")]
    received: bool,
    /// The recorded payment went to the peer
    #[arg(long, requires = "record", conflicts_with = "received")]
    paid: bool,
    /// For the journal
    #[arg(long, requires = "record", value_name = "TEXT")]
    reason: Option<String>,
}

impl Context {
    async fn settle(
        &self,
        Settle { peer, amount, chain, record, received, paid, reason }: Settle,
    ) -> Result<()> {
        let mut settlement = Settlement::default();
        settlement.amount = amount;
        settlement.chain = chain;
        settlement.record = record.then(|| reason.unwrap_or_default());
        settlement.received = (received || paid).then_some(received);
        let request = SettleRequest { peer, settlement };
        let mode = if record { Mode::Offline } else { Mode::Visiting };
        let settled: Settled = self
            .with_agent(mode, async |admin| admin.call(&verbs::money::SETTLE, &request).await)
            .await?;
        let Settled { amount, balance, pending, .. } = &settled;
        let verb = if record { "recorded" } else { "paid" };
        let way = if settled.received { "from" } else { "to" };
        self.out.result(
            &settled,
            format_args!("{verb} {amount} {way} {}; the balance is {balance}", request.peer),
        )?;
        pending.as_ref().map_or(Ok(()), |cause| {
            Err(ErrorKind::Network.because(format_args!("it is not complete: {cause}")))
        })
    }

    async fn channel(&self, verb: ChannelVerb) -> Result<()> {
        let is_listing = matches!(verb, ChannelVerb::List);
        let is_redeeming = matches!(verb, ChannelVerb::Redeem { .. });
        let channels = match verb {
            ChannelVerb::Wallet { reveal_key } => return self.wallet(reveal_key).await,
            ChannelVerb::Deploy { chain } => return self.deploy(&chain).await,
            ChannelVerb::Open(open) => vec![self.open_channel(open).await?],
            ChannelVerb::Redeem { channel } => {
                self.ask(&verbs::money::REDEEM, &MaybeName { name: channel }).await?
            }
            ChannelVerb::Close { channel } => {
                self.ask(&verbs::money::CLOSE_CHANNEL, &Name { name: channel }).await?
            }
            ChannelVerb::Recover { from_block } => {
                self.ask(&verbs::money::RECOVER_CHANNELS, &RecoverRequest { from_block }).await?
            }
            ChannelVerb::List => self.ask(&verbs::money::CHANNELS, &()).await?,
        };
        let header = ["PEER", "WAY", "CHAIN", "STATE", "DEPOSIT", "CLAIMED", "REDEEMED", "ID"];
        self.out.table(&channels, header, |c| {
            let way = if c.outgoing { "we pay" } else { "pays us" };
            let state = format!("{:?}", c.state).to_lowercase();
            let deposit = match c.confirming {
                Some(more) => format!("{} (+{more} confirming)", c.deposit),
                None => self.out.money(c.deposit),
            };
            let [claimed, redeemed] = [c.claimed, c.redeemed].map(|amount| self.out.money(amount));
            [
                c.peer.clone(),
                way.into(),
                c.chain.clone(),
                state,
                deposit,
                claimed,
                redeemed,
                c.id.clone(),
            ]
        })?;
        for ChannelStatus { id, state, claimed, acknowledged, redeemed, closes_at, .. } in &channels
        {
            match closes_at.filter(|_| *state == ChannelState::Closing) {
                Some(at) => {
                    note(format_args!("{id}: its challenge period ends at {}", time_of(at)))
                }
                None if *state == ChannelState::Closing => note(format_args!(
                    "{id}: STATE and REDEEMED change when the chain has confirmed its close"
                )),
                None if acknowledged < claimed => {
                    note(format_args!("{id}: the payee has taken claims for only {acknowledged}"))
                }
                None if is_redeeming && redeemed < claimed => {
                    note(format_args!("{id}: REDEEMED counts only what is confirmed"))
                }
                None => {}
            }
        }
        let errors =
            channels.iter().filter_map(|channel| Some((&channel.id, channel.error.as_ref()?)));
        match errors.inspect(|(id, error)| note(format_args!("{id}: {error}"))).count() {
            failed @ 1.. if !is_listing => {
                Err(ErrorKind::Network.because(format_args!("{failed} of the channels failed")))
            }
            _ => Ok(()),
        }
    }

    async fn wallet(&self, reveal_key: bool) -> Result<()> {
        let home = self.home()?;
        let mut rows = Vec::new();
        let wallet = wallet_of(&home.keys()?)?;
        let config = home.config()?;
        if reveal_key {
            return self
                .out
                .result(&json!({ "secret_key": wallet.reveal_secret() }), wallet.reveal_secret());
        }
        for (name, chain) in &config.chains {
            let reading = async {
                let node = Network::connect(&Net::current(), name, chain, &wallet)?;
                let token = chain.token.as_ref().and_then(|token| token.parse().ok());
                let coin = node.funds(EvmAddress::ZERO).await.map_err(chain_error)?.to_string();
                let Some(token) = token else { return Ok((coin, None)) };
                Result::<_>::Ok((
                    coin,
                    Some(node.funds(token).await.map_err(chain_error)?.to_string()),
                ))
            };
            match reading.await {
                Ok((coin, tokens)) => rows.push((name, coin, tokens)),
                Err(error) => note(format_args!("{name}: {error}")),
            }
        }
        let funds: Vec<_> = rows
            .iter()
            .map(|(chain, coin, tokens)| json!({ "chain": chain, "coin": coin, "tokens": tokens }))
            .collect();
        self.out.result(
            &json!({ "address": wallet.address().to_string(), "funds": funds }),
            wallet.address(),
        )?;
        rows.iter().try_for_each(|(chain, coin, tokens)| {
            let tokens = tokens
                .as_ref()
                .map_or(String::new(), |tokens| format!(", and {tokens} of the token"));
            self.out.text(format_args!("{chain}: {coin} wei{tokens}"))
        })
    }

    async fn deploy(&self, name: &str) -> Result<()> {
        let home = self.home()?;
        let config = home.config()?.chains.remove(name).unwrap_or_default();
        // Its channels would go unwatched.
        if let Some(contract) = &config.contract {
            return Err(invalid(format_args!("chains.{name}.contract is already {contract}")));
        }
        let chain = Network::connect(&Net::current(), name, &config, &wallet_of(&home.keys()?)?)?;
        let contract = chain.deploy().await.map_err(chain_error)?.to_string();
        self.out.result(&json!({ "chain": name, "contract": contract }), &contract)?;
        home.set_config(&format!("chains.{name}.contract"), &contract)?;
        note(format_args!("set chains.{name}.contract, for the agent's next start"));
        Ok(())
    }
}
