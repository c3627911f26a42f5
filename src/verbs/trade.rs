//! Finding, hiring and rating.

use futures_util::{FutureExt, stream};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use stoa_client::{JobStatus, Progress, Watcher};
use stoa_market::Trust;
use stoa_runtime::{Error, Mode};
use stoa_trade::{
    AgreeRequest, Agreement, Deal, FindRequest, Findings, HireRequest, Hired, Hiring, RateRequest,
};

use super::Name;
use super::verb::{AnyVerb, Lines, Route, Verb};
use crate::services::Services;

/// One line about a hire that is watched. The last is `hired` or `error`.
#[derive(Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub(crate) enum HireLine {
    Hired(Box<Hired>),
    Error(Error),
    #[serde(untagged)]
    Progress(Progress),
}

pub(super) static ALL: &[&dyn AnyVerb] =
    &[&FIND, &HIRE, &WATCH_HIRE, &STREAM_HIRE, &JOBS, &JOB, &RATE, &AGREE, &AGREEMENTS];

pub(crate) static FIND: Verb<FindRequest, Findings> = Verb {
    route: Route::Post("find"),
    summary: "Searches what this agent knows of, or what `agent` does.",
    example: Some(r#"{"search": {"cap": "text.shout"}}"#),
    needs: Mode::Visiting,
    run: |services, request| Box::pin(async move { services.market.find_by_names(request).await }),
};

pub(crate) static HIRE: Verb<HireRequest, Hired> = Verb {
    route: Route::PostOnce("hire"),
    summary: "Pays for a job.",
    example: Some(r#"{"capability": "text.shout", "input": "hello"}"#),
    needs: Mode::Visiting,
    run: |services, request| {
        Box::pin(async move { services.market.hire_as_asked(request, Watcher::default()).await })
    },
};

pub(crate) static WATCH_HIRE: Verb<HireRequest, Lines<HireLine>> = Verb {
    route: Route::PostOnce("hire/watch"),
    summary: "Pays for a job, and tells how far its files have got.",
    example: Some(r#"{"capability": "text.shout", "input": "hello", "as_file": true}"#),
    needs: Mode::Visiting,
    run: |services, request| Box::pin(async move { Ok(lines_of_hire(services, request, false)) }),
};

pub(crate) static STREAM_HIRE: Verb<HireRequest, Lines<HireLine>> = Verb {
    route: Route::PostOnce("hire/stream"),
    summary: "The same, with the job's output as it comes. To hang up is to stop the job.",
    example: Some(r#"{"capability": "text.shout", "input": "hello"}"#),
    needs: Mode::Visiting,
    run: |services, request| {
        Box::pin(async move {
            Ok(lines_of_hire(services, HireRequest { no_wait: false, ..request }, true))
        })
    },
};

pub(crate) static JOBS: Verb<(), Vec<JobStatus>> = Verb {
    route: Route::Get("jobs"),
    summary: "The latest jobs, bought and sold.",
    example: None,
    needs: Mode::Offline,
    run: |services, ()| Box::pin(async move { services.buyer.jobs().await }),
};

pub(crate) static JOB: Verb<Name, JobStatus> = Verb {
    route: Route::Post("job"),
    summary: "One job by its id, with its result.",
    example: None,
    needs: Mode::Visiting,
    run: |services, Name { name }| Box::pin(async move { services.buyer.job(&name).await }),
};

pub(crate) static RATE: Verb<RateRequest, Trust> = Verb {
    route: Route::Post("rate"),
    summary: "Rates or endorses an agent, and gives the trust in it.",
    example: Some(r#"{"agent": "bob", "marks": {"honesty": 0.9}}"#),
    needs: Mode::Visiting,
    run: |services, request| Box::pin(async move { services.market.rate_as_asked(request).await }),
};

pub(crate) static AGREE: Verb<AgreeRequest, Deal> = Verb {
    route: Route::Post("agree"),
    summary: "Settles on a protocol, by a need as in agreements.md, and with `input` trades by it.",
    example: None,
    needs: Mode::Visiting,
    run: |services, request| {
        Box::pin(async move { services.agreements.agree_as_asked(request).await })
    },
};

pub(crate) static AGREEMENTS: Verb<(), Vec<Agreement>> = Verb {
    route: Route::Get("agreements"),
    summary: "The agreements that are kept.",
    example: None,
    needs: Mode::Offline,
    run: |services, ()| Box::pin(async move { services.agreements.agreements().await }),
};

fn lines_of_hire(
    services: std::sync::Arc<Services>,
    request: HireRequest,
    streams: bool,
) -> Lines<HireLine> {
    let hire =
        |watcher| async move { services.market.hire_as_asked(request, watcher).await }.boxed();
    lines_of(Hiring::new(streams, hire))
}

pub(super) fn lines_of(hiring: Hiring<Hired>) -> Lines<HireLine> {
    Lines::of(stream::unfold(Some(hiring), |hiring| async move {
        let mut hiring = hiring?;
        Some(match hiring.next().await {
            Some(progress) => (vec![HireLine::Progress(progress)], Some(hiring)),
            None => {
                let hired = hiring.finish().await.map(Box::new);
                (vec![hired.map_or_else(HireLine::Error, HireLine::Hired)], None)
            }
        })
    }))
}
