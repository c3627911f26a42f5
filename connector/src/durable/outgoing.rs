//! The payer's side: its payments, from the row that opens one to the posting that closes it.

use std::collections::BTreeMap;
use std::sync::Arc;

use arc_swap::ArcSwap;
use parking_lot::Mutex;
use stoa_identity::{Digest, PeerId, PublicKey};
use stoa_seams::Clock;
use stoa_seams::hash::HashMap;
use stoa_settlement::{
    Account, Amount, Funding, Hold, Ledger, LedgerError, OpenPayment, Posting, PromisedCredit,
    Service,
};
use tokio::sync::Notify;

use super::{Arrival, Arrivals, PaidFor};
use crate::{Code, Prepare, Reject, Terms};

/// How many payments may be pending with one payee before it gets no more.
const MAX_PENDING_PAYMENTS: usize = 4096;

struct Entry {
    payment: OpenPayment,
    /// So that the payee, comparing totals, does not write the payment off.
    _promise: PromisedCredit,
    /// So that the peer that it came from is told to wait.
    _arrival: Option<Arc<Arrival>>,
    /// `Some` once it is pending: nobody awaits its reply, and this holds its money.
    pin: Option<Hold>,
}

/// The open payments to one agent.
#[derive(Default)]
struct Payee {
    open: BTreeMap<u64, Entry>,
    pending_count: usize,
    pending_amount: Amount,
    /// It may have receipts that it has not been told to forget.
    has_stale_receipts: bool,
}

#[derive(Default)]
struct State {
    last_id: u64,
    payees: HashMap<PublicKey, Payee>,
}

/// Every payment that is open on disk, or about to be.
pub(crate) struct Departures {
    ledger: Arc<dyn Ledger>,
    terms: Arc<ArcSwap<Terms>>,
    state: Mutex<State>,
    /// Rung when there is something new to ask or tell a payee.
    pub(super) news: Notify,
    /// Held while a pending payment is closed, so that none is closed twice.
    closing: tokio::sync::Mutex<()>,
}

/// A payment whose sender awaits its reply. If it is dropped unclosed, the payment is pending.
pub(crate) struct Departure<'a> {
    departures: &'a Departures,
    payee: PublicKey,
    pub(crate) id: u64,
}

impl Departures {
    pub(crate) fn new(ledger: Arc<dyn Ledger>, terms: Arc<ArcSwap<Terms>>) -> Self {
        Self {
            ledger,
            terms,
            state: Mutex::default(),
            news: Notify::new(),
            closing: Default::default(),
        }
    }

    /// Makes pending whatever the last run left open. No link may be up yet.
    pub(crate) async fn recall(&self, arrivals: &Arrivals) -> Result<(), LedgerError> {
        let journal = self.ledger.journal();
        // By the clock too, so that books from a backup do not use an id again.
        let now = u64::try_from(Clock::since_1970().as_micros()).unwrap_or_default();
        let last_id = journal.last_payment_id().await?;
        self.state.lock().last_id = last_id.max(now);
        for payment in journal.open_payments().await? {
            let arrival = upstream_of(&payment).and_then(|(payer, id)| arrivals.admit(payer, id));
            let departure = self.add(&mut self.state.lock(), payment, arrival);
            drop(departure);
        }
        Ok(())
    }

