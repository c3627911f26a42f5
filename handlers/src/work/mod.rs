//! `.work`: runs a job once, and charges only for its result.
//!
//! A job that ends while its packet waits is paid for by that packet, or fails at no cost. One that
//! goes on is paid into escrow (`escrow.rs`), and its result is pushed or fetched (`results.rs`).

mod escrow;
mod nip90;
mod results;
mod running;
mod ticket;
mod usage;

use futures_util::FutureExt;
use stoa_connector::{Code, Reject, Served};
use stoa_identity::VerifiedEvent;
use stoa_market::CapabilityId;
use stoa_seams::Clock;
use stoa_settlement::{Account, Posting};

use self::escrow::{Escrow, ReturnPath};
use self::running::Failure;
pub use self::ticket::{JobState, Ticket};
use crate::jobs::{Handler, HandlerError, Keep, SaleTerms, gate};
use crate::request::{Request, refusal};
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
        let worker = worker.map_err(|reason| refusal(RefusalKind::Blocked, reason))?;
        let job = self.read_job(event, payer)?;
        let has_priority = request.envelope.priority;
        let extra = prices::total(0.into(), self.prices.priority, has_priority.into());
        let admitted = self.admit(worker, job, extra).await?;
        let (mut bill, paid) = self.hold_payment(request, admitted.price(), false, None).await?;
        let destination = self.push_route(request)?.0;

        let mut running = self
            .clone()
            .run(admitted.worker.clone(), admitted.job.clone(), gate::rank(has_priority))
            .boxed();
        // Half of the packet's life, which leaves time for the posting and the way back.
        let time_left = request.expires_at.duration_since(Clock::system_time()).unwrap_or_default();
        match tokio::time::timeout(self.quotas.job_wait.min(time_left / 2), &mut running).await {
            Ok(Err(Failure::Busy(reject))) => Err(reject),
            Ok(Err(Failure::Failed(error))) => Err(error.into()),
            Ok(Ok(draft)) => {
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
                Ok(bill.served_then(request.fulfill(news.to_array()), || drop(held)))
            }
            Err(_) => {
                let way_back = ReturnPath::Push {
                    destination,
                    is_sealed: request.is_sealed,
                    link: Some(request.link.peer().clone()),
                };
                let escrow = Escrow::new(&admitted, paid, has_priority, way_back);
                let posting: Posting = std::mem::take(&mut bill.posting);
                bill.posting = escrow.write(posting.credit(Account::Escrow(payer), paid));
                let news = self.news_of(&escrow.ticket, None).await?;
                let provider = self.clone();
                Ok(bill.served_then(request.fulfill(news.to_array()), move || {
                    provider.run_in_escrow(escrow, Some((admitted, running)));
                    drop(lock);
                }))
            }
        }
    }
}
