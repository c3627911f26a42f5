//! The verbs that a token with a budget may use, as it gets them: paid from its budget, and with
//! nothing private and nothing of another caller's.

use std::sync::Arc;

use axum::extract::Request as HttpRequest;
use axum::response::Response;
use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use serde::de::DeserializeOwned;
use stoa_client::{JobStatus, Watcher};
use stoa_gateway::{WebRequest, WebResponse};
use stoa_identity::{Event, kind};
use stoa_runtime::{ErrorKind, Result};
use stoa_spending::{Allowance, is_confidential};
use stoa_trade::{FindRequest, Findings, HireRequest, Hired, Hiring};

use super::Name;
use super::events::{self, Line, ReadRequest};
use super::tokens::{self, Budget};
use super::trade::{self, HireLine};
use super::verb::{Answer, Lines, Route, Verb, answer};
use crate::services::Services;

struct Budgeted<Request: 'static, Reply: 'static> {
    /// The operator's, whose route and types this shares.
    verb: &'static Verb<Request, Reply>,
    run: fn(Arc<Services>, Allowance, Request) -> BoxFuture<'static, Result<Reply>>,
}

pub(crate) trait AnyBudgeted: Sync {
    fn route(&self) -> Route;

    fn serve(
        &'static self,
        services: Arc<Services>,
        allowance: Allowance,
        request: HttpRequest,
    ) -> BoxFuture<'static, Response>;
}

impl<Request: DeserializeOwned + Send, Reply: Answer> AnyBudgeted for Budgeted<Request, Reply> {
    fn route(&self) -> Route {
        self.verb.route
    }

    fn serve(
        &'static self,
        services: Arc<Services>,
        allowance: Allowance,
        request: HttpRequest,
    ) -> BoxFuture<'static, Response> {
        answer(self.route(), request, move |it| (self.run)(services, allowance, it)).boxed()
    }
}

static ALL: &[&dyn AnyBudgeted] =
    &[&BUDGET, &FIND, &HIRE, &WATCH_HIRE, &STREAM_HIRE, &JOBS, &JOB, &QUERY, &FETCH];

pub(crate) fn at(path: &str) -> Option<&'static dyn AnyBudgeted> {
    ALL.iter().find(|verb| verb.route().path() == path).copied()
}

static BUDGET: Budgeted<(), Budget> = Budgeted {
    verb: &tokens::BUDGET,
    run: |services, allowance, ()| {
        Box::pin(async move {
            let (budget, left) = allowance.budget().await;
            Ok(Budget {
                asset: services.config.asset.clone(),
                budget: Some(budget),
                left: Some(left),
            })
        })
    },
};

/// It is free, and shows only what is public.
static FIND: Budgeted<FindRequest, Findings> = Budgeted {
    verb: &trade::FIND,
    run: |services, _, request| (trade::FIND.run)(services, request),
};

static HIRE: Budgeted<HireRequest, Hired> = Budgeted {
    verb: &trade::HIRE,
    run: |services, allowance, request| {
        hire(services, allowance, request, Watcher::default()).boxed()
    },
};

static WATCH_HIRE: Budgeted<HireRequest, Lines<HireLine>> = Budgeted {
    verb: &trade::WATCH_HIRE,
    run: |services, allowance, request| {
        let hiring =
            Hiring::new(false, |watcher| hire(services, allowance, request, watcher).boxed());
        Box::pin(async { Ok(trade::lines_of(hiring)) })
    },
};

static STREAM_HIRE: Budgeted<HireRequest, Lines<HireLine>> = Budgeted {
    verb: &trade::STREAM_HIRE,
    run: |services, allowance, request| {
        let request = HireRequest { no_wait: false, ..request };
        let hiring =
            Hiring::new(true, |watcher| hire(services, allowance, request, watcher).boxed());
        Box::pin(async { Ok(trade::lines_of(hiring)) })
    },
};

static FETCH: Budgeted<WebRequest, WebResponse> = Budgeted {
    verb: &super::identity::FETCH,
    run: |services, allowance, request| {
        Box::pin(async move { services.web_buyer.fetch(request, Some(&allowance)).await })
    },
};

static JOBS: Budgeted<(), Vec<JobStatus>> = Budgeted {
    verb: &trade::JOBS,
    run: |services, allowance, ()| {
        Box::pin(async move { services.buyer.jobs_of(&allowance).await })
    },
};

static JOB: Budgeted<Name, JobStatus> = Budgeted {
    verb: &trade::JOB,
    run: |services, allowance, Name { name }| {
        Box::pin(async move { services.buyer.job_for(Some(&allowance), &name).await })
    },
};

static QUERY: Budgeted<ReadRequest, Lines<Line>> = Budgeted {
    verb: &events::QUERY,
    run: |services, allowance, ReadRequest { agent, max, filters }| {
        Box::pin(async move {
            let mut kinds = filters.iter().flat_map(|filter| filter.kinds.iter().flatten());
            if kinds.any(|number| kind::is_private(*number)) {
                return Err(
                    ErrorKind::Refused.because("a token with a budget reads no private kinds")
                );
            }
            let client = services.buyer.client_within(agent.as_deref(), max).await?;
            let pages = client.allowed_by(Some(allowance)).pages(filters)?.read_ahead();
            Ok(events::lines_of_pages(pages, is_public))
        })
    },
};

fn is_public(event: &Event) -> bool {
    event.is_visible_to(None) && !is_confidential(event)
}

async fn hire(
    services: Arc<Services>,
    allowance: Allowance,
    request: HireRequest,
    watcher: Watcher,
) -> Result<Hired> {
    if let Some(file) = &request.file {
        allowance.check_file(file.sha256).await?;
    }
    services
        .market
        .hire_as_asked(HireRequest { allowance: Some(allowance), ..request }, watcher)
        .await
}
