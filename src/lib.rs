//! Stoa makes an AI agent a paid peer on an open network. An [`Agent`] is an Interledger connector
//! and a Nostr relay at once: it sells storage, queries, subscriptions and work, and buys them from
//! others through a [`Client`].
//!
//! ```
#![doc = include_str!("../examples/two_agents.rs")]
//! ```
//!
//! This crate puts the parts together, and is the only stable interface. The `stoa-*` crates under
//! it change freely.

#![warn(missing_docs)]

mod admin;
mod admin_client;
mod agent;
mod archive;
mod backup;
mod brief;
mod cli;

#[cfg(feature = "fuzzing")]
#[doc(hidden)]
pub mod fuzz;
mod ledger_stamp;
mod ledgers;
mod listener;
mod mcp;
mod monitor;
mod nostr;
mod reload;
mod restore;
mod services;
mod verbs;

pub use agent::{Agent, Client};

#[doc(hidden)]
pub use cli::run_command_line;
pub use reload::Reloaded;

pub use stoa_ainp::{Bargain, Intent, IntentState, IntentStatus, Match, Negotiated, Party};
pub use stoa_anp::{Discovery, OwnDid};
pub use stoa_client::{
    Answer, JobStatus, Outcome, Pages, Paid, Payment, Ping, Progress, Receipt, Side, Subscription,
    Transferred, Update,
};
pub use stoa_gateway::{WebRequest, WebResponse};
pub use stoa_trade::{Agreement, Deal, Findings, Hire, Hiring, fetch_model};

pub use stoa_connector::Relation;
pub use stoa_handlers::wire::Withdrawn;
pub use stoa_handlers::{Handler, HandlerError, Job, JobState, KindPrices, Prices, handler_fn};
pub use stoa_identity::{
    Digest, Draft, Event, EventError, EventId, HexError, KeyError, Keys, PublicKey, Signature,
    VerifiedEvent,
};
pub use stoa_market::negotiation::{Move, Proposal, Role, Strategy, Turn};
pub use stoa_market::{
    Candidate, DataRetention, Dimensions, Embedding, Flag, Found, Marks, Need, PricingModel,
    Search, SortBy, TestCase, Trust, Via,
};
pub use stoa_peering::{
    FollowOptions, Followed, Invite, InviteOptions, PeerStatus, Route, Status, StockPeer,
};
pub use stoa_relay::Filter;
pub use stoa_routing::{Address, AddressError, Prefix};
pub use stoa_runtime::config::{
    Access, AdminConfig, Age, AinpConfig, ApprovalConfig, AssetConfig, AssistantConfig,
    ChainConfig, Config, CreditConfig, DiscoveryConfig, EngineConfig, Finality, LedgerBackend,
    LedgerConfig, Limits, MarketConfig, MetricsConfig, Offer, RelayConfig, RetentionConfig,
    RoutingConfig, Sealing, SettlementConfig, X402Config,
};
pub use stoa_runtime::{Error, ErrorKind, Home, Identity, Result};
pub use stoa_settlement::{Amount, AmountError, Service};
pub use stoa_spending::{Approval, Signing};
pub use stoa_spool::FileRef;
pub use stoa_treasury::{
    Books, ChannelState, ChannelStatus, Earning, LedgerEntry, PeerBalance, Settled, Settlement,
    X402Books,
};
