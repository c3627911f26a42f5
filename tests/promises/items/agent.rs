//! The agent, its home, its peers and its errors.

use std::borrow::Borrow;
use std::collections::BTreeMap;
use std::fmt::{Debug, Display};
use std::hash::Hash;
use std::path::Path;
use std::str::FromStr;

use serde_json::Value;
use stoa::{
    Address, AddressError, Agent, Agreement, Amount, Approval, Books, ChannelStatus, Client,
    Config, Discovery, Draft, Earning, Embedding, Error, ErrorKind, Findings, FollowOptions,
    Followed, Handler, HandlerError, Home, Identity, IntentStatus, JobStatus, Keys, LedgerEntry,
    Marks, Offer, Outcome, OwnDid, Paid, Party, Payment, PeerBalance, PeerStatus, Ping, Prefix,
    PublicKey, Relation, Result, Route, Search, Service, Settled, Settlement, Signature, Signing,
    Status, StockPeer, Strategy, Trust, VerifiedEvent, WebRequest, WebResponse,
};

use crate::macros::{AllAuto, Serde, Threadsafe};

implements!(Agent: Clone + Debug + Threadsafe);
methods!(Agent {
    async fn start(home: Home) -> Result<Agent>;
    async fn stop(this: &Agent);
    fn status(this: &Agent) -> Status;
    fn routes(this: &Agent) -> Vec<Route>;
    fn books(this: &Agent) -> Books;
    async fn temporary(name: &str) -> Result<Agent>;
    fn identity(this: &Agent) -> &Identity;
    fn url(this: &Agent) -> &str;
    fn public_key(this: &Agent) -> PublicKey;
    fn home(this: &Agent) -> &Home;
    fn sign(this: &Agent, draft: Draft) -> VerifiedEvent;
    fn add_handler(this: &Agent, kind: u16, handler: impl Handler);
    fn local(this: &Agent) -> Client;
    async fn client(this: &Agent, agent: &str) -> Result<Client>;
    async fn agreements(this: &Agent) -> Result<Vec<Agreement>>;
    fn parties(this: &Agent) -> Vec<Party>;
    fn account_of_did(this: &Agent, did: &str) -> Result<PublicKey>;
    async fn await_intent(this: &Agent, id: &str) -> Result<IntentStatus>;
    async fn cancel_intent(this: &Agent, id: &str) -> Result<IntentStatus>;
    async fn intents(this: &Agent) -> Result<Vec<IntentStatus>>;
    async fn reply_to_intent(
        this: &Agent, id: &str, answer: Result<Value, String>
    ) -> Result<IntentStatus>;
    fn set_strategy(this: &Agent, strategy: impl Strategy);
    async fn fetch(this: &Agent, request: WebRequest) -> Result<WebResponse>;
    async fn discover(this: &Agent, domain: &str) -> Result<Discovery>;
    async fn register(this: &Agent, domain: &str) -> Result<()>;
    fn did(this: &Agent, purpose: Option<&str>) -> Result<OwnDid>;
    fn dids(this: &Agent) -> Result<Vec<OwnDid>>;
    async fn new_did(this: &Agent, purpose: &str, host: Option<&str>) -> Result<OwnDid>;
    async fn rotate_did(this: &Agent, purpose: Option<&str>) -> Result<OwnDid>;
    async fn deactivate_did(this: &Agent, purpose: Option<&str>) -> Result<OwnDid>;
    async fn resolve_did(this: &Agent, did: &str) -> Result<Value>;
    async fn ping(this: &Agent, target: &str) -> Result<Ping>;
    async fn jobs(this: &Agent) -> Result<Vec<JobStatus>>;
    async fn job(this: &Agent, id: &str) -> Result<JobStatus>;
    async fn follow(this: &Agent, url: &str) -> Result<Followed>;
    async fn follow_with(this: &Agent, url: &str, options: FollowOptions) -> Result<Followed>;
    async fn unfollow(this: &Agent, agent: &str) -> Result<PublicKey>;
    async fn add_peer(this: &Agent, peer: StockPeer) -> Result<()>;
    async fn remove_peer(this: &Agent, name: &str) -> Result<()>;
    async fn approvals(this: &Agent) -> Result<Vec<Approval>>;
    async fn approve(this: &Agent, id: &str, signature: Option<Signature>) -> Result<()>;
    async fn set_human_key(this: &Agent, human: Option<PublicKey>) -> Result<()>;
    async fn signing_log(this: &Agent) -> Result<Vec<Signing>>;
    fn human_key(this: &Agent) -> Option<PublicKey>;
    async fn find(this: &Agent, search: Search) -> Result<Findings>;
    async fn hire(this: &Agent, capability: &str, input: &str, max: u64) -> Result<Outcome>;
    async fn embed(this: &Agent, text: &str) -> Result<Embedding>;
    async fn trust(this: &Agent, agent: &str) -> Result<Trust>;
    async fn rate(this: &Agent, agent: &str, marks: Marks) -> Result<()>;
    async fn endorse(this: &Agent, agent: &str, capability: &str) -> Result<()>;
    async fn offer(this: &Agent, offer: Offer) -> Result<String>;
    async fn offer_fn[
        F: Fn(Value) -> Done + Send + Sync + 'static,
        Done: Future<Output = Result<Value, HandlerError>> + Send + 'static
    ](
        this: &Agent, offer: Offer, work: F
    ) -> Result<String>;
    async fn withdraw_offer(this: &Agent, name: &str) -> Result<Vec<String>>;
    async fn pay(this: &Agent, payment: Payment) -> Result<Paid>;
    fn channels(this: &Agent) -> Vec<ChannelStatus>;
    async fn open_channel(
        this: &Agent, agent: &str, deposit: Amount, chain: Option<&str>
    ) -> Result<ChannelStatus>;
    async fn redeem(this: &Agent, agent_or_id: Option<&str>) -> Result<Vec<ChannelStatus>>;
    async fn close_channel(this: &Agent, agent_or_id: &str) -> Result<Vec<ChannelStatus>>;
    async fn settle(this: &Agent, peer: &str, settlement: Settlement) -> Result<Settled>;
    async fn history(this: &Agent, after: u64, peer: Option<&str>) -> Result<Vec<LedgerEntry>>;
    async fn earnings(this: &Agent, since: u64, until: u64) -> Result<Vec<Earning>>;
    async fn audit(this: &Agent) -> Result<Vec<String>>;
    async fn grant_credit(
        this: &Agent, key: PublicKey, amount: Amount, reason: &str
    ) -> Result<Amount>;
    async fn revoke_credit(
        this: &Agent, key: PublicKey, amount: Option<Amount>, reason: &str
    ) -> Result<Amount>;
    async fn clear_write_offs(this: &Agent, agent: &str, reason: &str) -> Result<Amount>;
});

