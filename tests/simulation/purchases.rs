//! Buyers that make every kind of purchase at random, and note what they tried.

use std::cell::{Cell, RefCell};
use std::time::Duration;

use futures_util::future::join_all;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use stoa::{Agent, Client, Draft, EventId, Filter, Intent, Payment, Result, Update};
use tokio::time::{Instant, sleep, timeout};

use crate::books;
use crate::node::{CHAPTER, CHAPTERS, JOB, NOTICE, OFFER, OFFER_PRICE};
use crate::support::notes;
use crate::watched::{FileJob, StreamedJob};
use crate::world::{THRIFTY, World};

const BUYERS: usize = 12;
pub(crate) const PAYMENT: u64 = 40;
/// More than a packet holds, so that it travels in parts.
const LARGE_INPUT_BYTES: usize = 40_000;
const STORES_AT_ONCE: usize = 6;
const LOST_PAGE_LIFE: Duration = Duration::from_mins(5);
const LIMIT_CHECK_INTERVAL: Duration = Duration::from_millis(100);

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Direction {
    Both,
    /// Money goes only from the first agent toward the last, so no debt offsets another.
    Onward,
}

/// Something that was tried, whatever became of it. Agents are named by their place in the line.
pub(crate) enum Purchase {
    /// Is noted only once the seller has acknowledged it.
    Store {
        seller: usize,
        id: EventId,
    },
    /// An event that a subscription delivered.
    Push,
    /// Whether the buyer has the page. One that crashed meanwhile has nobody to give it to.
    Query {
        is_answered: bool,
    },
    Payment {
        payer: usize,
        payment: Payment,
    },
    Job {
        buyer: usize,
        seller: usize,
        id: EventId,
    },
    /// The input is also its request id.
    Hire {
        buyer: usize,
        input: String,
    },
    File {
        buyer: usize,
        job: FileJob,
    },
    Stream {
        buyer: usize,
        job: StreamedJob,
    },
}

pub(crate) struct Purchases<'a> {
    world: &'a World,
    direction: Direction,
    made: RefCell<Vec<Purchase>>,
    /// The buyer of each withdrawal that is under way.
    withdrawing: RefCell<Vec<usize>>,
    is_over: Cell<bool>,
}

impl<'a> Purchases<'a> {
    pub(crate) fn new(world: &'a World, direction: Direction) -> Self {
        Self {
            world,
            direction,
            made: RefCell::default(),
            withdrawing: RefCell::default(),
            is_over: false.into(),
        }
    }

    pub(crate) fn made(self) -> Vec<Purchase> {
        self.made.take()
    }

    /// Buys until `faults` is over, and checks all the while that no limit is passed.
    pub(crate) async fn make_during(&self, random: &mut StdRng, faults: impl AsyncFnOnce(StdRng)) {
        let buying = join_all((0..BUYERS).map(|_| self.keep_buying(StdRng::from_rng(random))));
        let failing = async {
            faults(StdRng::from_rng(random)).await;
            self.is_over.set(true);
        };
        let watching = async {
            let mut credit = books::CreditWatch::default();
            while !self.is_over.get() {
                books::check_spending(self.world);
                if self.direction == Direction::Both {
                    for (place, node) in self.world.nodes.iter().enumerate() {
                        credit.check(node, self.withdrawing.borrow().contains(&place));
                    }
                }
                sleep(LIMIT_CHECK_INTERVAL).await;
            }
        };
        tokio::join!(biased; buying, failing, watching);
    }

    async fn keep_buying(&self, mut random: StdRng) {
        let count = self.world.nodes.len();
        while !self.is_over.get() {
            sleep(Duration::from_millis(random.random_range(1..200))).await;
            let Some(allowance) = self.world.allowance.get().checked_sub(1) else { continue };
            self.world.allowance.set(allowance);
            let one = random.random_range(0..count);
            let other = (one + random.random_range(1..count)) % count;
            let (buyer, seller) = match self.direction {
                Direction::Onward if other < one => (other, one),
                _ => (one, other),
            };
            let buying = self.buy(buyer, seller, &mut random);
            // A purchase may fail. What it leaves in the books is checked.
            let _ = self.world.nodes[buyer].host.enter(Box::pin(buying)).await;
        }
    }

