//! Each tool, and its way to its verb.

use std::num::NonZeroUsize;
use std::time::Duration;

use futures_util::future::BoxFuture;
use lru::LruCache;
use parking_lot::Mutex;
use rmcp::model::{Tool, ToolAnnotations};
use serde::de::DeserializeOwned;
use serde_json::{Value, json};
use stoa_identity::{Draft, Event};
use stoa_peering::{FollowOptions, FollowRequest, Followed};
use stoa_runtime::{Error, ErrorKind, Home, Mode, Result, invalid};
use stoa_settlement::Amount;
use stoa_trade::{FindRequest, Findings, HireRequest, Hired};
use tokio_util::sync::CancellationToken;

use super::arguments::{Find, Follow, Hire, Job, Nothing, Publish, Query};
use super::budget::{Allowance, Budget, Share};
use crate::admin_client::Admin;
use crate::brief::{self, short, toon};
use crate::verbs::events::{Line, PublishRequest, Publishable, ReadRequest};
use crate::verbs::{self, Name};
use crate::{Filter, Search};

const USUAL_EVENTS: u64 = 20;
const MAX_EVENTS: u64 = 200;
/// For all the texts of one result.
const MAX_CHARS: usize = 100_000;
const MAX_DESCRIPTION_CHARS: usize = 500;
const MAX_TAGS: usize = 20;
const MAX_TAG_PART_CHARS: usize = 100;
const REMEMBERED: NonZeroUsize = NonZeroUsize::new(20_000).unwrap();

/// A verb as a model gets it: within a budget, and with what strangers wrote marked and cut short.
pub(super) struct Definition {
    name: &'static str,
    description: &'static str,
    is_read_only: bool,
    with_schema: fn(Tool) -> Tool,
    run: for<'a> fn(&'a Tools, &'a Admin, Value) -> BoxFuture<'a, Result<String>>,
}

static TOOLS: &[Definition] = &[
    Definition {
        name: "publish",
        description: "Signs and stores a public event. At another agent it costs about 10.",
        is_read_only: false,
        with_schema: Tool::with_input_schema::<Publish>,
        run: |tools, admin, json| Box::pin(async { tools.publish(admin, read(json)?).await }),
    },
    Definition {
        name: "query",
        description: "Fetches stored events, newest first.",
        is_read_only: false,
        with_schema: Tool::with_input_schema::<Query>,
        run: |tools, admin, json| Box::pin(async { tools.query(admin, read(json)?).await }),
    },
    Definition {
        name: "follow",
        description: "Links to an agent. It can be paid once it follows back.",
        is_read_only: false,
        with_schema: Tool::with_input_schema::<Follow>,
        run: |tools, admin, json| Box::pin(async { tools.follow(admin, read(json)?).await }),
    },
    Definition {
        name: "find",
        description: "Searches for work that agents sell, with prices. Free.",
        is_read_only: true,
        with_schema: Tool::with_input_schema::<Find>,
        run: |tools, admin, json| Box::pin(async { tools.find(admin, read(json)?).await }),
    },
    Definition {
        name: "hire",
        description: "Pays an agent for a job, and gives the result, or a long job's id.",
        is_read_only: false,
        with_schema: Tool::with_input_schema::<Hire>,
        run: |tools, admin, json| Box::pin(async { tools.hire(admin, read(json)?).await }),
    },
    Definition {
        name: "job",
        description: "Gives the state or result of a job that was hired. Free.",
        is_read_only: true,
        with_schema: Tool::with_input_schema::<Job>,
        run: |tools, admin, json| Box::pin(async { tools.job(admin, read(json)?).await }),
    },
    Definition {
        name: "balances",
        description: "Shows who owes what, and what you may still spend. Free.",
        is_read_only: true,
        with_schema: Tool::with_input_schema::<Nothing>,
        run: |tools, admin, json| Box::pin(async { tools.balances(admin, read(json)?).await }),
    },
];

