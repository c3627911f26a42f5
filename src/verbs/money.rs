//! Payments, the books and settlement.

use std::collections::BTreeMap;
use std::num::NonZeroU64;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use stoa_client::{HeldCredit, Paid, Payment};
use stoa_gateway::WalletStatus;
use stoa_handlers::wire::Withdrawn;
use stoa_identity::PublicKey;
use stoa_runtime::Mode;
use stoa_settlement::Amount;
use stoa_treasury::{Books, ChannelStatus, Earning, LedgerEntry, Settled, Settlement, Timeline};

use super::Name;
use super::verb::{AnyVerb, Route, Verb};

#[derive(Serialize, Deserialize, JsonSchema)]
pub(crate) struct SettleRequest {
    pub(crate) peer: String,
    #[serde(flatten)]
    pub(crate) settlement: Settlement,
}

#[derive(Serialize, Deserialize, JsonSchema)]
pub(crate) struct OpenRequest {
    pub(crate) agent: String,
    pub(crate) deposit: Amount,
    pub(crate) chain: Option<String>,
}

/// One agent, key or channel, or else all.
#[derive(Serialize, Deserialize, JsonSchema)]
pub(crate) struct MaybeName {
    pub(crate) name: Option<String>,
}

#[derive(Default, Serialize, Deserialize, JsonSchema)]
#[serde(default)]
pub(crate) struct StatementRequest {
    pub(crate) after: u64,
    pub(crate) peer: Option<String>,
    pub(crate) since: u64,
    pub(crate) until: Option<u64>,
}

/// A change that the operator makes to one key's or agent's account.
#[derive(Serialize, Deserialize, JsonSchema)]
pub(crate) struct Adjustment {
    pub(crate) name: String,
    pub(crate) amount: Option<Amount>,
    #[serde(default)]
    pub(crate) reason: String,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub(crate) struct TimelineRequest {
    since: u64,
    step: NonZeroU64,
    after: Option<u64>,
}

#[derive(Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub(crate) struct RecoverRequest {
    /// The first block to search.
    #[serde(default)]
    pub(crate) from_block: u64,
}

pub(super) static ALL: &[&dyn AnyVerb] = &[
    &PAY,
    &BALANCES,
    &GRANT_CREDIT,
    &CREDIT,
    &REVOKE_CREDIT,
    &HELD_CREDIT,
    &WITHDRAW_CREDIT,
    &HISTORY,
    &EARNINGS,
    &TIMELINE,
    &AUDIT,
    &CLEAR,
    &SETTLE,
    &CHANNELS,
    &CHAIN_TERMS,
    &USE_CHAIN,
    &OPEN_CHANNEL,
    &REDEEM,
    &CLOSE_CHANNEL,
    &RECOVER_CHANNELS,
    &WALLET,
];

pub(crate) static WALLET: Verb<(), Option<WalletStatus>> = Verb {
    route: Route::Get("wallet"),
    summary: "The wallet that x402 uses, with its funds and what gas has cost. It is null while x402 is off.",
    example: None,
    needs: Mode::Offline,
    run: |services, ()| Box::pin(async move { services.x402.wallet_status().await }),
};

