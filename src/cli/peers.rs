//! `follow`, `unfollow` and `peer`.

use clap::{Args, Subcommand};
use serde_json::json;
use stoa_connector::Relation;
use stoa_peering::{FollowOptions, FollowRequest, Followed, PeerStatus, StockPeer};
use stoa_routing::{Address, Prefix};
use stoa_runtime::config::AssetConfig;
use stoa_runtime::{Mode, Result};
use stoa_settlement::Amount;

use super::Context;
use super::filter::parse_word;
use super::output::note;
use crate::admin_client::Admin;
use crate::verbs::{self, Name};

#[derive(Subcommand)]
pub(super) enum Command {
    /// Link to an agent, route through it, and give it credit
    Follow(Follow),
    /// Stop following an agent
    Unfollow { agent: String },
    /// Manage stock Interledger peers, which log in with a token
    #[command(subcommand)]
    Peer(PeerVerb),
}

impl Command {
    pub(super) async fn run(self, context: &Context) -> Result<()> {
        match self {
            Self::Follow(arguments) => context.follow(arguments).await,
            Self::Unfollow { agent } => context.unfollow(agent).await,
            Self::Peer(verb) => context.peer(verb).await,
        }
    }
}

#[derive(Args)]
pub(super) struct Follow {
    /// Its URL, domain, DID or NIP-05 name, or the key of one that has dialled in
    url: String,
    /// What to call it [default: its own name]
    #[arg(long = "as", value_name = "NAME")]
    petname: Option<String>,
    /// How much it may owe [default: credit.follow]
    #[arg(long, value_name = "N")]
    credit: Option<Amount>,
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
pub(super) struct AddPeer {
    name: String,
    /// The secret that either end logs in with
    #[arg(long, env = "STOA_PEER_TOKEN", hide_env_values = true, allow_hyphen_values = true)]
    token: String,
    /// How much it may owe, in its own units or asset [default: the worth of credit.peer]
    #[arg(long, value_name = "AMOUNT")]
    credit: Option<String>,
    /// The addresses that lead to it [default: OWN-ADDRESS.NAME]
    #[arg(long, value_name = "PREFIX")]
    address: Option<Address>,
    /// Where to reach it, if it does not dial in: ws:// for BTP, http:// for ILP over HTTP
    #[arg(long)]
    url: Option<String>,
    /// parent, peer or child [default: child, or peer with --url]
    #[arg(long, value_parser = parse_word::<Relation>)]
    relation: Option<Relation>,
    /// Take the routes that it announces under this prefix; repeat for more
    #[arg(long, value_name = "PREFIX")]
    accept: Vec<Prefix>,
    /// Its asset [default: asset.code]
    #[arg(long, value_name = "CODE")]
    asset: Option<String>,
    /// Its scale [default: asset.scale]
    #[arg(long, value_name = "N")]
    scale: Option<u8>,
    /// What one whole unit of its asset is worth in ours, as 1.08 or 27/25
    #[arg(long, requires = "asset")]
    rate: Option<String>,
    /// Over HTTP, ask for each reply in a request of its own
    #[arg(long, requires = "url")]
    callback: bool,
}

async fn stock_peers(admin: &Admin) -> Result<Vec<PeerStatus>> {
    let mut peers = admin.call(&verbs::network::STATUS, &()).await?.peers;
    peers.retain(|peer| peer.pubkey.is_none());
    Ok(peers)
}

impl AddPeer {
    fn into_peer(self, mut asset: AssetConfig) -> Result<StockPeer> {
        asset.code = self.asset.clone().unwrap_or(asset.code);
        asset.scale = self.scale.unwrap_or(asset.scale);
        let mut peer = StockPeer::new(self.name, self.token);
        peer.credit = self.credit.map(|text| asset.read(&text)).transpose()?;
        peer.address = self.address;
        peer.url = self.url;
        peer.relation = self.relation;
        peer.accept = self.accept;
        peer.asset_code = self.asset;
        peer.asset_scale = self.scale;
        peer.rate = self.rate;
        peer.callback = self.callback;
        Ok(peer)
    }
}

impl Context {
    pub(super) async fn follow(&self, Follow { url, petname, credit }: Follow) -> Result<()> {
        let mut options = FollowOptions::default();
        options.petname = petname;
        options.credit = credit;
        let request = FollowRequest { url, untrusted: false, options };
        self.show_followed(&self.ask(&verbs::network::FOLLOW, &request).await?)
    }

    pub(super) fn show_followed(&self, followed: &Followed) -> Result<()> {
        let Followed { name, address, credit_limit, .. } = followed;
        let credit = self.out.money(*credit_limit);
        let text = format!("following {name} ({address}), which may owe up to {credit}");
        self.out.result(followed, text)?;
        if let Some(credit) = followed.credit_given {
            self.out.text(format_args!(
                "{name} lets this agent owe up to {}",
                self.out.money(credit)
            ))?;
        }
        if !followed.linked {
            let cause = followed.error.as_deref().unwrap_or("it has not answered");
            note(format_args!("there is no link to {name} yet, and it will be redialled: {cause}"));
        } else if !followed.follows_back {
            note(format_args!(
                "{name} does not follow back yet, so it gives no credit, and is paid only through a channel or by x402"
            ));
        }
        if followed.conflict {
            note(format_args!(
                "{address} conflicts with another agent's name; use --as, or its key"
            ));
        }
        Ok(())
    }

    async fn unfollow(&self, name: String) -> Result<()> {
        let request = Name { name };
        let key = self.ask(&verbs::network::UNFOLLOW, &request).await?;
        self.out.result(&json!({ "pubkey": key }), format_args!("unfollowed {}", request.name))
    }

    async fn peer(&self, verb: PeerVerb) -> Result<()> {
        self.with_agent(Mode::Offline, async |admin| match verb {
            PeerVerb::Add(flags) => {
                let peer = flags.into_peer(self.out.asset.clone())?;
                admin.call(&verbs::network::ADD_PEER, &peer).await?;
                let mut peers = stock_peers(admin).await?;
                peers.retain(|added| added.name == peer.name);
                if peer.credit.is_none() && peers.iter().any(|added| added.credit_limit.is_zero()) {
                    note("credit.peer is worth nothing in its units, so it cannot pay; give --credit");
                }
                self.show_peers(&peers)
            }
            PeerVerb::List => self.show_peers(&stock_peers(admin).await?),
            PeerVerb::Remove { name } => {
                let request = Name { name };
                admin.call(&verbs::network::REMOVE_PEER, &request).await?;
                self.out.result(&request, format_args!("removed {}", request.name))
            }
        })
        .await
    }

    fn show_peers(&self, peers: &[PeerStatus]) -> Result<()> {
        peers.iter().try_for_each(|peer| self.out.json(peer))?;
        self.show_links(peers)
    }
}
