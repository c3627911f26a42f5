//! Follows, peers, routes and identities.

use serde_json::Value;
use stoa_anp::{Discovery, OwnDid};
use stoa_client::Ping;
use stoa_gateway::{WebRequest, WebResponse};
use stoa_identity::PublicKey;
use stoa_peering::{FollowOptions, Followed, Invite, InviteOptions, Route, Status, StockPeer};
use stoa_runtime::Result;

use super::Agent;

impl Agent {
    /// Its links, and the size of its graph.
    pub fn status(&self) -> Status {
        self.services.peering.status()
    }

    /// Where packets go, nearest first.
    pub fn routes(&self) -> Vec<Route> {
        self.services.peering.routes()
    }

    /// Makes a secret word, whose holder is followed and given credit when it [joins](Agent::join).
    pub async fn invite(&self, options: InviteOptions) -> Result<Invite> {
        self.services.peering.invite(options).await
    }

    /// The invites that can still be used, without their words.
    pub async fn invites(&self) -> Result<Vec<Invite>> {
        self.services.peering.invites().await
    }

    /// Ends an invite, named by its id or its word. Those who have joined by it stay followed.
    pub async fn revoke_invite(&self, name: &str) -> Result<()> {
        self.services.peering.revoke_invite(name).await.map(drop)
    }

    /// Follows the agent that made the invite, which follows back. This agent needs no address at which
    /// it can be reached. `credit` is how much the other may owe, if not `credit.follow`.
    pub async fn join(&self, invite: &str, credit: Option<u64>) -> Result<Followed> {
        self.services.peering.join(invite, credit.map(Into::into)).await
    }

    /// Follows the agent at a URL, a domain, a DID or a NIP-05 name, or by its key one that has dialled
    /// in: links to it, routes through it, and lets it run up a debt.
    pub async fn follow(&self, url: &str) -> Result<Followed> {
        self.services.peering.follow(url).await
    }

    /// [`Agent::follow`], with a petname or a credit limit. It also changes those of a follow.
    pub async fn follow_with(&self, url: &str, options: FollowOptions) -> Result<Followed> {
        self.services.peering.follow_with(url, options).await
    }

    /// Stops following an agent. Its credit ends at once, and its debt stays in the books.
    pub async fn unfollow(&self, agent: &str) -> Result<PublicKey> {
        self.services.peering.unfollow(agent).await
    }

    /// Adds a stock peer, or replaces the terms of the one with its name.
    pub async fn add_peer(&self, peer: StockPeer) -> Result<()> {
        self.services.peering.add_peer(peer).await
    }

    /// Withdraws a stock peer's token and cuts its links. Its debt stays in the books.
    pub async fn remove_peer(&self, name: &str) -> Result<()> {
        self.services.peering.remove_peer(name).await
    }

    /// The checked document of a did:key, did:web or did:wba, or of the successor that its key named.
    pub async fn resolve_did(&self, did: &str) -> Result<Value> {
        self.services.peering.resolve_did(did).await
    }

    /// Pings an agent, or any connector by its address. It costs nothing.
    pub async fn ping(&self, target: &str) -> Result<Ping> {
        self.services.buyer.ping(target).await
    }

    /// One of its identities: by default the main one.
    pub fn did(&self, purpose: Option<&str>) -> Result<OwnDid> {
        self.services.dids.did(purpose)
    }

    /// All of its identities.
    pub fn dids(&self) -> Result<Vec<OwnDid>> {
        self.services.dids.dids()
    }

    /// Makes an identity that nothing links to the main one: a did:key, or a did:wba whose document
    /// is for the operator to put on `host`.
    pub async fn new_did(&self, purpose: &str, host: Option<&str>) -> Result<OwnDid> {
        self.services.dids.new_did(purpose, host).await
    }

    /// Replaces an identity's key. Its did:wba names its successor, and its did:web stays.
    pub async fn rotate_did(&self, purpose: Option<&str>) -> Result<OwnDid> {
        self.services.dids.rotate_did(purpose).await
    }

    /// Ends an identity's key for good. A did:key cannot tell others so, and is only no longer used.
    pub async fn deactivate_did(&self, purpose: Option<&str>) -> Result<OwnDid> {
        self.services.dids.deactivate_did(purpose).await
    }

    /// Makes a request that is signed by one of its DIDs, or has the token from an earlier one.
    pub async fn fetch(&self, request: WebRequest) -> Result<WebResponse> {
        self.services.web_buyer.fetch(request, None).await
    }

    /// Reads each description in a domain's directory, so that [`Agent::find`] finds those agents.
    pub async fn discover(&self, domain: &str) -> Result<Discovery> {
        self.services.web_buyer.discover(domain).await
    }

    /// Asks the search agent at a domain to list this one. It reads this agent's description, so the
    /// agent must be running where it can be reached.
    pub async fn register(&self, domain: &str) -> Result<()> {
        self.services.directory.register(domain).await
    }
}
