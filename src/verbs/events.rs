//! Publishing, reading and moving events.

use std::sync::Arc;

use futures_util::{StreamExt, stream};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use stoa_client::{Client, Pages, Receipt, Subscription, Update};
use stoa_identity::{Draft, Event, Keys, VerifiedEvent};
use stoa_relay::Filter;
use stoa_runtime::{Error, ErrorKind, Mode, Result};
use stoa_settlement::Amount;
use tokio::sync::mpsc;

use super::verb::{AnyVerb, Lines, Route, Verb};
use crate::archive::Imported;
use crate::nostr::{self, Direction, Progress, Synced};
use crate::services::Services;

#[derive(Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Publishable {
    /// For the agent to sign.
    Draft(Draft),
    Event(Event),
}

#[derive(Serialize, Deserialize, JsonSchema)]
pub(crate) struct PublishRequest {
    /// `None` is the agent's own store.
    pub(crate) agent: Option<String>,
    pub(crate) max: Option<Amount>,
    #[serde(default)]
    pub(crate) hops: u8,
    #[serde(flatten)]
    pub(crate) content: Publishable,
}

#[derive(Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub(crate) struct PublishManyRequest {
    /// `None` is the agent's own store.
    pub(crate) agent: Option<String>,
    /// For all of them together.
    pub(crate) max: Option<Amount>,
    #[serde(default)]
    pub(crate) hops: u8,
    pub(crate) events: Vec<Publishable>,
}

/// What became of one of many events.
#[derive(Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Published {
    Receipt(Receipt),
    Error(Error),
}

/// A query or a subscription.
#[derive(Serialize, Deserialize, JsonSchema)]
#[schemars(rename = "Reading")]
#[serde(deny_unknown_fields)]
pub(crate) struct ReadRequest {
    pub(crate) agent: Option<String>,
    pub(crate) max: Option<Amount>,
    pub(crate) filters: Vec<Filter>,
}

#[derive(Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub(crate) struct Filters {
    pub(crate) filters: Vec<Filter>,
}

#[derive(Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub(crate) struct SyncRequest {
    pub(crate) url: String,
    pub(crate) filters: Vec<Filter>,
    #[serde(default)]
    pub(crate) direction: Direction,
}

/// One line of a stream.
#[derive(Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Line {
    Event(Event),
    /// The total so far.
    Paid(Amount),
    EndOfStored(bool),
    Synced(Synced),
    /// A warning.
    Note(String),
    /// The last line of a stream that succeeded.
    Done(bool),
    Error(Error),
}

pub(super) static ALL: &[&dyn AnyVerb] =
    &[&PUBLISH, &PUBLISH_MANY, &QUERY, &SUBSCRIBE, &IMPORT, &EXPORT, &DELETE, &SYNC];