    /// Returns once the payment is on disk, and its packet may leave.
    pub(crate) async fn open(
        &self,
        payee: PublicKey,
        prepare: &Prepare,
        funding: Funding,
        arrival: Option<Arc<Arrival>>,
    ) -> Result<Departure<'_>, Reject> {
        let (departure, payment) = {
            let mut state = self.state.lock();
            self.check_pending(state.payees.get(&payee))?;
            state.last_id += 1;
            let Prepare { amount, condition, .. } = *prepare;
            let payment = OpenPayment { id: state.last_id, payee, amount, condition, funding };
            (self.add(&mut state, payment.clone(), arrival), payment)
        };
        match self.ledger.post(Posting::default().opening(payment)).await {
            Ok(()) => Ok(departure),
            Err(error) => {
                departure.closed();
                Err(error.into())
            }
        }
    }

    /// It is a dead end, so that another way is tried.
    fn check_pending(&self, payee: Option<&Payee>) -> Result<(), Reject> {
        let Some(Payee { pending_count: count @ 1.., pending_amount: amount, .. }) = payee else {
            return Ok(());
        };
        let most = self.terms.load().max_pending;
        if *amount < most && *count < MAX_PENDING_PAYMENTS {
            return Ok(());
        }
        let message = format!(
            "{amount} is pending with the next hop in {count} payments, and limits.pending is {most}"
        );
        Err(Reject::new(Code::PEER_UNREACHABLE, message))
    }

    fn add(
        &self,
        state: &mut State,
        payment: OpenPayment,
        arrival: Option<Arc<Arrival>>,
    ) -> Departure<'_> {
        let OpenPayment { id, payee, amount, .. } = payment;
        let promise = self.ledger.journal().promise(account_of(payee), amount);
        let entry = Entry { payment, _promise: promise, _arrival: arrival, pin: None };
        state.payees.entry(payee).or_default().open.insert(id, entry);
        Departure { departures: self, payee, id }
    }

    /// Does nothing to a payment that has been closed.
    fn make_pending(&self, payee: PublicKey, id: u64) {
        let mut state = self.state.lock();
        let Some(payee) = state.payees.get_mut(&payee) else { return };
        let Some(entry) = payee.open.get_mut(&id) else { return };
        let Funding { account, outlay, .. } = &entry.payment.funding;
        entry.pin = Some(self.ledger.journal().pin(account.clone(), *outlay));
        payee.pending_count += 1;
        payee.pending_amount = payee.pending_amount.saturating_add(entry.payment.amount);
        self.news.notify_one();
    }

    fn remove(&self, payee: PublicKey, id: u64) {
        let mut state = self.state.lock();
        let Some(payee) = state.payees.get_mut(&payee) else { return };
        if let Some(entry) = payee.open.remove(&id).filter(|entry| entry.pin.is_some()) {
            payee.pending_count -= 1;
            payee.pending_amount = payee.pending_amount.excess_over(entry.payment.amount);
        }
        if !std::mem::replace(&mut payee.has_stale_receipts, true) {
            self.news.notify_one();
        }
    }

    /// The pending payments, to one payee or to all.
    pub(crate) fn pending(&self, to: Option<PublicKey>) -> Vec<OpenPayment> {
        let state = self.state.lock();
        let payees = state.payees.iter().filter(|(key, payee)| {
            payee.pending_count > 0 && to.is_none_or(|wanted| wanted == **key)
        });
        let entries = payees.flat_map(|(_, payee)| payee.open.values());
        entries.filter(|entry| entry.pin.is_some()).map(|entry| entry.payment.clone()).collect()
    }

    /// The payees that there is something to ask or tell.
    pub(super) fn payees_with_business(&self) -> Vec<PublicKey> {
        let mut state = self.state.lock();
        state.payees.retain(|_, payee| !payee.open.is_empty() || payee.has_stale_receipts);
        let payees = state.payees.iter();
        let due = payees.filter(|(_, payee)| payee.pending_count > 0 || payee.has_stale_receipts);
        due.map(|(key, _)| *key).collect()
    }

    /// An id below which no payment to the payee is open, or will be after a power cut. The caller
    /// is taken to tell the payee.
    pub(super) async fn take_floor(&self, payee: PublicKey) -> Result<u64, LedgerError> {
        let floor = {
            let mut state = self.state.lock();
            let next_id = state.last_id + 1;
            state.payees.get_mut(&payee).map_or(next_id, |payee| {
                payee.has_stale_receipts = false;
                payee.open.keys().next().copied().unwrap_or(next_id)
            })
        };
        self.ledger.journal().flush().await?;
        Ok(floor)
    }

    /// Books pending payments, each as fulfilled or else as void. Gives the sum of those that were
    /// still open.
    pub(super) async fn resolve(
        &self,
        mut outcomes: Vec<(&OpenPayment, Option<Digest>)>,
    ) -> Result<Amount, LedgerError> {
        let _alone = self.closing.lock().await;
        outcomes.retain(|(payment, _)| self.is_open(payment));
        let mut posting = Posting::default();
        for (payment, fulfillment) in &outcomes {
            if let Some(fulfillment) = fulfillment {
                posting = posting.and(self.paying(payment, *fulfillment));
            }
            posting = posting.closing(payment.id);
        }
        self.ledger.post(posting).await?;

        let mut sum = Amount::ZERO;
        for (payment, _) in outcomes {
            self.remove(payment.payee, payment.id);
            sum = sum.saturating_add(payment.amount);
        }
        Ok(sum)
    }

    fn is_open(&self, payment: &OpenPayment) -> bool {
        let state = self.state.lock();
        state.payees.get(&payment.payee).is_some_and(|payee| payee.open.contains_key(&payment.id))
    }

    /// What the pipeline would have posted. It has a hold of its own, so that the payment's stays if
    /// the posting fails.
    fn paying(&self, payment: &OpenPayment, fulfillment: Digest) -> Posting {
        let Funding { account, outlay, purpose, .. } = &payment.funding;
        let mut posting = Posting::default()
            .debit(self.ledger.journal().pin(account.clone(), *outlay))
            .credit(account_of(payment.payee), payment.amount)
            .credit(Account::Earnings(Service::Forward), outlay.excess_over(payment.amount));
        if let Some((payer, id)) = upstream_of(payment) {
            posting = posting.with_receipt(payer, id, fulfillment);
        }
        PaidFor(*outlay).note(posting, *purpose)
    }
}

fn account_of(payee: PublicKey) -> Account {
    Account::Peer(PeerId::Agent(payee))
}

/// For a payment that is forwarded: the peer that it came from, and its id there.
fn upstream_of(payment: &OpenPayment) -> Option<(PublicKey, u64)> {
    Some((payment.funding.account.party()?.key()?, payment.funding.upstream_id?))
}

impl Departure<'_> {
    /// Is called once its row is off the disk.
    pub(crate) fn closed(self) {
        self.departures.remove(self.payee, self.id);
    }
}

impl Drop for Departure<'_> {
    fn drop(&mut self) {
        self.departures.make_pending(self.payee, self.id);
    }
}