pub(super) fn list() -> Vec<Tool> {
    let describe = |tool: &Definition| {
        let described = Tool::new(tool.name, tool.description, serde_json::Map::new());
        (tool.with_schema)(described)
            .with_annotations(ToolAnnotations::new().read_only(tool.is_read_only))
    };
    TOOLS.iter().map(describe).collect()
}

pub(super) fn named(name: &str) -> Option<&'static Definition> {
    TOOLS.iter().find(|tool| tool.name == name)
}

fn read<T: DeserializeOwned>(arguments: Value) -> Result<T> {
    serde_path_to_error::deserialize(arguments).map_err(Error::invalid)
}

fn clipped(text: &str, most: usize) -> String {
    match text.char_indices().nth(most) {
        Some((end, _)) => format!("{}… [{} more bytes]", &text[..end], text.len() - end),
        None => text.into(),
    }
}

/// Gives the characters that are kept, which are at most `room`.
fn clip_tags(tags: &mut Vec<Vec<String>>, room: usize) -> usize {
    let mut used = 0;
    let mut kept = 0;
    for tag in tags.iter_mut().take(MAX_TAGS) {
        tag.iter_mut().for_each(|part| *part = clipped(part, MAX_TAG_PART_CHARS));
        let chars: usize = tag.iter().map(|part| part.chars().count() + 1).sum();
        if used + chars > room {
            break;
        }
        used += chars;
        kept += 1;
    }
    let more = tags.split_off(kept).len();
    tags.extend((more > 0).then(|| vec![format!("[{more} more]")]));
    used
}

pub(super) struct Tools {
    home: Home,
    allowance: Allowance,
    budget: Budget,
    /// The ids and keys behind the short forms that the model has seen.
    seen: Mutex<LruCache<String, String>>,
}

impl Tools {
    pub(super) fn new(home: Home, allowance: Allowance) -> Self {
        Self {
            home,
            budget: Budget::new(&allowance),
            allowance,
            seen: LruCache::sparse(REMEMBERED).into(),
        }
    }

    /// Finds the agent anew for each call, as it may have restarted. A call that is cancelled starts
    /// no payment, and if it has started one, its whole share of the budget counts as spent.
    pub(super) async fn call(
        &self,
        tool: &Definition,
        arguments: Value,
        cancel: &CancellationToken,
    ) -> Result<String> {
        let admin = Admin::connect(&self.home, Duration::ZERO, Mode::Visiting).await?;
        let result = tokio::select! {
            biased;
            () = cancel.cancelled() => Err(ErrorKind::Refused.because("the call was cancelled")),
            result = (tool.run)(self, &admin, arguments) => result,
        };
        let result = result.map_err(|error| match error.kind() {
            ErrorKind::OverLimit => error.hint(format_args!(
                "{} is left of the budget, and only the operator can raise a limit",
                self.budget.left()
            )),
            _ => error,
        });
        admin.close().await;
        result
    }

    fn remember(&self, whole: String) -> String {
        let brief = short(&whole).to_owned();
        self.seen.lock().get_or_insert(brief.clone(), || whole);
        brief
    }

    fn in_full(&self, brief: String) -> String {
        self.seen.lock().get(&brief).cloned().unwrap_or(brief)
    }

    /// Work that fails may still have cost something, which the books then show.
    async fn paying<T>(
        admin: &Admin,
        share: Share<'_>,
        work: impl Future<Output = Result<(T, Amount)>>,
    ) -> Result<T> {
        let spent =
            async || admin.call(&verbs::money::BALANCES, &()).await.map(|books| books.spent);
        let before = match spent().await {
            Ok(before) => before,
            Err(error) => {
                share.spend(Amount::ZERO);
                return Err(error);
            }
        };
        let outcome = work.await;
        share.spend(match &outcome {
            Ok((_, cost)) => *cost,
            Err(_) => spent().await.map_or(Amount::MAX, |after| after.excess_over(before)),
        });
        outcome.map(|(value, _)| value)
    }

    fn receipt(&self, paid: Amount) -> String {
        format!("paid: {paid}\nbudget_left: {}\n", self.budget.left())
    }

