//! The store's one writer. It commits whatever has queued up while the last commit was flushing,
//! so a lone event waits for no timer and a crowd shares one flush.

use std::sync::Arc;

use arc_swap::ArcSwap;
use stoa_migrations::{BatchWriter, Db, DbError};
use tokio::sync::{mpsc, oneshot};

use crate::indexer::{Indexer, Tables};
use crate::live::Hub;
use crate::{Policy, Sponsor, StoreError, Stored, rules};

pub(crate) struct Insert {
    pub(crate) stored: Stored,
    pub(crate) sponsor: Option<Sponsor>,
    pub(crate) done: oneshot::Sender<Result<Arc<Stored>, StoreError>>,
}

pub(crate) enum Command {
    Insert(Box<Insert>),
    /// Any other write, in a transaction of its own.
    Run(Box<dyn FnOnce(&mut Writer) + Send>),
    Close(oneshot::Sender<()>),
}

pub(crate) struct Writer {
    pub(crate) db: Db,
    pub(crate) indexer: Indexer,
    pub(crate) hub: Arc<Hub>,
    pub(crate) policy: Arc<ArcSwap<Policy>>,
    /// Those who wait for the file to be closed. They are told by being dropped.
    pub(crate) closers: Vec<oneshot::Sender<()>>,
}

impl BatchWriter for Writer {
    type Command = Command;
    const NAME: &'static str = "stoa-store";
    const BATCH: usize = 2048;

    fn write_batch(
        &mut self,
        batch: impl Iterator<Item = Command>,
        queue: &mut mpsc::Receiver<Command>,
    ) {
        let mut inserts = Vec::new();
        let mut others = Vec::new();
        for command in batch {
            match command {
                Command::Insert(insert) => inserts.push(*insert),
                Command::Run(work) => others.push(work),
                Command::Close(done) => {
                    queue.close();
                    self.closers.push(done);
                }
            }
        }
        if !inserts.is_empty() {
            self.commit(inserts);
        }
        for work in others {
            work(self);
        }
        if let Err(error) = self.tidy(queue) {
            tracing::warn!("the event store was not tidied: {error}");
        }
    }

    fn finish(mut self) {
        if let Err(error) = self.indexer.flush_all(&mut self.db) {
            tracing::warn!("the event store's index is left for the next start: {error}");
        }
        drop(self.db);
        drop(self.closers);
    }
}

impl Writer {
    pub(crate) fn write<T>(
        &mut self,
        work: impl FnOnce(&mut Tables<'_>) -> Result<T, DbError>,
    ) -> Result<T, DbError> {
        self.indexer.write(&mut self.db, work)
    }

    fn tidy(&mut self, commands: &mpsc::Receiver<Command>) -> Result<(), DbError> {
        while self.indexer.is_flush_due() {
            self.indexer.flush_some(&mut self.db)?;
            if !commands.is_empty() {
                break;
            }
        }
        self.db.trim_log()
    }

    fn commit(&mut self, inserts: Vec<Insert>) {
        let policy = self.policy.load_full();
        let outcomes = self.write(|tables| {
            let each = inserts
                .iter()
                .map(|insert| rules::insert(tables, &insert.stored, insert.sponsor, &policy));
            each.collect::<Result<Vec<_>, _>>()
        });
        let outcomes = match outcomes {
            Ok(outcomes) => outcomes,
            Err(error) => {
                tracing::error!("{} events were not stored: {error}", inserts.len());
                for insert in inserts {
                    let _ = insert.done.send(Err(error.clone().into()));
                }
                return;
            }
        };
        let answers =
            inserts.into_iter().zip(outcomes).map(|(Insert { mut stored, done, .. }, outcome)| {
                stored.seq = outcome.unwrap_or_default();
                (done, outcome.map(|_| Arc::new(stored)).map_err(StoreError::from))
            });
        let answers: Vec<_> = answers.collect();
        self.hub.publish(answers.iter().filter_map(|(_, outcome)| outcome.as_ref().ok()));
        answers.into_iter().for_each(|(done, outcome)| drop(done.send(outcome)));
    }
}
