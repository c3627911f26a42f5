//! One agent on its host: what it sells, and what its disk holds after a crash.

use std::cell::{Cell, RefCell};
use std::fs::File;
use std::io::Read;
use std::path::Path;
use std::time::Duration;

use serde_json::Value;
use stoa::{Agent, Config, Draft, EngineConfig, Home, Job, Keys, Offer, handler_fn};
use tempfile::TempDir;
use tokio::time::sleep;

use crate::support::Host;
use crate::{model, watched};

/// Each agent has one event of this kind, with its name, so that every query has the same price.
pub(crate) const NOTICE: u16 = 1111;
/// Each agent has a few events of this kind, so large that each is a page by itself.
pub(crate) const CHAPTER: u16 = 1112;
pub(crate) const CHAPTERS: u64 = 3;
const CHAPTER_BYTES: usize = 17_000;
pub(crate) const JOB: u16 = 5000;
pub(crate) const JOB_PRICE: u64 = 25;
pub(crate) const OFFER: &str = "text.copy";
pub(crate) const OFFER_PRICE: u64 = 30;
/// Low enough that links run out of it while the bank is slow.
const CREDIT: u64 = 600;
const SETTLE_ABOVE: u64 = 300;

pub(crate) struct Node {
    pub(crate) name: &'static str,
    pub(crate) host: Host,
    pub(crate) spend_per_day: u64,
    agent: RefCell<Agent>,
    folder: RefCell<TempDir>,
    /// How many agents have run here before this one.
    lives: Cell<u64>,
}

/// A job's input begins with the milliseconds that it takes.
async fn work_on(input: &str) {
    let milliseconds = input.split(' ').next().unwrap().parse().unwrap();
    sleep(Duration::from_millis(milliseconds)).await;
}

async fn open_shop(agent: Agent) -> Agent {
    let job = async |job: Job| {
        work_on(&job.event.content).await;
        Ok(Draft::new(JOB + 1000, job.event.content.clone()))
    };
    agent.add_handler(JOB, handler_fn(JOB_PRICE, job));
    let copy = async |input: Value| {
        work_on(input.as_str().unwrap()).await;
        Ok(input)
    };
    agent.offer_fn(Offer::new(OFFER, "Copies", OFFER_PRICE), copy).await.unwrap();
    let copy_file = async |_, job: Job| {
        let input = File::open(job.file_path().unwrap()).unwrap();
        job.give_file("image/png", watched::MARK.chain(input)).await?;
        Ok(Value::Null)
    };
    let offer = Offer::new(watched::FILE_OFFER, "Copies a file", OFFER_PRICE);
    agent.offer_job_fn(offer, copy_file).await.unwrap();
    agent.offer(model::offer()).await.unwrap();
    agent
}

impl Node {
    pub(crate) async fn new(
        name: &'static str,
        host: Host,
        spend_per_day: u64,
        engine: EngineConfig,
    ) -> Self {
        let mut config = Config::new(name);
        config.listen = format!("{}:7700", host.ip());
        config.market.model = "none".into();
        config.credit.follow = CREDIT.into();
        config.settlement.threshold = SETTLE_ABOVE.into();
        config.engines.insert("bank".into(), engine);
        config.limits.spend_per_day = spend_per_day.into();
        config.limits.job_wait = "1s".parse().unwrap();
        let folder = TempDir::new().unwrap();
        let home = Home::init(folder.path(), &config, &Keys::generate()).unwrap();
        let agent = host.enter(async { open_shop(Agent::start(home).await.unwrap()).await }).await;
        host.enter(agent.local().publish(Draft::new(NOTICE, name))).await.unwrap();
        for number in 0..CHAPTERS {
            let chapter = Draft::new(CHAPTER, format!("{number:x<CHAPTER_BYTES$}"));
            host.enter(agent.local().publish(chapter)).await.unwrap();
        }
        Self {
            name,
            host,
            spend_per_day,
            agent: agent.into(),
            folder: folder.into(),
            lives: 0.into(),
        }
    }

    pub(crate) fn agent(&self) -> Agent {
        self.agent.borrow().clone()
    }

    /// Changes at the instant of each crash.
    pub(crate) fn life(&self) -> u64 {
        self.lives.get()
    }

    /// The caller has cut its links, so nothing that the old agent does next is seen.
    pub(crate) async fn crash(&self, loses_power: bool) {
        let disk = self.disk(loses_power);
        let home = Home::open(disk.path()).unwrap();
        self.replace(disk, Agent::start(home)).await;
    }

    /// Stops the agent for good. The caller has cut its links.
    pub(crate) async fn stop(&self) {
        self.lives.update(|lives| lives + 1);
        self.agent().stop().await;
    }

    /// Loses the disk, and goes on from a backup.
    pub(crate) async fn restore(&self, backup: &Path) {
        let disk = TempDir::new().unwrap();
        let home = disk.path().to_owned();
        self.replace(disk, Agent::restore(backup, home)).await;
    }

    async fn replace(&self, disk: TempDir, start: impl Future<Output = stoa::Result<Agent>>) {
        self.stop().await;
        let starting = async { open_shop(start.await.unwrap()).await };
        self.agent.replace(self.host.enter(Box::pin(starting)).await);
        self.folder.replace(disk);
        self.lives.update(|lives| lives + 1);
    }

    /// The home as a crash at this instant would leave it. In a simulation, a database's log holds
    /// just what has not been flushed.
    fn disk(&self, loses_power: bool) -> TempDir {
        let copy = TempDir::new().unwrap();
        let is_lost = |name: &str| {
            let is_unflushed = name.ends_with("-wal") || name.ends_with(".part");
            name.ends_with("-shm") || (loses_power && is_unflushed)
        };
        copy_folder(self.folder.borrow().path(), copy.path(), &is_lost);
        copy
    }
}

fn copy_folder(from: &Path, to: &Path, is_lost: &impl Fn(&str) -> bool) {
    for entry in std::fs::read_dir(from).unwrap().map(Result::unwrap) {
        let copy = to.join(entry.file_name());
        let metadata = entry.metadata().unwrap();
        if metadata.is_dir() {
            std::fs::create_dir(&copy).unwrap();
            copy_folder(&entry.path(), &copy, is_lost);
        } else if !is_lost(entry.file_name().to_str().unwrap()) {
            std::fs::copy(entry.path(), &copy).unwrap();
            File::open(copy).unwrap().set_modified(metadata.modified().unwrap()).unwrap();
        }
    }
}
