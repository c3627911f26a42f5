//! `follow` and `unfollow`.

use std::sync::Arc;
use std::time::Duration;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use stoa_identity::{PeerId, PublicKey};
use stoa_routing::Address;
use stoa_runtime::web::Range;
use stoa_runtime::{Error, ErrorKind, Result, config, invalid};
use stoa_settlement::Amount;
use tokio::time::timeout;
use url::Url;

use super::card::fetch_card;
use super::{Contacts, Follow};
use crate::Peering;
use crate::locate::Location;

const LINK_PATIENCE: Duration = Duration::from_secs(5);

/// How to follow an agent. What is left out stays as it was, or takes its default.
#[derive(Debug, Clone, Default, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct FollowOptions {
    /// What to call it, if not its own name.
    pub petname: Option<String>,
    /// How much it may owe, if not `credit.follow`.
    pub credit: Option<Amount>,
}

impl FollowOptions {
    /// Sets the petname.
    #[must_use]
    pub fn petname(self, petname: impl Into<String>) -> Self {
        Self { petname: Some(petname.into()), ..self }
    }

    /// Sets the credit limit.
    #[must_use]
    pub fn credit(self, units: u64) -> Self {
        Self { credit: Some(units.into()), ..self }
    }
}

/// An agent to follow.
#[derive(Serialize, Deserialize, JsonSchema)]
pub struct FollowRequest {
    pub url: String,
    /// The URL comes from a model or a stranger.
    #[serde(default)]
    pub untrusted: bool,
    #[serde(flatten)]
    pub options: FollowOptions,
}

/// A follow that is on disk.
#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Followed {
    /// Its petname.
    pub name: String,
    /// The key that is now pinned.
    pub pubkey: PublicKey,
    /// The address that is now pinned.
    pub address: Address,
    /// How much it may owe.
    pub credit_limit: Amount,
    /// Whether a link is up. If not, the agent keeps dialling.
    pub linked: bool,
    /// Whether it follows this agent too. Until it does, only a channel can pay it.
    pub follows_back: bool,
    /// Another agent has an equal or overlapping name.
    pub conflict: bool,
    /// Why there is no link.
    pub error: Option<String>,
    /// After a join: how much this agent may owe it, by its word.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub credit_given: Option<Amount>,
}

impl Peering {
    /// Follows the agent at a URL, a domain, a DID or a NIP-05 name, or by its key one that has dialled
    /// in: links to it, routes through it, and lets it run up a debt.
    pub async fn follow(self: &Arc<Self>, url: &str) -> Result<Followed> {
        self.follow_with(url, FollowOptions::default()).await
    }

    /// `follow`, with a petname or a credit limit. It also changes those of a follow.
    pub async fn follow_with(
        self: &Arc<Self>,
        url: &str,
        options: FollowOptions,
    ) -> Result<Followed> {
        options.petname.as_deref().map_or(Ok(()), config::check_name).map_err(Error::invalid)?;
        if options.petname.as_ref() == Some(&self.identity.name) {
            return Err(invalid("that is this agent's own name"));
        }
        self.keep_follow(self.look_up(url).await?, options).await
    }

    /// Follows with as much trust in the URL as the request has.
    pub async fn follow_as_asked(self: &Arc<Self>, request: FollowRequest) -> Result<Followed> {
        if request.untrusted {
            self.follow_untrusted(&request.url, request.options).await
        } else {
            self.follow_with(&request.url, request.options).await
        }
    }

    /// For a URL that is not the operator's word. It must be public, and no follow is changed.
    async fn follow_untrusted(
        self: &Arc<Self>,
        url: &str,
        options: FollowOptions,
    ) -> Result<Followed> {
        let url =
            stoa_runtime::web::typed_url(url).and_then(|url| config::socket_url(url.as_str()));
        let follow =
            self.look_at(url.map_err(Error::invalid)?, None, &self.web.range(None)).await?;
        if self.contacts.load().follows.contains_key(&follow.key) {
            return Err(ErrorKind::Refused
                .because(format_args!("{} is already followed", self.name_of(&follow.key))));
        }
        if self.key_of(&follow.petname) != Ok(None)
            && self.key_of(&follow.petname) != Ok(Some(follow.key))
        {
            return Err(ErrorKind::Refused
                .because(format_args!("another agent is called {}", follow.petname)));
        }
        self.keep_follow(follow, options).await
    }

    async fn keep_follow(
        self: &Arc<Self>,
        follow: Follow,
        options: FollowOptions,
    ) -> Result<Followed> {
        let key = follow.key;
        let options = self.clear_credit(&follow, options).await?;
        self.edit_contacts(None, move |contacts| add(contacts, follow, options)).await?;
        self.meet_within_patience(key).await;
        self.followed(key)
    }

    /// Has more credit approved, if it must be, and gives the options that were cleared.
    pub(super) async fn clear_credit(
        &self,
        follow: &Follow,
        options: FollowOptions,
    ) -> Result<FollowOptions> {
        let key = follow.key;
        let usual = self.live.load().credit.follow;
        let kept = self.editor.lock().await.saved.follows.get(&key).map(|old| old.credit);
        let had = kept.map_or(Amount::ZERO, |credit| credit.unwrap_or(usual));
        let wanted = options.credit.or(kept.flatten()).unwrap_or(usual);
        if wanted > had {
            self.spending
                .authorize(
                    format!("let {} ({key}) owe up to {wanted}", follow.petname),
                    String::new(),
                )
                .await?;
        }
        // What was cleared is what holds, whatever became of the follow meanwhile.
        Ok(FollowOptions {
            credit: self.spending.human_key().map(|_| wanted).or(options.credit),
            ..options
        })
    }

