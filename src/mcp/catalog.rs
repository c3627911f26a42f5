//! The tools that there are.

use futures_util::future::BoxFuture;
use rmcp::model::{Tool, ToolAnnotations};
use serde::de::DeserializeOwned;
use serde_json::Value;
use stoa_runtime::{Error, Result};

use super::arguments::{
    Fetch, Find, Follow, Hire, Inbox, Job, Nothing, Publish, Query, ReadSubscription, Reply,
    Subscribe,
};
use super::tools::Tools;
use crate::admin_client::Admin;

/// A verb as a model gets it: within a budget, and with what strangers wrote marked and cut short.
pub(super) struct Definition {
    name: &'static str,
    description: &'static str,
    is_read_only: bool,
    with_schema: fn(Tool) -> Tool,
    pub(super) run: for<'a> fn(&'a Tools, &'a Admin, Value) -> BoxFuture<'a, Result<String>>,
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
        name: "fetch",
        description: "Requests a URL, and pays its x402 price up to `max`.",
        is_read_only: false,
        with_schema: Tool::with_input_schema::<Fetch>,
        run: |tools, admin, json| Box::pin(async { tools.fetch(admin, read(json)?).await }),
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
    Definition {
        name: "inbox",
        description: "Shows what others have left at this agent, newest first. Free.",
        is_read_only: true,
        with_schema: Tool::with_input_schema::<Inbox>,
        run: |tools, admin, json| Box::pin(async { tools.inbox(admin, read(json)?).await }),
    },
    Definition {
        name: "reply",
        description: "Answers an event in public, at its author's agent, which costs about 10.",
        is_read_only: false,
        with_schema: Tool::with_input_schema::<Reply>,
        run: |tools, admin, json| Box::pin(async { tools.reply(admin, read(json)?).await }),
    },
    Definition {
        name: "subscribe",
        description: "Begins to gather new events, for about 5 and 2 for each. Gives an id to read them by.",
        is_read_only: false,
        with_schema: Tool::with_input_schema::<Subscribe>,
        run: |tools, admin, json| Box::pin(async { tools.subscribe(admin, read(json)?).await }),
    },
    Definition {
        name: "read_subscription",
        description: "Gives the events that have come since the last read, and can wait for one or close it.",
        is_read_only: false,
        with_schema: Tool::with_input_schema::<ReadSubscription>,
        run: |tools, admin, json| {
            Box::pin(async { tools.read_subscription(admin, read(json)?).await })
        },
    },
];

impl Definition {
    pub(super) fn describe(&self) -> Tool {
        let mut tool =
            (self.with_schema)(Tool::new(self.name, self.description, serde_json::Map::new()));
        tool.input_schema = super::plain::schema(Clone::clone(&*tool.input_schema)).into();
        tool.with_annotations(ToolAnnotations::new().read_only(self.is_read_only))
    }
}

pub(super) fn list() -> Vec<Tool> {
    TOOLS.iter().map(Definition::describe).collect()
}

pub(super) fn named(name: &str) -> Option<&'static Definition> {
    TOOLS.iter().find(|tool| tool.name == name)
}

fn read<T: DeserializeOwned>(arguments: Value) -> Result<T> {
    serde_path_to_error::deserialize(arguments).map_err(Error::invalid)
}
