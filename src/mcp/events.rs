//! The tools that write and read events.

use serde_json::json;
use stoa_identity::{Draft, Event, EventId};
use stoa_runtime::{ErrorKind, Result, invalid};
use stoa_settlement::Amount;
use stoa_spending::is_confidential;

use super::arguments::{Inbox, Publish, Query, Reply};
use super::clipping::clip_events;
use super::tools::Tools;
use crate::Filter;
use crate::admin_client::Admin;
use crate::brief::{self, toon};
use crate::verbs::events::{Line, PublishRequest, Publishable, ReadRequest};
use crate::verbs::{self, Name};

const USUAL_EVENTS: u64 = 20;
pub(super) const MAX_EVENTS: u64 = 200;
/// The agent's own events are among these, and are passed over.
const SEARCHED_FOR_INBOX: u64 = 5000;
const NOTE: u16 = 1;

fn checked_limit(asked: Option<u64>) -> Result<u64> {
    match asked.unwrap_or(USUAL_EVENTS) {
        limit @ ..=MAX_EVENTS => Ok(limit),
        _ => Err(invalid(format_args!("limit is at most {MAX_EVENTS}; page with `until`"))),
    }
}

/// A model may write `#a #b`, `a, b`, or a list in any language's spelling.
fn topics_in(text: &str) -> impl Iterator<Item = &str> {
    let pieces = text.split(',').flat_map(|piece| piece.split(" #"));
    let is_wrapping = |letter: char| letter.is_whitespace() || "[]'\"".contains(letter);
    let topics = pieces.map(move |piece| piece.trim_matches(is_wrapping).trim_start_matches('#'));
    topics.filter(|topic| !topic.is_empty())
}

/// A model may give milliseconds, which as seconds would be thousands of years away.
fn in_seconds(time: u64) -> u64 {
    if time >= 100_000_000_000 { time / 1000 } else { time }
}

/// Gives up to `most` of the events that are wanted and are not confidential, and the cost of all.
async fn read(
    admin: &Admin,
    request: &ReadRequest,
    most: u64,
    is_wanted: impl Fn(&Event) -> bool,
) -> Result<(Vec<Event>, Amount)> {
    let mut events = Vec::new();
    let mut paid = Amount::ZERO;
    let take = |line| {
        match line {
            Line::Event(event) if (events.len() as u64) < most => {
                events.extend(Some(event).filter(|it| is_wanted(it) && !is_confidential(it)));
            }
            Line::Paid(so_far) => paid = so_far,
            _ => {}
        }
        Ok(())
    };
    admin.stream(&verbs::events::QUERY, request, take).await?;
    Ok((events, paid))
}

impl Tools {
    pub(super) async fn publish(&self, admin: &Admin, asked: Publish) -> Result<String> {
        // A profile is JSON, so with other text a zero stands for no kind.
        let is_meant = |kind: &u16| *kind != 0 || asked.text.trim_start().starts_with('{');
        let kind = asked.kind.filter(is_meant).unwrap_or(NOTE);
        let mut draft = Draft::new(kind, asked.text);
        if stoa_identity::kind::is_addressable(kind) {
            // Or each would replace the one before.
            draft = draft.tag(["d", &stoa_identity::random_nonce()]);
        }
        for topic in asked.hashtags.iter().flat_map(|text| topics_in(text)) {
            draft = draft.tag(["t", topic]);
        }
        if let Some(id) = asked.reply_to {
            let id = self.in_full(id).parse::<EventId>();
            let id = id.map_err(|_| invalid("reply_to is not an id that a query gave"))?;
            draft = draft.tag(["e", &id.to_string()]);
        }
        self.store(admin, draft, asked.to.map(|to| self.in_full(to)), asked.max).await
    }