pub(crate) static PAY: Verb<Payment, Paid> = Verb {
    route: Route::PostOnce("pay"),
    summary: "Sends money by STREAM. Prepaid credit goes by x402 if no path has the credit for it.",
    example: Some(r#"{"to": "bob", "amount": "5"}"#),
    needs: Mode::Visiting,
    run: |services, payment| Box::pin(async move { services.web_buyer.pay(payment).await }),
};

pub(crate) static BALANCES: Verb<(), Books> = Verb {
    route: Route::Get("balances"),
    summary: "Debts, prepaid credit, earnings and spending.",
    example: None,
    needs: Mode::Offline,
    run: |services, ()| Box::pin(async move { Ok(services.treasury.books()) }),
};

pub(crate) static GRANT_CREDIT: Verb<Adjustment, Amount> = Verb {
    route: Route::Post("credit/grant"),
    summary: "Gives prepaid credit to an AGENT or a DID, and says how much it has.",
    example: Some(r#"{"name": "bob", "amount": "50", "reason": "a trial"}"#),
    needs: Mode::Offline,
    run: |services, Adjustment { name, amount, reason }| {
        Box::pin(async move {
            let key = services.broker.account_named(&name).await?;
            services.treasury.grant_credit(key, amount.unwrap_or_default(), &reason).await
        })
    },
};

pub(crate) static CREDIT: Verb<MaybeName, BTreeMap<PublicKey, Amount>> = Verb {
    route: Route::Post("credit"),
    summary: "Prepaid credit by key, of one or of all.",
    example: Some("{}"),
    needs: Mode::Offline,
    run: |services, MaybeName { name }| {
        Box::pin(async move {
            let key = match name {
                Some(name) => Some(services.broker.account_named(&name).await?),
                None => None,
            };
            Ok(services.treasury.prepaid(key))
        })
    },
};

pub(crate) static REVOKE_CREDIT: Verb<Adjustment, Amount> = Verb {
    route: Route::Post("credit/revoke"),
    summary: "Takes prepaid credit away, and says how much is left.",
    example: Some(r#"{"name": "bob", "reason": "it is over"}"#),
    needs: Mode::Offline,
    run: |services, Adjustment { name, amount, reason }| {
        Box::pin(async move {
            let key = services.broker.account_named(&name).await?;
            services.treasury.revoke_credit(key, amount, &reason).await
        })
    },
};

pub(crate) static HELD_CREDIT: Verb<MaybeName, HeldCredit> = Verb {
    route: Route::Post("credit/held"),
    summary: "This agent's prepaid credit at another, or at all that it finds.",
    example: Some("{}"),
    needs: Mode::Visiting,
    run: |services, MaybeName { name }| {
        Box::pin(async move { services.buyer.credit_held(name.as_deref()).await })
    },
};

pub(crate) static WITHDRAW_CREDIT: Verb<Name, Withdrawn> = Verb {
    route: Route::Post("credit/withdraw"),
    summary: "Has this agent's credit at another paid back.",
    example: Some(r#"{"name": "bob"}"#),
    needs: Mode::Visiting,
    run: |services, Name { name }| {
        Box::pin(async move { services.buyer.client(&name).await?.withdraw().await })
    },
};

pub(crate) static HISTORY: Verb<StatementRequest, Vec<LedgerEntry>> = Verb {
    route: Route::Post("ledger/history"),
    summary: "The journal's next entries after an id and from `since` on, or none at its end.",
    example: Some(r#"{"after": 0}"#),
    needs: Mode::Offline,
    run: |services, StatementRequest { after, peer, since, .. }| {
        Box::pin(async move { services.treasury.history(after, peer.as_deref(), since).await })
    },
};

pub(crate) static EARNINGS: Verb<StatementRequest, Vec<Earning>> = Verb {
    route: Route::Post("ledger/earnings"),
    summary: "Earnings by service and peer.",
    example: Some("{}"),
    needs: Mode::Offline,
    run: |services, StatementRequest { since, until, .. }| {
        Box::pin(async move { services.treasury.earnings(since, until.unwrap_or(u64::MAX)).await })
    },
};

pub(crate) static TIMELINE: Verb<TimelineRequest, Timeline> = Verb {
    route: Route::Post("ledger/timeline"),
    summary: "Earnings by `step` seconds. While there is `more`, ask again with `through` as `after`.",
    example: Some(r#"{"since": 0, "step": 3600}"#),
    needs: Mode::Offline,
    run: |services, TimelineRequest { since, step, after }| {
        Box::pin(async move { services.treasury.timeline(since, step, after).await })
    },
};

pub(crate) static AUDIT: Verb<(), Vec<String>> = Verb {
    route: Route::Get("ledger/audit"),
    summary: "The mismatches in the books.",
    example: None,
    needs: Mode::Offline,
    run: |services, ()| Box::pin(async move { services.treasury.audit().await }),
};

pub(crate) static CLEAR: Verb<Adjustment, Amount> = Verb {
    route: Route::Post("ledger/clear"),
    summary: "Accepts the loss of an agent's write-offs, and gives the amount.",
    example: Some(r#"{"name": "bob"}"#),
    needs: Mode::Visiting,
    run: |services, Adjustment { name, reason, .. }| {
        Box::pin(async move { services.treasury.clear_write_offs(&name, &reason).await })
    },
};

pub(crate) static SETTLE: Verb<SettleRequest, Settled> = Verb {
    route: Route::Post("settle"),
    summary: "Pays a peer, or with `record` books a payment for that reason.",
    example: Some(r#"{"peer": "bob", "record": "paid in cash"}"#),
    needs: Mode::Visiting,
    run: |services, SettleRequest { peer, settlement }| {
        Box::pin(async move { services.treasury.settle(&peer, settlement).await })
    },
};

pub(crate) static CHANNELS: Verb<(), Vec<ChannelStatus>> = Verb {
    route: Route::Get("channels"),
    summary: "The payment channels.",
    example: None,
    needs: Mode::Offline,
    run: |services, ()| Box::pin(async move { Ok(services.treasury.channels()) }),
};

pub(crate) static CHAIN_TERMS: Verb<Name, Vec<stoa_treasury::ChainTerms>> = Verb {
    route: Route::Post("chains/terms"),
    summary: "The chains on which a linked agent says that it takes channels.",
    example: Some(r#"{"name": "bob"}"#),
    needs: Mode::Visiting,
    run: |services, Name { name }| {
        Box::pin(async move { services.treasury.chain_terms_of(&name).await })
    },
};

pub(crate) static USE_CHAIN: Verb<Name, ()> = Verb {
    route: Route::Post("chains/use"),
    summary: "Begins to use a chain that has been added to stoa.toml, with no restart.",
    example: None,
    needs: Mode::Offline,
    run: |services, Name { name }| Box::pin(async move { services.use_chain(&name).await }),
};

pub(crate) static OPEN_CHANNEL: Verb<OpenRequest, ChannelStatus> = Verb {
    route: Route::Post("channels/open"),
    summary: "Locks a deposit.",
    example: None,
    needs: Mode::Visiting,
    run: |services, OpenRequest { agent, deposit, chain }| {
        Box::pin(
            async move { services.treasury.open_channel(&agent, deposit, chain.as_deref()).await },
        )
    },
};

pub(crate) static REDEEM: Verb<MaybeName, Vec<ChannelStatus>> = Verb {
    route: Route::Post("channels/redeem"),
    summary: "Redeems the claims of an agent or a channel, or all.",
    example: None,
    needs: Mode::Offline,
    run: |services, MaybeName { name }| {
        Box::pin(async move { services.treasury.redeem(name.as_deref()).await })
    },
};

pub(crate) static CLOSE_CHANNEL: Verb<Name, Vec<ChannelStatus>> = Verb {
    route: Route::Post("channels/close"),
    summary: "Closes the channels of an agent, or one.",
    example: None,
    needs: Mode::Offline,
    run: |services, Name { name }| {
        Box::pin(async move { services.treasury.close_channel(&name).await })
    },
};

pub(crate) static RECOVER_CHANNELS: Verb<RecoverRequest, Vec<ChannelStatus>> = Verb {
    route: Route::Post("channels/recover"),
    summary: "Finds this wallet's deposits that the books do not have.",
    example: None,
    needs: Mode::Visiting,
    run: |services, RecoverRequest { from_block }| {
        Box::pin(async move { services.treasury.recover_channels(from_block).await })
    },
};
