//! `demo`: three real agents on loopback, with Alice and Carol linked only through Bob.

use std::fmt::Display;
use std::time::Duration;

use clap::Subcommand;
use serde_json::{Value, json};
use stoa_client::{Subscription, Update};
use stoa_connector::Code;
use stoa_handlers::Payload;
use stoa_handlers::wire::{Envelope, service};
use stoa_runtime::config::Offer;
use stoa_runtime::{Config, Error, ErrorKind, Home, Mode, Result};
use stoa_treasury::Settlement;

use super::Context;
use super::output::Output;
use super::reports::show_books;
use crate::admin_client::Admin;
use crate::{Address, Agent, Amount, Draft, Filter, Search};

const PUSH_PATIENCE: Duration = Duration::from_secs(30);
const TOO_LITTLE: u64 = 3;
const SETTLED_AT: i128 = 8000;

#[derive(Subcommand)]
pub(super) enum Command {
    /// Watch three agents follow, pay, query, subscribe and hire
    Demo {
        /// Keep them trading afterwards, and print the address of a console
        #[arg(long)]
        stay: bool,
    },
}

impl Command {
    pub(super) async fn run(self, context: &Context) -> Result<()> {
        match self {
            Self::Demo { stay } => run(&context.out, stay).await,
        }
    }
}

async fn run(out: &Output, stays: bool) -> Result<()> {
    let mut signals = super::Signals::catch()?;
    let alice = start("alice").await?;
    let bob = start("bob").await?;
    let carol = start("carol").await?;
    let demo = Demo { out, alice, bob, carol };
    let playing = async {
        demo.play().await?;
        if stays { demo.stay().await } else { Ok(()) }
    };
    let result = tokio::select! {
        result = playing => result,
        () = signals.next() => Ok(()),
    };
    tokio::join!(demo.alice.stop(), demo.bob.stop(), demo.carol.stop());
    result
}

/// With no model, so that nothing is downloaded.
async fn start(name: &str) -> Result<Agent> {
    let mut config = Config::new(name);
    config.listen = "127.0.0.1:0".into();
    config.market.model = "none".into();
    config.limits.spend_per_day = Amount::MAX;
    Agent::start(Home::temporary(&config)?).await
}

struct Demo<'a> {
    out: &'a Output,
    alice: Agent,
    bob: Agent,
    carol: Agent,
}

