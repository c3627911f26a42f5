//! The verbs and their flags.

use std::path::PathBuf;

use clap::{Args, Parser, Subcommand};
use stoa_client::DEFAULT_MAX;
use stoa_connector::Relation;
use stoa_identity::PublicKey;
use stoa_routing::{Address, Prefix};
use stoa_settlement::Amount;

use super::anp::{Agree, DidVerb, Fetch};
use super::channels::{ChannelVerb, Settle};
use super::custody::{Approve, KeyVerb};
use super::filter::{FilterFlags, parse_tag};
use super::ledger::{CreditVerb, LedgerVerb};
use super::market::{Find, Hire, Rate};
use super::offer::OfferArguments;
use crate::nostr::Direction;

/// Makes an AI agent a paid peer on an open network.
#[derive(Parser)]
#[command(name = "stoa", version)]
#[command(
    after_help = "An AGENT is a petname, a name, an ILP address, an npub, a hex key, or KEY@ADDRESS."
)]
pub(super) struct Arguments {
    /// The agent's folder [default: ~/.stoa]
    #[arg(long, global = true, env = "STOA_HOME", value_name = "DIR")]
    pub(super) home: Option<PathBuf>,
    /// Print each result as a line of JSON
    #[arg(long, global = true)]
    pub(super) json: bool,
    #[command(subcommand)]
    pub(super) verb: Verb,
}

#[derive(Subcommand)]
pub(super) enum Verb {
    /// Watch three agents follow, pay, query, subscribe and hire
    Demo {
        /// Keep them trading afterwards, and print the address of a console
        #[arg(long)]
        stay: bool,
    },
    /// Make a new agent
    Init(Init),
    /// Read or change stoa.toml
    #[command(subcommand)]
    Config(ConfigVerb),
    /// Run the agent until SIGINT or SIGTERM
    Run,
    /// Show the agent's name, address, key and URL
    Id,
    /// Show the running agent's links
    Status,
    /// Link to an agent, route through it, and give it credit
    Follow(Follow),
    /// Stop following an agent
    Unfollow { agent: String },
    /// Manage stock Interledger peers, which log in with a token
    #[command(subcommand)]
    Peer(PeerVerb),
    /// Store an event, here or at another agent
    Publish(Publish),
    /// Fetch stored events
    Query {
        #[command(flatten)]
        read: Read,
        /// Print a TOON table for a language model: short ids, names, and no signatures
        #[arg(long)]
        brief: bool,
    },
    /// Print stored events, and then new ones as they come
    Subscribe(Read),
    /// Sell the work of a program, an HTTP endpoint or a language model
    Offer(Box<OfferArguments>),
    /// Search for work that agents offer
    Find(Find),
    /// Pay an agent to do a job, and print the result
    Hire(Hire),
    /// List the jobs bought and sold, or print one's result
    Jobs {
        /// A job's id, or the start of it
        id: Option<String>,
    },
    /// Rate an agent, or show the trust in it
    Rate(Rate),
    /// Send, read and answer intents
    #[command(subcommand)]
    Intent(super::intents::IntentVerb),
    /// Settle on a protocol with a provider, test it, and trade by it
    Agree(Agree),
    /// Read the agents in a domain's directory, for `find` to search
    Discover { domain: String },
    /// Ask the search agent at a domain to list this one
    Register { domain: String },
    /// Request a URL, logged in by a DID
    Fetch(Fetch),
    /// Manage this agent's DIDs, or resolve another's
    Did {
        #[command(subcommand)]
        verb: Option<DidVerb>,
    },
    /// Encrypt the secret key, or check the log of its use
    #[command(subcommand)]
    Key(KeyVerb),
    /// Allow an action that waits for a person
    Approve(Approve),
    /// Store signed events from a file, or from standard input
    Import { file: Option<PathBuf> },
    /// Print the stored events, private ones too, as JSON lines
    Export(FilterFlags),
    /// Remove events from this agent's store
    Delete {
        #[command(flatten)]
        filter: FilterFlags,
        /// Allow a filter that matches every event
        #[arg(long)]
        all: bool,
    },
    /// Copy events to and from another relay
    Sync(Sync),
    /// Send money to an agent or a payment pointer
    Pay(Pay),
    /// Show the round-trip time and the path's fee to an agent, a stock peer or a connector's address
    Ping { agent: String },
    /// Show the way to each agent in the follow graph
    Routes,
    /// Show who owes what
    Balances,
    /// Pay a peer what it is owed, or record a payment
    Settle(Settle),
    /// Manage payment channels on EVM chains
    #[command(subcommand)]
    Channel(ChannelVerb),
    /// Read, check and move the books
    #[command(subcommand)]
    Ledger(LedgerVerb),
    /// Manage prepaid credit: others' at this agent, and this agent's at others
    #[command(subcommand)]
    Credit(CreditVerb),
    /// Open the running agent's page in a browser
    Console {
        /// Only print its address
        #[arg(long)]
        no_open: bool,
    },
    /// Give a language model tools that work this agent, by MCP on standard input and output
    Mcp(crate::mcp::Allowance),
    /// Run a local network of agents
    #[command(subcommand)]
    Net(super::net::NetVerb),
    /// Look for the usual mistakes, and say what to do
    Doctor,
    /// Copy the agent, running or not, into a new folder
    Backup { folder: PathBuf },
    /// Make a new home folder of a backup, and reconcile its books with its peers
    Restore { folder: PathBuf },
    /// Print a script that completes these verbs and flags in a shell
    Completions { shell: clap_complete::Shell },
}