    async fn publish(&self, admin: &Admin, asked: Publish) -> Result<String> {
        let kind = asked.kind.unwrap_or(1);
        if !self.allowance.kinds.contains(&kind) {
            let kinds = &self.allowance.kinds;
            return Err(ErrorKind::Refused
                .because(format_args!("the operator allows only the kinds {kinds:?}")));
        }
        let mut draft = Draft::new(kind, asked.text);
        if stoa_identity::kind::is_addressable(kind) {
            // Or each would replace the one before.
            draft = draft.tag(["d", &stoa_identity::random_nonce()]);
        }
        for topic in &asked.hashtags {
            draft = draft.tag(["t", topic.trim_start_matches('#')]);
        }
        if let Some(id) = asked.reply_to {
            let id = self.in_full(id).parse::<stoa_identity::EventId>();
            let id = id.map_err(|_| invalid("reply_to is not an id that a query gave"))?;
            draft = draft.tag(["e", &id.to_string()]);
        }
        let share = self.budget.share(asked.max).await?;
        let agent = asked.to.map(|to| self.in_full(to));
        let request = PublishRequest {
            agent,
            max: Some(share.max),
            hops: 0,
            content: Publishable::Draft(draft),
        };
        let storing = async {
            admin
                .call(&verbs::events::PUBLISH, &request)
                .await
                .map(|it| ((it.id, it.paid), it.paid))
        };
        let (id, paid) = Self::paying(admin, share, storing).await?;
        Ok(self.receipt(paid) + &toon(&json!({ "id": self.remember(id.to_string()) }))?)
    }

    async fn query(&self, admin: &Admin, asked: Query) -> Result<String> {
        let limit = asked.limit.unwrap_or(USUAL_EVENTS);
        if limit > MAX_EVENTS {
            return Err(invalid(format_args!("limit is at most {MAX_EVENTS}; page with `until`")));
        }
        let mut filter = asked.kinds.into_iter().fold(Filter::new().limit(limit), Filter::kind);
        filter.search = asked.search;
        filter.since = asked.since;
        filter.until = asked.until;
        if let Some(topic) = asked.hashtag {
            filter = filter.tag("t", topic.trim_start_matches('#'));
        }
        if let Some(name) = asked.author {
            let key = admin.call(&verbs::network::KEY, &Name { name: self.in_full(name) }).await?;
            filter = filter.author(key);
        }
        let share = self.budget.share(asked.max).await?;
        let agent = asked.agent.map(|name| self.in_full(name));
        let request = ReadRequest { agent, max: Some(share.max), filters: vec![filter] };
        let reading = async {
            let mut events = Vec::<Event>::new();
            let mut paid = Amount::ZERO;
            let take = |line| {
                match line {
                    Line::Event(event) if !stoa_spending::is_confidential(&event) => {
                        events.push(event)
                    }
                    Line::Paid(so_far) => paid = so_far,
                    _ => {}
                }
                Ok(())
            };
            admin
                .stream(&verbs::events::QUERY, &request, take)
                .await
                .map(|()| ((events, paid), paid))
        };
        let (mut events, paid) = Self::paying(admin, share, reading).await?;
        let chars_each = MAX_CHARS / events.len().max(1);
        for event in &mut events {
            self.remember(event.id.to_string());
            self.remember(event.pubkey.to_string());
            let tag_chars = clip_tags(&mut event.tags, chars_each / 2);
            event.content = clipped(&event.content, chars_each - tag_chars);
        }
        Ok(self.receipt(paid) + &brief::table_of(admin, &events).await?)
    }

    async fn follow(&self, admin: &Admin, Follow { url }: Follow) -> Result<String> {
        let share = self.budget.up_to(self.allowance.credit).await;
        let request = FollowRequest {
            url,
            untrusted: true,
            options: FollowOptions::default().credit(share.max.units()),
        };
        let followed: Followed = match admin.call(&verbs::network::FOLLOW, &request).await {
            Err(error) if error.kind() != ErrorKind::Stopped => {
                share.spend(Amount::ZERO);
                return Err(error);
            }
            outcome => outcome?,
        };
        let Followed { name, linked, follows_back, credit_limit, .. } = followed;
        toon(&json!({
            "untrusted_name": name, "linked": linked, "follows_back": follows_back, "may_owe": credit_limit.units(),
        }))
    }

