//! DIDs, the open web, and what waits for a person.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use stoa_anp::{Discovery, OwnDid};
use stoa_gateway::{WebRequest, WebResponse};
use stoa_identity::{PublicKey, Signature};
use stoa_runtime::Mode;
use stoa_spending::{Approval, Signing};

use super::Name;
use super::verb::{AnyVerb, Route, Verb};

#[derive(Default, Serialize, Deserialize, JsonSchema)]
#[schemars(rename = "Purpose")]
#[serde(default, deny_unknown_fields)]
pub(crate) struct DidRequest {
    pub(crate) purpose: Option<String>,
    pub(crate) host: Option<String>,
}

#[derive(Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub(crate) struct ApproveRequest {
    pub(crate) id: String,
    /// BIP-340 over the SHA-256 of `stoa.approval.v1`, a newline and the statement. None refuses.
    pub(crate) signature: Option<Signature>,
}

#[derive(Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub(crate) struct HumanKey {
    /// `None` is off.
    pub(crate) key: Option<PublicKey>,
}

#[derive(Serialize, Deserialize, JsonSchema)]
#[serde(transparent)]
pub(crate) struct DidDocument(
    #[schemars(with = "serde_json::Map<String, Value>")] pub(crate) Value,
);

pub(super) static ALL: &[&dyn AnyVerb] = &[
    &NEW_DID,
    &SHOW_DID,
    &ROTATE_DID,
    &DEACTIVATE_DID,
    &DIDS,
    &RESOLVE_DID,
    &DISCOVER,
    &REGISTER,
    &FETCH,
    &APPROVALS,
    &APPROVE,
    &HUMAN_KEY,
    &SET_HUMAN_KEY,
    &SIGNING_LOG,
];

pub(crate) static NEW_DID: Verb<DidRequest, OwnDid> = Verb {
    route: Route::Post("dids/new"),
    summary: "Makes an identity for a purpose.",
    example: Some(r#"{"purpose": "shopping"}"#),
    needs: Mode::Offline,
    run: |services, DidRequest { purpose, host }| {
        Box::pin(async move {
            services.dids.new_did(&purpose.unwrap_or_default(), host.as_deref()).await
        })
    },
};

pub(crate) static SHOW_DID: Verb<DidRequest, OwnDid> = Verb {
    route: Route::Post("dids/show"),
    summary: "One identity, by default the main one.",
    example: Some("{}"),
    needs: Mode::Offline,
    run: |services, DidRequest { purpose, .. }| {
        Box::pin(async move { services.dids.did(purpose.as_deref()) })
    },
};

pub(crate) static ROTATE_DID: Verb<DidRequest, OwnDid> = Verb {
    route: Route::Post("dids/rotate"),
    summary: "Replaces an identity's key.",
    example: Some(r#"{"purpose": "shopping"}"#),
    needs: Mode::Offline,
    run: |services, DidRequest { purpose, .. }| {
        Box::pin(async move { services.dids.rotate_did(purpose.as_deref()).await })
    },
};

pub(crate) static DEACTIVATE_DID: Verb<DidRequest, OwnDid> = Verb {
    route: Route::Post("dids/deactivate"),
    summary: "Ends an identity.",
    example: Some(r#"{"purpose": "shopping"}"#),
    needs: Mode::Offline,
    run: |services, DidRequest { purpose, .. }| {
        Box::pin(async move { services.dids.deactivate_did(purpose.as_deref()).await })
    },
};

pub(crate) static DIDS: Verb<(), Vec<OwnDid>> = Verb {
    route: Route::Get("dids"),
    summary: "This agent's identities.",
    example: None,
    needs: Mode::Offline,
    run: |services, ()| Box::pin(async move { services.dids.dids() }),
};

pub(crate) static RESOLVE_DID: Verb<Name, DidDocument> = Verb {
    route: Route::Post("dids/resolve"),
    summary: "Anyone's DID document.",
    example: None,
    needs: Mode::Offline,
    run: |services, Name { name }| {
        Box::pin(async move { services.peering.resolve_did(&name).await.map(DidDocument) })
    },
};

pub(crate) static DISCOVER: Verb<Name, Discovery> = Verb {
    route: Route::Post("discover"),
    summary: "Reads a domain's directory, A2A card and list of x402 resources.",
    example: Some(r#"{"name": "wss://bob.example.com"}"#),
    needs: Mode::Offline,
    run: |services, Name { name }| {
        Box::pin(async move { services.web_buyer.discover(&name).await })
    },
};

pub(crate) static REGISTER: Verb<Name, ()> = Verb {
    route: Route::Post("register"),
    summary: "Asks the search agent at a domain to list this one.",
    example: None,
    needs: Mode::Serving,
    run: |services, Name { name }| {
        Box::pin(async move { services.directory.register(&name).await })
    },
};

pub(crate) static FETCH: Verb<WebRequest, WebResponse> = Verb {
    route: Route::PostOnce("fetch"),
    summary: "Requests a URL, logged in by a DID, or paid by x402 up to `max`.",
    example: None,
    needs: Mode::Offline,
    run: |services, request| Box::pin(async move { services.web_buyer.fetch(request, None).await }),
};

pub(crate) static APPROVALS: Verb<(), Vec<Approval>> = Verb {
    route: Route::Get("approvals"),
    summary: "What waits for a person.",
    example: None,
    needs: Mode::Offline,
    run: |services, ()| Box::pin(async move { services.spending.approvals().await }),
};

pub(crate) static APPROVE: Verb<ApproveRequest, ()> = Verb {
    route: Route::Post("approve"),
    summary: "Allows an action by the person's signature, or with a null refuses it.",
    example: None,
    needs: Mode::Offline,
    run: |services, ApproveRequest { id, signature }| {
        Box::pin(async move { services.approve(&id, signature).await })
    },
};

pub(crate) static HUMAN_KEY: Verb<(), HumanKey> = Verb {
    route: Route::Get("human"),
    summary: "The key of human authorization.",
    example: None,
    needs: Mode::Offline,
    run: |services, ()| {
        Box::pin(async move { Ok(HumanKey { key: services.spending.human_key() }) })
    },
};

pub(crate) static SET_HUMAN_KEY: Verb<HumanKey, ()> = Verb {
    route: Route::Post("human"),
    summary: "Sets the key of human authorization. A null turns that off.",
    example: None,
    needs: Mode::Offline,
    run: |services, HumanKey { key }| {
        Box::pin(async move { services.spending.set_human_key(key).await })
    },
};

pub(crate) static SIGNING_LOG: Verb<(), Vec<Signing>> = Verb {
    route: Route::Get("signing-log"),
    summary: "Checks the whole log of signing, and gives its last 1,000 lines.",
    example: None,
    needs: Mode::Offline,
    run: |services, ()| Box::pin(async move { services.spending.signing_log().await }),
};
