//! The tables of `stoa.toml`.

use std::collections::BTreeMap;
use std::fmt::{Debug, Display};
use std::str::FromStr;

use stoa::{
    Access, Address, Age, AinpConfig, Amount, ApprovalConfig, AssetConfig, AssistantConfig,
    ChainConfig, Config, CreditConfig, DataRetention, DiscoveryConfig, EngineConfig, Error,
    LedgerBackend, LedgerConfig, Limits, MarketConfig, MetricsConfig, Offer, Prefix, Prices,
    PricingModel, PublicKey, RelayConfig, RetentionConfig, RoutingConfig, Sealing,
    SettlementConfig,
};

use crate::macros::{AllAuto, Serde};

implements!(Access: AllAuto + Copy + Debug + Eq + Serde);
variants!(Access { Paid, Follows, Open, Off });

implements!(Age: AllAuto + Copy + Debug + Display + Eq + Serde + FromStr<Err = Error>);
implements!(Age: TryFrom<String, Error = Error>);
implements!(String: From<Age>);
constants!(Age { FOREVER: Age });
methods!(Age {
    const fn from_seconds(seconds: u64) -> Age;
    fn seconds(this: Age) -> Option<u64>;
});

implements!(AinpConfig: AllAuto + Clone + Debug + Default + Eq + Serde);
fields!(AinpConfig {
    intent: Amount,
    round: Amount,
    discovery: Amount,
    queue: Amount,
    storage: Amount,
    weights: [u8; 4],
    bid_scale: Amount,
    issuers: Vec<String>,
    indexes: Vec<String>,
});

implements!(ApprovalConfig: AllAuto + Clone + Debug + Default + Eq + Serde);
fields!(ApprovalConfig { over: Amount, wait: Age });

implements!(AssetConfig: AllAuto + Clone + Debug + Default + Eq + Serde);
fields!(AssetConfig { code: String, scale: u8 });

implements!(AssistantConfig: AllAuto + Clone + Debug + Default + Eq + Serde);
fields!(AssistantConfig { chat: Option<String>, model: Option<String>, key_env: Option<String> });

implements!(ChainConfig: AllAuto + Clone + Debug + Default + Eq + Serde);
fields!(ChainConfig {
    rpc: Option<String>,
    id: u64,
    contract: Option<String>,
    token: Option<String>,
    rate: Option<String>,
    confirmations: u32,
    challenge: Age,
    poll: Age,
});

implements!(Config: AllAuto + Clone + Debug + Eq + Serde);
fields!(Config {
    name: String,
    listen: String,
    address: Option<Address>,
    url: Option<String>,
    allow_private_urls: bool,
    sealing: Sealing,
    asset: AssetConfig,
    prices: Prices,
    credit: CreditConfig,
    limits: Limits,
    routing: RoutingConfig,
    relay: RelayConfig,
    retention: RetentionConfig,
    ledger: LedgerConfig,
    settlement: SettlementConfig,
    chains: BTreeMap<String, ChainConfig>,
    engines: BTreeMap<String, EngineConfig>,
    market: MarketConfig,
    discovery: DiscoveryConfig,
    ainp: AinpConfig,
    metrics: MetricsConfig,
    approval: ApprovalConfig,
    assistant: AssistantConfig,
    offers: BTreeMap<String, Offer>,
});
methods!(Config {
    fn new(name: impl Into<String>) -> Config;
});

implements!(CreditConfig: AllAuto + Clone + Debug + Default + Eq + Serde);
fields!(CreditConfig { follow: Amount, peer: Amount });

implements!(DiscoveryConfig: AllAuto + Clone + Debug + Default + Eq + Serde);
fields!(DiscoveryConfig { registration: bool, refresh: Age, max_agents: u32, max_bytes: u64 });

implements!(EngineConfig: AllAuto + Clone + Debug + Default + Eq + Serde);
fields!(EngineConfig {
    url: Option<String>,
    listen: Option<String>,
    secret: Option<String>,
    peers: Vec<String>,
});

implements!(LedgerBackend: AllAuto + Copy + Debug + Eq + Serde);
variants!(LedgerBackend { Embedded, TigerBeetle });

implements!(LedgerConfig: AllAuto + Clone + Debug + Default + Eq + Serde);
fields!(LedgerConfig { backend: LedgerBackend, addresses: Vec<String>, cluster: String });

implements!(Limits: AllAuto + Clone + Debug + Default + Eq + Serde);
fields!(Limits {
    rate: u32,
    free_rate: u32,
    push_rate: u32,
    spend_per_day: Amount,
    max_packet_amount: Amount,
    connections: u32,
    gossip_bytes: u64,
    member_bytes: u64,
    graph_bytes: u64,
    job_wait: Age,
});

implements!(MarketConfig: AllAuto + Clone + Debug + Default + Eq + Serde);
fields!(MarketConfig { model: String, canonical: BTreeMap<String, String>, max_capabilities: u32 });

implements!(MetricsConfig: AllAuto + Clone + Debug + Default + Eq + Serde);
fields!(MetricsConfig { listen: Option<String> });

implements!(Offer: AllAuto + Clone + Debug + Default + Eq + Serde);
fields!(Offer {
    name: Option<String>,
    version: String,
    description: String,
    tags: Vec<String>,
    languages: Vec<String>,
    kind: u16,
    pricing: PricingModel,
    price: Option<Amount>,
    floor: Option<Amount>,
    intents: Vec<String>,
    per: u64,
    cap: Option<Amount>,
    period: Age,
    max_per_session: Option<Amount>,
    session: Age,
    time_limit: Age,
    parallel: u32,
    latency_ms: u64,
    input_schema: Option<String>,
    output_schema: Option<String>,
    max_input_bytes: u64,
    max_output_bytes: u64,
    retention: DataRetention,
    logs_inputs: bool,
    command: Vec<String>,
    dir: Option<String>,
    env: Vec<String>,
    url: Option<String>,
    chat: Option<String>,
    model: Option<String>,
    system: Option<String>,
    max_tokens: u32,
    key_env: Option<String>,
});
methods!(Offer {
    fn new(name: impl Into<String>, description: impl Into<String>, price: u64) -> Offer;
});

implements!(RelayConfig: AllAuto + Clone + Debug + Default + Eq + Serde);
fields!(RelayConfig {
    read: Access,
    write: Access,
    min_pow: u8,
    admins: Vec<PublicKey>,
    description: String,
});

implements!(RetentionConfig: AllAuto + Clone + Debug + Default + Eq + Serde);
fields!(RetentionConfig { max_age: Age, kinds: BTreeMap<u16, Age>, max_bytes: u64 });

implements!(RoutingConfig: AllAuto + Clone + Debug + Default + Eq + Serde);
fields!(RoutingConfig { max_hops: u8, max_agents: u32, static_routes: BTreeMap<Prefix, String> });

implements!(Sealing: AllAuto + Copy + Debug + Default + Eq + Serde);
variants!(Sealing { Hops, Always, Private });

implements!(SettlementConfig: AllAuto + Clone + Debug + Default + Eq + Serde);
fields!(SettlementConfig { threshold: Amount, max_age: Age, advance: Amount });