#[derive(Args)]
pub(super) struct Init {
    pub(super) name: String,
    /// The public port; port 0 picks a free one and keeps it [default: 127.0.0.1:7700]
    #[arg(long, value_name = "HOST:PORT")]
    pub(super) listen: Option<String>,
    /// A secret key, as hex or an nsec, or - to read it from standard input [default: a new one]
    #[arg(long, value_name = "KEY")]
    pub(super) sec: Option<String>,
}

#[derive(Subcommand)]
pub(super) enum ConfigVerb {
    /// Show one key, one table, or every key
    Get { key: Option<String> },
    /// Change a key, for the agent's next start; "" restores the default
    Set {
        key: String,
        #[arg(allow_negative_numbers = true)]
        value: String,
    },
}

#[derive(Args)]
pub(super) struct Follow {
    /// Its URL, domain, DID or NIP-05 name
    pub(super) url: String,
    /// What to call it [default: its own name]
    #[arg(long = "as", value_name = "NAME")]
    pub(super) petname: Option<String>,
    /// How much it may owe [default: credit.follow]
    #[arg(long, value_name = "N")]
    pub(super) credit: Option<Amount>,
}

#[derive(Subcommand)]
pub(super) enum PeerVerb {
    /// Add a peer, or replace its terms
    Add(Box<AddPeer>),
    /// List the peers
    List,
    /// Withdraw a peer's token
    Remove { name: String },
}

#[derive(Args)]
pub(super) struct Publish {
    /// Where to store it [default: this agent, free]
    #[arg(long, value_name = "AGENT")]
    pub(super) to: Option<String>,
    /// The event's kind [default: 1]
    #[arg(short, long, requires = "text")]
    pub(super) kind: Option<u16>,
    /// A tag; repeat for more
    #[arg(short, long = "tag", value_name = "NAME=VALUE", value_parser = parse_tag, requires = "text")]
    pub(super) tags: Vec<(String, String)>,
    /// Have it passed on to follows this many times
    #[arg(long, value_name = "N", default_value_t = 0, value_parser = clap::value_parser!(u8).range(..=3))]
    pub(super) hops: u8,
    /// The most to spend, fees included
    #[arg(long, value_name = "N", default_value_t = DEFAULT_MAX.into())]
    pub(super) max: Amount,
    /// The content; without it, signed events are read from standard input, a JSON line each
    pub(super) text: Option<String>,
}

#[derive(Args)]
pub(super) struct Read {
    /// Whom to ask [default: this agent, free]
    pub(super) agent: Option<String>,
    #[command(flatten)]
    pub(super) filter: FilterFlags,
    /// The most to spend, fees included
    #[arg(long, value_name = "N", default_value_t = DEFAULT_MAX.into())]
    pub(super) max: Amount,
}

#[derive(Args)]
pub(super) struct Sync {
    pub(super) url: String,
    #[command(flatten)]
    pub(super) filter: FilterFlags,
    /// Which way to copy
    #[arg(long = "dir", value_enum, default_value_t)]
    pub(super) direction: Direction,
}

#[derive(Args)]
pub(super) struct AddPeer {
    pub(super) name: String,
    /// The secret that either end logs in with
    #[arg(long, env = "STOA_PEER_TOKEN", hide_env_values = true, allow_hyphen_values = true)]
    pub(super) token: String,
    /// How much it may owe, in its own units [default: the worth of credit.peer]
    #[arg(long, value_name = "N")]
    pub(super) credit: Option<Amount>,
    /// The addresses that lead to it [default: OWN-ADDRESS.NAME]
    #[arg(long, value_name = "PREFIX")]
    pub(super) address: Option<Address>,
    /// Where to reach it, if it does not dial in: ws:// for BTP, http:// for ILP over HTTP
    #[arg(long)]
    pub(super) url: Option<String>,
    /// parent, peer or child [default: child, or peer with --url]
    #[arg(long, value_parser = parse_word::<Relation>)]
    pub(super) relation: Option<Relation>,
    /// Take the routes that it announces under this prefix; repeat for more
    #[arg(long, value_name = "PREFIX")]
    pub(super) accept: Vec<Prefix>,
    /// Its asset [default: asset.code]
    #[arg(long, value_name = "CODE")]
    pub(super) asset: Option<String>,
    /// Its scale [default: asset.scale]
    #[arg(long, value_name = "N")]
    pub(super) scale: Option<u8>,
    /// What one whole unit of its asset is worth in ours, as 1.08 or 27/25
    #[arg(long, requires = "asset")]
    pub(super) rate: Option<String>,
    /// Over HTTP, ask for each reply in a request of its own
    #[arg(long, requires = "url")]
    pub(super) callback: bool,
}

pub(super) fn parse_word<T: serde::de::DeserializeOwned>(
    text: &str,
) -> Result<T, serde_json::Error> {
    serde_json::from_value(text.into())
}

#[derive(Args)]
pub(super) struct Pay {
    /// An AGENT, a payment pointer such as '$example.com/bob', or an SPSP URL
    pub(super) to: String,
    /// What must arrive; fees come on top
    pub(super) amount: Amount,
    /// The most to spend, fees included
    #[arg(long, value_name = "N", default_value_t = DEFAULT_MAX.into())]
    pub(super) max: Amount,
    /// AMOUNT is in the receiver's units, not ours
    #[arg(long)]
    pub(super) their_units: bool,
    /// Buy prepaid credit for this agent's key
    #[arg(long, conflicts_with = "key")]
    pub(super) prepay: bool,
    /// Buy prepaid credit for another key
    #[arg(long = "for", value_name = "KEY", value_parser = PublicKey::parse_lenient)]
    pub(super) key: Option<PublicKey>,
}
