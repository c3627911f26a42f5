//! What `stoa.toml` can say. docs/configuration.md describes each key.

/// A table of `stoa.toml`, with each key's default beside it.
macro_rules! table {
    ($(#[$doc:meta])* $name:ident { $($(#[$key_doc:meta])* $key:ident: $type:ty = $default:expr,)* }) => {
        $(#[$doc])*
        #[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
        #[serde(default, deny_unknown_fields, expecting = "a table")]
        #[non_exhaustive]
        pub struct $name {
            $($(#[$key_doc])* pub $key: $type,)*
        }

        impl Default for $name {
            fn default() -> Self {
                Self { $($key: $default,)* }
            }
        }
    };
}

mod age;
mod ainp;
mod amounts;
mod file;
mod market;
mod money;
mod network;
mod urls;
mod web;
mod x402;

use std::collections::BTreeMap;
use std::net::{Ipv4Addr, SocketAddr, ToSocketAddrs};

use serde::{Deserialize, Serialize};
use stoa_connector::Asset;
use stoa_handlers::Prices;
use stoa_identity::PublicKey;
use stoa_routing::{Address, Prefix};
use stoa_settlement::Amount;

use crate::error::{Error, Result, invalid};

pub use self::age::Age;
pub use self::ainp::AinpConfig;
pub use self::amounts::is_amount;
pub use self::file::{
    changes_of_offer, parse, parse_with_variables, plain, variable_for, with_offers, with_value,
    with_values,
};
pub use self::market::{DEFAULT_MODEL, MAX_TEXT_BYTES, check_intent_type, is_for_work, schema_of};
pub use self::market::{MarketConfig, Offer};
pub use self::money::{
    ChainConfig, EngineConfig, Finality, LedgerBackend, LedgerConfig, SettlementConfig,
};
pub use self::network::{Member, parse_network};
pub use self::urls::{UrlError, any_socket_url, socket_url, web_url};
pub use self::web::{ApprovalConfig, AssistantConfig, DiscoveryConfig, Sealing};
pub use self::x402::X402Config;

const MAX_NAME_CHARS: usize = 63;
const MIB: u64 = 1024 * 1024;

/// An agent's settings.
///
/// ```
/// # use stoa_runtime::Config;
/// let mut config = Config::new("alice");
/// config.listen = "0.0.0.0:7700".into();
/// config.limits.spend_per_day = 50_000.into();
/// assert_eq!(config.get("listen")?.as_str(), Some("0.0.0.0:7700"));
/// # Ok::<(), stoa_runtime::Error>(())
/// ```
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Config {
    /// What others call it, unless they choose a petname.
    pub name: String,
    /// `HOST:PORT` of the public port. Port 0 takes any that is free.
    #[serde(default = "default_listen")]
    pub listen: String,
    /// Its ILP address, if not `g.agent.<name>`.
    pub address: Option<Address>,
    /// The `ws://` or `wss://` URL at which others reach the public port, if not `listen`.
    pub url: Option<String>,
    /// Lets a URL that another agent supplies lead to a private address.
    #[serde(default)]
    pub allow_private_urls: bool,
    /// Which of its requests are encrypted end to end.
    #[serde(default)]
    pub sealing: Sealing,
    /// What an amount counts.
    #[serde(default)]
    pub asset: AssetConfig,
    /// What it charges.
    #[serde(default)]
    pub prices: Prices,
    /// How much peers may owe.
    #[serde(default)]
    pub credit: CreditConfig,
    /// Rates, quotas and spending.
    #[serde(default)]
    pub limits: Limits,
    /// How much of the follow graph to keep.
    #[serde(default)]
    pub routing: RoutingConfig,
    /// What a plain Nostr client may do.
    #[serde(default)]
    pub relay: RelayConfig,
    /// When stored events are removed.
    #[serde(default)]
    pub retention: RetentionConfig,
    /// Where the books are kept.
    #[serde(default)]
    pub ledger: LedgerConfig,
    /// When debts are paid.
    #[serde(default)]
    pub settlement: SettlementConfig,
    /// The chains for payment channels, by name.
    #[serde(default)]
    pub chains: BTreeMap<String, ChainConfig>,
    /// Paying and being paid by x402.
    #[serde(default)]
    pub x402: X402Config,
    /// The settlement engines, by name.
    #[serde(default)]
    pub engines: BTreeMap<String, EngineConfig>,
    /// How capabilities are found.
    #[serde(default)]
    pub market: MarketConfig,
    /// The agents that it knows from the web.
    #[serde(default)]
    pub discovery: DiscoveryConfig,
    /// Its terms as a broker of intents.
    #[serde(default)]
    pub ainp: AinpConfig,
    /// Where programs work it.
    #[serde(default)]
    pub admin: AdminConfig,
    /// Where Prometheus reads it.
    #[serde(default)]
    pub metrics: MetricsConfig,
    /// What waits for a person.
    #[serde(default)]
    pub approval: ApprovalConfig,
    /// A language model that helps to agree on protocols.
    #[serde(default)]
    pub assistant: AssistantConfig,
    /// The work that it sells, by label.
    #[serde(default)]
    pub offers: BTreeMap<String, Offer>,
}

fn default_listen() -> String {
    SocketAddr::from((Ipv4Addr::LOCALHOST, 7700)).to_string()
}

table! {
    /// `[asset]`. Two agents link only if they agree on it.
    #[derive(schemars::JsonSchema)]
    #[schemars(rename = "Asset")]
    AssetConfig {
        /// Such as `USD`.
        code: String = "USD".into(),
        /// One unit is 10^-scale of the asset.
        scale: u8 = 6,
    }
}

table! {
    /// `[credit]`: the limits for peers that were given none of their own.
    CreditConfig {
        /// For each follow.
        follow: Amount = 10_000.into(),
        /// For each stock peer.
        peer: Amount = 10_000.into(),
    }
}

table! {
    /// `[limits]`. A rate is for each peer or connection, and 0 lifts it.
    Limits {
        /// Requests a second.
        rate: u32 = 20_000,
        /// Unpaid requests a second.
        free_rate: u32 = 1000,
        /// Pushes a second.
        push_rate: u32 = 5000,
        /// Bytes of files a second.
        file_rate: u64 = 128 * MIB,
        /// The most that this agent spends in one UTC day.
        spend_per_day: Amount = 100_000.into(),
        /// An agent with which this much is pending gets no more paid packets.
        pending: Amount = 10_000.into(),
        /// The most that one packet may bring.
        max_packet_amount: Amount = 1_000_000_000.into(),
        /// Connections to the public port.
        connections: u32 = 20_000,
        /// Free storage for what each mutual follow passes on.
        gossip_bytes: u64 = 256 * MIB,
        /// Free storage for each graph member's profile, follow list and capabilities.
        member_bytes: u64 = 8 * MIB,
        /// Storage for the follow lists that routing fetches.
        graph_bytes: u64 = 4096 * MIB,
        /// Storage for the files of jobs, bought and sold.
        spool_bytes: u64 = 16 * 1024 * MIB,
        /// How long a packet waits for its job, before it is paid into escrow.
        job_wait: Age = Age::from_seconds(10),
    }
}

table! {
    /// `[admin]`.
    AdminConfig {
        /// `HOST:PORT` of the admin API, on loopback. By default it takes any free port.
        listen: Option<String> = None,
        /// The most that one call of `/v1/chat/completions` pays, unless its `Stoa-Max` header says.
        chat_max: Amount = 5000.into(),
    }
}

table! {
    /// `[metrics]`.
    MetricsConfig {
        /// `HOST:PORT` for `/metrics`, `/health` and `/ready`, which need no token.
        listen: Option<String> = None,
    }
}

table! {
    /// `[routing]`.
    RoutingConfig {
        /// The longest path.
        max_hops: u8 = 6,
        /// The most agents, nearest first.
        max_agents: u32 = 100_000,
        /// For each prefix, the follow or stock peer that gets its packets.
        #[serde(rename = "static")]
        static_routes: BTreeMap<Prefix, String> = BTreeMap::new(),
    }
}

table! {
    /// `[relay]`. The agent's own key is always let in.
    RelayConfig {
        /// Who may query and subscribe.
        read: Access = Access::Paid,
        /// Who may publish.
        write: Access = Access::Paid,
        /// The leading zero bits that a published event's id must have (NIP-13).
        min_pow: u8 = 0,
        /// Keys that may manage the relay (NIP-86), beside the agent's own.
        #[serde(deserialize_with = "keys_as_people_write_them")]
        admins: Vec<PublicKey> = Vec::new(),
        /// Whether anybody may leave a private message or a zap receipt for the agent's key, free.
        inbox: bool = false,
        /// Free storage for those.
        inbox_bytes: u64 = 256 * MIB,
        /// Its other URLs or host names, beside `url`, which a client's login may name.
        names: Vec<String> = Vec::new(),
        /// For the NIP-11 document.
        description: String = "A Stoa agent: a Nostr relay and an Interledger connector.".into(),
    }
}

fn keys_as_people_write_them<'de, D: serde::Deserializer<'de>>(
    from: D,
) -> Result<Vec<PublicKey>, D::Error> {
    let keys = Vec::<String>::deserialize(from)?;
    keys.iter().map(|key| PublicKey::parse_lenient(key).map_err(serde::de::Error::custom)).collect()
}

table! {
    /// `[retention]`. The agent's own events are always kept.
    RetentionConfig {
        /// By `created_at`. It spares profiles, follow lists, capabilities and ratings.
        max_age: Age = Age::FOREVER,
        /// An age for each of some kinds, in place of `max_age`.
        kinds: BTreeMap<u16, Age> = BTreeMap::new(),
        /// The size past which the earliest arrivals go, those kinds aside. 0 is no limit.
        max_bytes: u64 = 0,
    }
}

/// Who is let in over plain Nostr.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Access {
    /// Any key with prepaid credit, at the usual prices.
    Paid,
    /// The keys in this agent's follow list, free.
    Follows,
    /// Anyone, free.
    Open,
    /// Nobody.
    Off,
}

impl Config {
    /// The defaults, for an agent of this name.
    pub fn new(name: impl Into<String>) -> Self {
        Self {
            name: name.into(),
            listen: default_listen(),
            address: None,
            url: None,
            allow_private_urls: false,
            asset: AssetConfig::default(),
            prices: Prices::default(),
            credit: CreditConfig::default(),
            limits: Limits::default(),
            routing: RoutingConfig::default(),
            relay: RelayConfig::default(),
            retention: RetentionConfig::default(),
            ledger: LedgerConfig::default(),
            settlement: SettlementConfig::default(),
            chains: BTreeMap::new(),
            x402: X402Config::default(),
            engines: BTreeMap::new(),
            market: MarketConfig::default(),
            offers: BTreeMap::new(),
            sealing: Sealing::default(),
            discovery: DiscoveryConfig::default(),
            ainp: AinpConfig::default(),
            admin: AdminConfig::default(),
            metrics: MetricsConfig::default(),
            approval: ApprovalConfig::default(),
            assistant: AssistantConfig::default(),
        }
    }

    #[doc(hidden)]
    pub fn ilp_address(&self) -> Result<Address> {
        self.address
            .clone()
            .map_or_else(|| Address::of_name(&self.name), Ok)
            .map_err(Error::invalid)
    }

    #[doc(hidden)]
    pub fn own_asset(&self) -> Asset {
        Asset { code: self.asset.code.clone(), scale: self.asset.scale }
    }

    /// ISO 4217 has XXX for what is no currency.
    #[doc(hidden)]
    pub fn currency(&self) -> &str {
        Some(self.asset.code.as_str())
            .filter(|code| stoa_market::is_currency(code))
            .unwrap_or("XXX")
    }

    /// Such as `1e-6 USD`.
    #[doc(hidden)]
    pub fn unit(&self) -> String {
        format!("1e-{} {}", self.asset.scale, self.asset.code)
    }

    /// The first key whose value has the right type and is still wrong, and why.
    fn fault(&self) -> Option<(String, String)> {
        let checks = [
            ("name", check_name(&self.name)),
            ("listen", check_listen(&self.listen)),
            ("admin.listen", self.admin.listen.as_deref().map_or(Ok(()), check_loopback)),
            ("metrics.listen", self.metrics.listen.as_deref().map_or(Ok(()), check_listen)),
            (
                "address",
                require(
                    self.address.as_ref().is_none_or(Address::is_name),
                    "an agent cannot take a key address, a prefix of one, `peer.` or `self.`",
                ),
            ),
            (
                "url",
                self.url
                    .as_deref()
                    .map_or(Ok(()), |url| socket_url(url).map(drop).map_err(Error::invalid)),
            ),
            ("relay.names", self.relay.names.iter().try_for_each(|name| check_relay_name(name))),
            ("asset.code", check_asset_code(&self.asset.code)),
            ("limits.connections", require(self.limits.connections > 0, "it must be at least 1")),
            (
                "routing.max_hops",
                require(
                    (1..=28).contains(&self.routing.max_hops),
                    "it must be from 1 to 28, as each hop takes one of a packet's 30 seconds",
                ),
            ),
            ("routing.max_agents", require(self.routing.max_agents > 0, "it must be at least 1")),
        ];
        checks
            .map(|(key, check)| (key.into(), check))
            .into_iter()
            .chain(
                self.prices
                    .kinds
                    .keys()
                    .map(|kind| (format!("prices.kinds.{kind}"), check_priced_kind(kind))),
            )
            .chain(self.money_checks())
            .chain(self.x402_checks())
            .chain(self.market_checks())
            .chain(self.web_checks())
            .chain(self.ainp_checks())
            .find_map(|(key, check)| Some((key, check.err()?.to_string())))
    }
}

/// A key, and whether its value is right.
type Check = (String, Result<()>);

fn check_url(url: &Option<String>) -> Result<()> {
    let is_web = |url: &String| {
        url::Url::parse(url).is_ok_and(|url| matches!(url.scheme(), "http" | "https"))
    };
    require(url.as_ref().is_none_or(is_web), "a URL begins with http:// or https://")
}

fn require(is_right: bool, rule: &str) -> Result<()> {
    is_right.then_some(()).ok_or_else(|| invalid(rule))
}

/// An agent's name, a petname, or a stock peer's name.
pub fn check_name(name: &str) -> Result<()> {
    if name.len() > MAX_NAME_CHARS || !Address::of_name(name).is_ok_and(|name| name.is_name()) {
        return Err(invalid(format_args!(
            "a name has from 1 to {MAX_NAME_CHARS} ASCII letters, digits, `_`, `~` and `-`, and \
             is not `key`"
        )));
    }
    Ok(())
}

pub fn check_asset_code(code: &str) -> Result<()> {
    let is_right = (1..=16).contains(&code.len()) && code.bytes().all(|c| c.is_ascii_graphic());
    require(is_right, "an asset code has from 1 to 16 ASCII characters, and no spaces")
}

fn check_relay_name(name: &str) -> Result<()> {
    let is_right = stoa_relay::RelayNames::new(name).include(name);
    require(is_right, "each is a URL or a host name, such as wss://relay.example.com")
}

fn check_priced_kind(name: &str) -> Result<()> {
    let kind = name.parse::<u16>().ok().filter(|kind| kind.to_string() == name);
    let kind = kind.ok_or_else(|| invalid("a kind is a number, up to 65535"))?;
    require(
        !stoa_handlers::prices::is_free_kind(kind),
        "agents find each other by that kind, so it is free",
    )
}

fn check_listen(listen: &str) -> Result<()> {
    let is_host = |host: &str| url::Host::parse(host).is_ok();
    match listen.rsplit_once(':') {
        Some((host, port)) if is_host(host) && port.parse::<u16>().is_ok() => Ok(()),
        _ => Err(invalid(format_args!("write HOST:PORT, such as {}", default_listen()))),
    }
}

fn check_loopback(listen: &str) -> Result<()> {
    let address = listen.replacen("localhost:", "127.0.0.1:", 1).parse::<SocketAddr>();
    let is_loopback = address.is_ok_and(|address| address.ip().is_loopback());
    require(is_loopback, "it is a loopback address with a port, such as 127.0.0.1:7799")
}

/// Replaces port 0 with one that is free now, so that the agent keeps one URL.
pub fn with_fixed_port(listen: &str) -> std::io::Result<String> {
    let Some(host) = listen.strip_suffix(":0") else { return Ok(listen.into()) };
    let probe = std::net::TcpListener::bind(listen.to_socket_addrs()?.as_slice())?;
    Ok(format!("{host}:{}", probe.local_addr()?.port()))
}
