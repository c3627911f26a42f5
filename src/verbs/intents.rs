//! Intents and negotiation.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use stoa_ainp::{Intent, IntentStatus, Match, NegotiatedHire, Party};
use stoa_runtime::Mode;
use stoa_settlement::Amount;

use super::Name;
use super::verb::{AnyVerb, Route, Verb};

#[derive(Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub(crate) struct SendIntent {
    /// `None` is this agent's own.
    pub(crate) broker: Option<String>,
    pub(crate) intent: Intent,
    pub(crate) max: Option<Amount>,
}

#[derive(Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub(crate) struct ReplyToIntent {
    pub(crate) id: String,
    #[serde(default)]
    pub(crate) result: Value,
    /// The reason for declining it.
    pub(crate) decline: Option<String>,
    /// The most to pay, if it is an invoice. By default 5,000.
    pub(crate) max: Option<Amount>,
}

#[derive(Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub(crate) struct DiscoverAgents {
    pub(crate) broker: Option<String>,
    pub(crate) words: String,
}

pub(super) static ALL: &[&dyn AnyVerb] =
    &[&DISCOVER, &HIRE, &SEND, &AWAIT, &CANCEL, &REPLY, &LIST, &PARTIES];

pub(crate) static DISCOVER: Verb<DiscoverAgents, Vec<Match>> = Verb {
    route: Route::Post("intents/discover"),
    summary: "Asks a broker's index who can do something.",
    example: Some(r#"{"broker": "bob", "words": "shouts"}"#),
    needs: Mode::Visiting,
    run: |services, DiscoverAgents { broker, words }| {
        Box::pin(async move {
            let broker = services.buyer.client_within(broker.as_deref(), None).await?;
            services.intents.find_agents(&broker, &words).await
        })
    },
};

pub(crate) static HIRE: Verb<NegotiatedHire, IntentStatus> = Verb {
    route: Route::Post("intents/hire"),
    summary: "Bargains for a job, and has it done.",
    example: Some(r#"{"capability": "text.shout", "input": "hello"}"#),
    needs: Mode::Visiting,
    run: |services, request| Box::pin(async move { services.intents.hire_as_asked(request).await }),
};

pub(crate) static SEND: Verb<SendIntent, IntentStatus> = Verb {
    route: Route::Post("intents/send"),
    summary: "Gives an intent to a broker.",
    example: None,
    needs: Mode::Visiting,
    run: |services, SendIntent { broker, intent, max }| {
        Box::pin(async move {
            let broker = services.buyer.client_within(broker.as_deref(), max).await?;
            services.intents.send_intent(&broker, intent).await
        })
    },
};

pub(crate) static AWAIT: Verb<Name, IntentStatus> = Verb {
    route: Route::Post("intents/await"),
    summary: "Waits for a sent intent's end, by its id.",
    example: None,
    needs: Mode::Visiting,
    run: |services, Name { name }| {
        Box::pin(async move { services.intents.await_intent(&name).await })
    },
};

pub(crate) static CANCEL: Verb<Name, IntentStatus> = Verb {
    route: Route::Post("intents/cancel"),
    summary: "Takes back a queued intent, by its id.",
    example: None,
    needs: Mode::Visiting,
    run: |services, Name { name }| {
        Box::pin(async move { services.intents.cancel_intent(&name).await })
    },
};

pub(crate) static REPLY: Verb<ReplyToIntent, IntentStatus> = Verb {
    route: Route::Post("intents/reply"),
    summary: "Answers an intent in the inbox, or declines it with a reason. An answer to an invoice pays it.",
    example: None,
    needs: Mode::Visiting,
    run: |services, ReplyToIntent { id, result, decline, max }| {
        Box::pin(async move {
            services.intents.reply_to_intent(&id, decline.map_or(Ok(result), Err), max).await
        })
    },
};

pub(crate) static LIST: Verb<(), Vec<IntentStatus>> = Verb {
    route: Route::Get("intents"),
    summary: "The latest intents, sent and received.",
    example: None,
    needs: Mode::Offline,
    run: |services, ()| Box::pin(async move { services.intents.intents().await }),
};

pub(crate) static PARTIES: Verb<(), Vec<Party>> = Verb {
    route: Route::Get("parties"),
    summary: "Who uses this agent as a broker.",
    example: None,
    needs: Mode::Offline,
    run: |services, ()| Box::pin(async move { Ok(services.broker.parties()) }),
};