implements!(Books: AllAuto + Clone + Debug + Default + Serde);
fields!(Books {
    peers: Vec<PeerBalance>,
    prepaid: BTreeMap<PublicKey, Amount>,
    escrow: BTreeMap<PublicKey, Amount>,
    refunded: Amount,
    earned: BTreeMap<Service, Amount>,
    spent: Amount,
    spent_today: Amount,
});

implements!(Identity: AllAuto + Clone + Debug + Eq + Serde);
fields!(Identity { name: String, address: Address, pubkey: PublicKey, npub: String, url: String });

implements!(PeerBalance: AllAuto + Clone + Debug + Serde);
fields!(PeerBalance {
    peer: String,
    pubkey: Option<PublicKey>,
    balance: i128,
    held: Amount,
    credit_limit: Amount,
    written_off: Amount,
    unconfirmed: Amount,
    flagged: bool,
    unit: Option<String>,
});

implements!(PeerStatus: AllAuto + Clone + Debug + Serde);
fields!(PeerStatus {
    name: String,
    pubkey: Option<PublicKey>,
    address: Address,
    url: Option<String>,
    credit_limit: Amount,
    linked: bool,
    follows_back: bool,
    relation: Option<Relation>,
    assigned_address: Option<Address>,
    error: Option<String>,
});

implements!(Route: AllAuto + Clone + Debug + Serde);
fields!(Route {
    address: Prefix,
    pubkey: Option<PublicKey>,
    via: Option<String>,
    hops: Option<u8>,
    fee: Amount,
    mutual: bool,
    conflict: bool,
});

