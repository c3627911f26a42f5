//! Subscriptions that gather events between a model's calls.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use serde_json::json;
use stoa_identity::Event;
use stoa_runtime::{Error, ErrorKind, Mode, Result, invalid};
use stoa_seams::Tasks;
use stoa_settlement::Amount;
use stoa_spending::is_confidential;
use tokio::sync::watch;
use tokio::time::timeout;

use super::arguments::{ReadSubscription, Subscribe};
use super::events::MAX_EVENTS;
use super::tools::Tools;
use crate::admin_client::Admin;
use crate::brief::toon;
use crate::verbs;
use crate::verbs::events::{Line, ReadRequest};

const MAX_OPEN: usize = 16;
/// Past either of these a subscription ends, so that nothing more is paid for and not read.
const MAX_UNREAD: usize = 10_000;
const MAX_UNREAD_BYTES: usize = 32 * 1024 * 1024;
const LONGEST_WAIT: Duration = Duration::from_secs(300);

#[derive(Default)]
struct Gathered {
    unread: VecDeque<Event>,
    unread_bytes: usize,
    paid: Amount,
    has_begun: bool,
    end: Option<Error>,
}

impl Gathered {
    fn add(&mut self, line: Line) -> Result<()> {
        match line {
            Line::Event(event) if !is_confidential(&event) => {
                self.unread_bytes += event.to_json().len();
                self.unread.push_back(event);
            }
            Line::Paid(so_far) => self.paid = so_far,
            Line::EndOfStored(_) => self.has_begun = true,
            _ => {}
        }
        match self.unread.len() >= MAX_UNREAD || self.unread_bytes > MAX_UNREAD_BYTES {
            true => Err(ErrorKind::Refused.because("too many events were left unread")),
            false => Ok(()),
        }
    }

    fn take(&mut self) -> Vec<Event> {
        let events =
            Vec::from_iter(self.unread.drain(..self.unread.len().min(MAX_EVENTS as usize)));
        self.unread_bytes -= events.iter().map(|event| event.to_json().len()).sum::<usize>();
        events
    }
}

struct Open {
    gathered: watch::Sender<Gathered>,
    /// What is set aside of the budget.
    max: Amount,
    /// All that the agent had spent when it began.
    spent_before: Amount,
    tasks: Tasks,
}

impl Drop for Open {
    fn drop(&mut self) {
        self.tasks.stop();
    }
}

#[derive(Default)]
pub(super) struct Subscriptions(Mutex<BTreeMap<String, Arc<Open>>>);

async fn gather(admin: Admin, request: ReadRequest, gathered: watch::Sender<Gathered>) {
    let take = |line| {
        let mut outcome = Ok(());
        gathered.send_modify(|gathered| outcome = gathered.add(line));
        outcome
    };
    let end = admin.stream(&verbs::events::SUBSCRIBE, &request, take).await.err();
    gathered.send_modify(|gathered| gathered.end = Some(end.unwrap_or_else(Error::stopped)));
}

impl Tools {
    pub(super) async fn subscribe(&self, admin: &Admin, asked: Subscribe) -> Result<String> {
        if !admin.is_running() {
            return Err(
                ErrorKind::Stopped.because("a subscription needs the operator to run the agent")
            );
        }
        let filter = self.filter_of(admin, asked.kinds, asked.hashtag, asked.author).await?;
        let agent = asked.agent.map(|name| self.in_full(name));
        let own_admin = Admin::connect(&self.home, Duration::ZERO, Mode::Serving).await?;
        let spent_before = admin.call(&verbs::money::BALANCES, &()).await?.spent;
        let share = self.budget.share(if agent.is_some() { asked.max } else { Some(0) }).await?;
        let id = format!("s{:.8}", stoa_identity::random_nonce());
        let open = {
            let mut all = self.subscriptions.0.lock();
            if all.len() >= MAX_OPEN {
                share.spend(Amount::ZERO);
                let ids = Vec::from_iter(all.keys().map(String::as_str)).join(", ");
                return Err(invalid(format_args!("{MAX_OPEN} are open, so close one: {ids}")));
            }
            let open = Open {
                gathered: Default::default(),
                max: share.max,
                spent_before,
                tasks: Tasks::new(),
            };
            // It counts as spent until it is closed, so no other call waits for it.
            drop(share);
            all.entry(id.clone()).or_insert(open.into()).clone()
        };
        let request = ReadRequest { agent, max: Some(open.max), filters: vec![filter.limit(0)] };
        open.tasks.spawn("gather events", gather(own_admin, request, open.gathered.clone()));

        let _ = open.gathered.subscribe().wait_for(|it| it.has_begun || it.end.is_some()).await;
        let end = open.gathered.borrow().end.clone();
        if let Some(error) = end {
            self.close(admin, &id).await;
            return Err(error);
        }
        toon(
            &json!({ "subscription": id, "set_aside": open.max.units(), "budget_left": self.budget.left().units() }),
        )
    }

    pub(super) async fn read_subscription(
        &self,
        admin: &Admin,
        asked: ReadSubscription,
    ) -> Result<String> {
        let open = self.subscriptions.0.lock().get(&asked.id).cloned();
        let open = open.ok_or_else(|| invalid("that is not an open subscription's id"))?;
        let wait = Duration::from_secs(asked.wait_seconds.unwrap_or(0)).min(LONGEST_WAIT);
        let has_news = |it: &Gathered| !it.unread.is_empty() || it.end.is_some();
        let _ =
            timeout(wait, async { open.gathered.subscribe().wait_for(has_news).await.map(drop) })
                .await;

        let mut events = Vec::new();
        open.gathered.send_modify(|gathered| events = gathered.take());
        let (paid, unread, end) = {
            let gathered = open.gathered.borrow();
            (gathered.paid, gathered.unread.len(), gathered.end.clone())
        };
        let is_over = asked.close.unwrap_or(false) || (end.is_some() && unread == 0);
        if is_over {
            self.close(admin, &asked.id).await;
        }
        let mut state = json!({ "open": !is_over, "unread": unread });
        if let Some(end) = end {
            state["untrusted_reason_for_end"] = end.to_string().into();
        }
        Ok(format!(
            "{}{}\n{}",
            self.receipt(paid),
            toon(&state)?,
            self.table_of(admin, events).await?
        ))
    }

    /// Gives back what has certainly not left. A deposit has, though it was not used up.
    async fn close(&self, admin: &Admin, id: &str) {
        let Some(open) = self.subscriptions.0.lock().remove(id) else { return };
        open.tasks.stop();
        open.tasks.finished().await;
        if let Ok(books) = admin.call(&verbs::money::BALANCES, &()).await {
            let in_doubt =
                books.peers.iter().flat_map(|peer| [peer.held, peer.pending.unwrap_or_default()]);
            let spent = in_doubt.fold(books.spent, Amount::saturating_add);
            let cost = spent.excess_over(open.spent_before).max(open.gathered.borrow().paid);
            self.budget.give_back(open.max.excess_over(cost));
        }
    }
}
