//! Lasting tokens for the admin API.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use stoa_runtime::Mode;
use stoa_runtime::config::AssetConfig;
use stoa_settlement::Amount;
use stoa_spending::TokenStatus;

use super::Name;
use super::verb::{AnyVerb, Route, Verb};

#[derive(Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub(crate) struct TokenRequest {
    pub(crate) name: String,
    /// All that it may ever spend. With one, it can only find, hire, fetch and query.
    pub(crate) budget: Option<Amount>,
}

/// What the caller may spend.
#[derive(Serialize, JsonSchema)]
pub(crate) struct Budget {
    /// What an amount counts.
    pub(super) asset: AssetConfig,
    /// `None` unless the caller's token has one.
    pub(super) budget: Option<Amount>,
    pub(super) left: Option<Amount>,
}

pub(super) static ALL: &[&dyn AnyVerb] = &[&NEW, &LIST, &REVOKE, &BUDGET];

pub(crate) static NEW: Verb<TokenRequest, TokenStatus> = Verb {
    route: Route::Post("tokens/new"),
    summary: "Makes a token for this API, which lasts until it is revoked.",
    example: Some(r#"{"name": "researcher", "budget": "50000"}"#),
    needs: Mode::Offline,
    run: |services, TokenRequest { name, budget }| {
        Box::pin(async move { services.spending.new_token(name, budget).await })
    },
};

pub(crate) static LIST: Verb<(), Vec<TokenStatus>> = Verb {
    route: Route::Get("tokens"),
    summary: "The lasting tokens, without their secrets.",
    example: None,
    needs: Mode::Offline,
    run: |services, ()| Box::pin(async move { services.spending.tokens().await }),
};

pub(crate) static REVOKE: Verb<Name, TokenStatus> = Verb {
    route: Route::Post("tokens/revoke"),
    summary: "Ends a token.",
    example: Some(r#"{"name": "researcher"}"#),
    needs: Mode::Offline,
    run: |services, Name { name }| {
        Box::pin(async move { services.spending.revoke_token(name).await })
    },
};

pub(super) static BUDGET: Verb<(), Budget> = Verb {
    route: Route::Get("budget"),
    summary: "The agent's asset, and what is left of the caller's budget.",
    example: None,
    needs: Mode::Offline,
    run: |services, ()| {
        let asset = services.config.asset.clone();
        Box::pin(async move { Ok(Budget { asset, budget: None, left: None }) })
    },
};
