//! `.work`: runs a job once, and charges only for its result.
//!
//! A job that ends while its packet waits is paid for by that packet, or fails at no cost. One that
//! goes on is paid into escrow (`escrow.rs`), and its result is pushed or fetched (`results.rs`). So
//! is one whose input is a file (`files.rs`), and one whose output has begun to flow (`output.rs`).
//! `direct.rs` takes the jobs that come by no packet.

mod direct;
mod escrow;
mod files;
mod nip90;
mod output;
mod results;
mod running;
mod ticket;
mod trial;
mod usage;

use futures_util::FutureExt;
use stoa_connector::{Code, Reject, Served, Shortfall};
use stoa_identity::VerifiedEvent;
use stoa_market::CapabilityId;
use stoa_relay::Refusal;
use stoa_seams::Clock;
use stoa_settlement::{Account, Amount, Posting};

pub use self::direct::{DirectJob, JobNews};
use self::escrow::{Escrow, ReturnPath};
pub use self::files::KeptFile;
use self::running::AdmittedJob;
pub use self::ticket::{JobState, Ticket};
use crate::jobs::{Handler, HandlerError, Keep, SaleTerms, Stream, gate};
use crate::request::{Request, refusal, store_failure};
use crate::wire::RefusalKind;
use crate::{Provider, prices};

impl From<HandlerError> for Reject {
    fn from(error: HandlerError) -> Self {
        Self::new(Code::APPLICATION, error.to_string())
    }
}

impl Provider {
    /// Replaces any earlier handler for the capability, or any plain one for the kind.
    pub fn add_handler(&self, kind: u16, terms: SaleTerms, handler: impl Handler) {
        self.workers.add(kind, terms, handler);
    }

    /// Withdraws a capability. Jobs that its handler has taken are still done.
    pub fn remove_handler(&self, capability: &CapabilityId) {
        self.workers.remove(capability);
    }

    /// Lets go of the handlers and the broker, which may hold the agent.
    pub fn remove_all_handlers(&self) {
        self.workers.clear();
        self.set_broker(None);
    }

    pub(crate) async fn work(
        &self,
        request: &Request<'_>,
        event: VerifiedEvent,
    ) -> Result<Served, Reject> {
        request.may_bring(&event)?;
        let worker = self.workers.for_event(&event);
        let payer = request.payer;
        let lock = self.locks.try_lock(ticket::key("claim", payer, event.id))?;
        if let Some(ticket) = self.ticket(payer, event.id).await? {
            let news = self.news_of(&ticket, request.reader()).await?;
            return Err(request.duplicate("the job was already taken", &news.to_field()));
        }
        if [payer, event.pubkey].iter().any(|key| self.store.policy().bans(&event.id, key)) {
            return Err(store_failure(Refusal::Banned.into()));
        }
        let worker = worker.map_err(|reason| refusal(RefusalKind::Blocked, reason))?;
        let job = self.read_job(event, payer)?;
        files::check(&worker, &job)?;
        let has_priority = request.envelope.priority;
        let extra = prices::total(0.into(), self.prices.load().priority, has_priority.into());
        let admitted = self.admit(worker, job, extra).await?;
        let due = admitted.begin_stream(request)?.unwrap_or(admitted.price());
        let (mut bill, paid) = self.hold_payment(request, due, false, None).await?;
        let destination = self.push_route(request)?.0;
        self.prepare_files(&admitted).await?;
        let stream = admitted.job.shared.stream.get().cloned();

        let mut running = self
            .clone()
            .run(admitted.worker.clone(), admitted.job.clone(), gate::rank(has_priority))
            .boxed();
        // Half of the packet's life, which leaves time for the posting and the way back.
        let time_left = request.expires_at.duration_since(Clock::system_time()).unwrap_or_default();
        let outlasts_packet = async {
            match &stream {
                _ if admitted.job.file_path().is_some() => {}
                Some(stream) => stream.wait_for_news(0).await,
                None => std::future::pending().await,
            }
        };
        let done = tokio::select! {
            biased;
            done = &mut running => Some(done),
            _ = tokio::time::timeout(self.quotas.load().job_wait.min(time_left / 2), outlasts_packet) => None,
        };
        match done {
            Some(Err(failure)) => {
                self.note_failure(&admitted, &failure).await;
                Err(failure.into())
            }
            Some(Ok(draft)) => {
                let sale =
                    self.sell(&admitted, paid, draft, std::mem::take(&mut bill.posting)).await?;
                if !sale.result.is_visible_to(request.reader().as_ref()) {
                    return Err(refusal(
                        RefusalKind::Blocked,
                        "the result is private, and needs a seal or a direct link",
                    ));
                }
                let whole = results::fitting(&sale.result);
                let keep = admitted.worker.terms.keep;
                bill.posting = match (keep, whole.is_some()) {
                    (Keep::Nothing, true) => sale.posting,
                    // Any other is kept even if it fits, because the FULFILL can be lost.
                    _ => results::keep(
                        sale.ticket.write(sale.posting),
                        &sale.ticket,
                        &sale.result,
                        keep,
                    ),
                };
                let news = whole.unwrap_or_else(|| self.offer_in_parts(&sale.ticket, &sale.result));
                let held = (admitted, sale.turn, lock);
                let served = bill.served_then(request.fulfill(news.to_array()), || drop(held));
                Ok(Served { is_kept: keep != Keep::Nothing, ..served })
            }
            None => {
                let way_back = ReturnPath::Push {
                    destination,
                    is_sealed: request.is_sealed,
                    link: Some(request.link.peer().clone()),
                };
                let escrow = Escrow::new(&admitted, paid, has_priority, way_back);
                let posting: Posting = std::mem::take(&mut bill.posting);
                bill.posting = escrow.write(posting.credit(Account::Escrow(payer), paid));
                let news = self.news_of(&escrow.ticket, None).await?;
                let data = match &stream {
                    Some(stream) => output::with_output(&news, stream, 0, paid)?,
                    None => news.to_array(),
                };
                let provider = self.clone();
                let served = bill.served_then(request.fulfill(data), move || {
                    provider.run_in_escrow(escrow, Some((admitted, running)));
                    drop(lock);
                });
                Ok(Served { is_kept: true, ..served })
            }
        }
    }
}

impl AdmittedJob {
    /// Gives the job a stream, if it is to have one, and says what must then be paid in at first.
    fn begin_stream(&self, request: &Request<'_>) -> Result<Option<Amount>, Reject> {
        let is_readable = request.reader().is_some() && !nip90::is_encrypted(&self.job.event);
        if !request.envelope.stream || !self.worker.terms.streams || !is_readable {
            return Ok(None);
        }
        // The payer is told the whole price only if it cannot afford it.
        if request.envelope.budget.is_some_and(|budget| budget < self.price()) {
            return Err(Shortfall::new(self.price(), request.amount).into());
        }
        let (price, extra) = self.quote;
        let first = self.worker.handler.first_instalment(&self.job)?.max(1.into()).min(price);
        let _ = self.job.shared.stream.set(Stream::new(price, first));
        self.make_reachable();
        Ok(Some(first.saturating_add(extra)))
    }
}