implements!(Status: AllAuto + Clone + Debug + Serde);
fields!(Status {
    identity: Identity,
    version: String,
    peers: Vec<PeerStatus>,
    agents: usize,
    subscriptions: usize,
});

implements!(Home: AllAuto + Clone + Debug);
methods!(Home {
    fn init(path: impl AsRef<Path>, config: &Config, keys: &Keys) -> Result<Home>;
    fn temporary(config: &Config) -> Result<Home>;
    fn open(path: impl AsRef<Path>) -> Result<Home>;
    fn path(this: &Home) -> &Path;
    fn config(this: &Home) -> Result<Config>;
    fn set_config(this: &Home, key: &str, value: &str) -> Result<()>;
    fn keys(this: &Home) -> Result<Keys>;
    fn unlock(this: &Home, passphrase: &str) -> Result<()>;
    fn set_passphrase(this: &Home, passphrase: Option<&str>) -> Result<()>;
});

implements!(FollowOptions: AllAuto + Clone + Debug + Default + Serde);
fields!(FollowOptions { petname: Option<String>, credit: Option<Amount> });
methods!(FollowOptions {
    fn petname(this: FollowOptions, petname: impl Into<String>) -> FollowOptions;
    fn credit(this: FollowOptions, units: u64) -> FollowOptions;
});

implements!(Followed: AllAuto + Clone + Debug + Serde);
fields!(Followed {
    name: String,
    pubkey: PublicKey,
    address: Address,
    credit_limit: Amount,
    linked: bool,
    follows_back: bool,
    conflict: bool,
    error: Option<String>,
});

implements!(StockPeer: AllAuto + Clone + Debug + Serde);
fields!(StockPeer {
    name: String,
    token: String,
    credit: Option<Amount>,
    address: Option<Address>,
    url: Option<String>,
    relation: Option<Relation>,
    accept: Vec<Prefix>,
    asset_code: Option<String>,
    asset_scale: Option<u8>,
    rate: Option<String>,
    callback: bool,
});
methods!(StockPeer {
    fn new(name: impl Into<String>, token: impl Into<String>) -> StockPeer;
});

implements!(Relation: AllAuto + Copy + Debug + Ord + Serde);
variants!(Relation { Child, Peer, Parent });

implements!(Address: AllAuto + Clone + Debug + Display + Hash + Ord + Serde + Borrow<str>);
implements!(Address: FromStr<Err = AddressError> + TryFrom<String, Error = AddressError>);
methods!(Address {
    fn of_name(name: &str) -> Result<Address, AddressError>;
    fn of_key(key: &PublicKey) -> Address;
    fn child(this: &Address, segment: &str) -> Result<Address, AddressError>;
    fn as_str(this: &Address) -> &str;
    fn last_segment(this: &Address) -> &str;
    fn is_name(this: &Address) -> bool;
    fn is_routable(this: &Address) -> bool;
    fn moved(this: &Address, from: &Address, to: &Address) -> Option<Address>;
    fn prefixes(this: &Address) -> impl Iterator<Item = &str> + Send;
});

implements!(AddressError: AllAuto + Clone + Eq + std::error::Error);
variants!(AddressError { TooLong, Scheme, Segment });

implements!(Prefix: AllAuto + Clone + Debug + Display + Hash + Ord + Serde + for<'a> From<&'a Address>);
implements!(Prefix: FromStr<Err = AddressError> + TryFrom<String, Error = AddressError>);
methods!(Prefix {
    fn covers(this: &Prefix, address: &str) -> bool;
    fn as_str(this: &Prefix) -> &str;
});

implements!(Error: AllAuto + Clone + Eq + Serde + std::error::Error);
methods!(Error {
    fn kind(this: &Error) -> ErrorKind;
    fn code(this: &Error) -> Option<&str>;
});

implements!(ErrorKind: AllAuto + Copy + Debug + Eq + Serde);
variants!(ErrorKind {
    Invalid,
    Config,
    Storage,
    Network,
    UnknownAgent,
    OverLimit,
    Refused,
    NeedsApproval,
    Stopped,
});

const _: fn(Result<u8>) -> std::result::Result<u8, Error> = |result| result;
const _: fn(Result<u8, String>) -> std::result::Result<u8, String> = |result| result;