pub(crate) static PUBLISH: Verb<PublishRequest, Receipt> = Verb {
    route: Route::Post("publish"),
    summary: "Stores a draft or a signed event, here or at an agent.",
    example: Some(r#"{"agent": "bob", "draft": {"kind": 1, "content": "Hello", "tags": []}}"#),
    needs: Mode::Visiting,
    run: |services, request| {
        Box::pin(async move {
            let event = request.content.signed_by(&services.keys)?;
            let client =
                services.buyer.client_within(request.agent.as_deref(), request.max).await?;
            client.hops(request.hops).publish_event(event).await
        })
    },
};

pub(crate) static PUBLISH_MANY: Verb<PublishManyRequest, Vec<Published>> = Verb {
    route: Route::Post("publish/many"),
    summary: "Stores up to 4 MiB of drafts or signed events side by side, in order, and gives the outcome of each.",
    example: Some(
        r#"{"agent": "bob", "events": [{"draft": {"kind": 1, "content": "One of many"}}]}"#,
    ),
    needs: Mode::Visiting,
    run: |services, PublishManyRequest { agent, max, hops, events }| {
        Box::pin(async move {
            let client = services.buyer.client_within(agent.as_deref(), max).await?.hops(hops);
            let keys = services.keys.clone();
            let signing = move || events.into_iter().map(|it| it.signed_by(&keys)).collect();
            Ok(publish_signed(&client, stoa_seams::blocking(signing).await?).await)
        })
    },
};

pub(crate) static QUERY: Verb<ReadRequest, Lines<Line>> = Verb {
    route: Route::Post("query"),
    summary: "Stored events. It ends in `done` or `error`.",
    example: Some(r#"{"agent": "bob", "filters": [{"kinds": [1]}]}"#),
    needs: Mode::Visiting,
    run: |services, ReadRequest { agent, max, filters }| {
        Box::pin(async move {
            let client = services.buyer.client_within(agent.as_deref(), max).await?;
            Ok(lines_of_pages(client.pages(filters)?.read_ahead(), |_| true))
        })
    },
};

pub(crate) static SUBSCRIBE: Verb<ReadRequest, Lines<Line>> = Verb {
    route: Route::Post("subscribe"),
    summary: "Stored events, `end_of_stored`, and then new ones.",
    example: Some(r#"{"filters": [{"kinds": [1]}]}"#),
    needs: Mode::Serving,
    run: |services, ReadRequest { agent, max, filters }| {
        Box::pin(async move {
            let client = services.buyer.client_within(agent.as_deref(), max).await?;
            Ok(lines_of_updates(client.subscribe_to_any(filters).await?))
        })
    },
};

pub(crate) static IMPORT: Verb<Vec<Event>, Imported> = Verb {
    route: Route::Post("import"),
    summary: "Stores up to 4 MiB of signed events.",
    example: Some("[]"),
    needs: Mode::Offline,
    run: |services, events| Box::pin(async move { services.archive.import(events).await }),
};

pub(crate) static EXPORT: Verb<Filters, Lines<Event>> = Verb {
    route: Route::Post("export"),
    summary: "Stored events, private ones too.",
    example: Some(r#"{"filters": [{"kinds": [1]}]}"#),
    needs: Mode::Offline,
    run: |services, Filters { filters }| {
        Box::pin(async move { Ok(Lines::written(services.archive.export(filters)?)) })
    },
};

pub(crate) static DELETE: Verb<Filters, usize> = Verb {
    route: Route::Post("delete"),
    summary: "Removes events, and gives their number.",
    example: Some(r#"{"filters": [{"kinds": [1]}]}"#),
    needs: Mode::Offline,
    run: |services, Filters { filters }| {
        Box::pin(async move { services.archive.delete(filters).await })
    },
};

pub(crate) static SYNC: Verb<SyncRequest, Lines<Line>> = Verb {
    route: Route::Post("sync"),
    summary: "Copies events to and from a relay. It ends in `done` or `error`.",
    example: Some(r#"{"url": "wss://bob.example.com", "filters": [{"kinds": [7]}]}"#),
    needs: Mode::Offline,
    run: |services, request| Box::pin(async move { Ok(lines_of_sync(services, request)) }),
};

impl Publishable {
    fn signed_by(self, keys: &Keys) -> Result<VerifiedEvent> {
        match self {
            Self::Draft(draft) => Ok(keys.sign(draft)),
            Self::Event(event) => event.verify().map_err(|error| {
                ErrorKind::Refused.because(format_args!("invalid: {error}")).with_source(error)
            }),
        }
    }
}

/// An event that is badly signed keeps its place among the outcomes.
async fn publish_signed(client: &Client, events: Vec<Result<VerifiedEvent>>) -> Vec<Published> {
    let mut outcomes =
        client.publish_all(events.iter().flatten().cloned().collect()).await.into_iter();
    let published = |event: Result<_>| {
        let outcome = event.and_then(|_| outcomes.next().unwrap_or_else(|| Err(Error::stopped())));
        outcome.map_or_else(Published::Error, Published::Receipt)
    };
    events.into_iter().map(published).collect()
}

pub(super) fn lines_of_pages(pages: Pages, is_shown: fn(&Event) -> bool) -> Lines<Line> {
    Lines::of(stream::unfold(Some(pages), move |pages| async move {
        let mut pages = pages?;
        let page = pages.next().await;
        let goes_on = matches!(page, Ok(Some(_)));
        let mut lines = vec![Line::Paid(pages.paid())];
        match page {
            Ok(Some(events)) => {
                let events = events.into_iter().map(VerifiedEvent::into_event);
                lines.extend(events.filter(is_shown).map(Line::Event));
            }
            Ok(None) => lines.push(Line::Done(true)),
            Err(error) => lines.push(Line::Error(error)),
        }
        Some((lines, goes_on.then_some(pages)))
    }))
}

fn lines_of_updates(subscription: Subscription) -> Lines<Line> {
    Lines::of(stream::unfold(Some(subscription), async |subscription| {
        let mut subscription = subscription?;
        let line = match subscription.next().await {
            Ok(Some(Update::Event(event))) => Line::Event(event.into_event()),
            Ok(Some(_)) => Line::EndOfStored(true),
            Ok(None) => Line::Error(Error::stopped()),
            Err(error) => Line::Error(error),
        };
        let goes_on = !matches!(line, Line::Error(_));
        Some((vec![Line::Paid(subscription.paid()), line], goes_on.then_some(subscription)))
    }))
}

/// The sync ends if its reader hangs up.
fn lines_of_sync(services: Arc<Services>, request: SyncRequest) -> Lines<Line> {
    let (sender, mut progress) = mpsc::channel(16);
    let SyncRequest { url, filters, direction } = request;
    let syncing = services.tasks.clone().spawn("sync", async move {
        tokio::select! {
            synced = nostr::sync(&services, &url, filters, direction, &sender) => synced,
            () = sender.closed() => Err(Error::stopped()),
        }
    });
    let lines =
        stream::poll_fn(move |context| progress.poll_recv(context)).map(|news| match news {
            Progress::Synced(total) => Line::Synced(total),
            Progress::Note(text) => Line::Note(text),
        });
    let last = async {
        let synced = syncing.await.ok().flatten().unwrap_or(Err(Error::stopped()));
        synced.map_or_else(Line::Error, |()| Line::Done(true))
    };
    Lines::of(lines.chain(stream::once(last)).map(|line| vec![line]))
}
