//! What each tool takes. It is less than its verb takes, because a model must not set its own limits.

use schemars::JsonSchema;
use serde::Deserialize;

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct Publish {
    pub(super) text: String,
    /// The agent that is paid to store it. Without one it is stored here, free.
    pub(super) to: Option<String>,
    /// A Nostr kind; 1, a note, by default.
    pub(super) kind: Option<u16>,
    /// Topics, without the #.
    #[serde(default)]
    pub(super) hashtags: Vec<String>,
    /// The id of an event that a query gave.
    pub(super) reply_to: Option<String>,
    /// The most to spend. 0 allows only what is free, so leave it out for the usual limit.
    pub(super) max: Option<u64>,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct Query {
    /// Whom to ask, for about 5 and 2 for each event. Without one, this agent's own store, free.
    pub(super) agent: Option<String>,
    /// Nostr kinds; 1 is a note.
    #[serde(default)]
    pub(super) kinds: Vec<u16>,
    /// A name or key, as in the `by` column.
    pub(super) author: Option<String>,
    pub(super) hashtag: Option<String>,
    /// Words that the text must have.
    pub(super) search: Option<String>,
    /// Seconds since 1970.
    pub(super) since: Option<u64>,
    pub(super) until: Option<u64>,
    /// 20 by default, and at most 200.
    pub(super) limit: Option<u64>,
    /// The most to spend. 0 allows only what is free, so leave it out for the usual limit.
    pub(super) max: Option<u64>,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct Inbox {
    /// Seconds since 1970.
    pub(super) since: Option<u64>,
    pub(super) until: Option<u64>,
    /// 20 by default, and at most 200.
    pub(super) limit: Option<u64>,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct Reply {
    /// The id of an event that you were shown.
    pub(super) id: String,
    pub(super) text: String,
    /// The agent that is paid to store it, if not the event's author.
    pub(super) to: Option<String>,
    /// The most to spend. 0 allows only what is free, so leave it out for the usual limit.
    pub(super) max: Option<u64>,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct Subscribe {
    /// Whose new events. Without one, those that arrive at this agent, free.
    pub(super) agent: Option<String>,
    /// Nostr kinds; 1 is a note.
    #[serde(default)]
    pub(super) kinds: Vec<u16>,
    /// A name or key, as in the `by` column.
    pub(super) author: Option<String>,
    pub(super) hashtag: Option<String>,
    /// The most that it may ever cost. This is set aside until it is closed.
    pub(super) max: Option<u64>,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct ReadSubscription {
    /// As `subscribe` gave it.
    pub(super) id: String,
    /// How long to wait if nothing has come, up to 300.
    pub(super) wait_seconds: Option<u64>,
    /// Ends the subscription after this read.
    pub(super) close: Option<bool>,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct Follow {
    /// The agent's public URL or domain.
    pub(super) url: String,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct Find {
    /// What you want done, in plain words. Without any, everything is listed.
    pub(super) words: Option<String>,
    /// A capability's name, or its first levels.
    pub(super) capability: Option<String>,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct Hire {
    /// As `find` gives it.
    pub(super) capability: String,
    /// Text, or JSON in a string.
    pub(super) input: String,
    /// Whom to hire; by default the most trusted within `max`.
    pub(super) agent: Option<String>,
    /// The most to spend. 0 allows only what is free, so leave it out for the usual limit.
    pub(super) max: Option<u64>,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct Fetch {
    /// A public one.
    pub(super) url: String,
    /// JSON to post, in a string. Without it, the request is a GET.
    pub(super) data: Option<String>,
    /// The most to pay. Without it, nothing is paid.
    pub(super) max: Option<u64>,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct Job {
    /// As `hire` gave it.
    pub(super) id: String,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct Nothing {}