    pub(super) fn followed(&self, key: PublicKey) -> Result<Followed> {
        let follow = self.contacts().follows.get(&key).cloned();
        let Follow { address, credit, .. } =
            follow.ok_or_else(|| ErrorKind::Refused.because("it was unfollowed meanwhile"))?;
        let id = PeerId::Agent(key);
        let routes = self.connector.routes();
        let linked = self.connector.link(&id).is_some();
        Ok(Followed {
            name: self.name_of(&key),
            pubkey: key,
            address,
            credit_limit: credit.unwrap_or(self.live.load().credit.follow),
            linked,
            follows_back: routes.is_mutual_follow(&key),
            conflict: routes.has_conflict(&key),
            error: self.connector.dial_error(&id).filter(|_| !linked),
            credit_given: None,
        })
    }

    async fn look_up(&self, name: &str) -> Result<Follow> {
        if let Ok(key) = PublicKey::parse_lenient(name.trim()) {
            return self.look_up_key(key).await;
        }
        if let Some(follow) = self.contacts().follows.values().find(|it| it.petname == name) {
            return Ok(follow.clone());
        }
        let Location { urls, key, range } = self.locate(name).await?;
        let mut first_error = None;
        for url in urls {
            match self.look_at(url, key, &range).await {
                Ok(follow) => return Ok(follow),
                Err(error) => first_error.get_or_insert(error),
            };
        }
        Err(first_error.unwrap_or_else(|| invalid("that names no place")))
    }

    pub(super) async fn look_at(
        &self,
        mut url: Url,
        key: Option<PublicKey>,
        range: &Range,
    ) -> Result<Follow> {
        let must_be_public = range.must_be_public(&config::web_url(&url));
        let path = url.path().trim_end_matches('/').trim_end_matches("/btp").to_owned();
        url.set_path(&path);
        let card = fetch_card(self.web.net(), &url, must_be_public).await?;
        let refuse =
            |cause: String| ErrorKind::Refused.because(format!("the agent at {url} {cause}"));
        let ours = &self.connector.settings().asset;
        if let Some(key) = key.filter(|key| *key != card.key) {
            return Err(refuse(format!("does not have the key {key}")));
        }
        if card.key == self.identity.pubkey {
            return Err(refuse("is this one, and an agent cannot follow itself".into()));
        }
        if let Some(theirs) = card.asset.filter(|theirs| theirs != ours) {
            return Err(refuse(format!("counts in {theirs:.40}, and this one in {ours}")));
        }
        if !card.ilp_address.is_name() {
            return Err(refuse(format!("claims {}, which is nobody's", card.ilp_address)));
        }
        let btp_url = config::socket_url(&card.btp_url)
            .map_err(|error| refuse(format!("has a wrong btp_url: {error}")))?;
        let place =
            |url: &Url| (url.host().map(|host| host.to_owned()), url.port_or_known_default());
        let is_host_unvetted = must_be_public || place(&btp_url) != place(&url);
        if is_host_unvetted && !self.config.allow_private_urls {
            self.web
                .net()
                .resolve(&btp_url, true)
                .await
                .map_err(|error| refuse(format!("gives the btp_url {btp_url}, and {error}")))?;
        }
        let name = card.name.filter(|name| config::check_name(name).is_ok());
        Ok(Follow {
            key: card.key,
            petname: name.unwrap_or_else(|| format!("{:.63}", card.ilp_address.last_segment())),
            address: card.ilp_address,
            url: Some(url),
            btp_url: Some(btp_url),
            is_host_unvetted,
            credit: None,
        })
    }

    pub(super) async fn meet_within_patience(&self, key: PublicKey) {
        let _ = timeout(LINK_PATIENCE, self.meet(key)).await;
    }

    /// Waits for the link, and reads the follow's own list over it.
    async fn meet(&self, key: PublicKey) -> Result<()> {
        self.linked_to(key).await;
        self.fetch_lists(key, [key].into()).await?;
        // Another task may have stored it first, and not yet have read it.
        self.stored_list(key).await?.inspect(|list| self.follow_graph.take_list(list.event()));
        self.rebuild_routes().await
    }

    /// Stops following an agent. Its credit ends at once, and its debt stays in the books.
    pub async fn unfollow(self: &Arc<Self>, agent: &str) -> Result<PublicKey> {
        let key = self.key_of(agent.split_once('@').map_or(agent, |(key, _)| key))?;
        let key = key.filter(|key| self.contacts.load().follows.contains_key(key));
        let key = key.ok_or_else(|| {
            ErrorKind::UnknownAgent.because(format_args!("{agent:.80} is not followed"))
        })?;
        let remove = move |contacts: &mut Contacts| {
            contacts.follows.remove(&key);
            Ok(())
        };
        self.edit_contacts(Some(key), remove).await.map(|()| key)
    }
}

pub(super) fn add(contacts: &mut Contacts, mut new: Follow, options: FollowOptions) -> Result<()> {
    let mut others = contacts.follows.values().filter(|other| other.key != new.key);
    if let Some(pinned) = others.clone().find(|other| new.url.is_some() && other.url == new.url) {
        return Err(ErrorKind::Refused
            .because(format_args!(
                "the agent at that URL now has the key {}, and {} was pinned",
                new.key, pinned.key
            ))
            .hint(format_args!("if that is expected, unfollow {} first", pinned.petname)));
    }
    if let Some(name) = &options.petname
        && (others.any(|other| other.petname == *name) || contacts.peers.contains_key(name))
    {
        return Err(invalid(format_args!("the name {name} is taken")));
    }
    let old = contacts.follows.remove(&new.key);
    new.credit = options.credit.or(old.as_ref().and_then(|old| old.credit));
    new.petname = options.petname.or(old.map(|old| old.petname)).unwrap_or(new.petname);
    contacts.follows.insert(new.key, new);
    Ok(())
}
