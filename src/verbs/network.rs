//! Follows, stock peers and routes.

use std::collections::BTreeMap;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use stoa_client::Ping;
use stoa_identity::PublicKey;
use stoa_peering::{
    FollowRequest, Followed, GraphPicture, Invite, InviteOptions, Peering, SeenPacket, Status,
    StockPeer,
};
use stoa_runtime::{Mode, off_thread};
use stoa_settlement::Amount;

use super::Name;
use super::verb::{AnyVerb, Lines, Route, Verb};
use crate::monitor::{self, Finding};

#[derive(Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub(crate) struct JoinRequest {
    pub(crate) invite: String,
    /// How much the inviter may owe, if not `credit.follow`.
    pub(crate) credit: Option<Amount>,
}

pub(super) static ALL: &[&dyn AnyVerb] = &[
    &INVITE,
    &INVITES,
    &REVOKE_INVITE,
    &JOIN,
    &FOLLOW,
    &UNFOLLOW,
    &ADD_PEER,
    &REMOVE_PEER,
    &STATUS,
    &ROUTES,
    &GRAPH,
    &NAMES,
    &KEY,
    &PING,
    &PACKETS,
    &DOCTOR,
    &RELOAD,
];

pub(crate) static INVITE: Verb<InviteOptions, Invite> = Verb {
    route: Route::Post("invite"),
    summary: "Makes a secret word, whose holder is followed and given credit when it joins.",
    example: Some(r#"{"credit": "5000", "expires": "1d"}"#),
    needs: Mode::Offline,
    run: |services, options| Box::pin(async move { services.peering.invite(options).await }),
};

pub(crate) static INVITES: Verb<(), Vec<Invite>> = Verb {
    route: Route::Get("invites"),
    summary: "The invites that can still be used, without their words.",
    example: None,
    needs: Mode::Offline,
    run: |services, ()| Box::pin(async move { services.peering.invites().await }),
};

pub(crate) static REVOKE_INVITE: Verb<Name, Invite> = Verb {
    route: Route::Post("invites/revoke"),
    summary: "Ends an invite, by its id or its word.",
    example: None,
    needs: Mode::Offline,
    run: |services, Name { name }| {
        Box::pin(async move { services.peering.revoke_invite(&name).await })
    },
};

pub(crate) static JOIN: Verb<JoinRequest, Followed> = Verb {
    route: Route::Post("join"),
    summary: "Follows the agent that made an invite, which follows back.",
    example: None,
    needs: Mode::Visiting,
    run: |services, JoinRequest { invite, credit }| {
        Box::pin(async move { services.peering.join(&invite, credit).await })
    },
};

pub(crate) static FOLLOW: Verb<FollowRequest, Followed> = Verb {
    route: Route::Post("follow"),
    summary: "Follows an agent. With `untrusted`, the URL must be public, and no follow is changed.",
    example: Some(r#"{"url": "wss://bob.example.com"}"#),
    needs: Mode::Visiting,
    run: |services, request| {
        Box::pin(async move { services.peering.follow_as_asked(request).await })
    },
};

pub(crate) static UNFOLLOW: Verb<Name, PublicKey> = Verb {
    route: Route::Post("unfollow"),
    summary: "Ends a follow, and gives its key.",
    example: Some(r#"{"name": "bob"}"#),
    needs: Mode::Offline,
    run: |services, Name { name }| Box::pin(async move { services.peering.unfollow(&name).await }),
};

pub(crate) static ADD_PEER: Verb<StockPeer, ()> = Verb {
    route: Route::Post("peers/add"),
    summary: "Adds a stock peer, or replaces its terms.",
    example: Some(r#"{"name": "wallet", "token": "a-secret"}"#),
    needs: Mode::Offline,
    run: |services, peer| Box::pin(async move { services.peering.add_peer(peer).await }),
};

pub(crate) static REMOVE_PEER: Verb<Name, ()> = Verb {
    route: Route::Post("peers/remove"),
    summary: "Withdraws a stock peer's token.",
    example: Some(r#"{"name": "wallet"}"#),
    needs: Mode::Offline,
    run: |services, Name { name }| {
        Box::pin(async move { services.peering.remove_peer(&name).await })
    },
};

pub(crate) static STATUS: Verb<(), Status> = Verb {
    route: Route::Get("status"),
    summary: "The agent's links, and the size of its graph.",
    example: None,
    needs: Mode::Offline,
    run: |services, ()| Box::pin(async move { Ok(services.peering.status()) }),
};

pub(crate) static ROUTES: Verb<(), Vec<stoa_peering::Route>> = Verb {
    route: Route::Get("routes"),
    summary: "Where packets go, nearest first.",
    example: None,
    needs: Mode::Offline,
    run: |services, ()| Box::pin(async move { Ok(services.peering.routes()) }),
};

pub(crate) static GRAPH: Verb<(), GraphPicture> = Verb {
    route: Route::Get("graph"),
    summary: "The nearest 60 agents, this one first, with their follows, and the first 60 routes.",
    example: None,
    needs: Mode::Offline,
    run: |services, ()| {
        Box::pin(async move { off_thread(&services.peering, Peering::picture).await })
    },
};

pub(crate) static NAMES: Verb<Vec<PublicKey>, BTreeMap<PublicKey, String>> = Verb {
    route: Route::Post("names"),
    summary: "What this agent calls each key.",
    example: Some("[]"),
    needs: Mode::Offline,
    run: |services, keys| Box::pin(async move { Ok(services.peering.names_of(keys)) }),
};

pub(crate) static KEY: Verb<Name, PublicKey> = Verb {
    route: Route::Post("key"),
    summary: "The key of an AGENT.",
    example: Some(r#"{"name": "bob"}"#),
    needs: Mode::Offline,
    run: |services, Name { name }| {
        Box::pin(async move { Ok(services.peering.resolve(&name).await?.key) })
    },
};

pub(crate) static PING: Verb<Name, Ping> = Verb {
    route: Route::Post("ping"),
    summary: "The round trip to an agent, and the fee on the way.",
    example: Some(r#"{"name": "bob"}"#),
    needs: Mode::Visiting,
    run: |services, Name { name }| Box::pin(async move { services.buyer.ping(&name).await }),
};

pub(crate) static PACKETS: Verb<(), Lines<SeenPacket>> = Verb {
    route: Route::Get("packets"),
    summary: "Packets as they cross the agent's links, at most 650 a second.",
    example: None,
    needs: Mode::Serving,
    run: |services, ()| Box::pin(async move { Ok(Lines::of(services.peering.watch_packets())) }),
};

pub(crate) static RELOAD: Verb<(), crate::Reloaded> = Verb {
    route: Route::Post("reload"),
    summary: "Reads stoa.toml again, and says which keys are now in effect.",
    example: Some("null"),
    needs: Mode::Serving,
    run: |services, ()| Box::pin(async move { services.reload().await }),
};

pub(crate) static DOCTOR: Verb<(), Vec<Finding>> = Verb {
    route: Route::Get("doctor"),
    summary: "The usual mistakes that the running agent can see.",
    example: None,
    needs: Mode::Visiting,
    run: |services, ()| Box::pin(async move { Ok(monitor::examine(&services).await) }),
};