    pub(super) async fn reply(&self, admin: &Admin, asked: Reply) -> Result<String> {
        let id = self.in_full(asked.id).parse::<EventId>().ok();
        let seen = id.and_then(|id| Some((id, *self.authors.lock().get(&id)?)));
        let (id, author) =
            seen.ok_or_else(|| invalid("that is not the id of an event that you were shown"))?;
        let author = author.to_string();
        let draft = Draft::new(NOTE, asked.text).tag(["e", &id.to_string()]).tag(["p", &author]);
        let agent = asked.to.map_or(author, |to| self.in_full(to));
        self.store(admin, draft, Some(agent), asked.max).await.map_err(|error| match error.kind() {
            ErrorKind::UnknownAgent => error.hint("`to` names an agent at which its author reads"),
            _ => error,
        })
    }

    async fn store(
        &self,
        admin: &Admin,
        draft: Draft,
        agent: Option<String>,
        max: Option<u64>,
    ) -> Result<String> {
        let kinds = &self.allowance.kinds;
        if !kinds.contains(&draft.kind) {
            return Err(ErrorKind::Refused
                .because(format_args!("the operator allows only the kinds {kinds:?}")));
        }
        let share = self.budget.share(max).await?;
        let content = Publishable::Draft(draft);
        let request = PublishRequest { agent, max: Some(share.max), hops: 0, content };
        let storing = async {
            let receipt = admin.call(&verbs::events::PUBLISH, &request).await?;
            Ok(((receipt.id, receipt.paid), receipt.paid))
        };
        let (id, paid) = Self::paying(admin, share, storing).await?;
        Ok(self.receipt(paid) + &toon(&json!({ "id": self.remember(id.to_string()) }))?)
    }

    pub(super) async fn filter_of(
        &self,
        admin: &Admin,
        kinds: Vec<u16>,
        hashtag: Option<String>,
        author: Option<String>,
    ) -> Result<Filter> {
        let mut filter = kinds.into_iter().fold(Filter::new(), Filter::kind);
        for topic in topics_in(hashtag.as_deref().unwrap_or_default()) {
            filter = filter.tag("t", topic);
        }
        if let Some(name) = author {
            let key = admin.call(&verbs::network::KEY, &Name { name: self.in_full(name) }).await?;
            filter = filter.author(key);
        }
        Ok(filter)
    }

    pub(super) async fn query(&self, admin: &Admin, asked: Query) -> Result<String> {
        let limit = checked_limit(asked.limit)?;
        let filter = self.filter_of(admin, asked.kinds, asked.hashtag, asked.author).await?;
        let mut filter = filter.limit(limit);
        filter.search = asked.search;
        filter.since = asked.since.map(in_seconds);
        filter.until = asked.until.map(in_seconds);
        let share = self.budget.share(asked.max).await?;
        let agent = asked.agent.map(|name| self.in_full(name));
        let request = ReadRequest { agent, max: Some(share.max), filters: vec![filter] };
        let reading = async {
            let (events, paid) = read(admin, &request, limit, |_| true).await?;
            Ok(((events, paid), paid))
        };
        let (events, paid) = Self::paying(admin, share, reading).await?;
        Ok(self.receipt(paid) + &self.table_of(admin, events).await?)
    }

    /// Others' events of the kinds that the model may write itself.
    pub(super) async fn inbox(&self, admin: &Admin, asked: Inbox) -> Result<String> {
        let limit = checked_limit(asked.limit)?;
        let own_key = admin.call(&verbs::network::STATUS, &()).await?.identity.pubkey;
        let kinds = self.allowance.kinds.iter().copied();
        let mut filter =
            kinds.fold(Filter::new().kind(NOTE), Filter::kind).limit(SEARCHED_FOR_INBOX);
        filter.since = asked.since.map(in_seconds);
        filter.until = asked.until.map(in_seconds);
        let request = ReadRequest { agent: None, max: None, filters: vec![filter] };
        let (events, _) = read(admin, &request, limit, |event| event.pubkey != own_key).await?;
        self.table_of(admin, events).await
    }

    /// The model can then name each event and its author by their short forms.
    pub(super) async fn table_of(&self, admin: &Admin, mut events: Vec<Event>) -> Result<String> {
        for event in &events {
            self.remember(event.id.to_string());
            self.remember(event.pubkey.to_string());
            self.authors.lock().put(event.id, event.pubkey);
        }
        clip_events(&mut events);
        brief::table_of(admin, &events).await
    }
}