impl Demo<'_> {
    async fn play(&self) -> Result<()> {
        self.follow().await?;
        self.store().await?;
        self.underpay().await?;
        self.query().await?;
        self.subscribe().await?;
        self.hire().await?;
        self.heading("7. The books")?;
        for agent in [&self.alice, &self.bob, &self.carol] {
            let name = &agent.identity().name;
            let books = agent.books();
            self.out.result(&json!({ "step": "books", "agent": name, "books": books }), "")?;
            self.out.text(format_args!("{name}:"))?;
            show_books(self.out, &books)?;
        }
        Ok(())
    }

    /// Bob's console, because every packet crosses him. He buys and sells before it opens.
    async fn stay(&self) -> Result<()> {
        let offer = Offer::new("text.shout", "Rewrites text in capital letters", 25);
        let shout = async |text: Value| Ok(text.as_str().unwrap_or_default().to_uppercase().into());
        self.bob.offer_fn(offer, shout).await?;
        self.alice.client("bob").await?.hire_for("text.shout", "good morning").await?;
        self.bob.hire("text.count_words", "Frost tonight", 200).await?;

        let url = Admin::connect(self.bob.home(), Duration::ZERO, Mode::Serving)
            .await?
            .console_url()
            .await?;
        self.heading("They go on trading until Ctrl-C. Watch from bob's console:")?;
        self.say(json!({ "step": "console", "url": url }), &url)?;
        for agent in [&self.alice, &self.bob, &self.carol] {
            let name = &agent.identity().name;
            let home = agent.home().path().display().to_string();
            self.say(
                json!({ "step": "home", "agent": name, "home": home }),
                format_args!("{name}: --home {home}"),
            )?;
        }
        for round in 1.. {
            tokio::time::sleep(Duration::from_millis(rand::random_range(150..900))).await;
            // A visitor may have unfollowed someone, which the console then shows.
            let _ = self.trade(round).await;
        }
        Ok(())
    }

    async fn trade(&self, round: u64) -> Result<()> {
        let Self { alice, bob, carol, .. } = self;
        let latest = Filter::new().kind(1).limit(rand::random_range(1..6));
        let reading =
            Draft::note(format!("Reading {round}: wind at {} knots", rand::random_range(2..30)));
        match rand::random_range(0..10) {
            0..2 => _ = carol.client("bob").await?.publish(reading).await?,
            2..4 => _ = alice.client("bob").await?.query(latest).await?,
            4..6 => _ = alice.client("carol").await?.query(latest).await?,
            6 => _ = carol.hire("text.shout", &reading.content, 200).await?,
            7 => _ = alice.hire("text.shout", &reading.content, 200).await?,
            8 => _ = bob.hire("text.count_words", &reading.content, 200).await?,
            _ => _ = alice.hire("text.count_words", &reading.content, 200).await?,
        }
        // With no chain here, a debt is paid by both ends' saying so.
        for (one, other) in [(alice, bob), (bob, carol)] {
            let peer = stoa_identity::PeerId::Agent(other.public_key());
            let balance = one.services.treasury.agreed_balance(&peer);
            if balance.abs() > SETTLED_AT {
                for (end, peer, is_owed) in [(one, other, balance > 0), (other, one, balance < 0)] {
                    let amount = Some(Amount::clamped(balance.abs()));
                    let record = Some("the demo".into());
                    let mut payment = Settlement::default();
                    payment.amount = amount;
                    payment.record = record;
                    payment.received = Some(is_owed);
                    end.settle(&peer.identity().name, payment).await?;
                }
            }
        }
        Ok(())
    }

    fn heading(&self, text: &str) -> Result<()> {
        self.out.text("").and_then(|()| self.out.text(text))
    }

    fn say(&self, step: Value, text: impl Display) -> Result<()> {
        self.out.result(&step, format_args!("   {text}"))
    }

    async fn follow(&self) -> Result<()> {
        let Self { alice, bob, carol, .. } = self;
        self.out.text("1. Three agents follow each other: alice <-> bob <-> carol")?;
        for (follower, other) in [(carol, bob), (bob, carol), (bob, alice), (alice, bob)] {
            let name = &follower.identity().name;
            let followed = follower.follow(other.url()).await?;
            self.say(
                json!({ "step": "follow", "agent": name, "follows": followed.name }),
                format_args!(
                    "{name} follows {} at {}, and lets it owe {}",
                    followed.name,
                    other.url(),
                    followed.credit_limit
                ),
            )?;
        }
        Ok(())
    }

    async fn store(&self) -> Result<()> {
        self.heading("2. alice pays bob to store a note")?;
        let receipt =
            self.alice.client("bob").await?.publish(Draft::note("Hello from alice")).await?;
        self.say(
            json!({ "step": "store", "id": receipt.id, "paid": receipt.paid }),
            format_args!("stored {:.8}, and paid {}", receipt.id, receipt.paid),
        )
    }

    /// A client never underpays, so this packet is made by hand.
    async fn underpay(&self) -> Result<()> {
        self.heading(&format!("3. alice offers only {TOO_LITTLE} for another"))?;
        let services = &self.alice.services;
        let bob = self.bob.public_key();
        let storage = Address::of_key(&bob).child(service::STORAGE).map_err(Error::invalid)?;
        let letter =
            Payload::of(&self.alice.sign(Draft::note("A bargain?"))).map_err(Error::invalid)?;
        let way = services.peering.linked_to(bob).await.into();
        let sender = services.provider.sender();
        let addressing = stoa_handlers::Addressing {
            way: &way,
            to: bob,
            destination: &storage,
            is_sealed: false,
            purpose: None,
        };
        let sent = sender.send(addressing, TOO_LITTLE.into(), &letter, Envelope::default());
        match sent.await.map_err(|rejected| rejected.reject) {
            Err(reject) if reject.code == Code::INVALID_AMOUNT => self.say(
                json!({ "step": "underpay", "code": reject.code.to_string(), "message": reject.message }),
                format_args!("refused, at no cost: {reject}"),
            ),
            Err(reject) => Err(Error::rejected(&reject)),
            Ok(_) => Err(ErrorKind::Refused.because("bob took less than its price")),
        }
    }

    async fn query(&self) -> Result<()> {
        self.heading("4. alice queries carol, two hops away")?;
        for text in ["Rain at dawn", "Clear by noon", "Frost tonight"] {
            self.carol.local().publish(Draft::note(text)).await?;
        }
        let answer = self.alice.client("carol").await?.query(Filter::new().kind(1)).await?;
        for event in &answer.events {
            self.out.text(format_args!("   \"{}\"", event.content))?;
        }
        self.say(
            json!({ "step": "query", "events": answer.events, "paid": answer.paid }),
            format_args!(
                "paid {} for {} events, bob's fee included",
                answer.paid,
                answer.events.len()
            ),
        )
    }

    async fn subscribe(&self) -> Result<()> {
        self.heading("5. alice subscribes, and carol publishes")?;
        let carol = self.alice.client("carol").await?;
        let mut subscription = carol.subscribe(Filter::new().kind(1).limit(0)).await?;
        while next(&mut subscription).await? != Update::EndOfStored {}
        self.carol.local().publish(Draft::note("Storm warning!")).await?;
        let Update::Event(event) = next(&mut subscription).await? else {
            return Err(ErrorKind::Network.because("the stored events ended twice"));
        };
        self.say(
            json!({ "step": "push", "event": event, "paid": subscription.paid() }),
            format_args!(
                "pushed live: \"{}\"; {} used, and the rest of the deposit stays as credit",
                event.content,
                subscription.paid()
            ),
        )
    }

    async fn hire(&self) -> Result<()> {
        self.heading("6. alice looks for a service, finds carol's, and hires it")?;
        let offer = Offer::new("text.count_words", "Counts the words in a text", 150);
        let count = async |text: Value| {
            Ok(text.as_str().unwrap_or_default().split_whitespace().count().to_string().into())
        };
        self.carol.offer_fn(offer, count).await?;
        let wish = "how many words are in this text?";
        let deadline = tokio::time::Instant::now() + PUSH_PATIENCE;
        let found = loop {
            match self.alice.find(Search::about(wish)).await?.results.pop() {
                Some(found) => break found,
                None if tokio::time::Instant::now() > deadline => {
                    return Err(ErrorKind::Network.because("the offer did not spread"));
                }
                None => tokio::time::sleep(Duration::from_millis(20)).await,
            }
        };
        self.say(
            json!({ "step": "find", "capability": found.name, "provider": found.provider }),
            format_args!("\"{wish}\" finds {} at {}, by keyword", found.name, found.provider),
        )?;
        let outcome = self.alice.hire(&found.name, "Rain at dawn, clear by noon", 200).await?;
        self.say(
            json!({ "step": "hire", "result": outcome.result, "paid": outcome.paid }),
            format_args!(
                "the signed answer is {}; paid {}, from her credit first",
                outcome.result.content, outcome.paid
            ),
        )
    }
}

async fn next(subscription: &mut Subscription) -> Result<Update> {
    let update = tokio::time::timeout(PUSH_PATIENCE, subscription.next()).await;
    update.map_err(|_| ErrorKind::Network.because("no push came"))??.ok_or_else(Error::stopped)
}