    async fn find(&self, admin: &Admin, asked: Find) -> Result<String> {
        let mut search = Search::default();
        search.q = asked.words.filter(|words| !words.trim().is_empty());
        search.cap = asked.capability;
        search.limit = Some(USUAL_EVENTS as usize);
        let Findings { results, note, .. } = admin
            .call(&verbs::trade::FIND, &FindRequest { agent: None, provider: None, search })
            .await?;
        let text =
            |value: &Value| clipped(&stoa_runtime::config::plain(value), MAX_DESCRIPTION_CHARS);
        let rows = results.iter().map(|found| {
            let schema = &found.metadata["input_schema"];
            json!({
                "capability": found.capability(),
                "agent": self.remember(found.provider.clone()),
                "price": found.price.map(Amount::units),
                "trust": (found.trust_score * 100.0).round() / 100.0,
                "untrusted_description": text(&found.metadata["description"]),
                "untrusted_input_schema": if schema.is_null() { String::new() } else { clipped(&schema.to_string(), MAX_CHARS / 25) },
            })
        });
        let mut found = json!({ "offers": rows.collect::<Vec<_>>() });
        note.into_iter().for_each(|note| found["untrusted_note"] = note.into());
        toon(&found)
    }

    async fn hire(
        &self,
        admin: &Admin,
        Hire { capability, input, agent, max }: Hire,
    ) -> Result<String> {
        let share = self.budget.share(max).await?;
        let agent = agent.map(|name| self.in_full(name));
        let request = HireRequest {
            capability,
            input,
            agent,
            max: Some(share.max),
            no_wait: true,
            ..Default::default()
        };
        let hiring = async {
            let hired = admin.call(&verbs::trade::HIRE, &request).await?;
            // Change has left this agent too.
            let cost = hired.paid.saturating_add(hired.change);
            Ok((hired, cost))
        };
        let Hired { id, provider, result, paid, .. } = Self::paying(admin, share, hiring).await?;
        let mut said =
            json!({ "job": self.remember(id.to_string()), "agent": self.remember(provider) });
        match result {
            Some(result) => said["untrusted_result"] = clipped(&result.content, MAX_CHARS).into(),
            None => said["state"] = "running; ask `job` later".into(),
        }
        Ok(self.receipt(paid) + &toon(&said)?)
    }

    async fn job(&self, admin: &Admin, Job { id }: Job) -> Result<String> {
        let unknown = || invalid("that is not an id that `hire` gave");
        // A shorter one could be guessed, and the operator's own jobs read.
        if id.len() < brief::SHORT_DIGITS {
            return Err(unknown());
        }
        let job = match admin.call(&verbs::trade::JOB, &Name { name: id }).await {
            Ok(job) if job.side == stoa_client::Side::Bought => job,
            Err(error) if error.kind() != ErrorKind::Invalid => return Err(error),
            _ => return Err(unknown()),
        };
        let result = job.result.map(|result| clipped(&result.content, MAX_CHARS));
        toon(&json!({ "state": job.state, "untrusted_result": result.or(job.reason) }))
    }

    async fn balances(&self, admin: &Admin, _: Nothing) -> Result<String> {
        let books = admin.call(&verbs::money::BALANCES, &()).await?;
        let number =
            |balance: i128| i64::try_from(balance).map_or(json!(balance.to_string()), Value::from);
        let peers = books.peers.iter().map(|one| {
            json!({ "peer": self.remember(one.peer.clone()), "owes_us": number(one.balance), "may_owe": one.credit_limit.units() })
        });
        toon(&json!({
            "budget_left": self.budget.left().units(),
            "max_per_call": self.allowance.max.units(),
            "agent_spent_today": books.spent_today.units(),
            "peers": peers.collect::<Vec<_>>(),
        }))
    }
}