    async fn buy(&self, buyer: usize, seller: usize, random: &mut StdRng) -> Result<()> {
        let life = self.world.nodes[buyer].life();
        let agent = self.world.nodes[buyer].agent();
        let seller_name = self.world.nodes[seller].name;
        let client = agent.client(seller_name).await?;
        // Some work outlasts `limits.job_wait`, and is paid into escrow.
        let input = format!("{} {}", random.random_range(0..1400), random.random::<u64>());
        // A request id is checked by repeating it, which takes money to spare.
        let may_repeat = buyer != THRIFTY;
        let is_alive = || self.world.nodes[buyer].life() == life;
        // No two are alike, or one could be given the page that another had lost.
        let mut filter = Filter::new();
        filter.since = Some(random.random_range(0..1 << 30));
        match random.random_range(0..20) {
            0..3 => {
                let id = client.publish(Draft::note(input)).await?.id;
                self.note(Purchase::Store { seller, id });
                Ok(())
            }
            3..5 => self.query(&client, filter.kind(NOTICE).limit(1), seller_name, is_alive).await,
            5 if may_repeat => {
                let mut payment = Payment::new(seller_name, PAYMENT);
                payment.request_id = Some(input);
                self.note(Purchase::Payment { payer: buyer, payment: payment.clone() });
                agent.pay(payment).await.map(drop)
            }
            6 if self.direction == Direction::Both => {
                self.withdrawing.borrow_mut().push(buyer);
                let withdrawn = client.withdraw().await;
                let mut withdrawing = self.withdrawing.borrow_mut();
                let place = withdrawing.iter().position(|other| *other == buyer);
                withdrawing.remove(place.unwrap());
                withdrawn.map(drop)
            }
            7 => self.listen_a_while(&client, random.random()).await,
            8 => send_intent(&client, &input).await,
            9 => client.max(100).hire_negotiated(OFFER, &input).await.map(drop),
            10..12 if may_repeat => {
                self.note(Purchase::Hire { buyer, input: input.clone() });
                hire_once(&agent, &input).await.map(drop)
            }
            12 => {
                let note = |number| agent.sign(Draft::note(format!("{input} {number}")));
                let outcomes = client.publish_all((0..STORES_AT_ONCE).map(note).collect()).await;
                for receipt in outcomes.into_iter().flatten() {
                    self.note(Purchase::Store { seller, id: receipt.id });
                }
                Ok(())
            }
            13 if may_repeat => self.read_ahead(&client, filter.kind(CHAPTER), is_alive).await,
            14 if may_repeat => {
                let job = FileJob::new(seller_name, random);
                self.note(Purchase::File { buyer, job: job.clone() });
                job.hire(&agent).await.map(drop)
            }
            15 if may_repeat => {
                let job = StreamedJob::new(seller_name, random);
                self.note(Purchase::Stream { buyer, job: job.clone() });
                job.read(&agent).await
            }
            _ => {
                let is_large = random.random_ratio(1, 10);
                let padding = " ".repeat(if is_large { LARGE_INPUT_BYTES } else { 0 });
                let job = agent.sign(Draft::new(JOB, input + &padding));
                self.note(Purchase::Job { buyer, seller, id: job.id });
                client.hire_with(job).await.map(drop)
            }
        }
    }

    fn note(&self, purchase: Purchase) {
        self.made.borrow_mut().push(purchase);
    }

    /// Repeats the query for as long as it may have been paid for, as a program would.
    async fn query(
        &self,
        client: &Client,
        filter: Filter,
        seller: &str,
        is_alive: impl Fn() -> bool,
    ) -> Result<()> {
        let deadline = Instant::now() + LOST_PAGE_LIFE;
        let mut may_be_paid = false;
        loop {
            let answer = client.query(filter.clone()).await;
            let code = answer.as_ref().err().and_then(|error| error.code());
            may_be_paid |= code == Some("R00") || answer.is_ok();
            let is_over_limit = code == Some("F99");
            match answer {
                _ if may_be_paid && !is_alive() => {
                    self.note(Purchase::Query { is_answered: false })
                }
                Ok(answer) => {
                    assert_eq!(
                        Vec::from_iter(answer.events.iter().map(|it| &it.content)),
                        [seller]
                    );
                    self.note(Purchase::Query { is_answered: true });
                }
                Err(_) if may_be_paid && !is_over_limit && Instant::now() < deadline => {
                    sleep(Duration::from_secs(1)).await;
                    continue;
                }
                Err(error) => return Err(error),
            }
            return Ok(());
        }
    }

    /// Buys pages side by side, and after an error asks for the next again, as a program would.
    async fn read_ahead(
        &self,
        client: &Client,
        filter: Filter,
        is_alive: impl Fn() -> bool,
    ) -> Result<()> {
        let deadline = Instant::now() + LOST_PAGE_LIFE;
        let mut pages = client.pages([filter])?.read_ahead();
        let mut unread = CHAPTERS;
        while unread > 0 {
            match pages.next().await {
                _ if !is_alive() => break,
                Ok(page) => {
                    assert_eq!(page.unwrap().len(), 1);
                    self.note(Purchase::Query { is_answered: true });
                    unread -= 1;
                }
                Err(_) if Instant::now() < deadline => sleep(Duration::from_secs(1)).await,
                Err(error) => return Err(error),
            }
        }
        (0..unread).for_each(|_| self.note(Purchase::Query { is_answered: false }));
        Ok(())
    }

    /// Chapters take a push each, and so come in a window.
    async fn listen_a_while(&self, client: &Client, wants_chapters: bool) -> Result<()> {
        let filter = if wants_chapters { Filter::new().kind(CHAPTER) } else { notes().limit(1) };
        let mut subscription = client.clone().max(200).subscribe(filter).await?;
        let listening = async {
            while let Ok(Some(update)) = subscription.next().await {
                if let Update::Event(_) = update {
                    self.note(Purchase::Push);
                }
            }
        };
        let _ = timeout(Duration::from_secs(1), listening).await;
        assert!(subscription.paid().units() <= 200);
        Ok(())
    }
}

/// Whichever agent the market chooses does the work.
pub(crate) async fn hire_once(agent: &Agent, input: &str) -> Result<stoa::Outcome> {
    let max = OFFER_PRICE + 3;
    let outcome = agent.hire_once(input, OFFER, input, max).await?;
    assert!(outcome.paid.units() <= max, "{outcome:?}");
    Ok(outcome)
}

async fn send_intent(client: &Client, input: &str) -> Result<()> {
    let mut intent = Intent::service(OFFER, input);
    intent.bid = OFFER_PRICE.into();
    intent.ttl = "10s".parse().unwrap();
    intent.timeout = "10s".parse().unwrap();
    client.send_intent(intent).await.map(drop)
}
