//! The store's one writer. It commits whatever has queued up while the last commit was flushing,
//! so a lone event waits for no timer and a crowd shares one flush.

use std::sync::Arc;

use arc_swap::ArcSwap;
use stoa_migrations::Db;
use tokio::sync::{mpsc, oneshot};

use crate::live::Hub;
use crate::{Policy, Sponsor, StoreError, Stored, rules};

const EVENTS_PER_COMMIT: usize = 2048;

pub(crate) struct Insert {
    pub(crate) stored: Stored,
    pub(crate) sponsor: Option<Sponsor>,
    pub(crate) done: oneshot::Sender<Result<Arc<Stored>, StoreError>>,
}

pub(crate) enum Command {
    Insert(Box<Insert>),
    /// Any other write, in a transaction of its own.
    Run(Box<dyn FnOnce(&mut Db) + Send>),
    Close(oneshot::Sender<()>),
}

pub(crate) fn run(
    mut db: Db,
    hub: &Hub,
    policy: &ArcSwap<Policy>,
    mut commands: mpsc::Receiver<Command>,
) {
    let (mut taken, mut closers) = (Vec::new(), Vec::new());
    while commands.blocking_recv_many(&mut taken, EVENTS_PER_COMMIT) > 0 {
        let (mut inserts, mut others) = (Vec::new(), Vec::new());
        for command in taken.drain(..) {
            match command {
                Command::Insert(insert) => inserts.push(*insert),
                Command::Run(work) => others.push(work),
                Command::Close(done) => {
                    commands.close();
                    closers.push(done);
                }
            }
        }
        commit(&mut db, hub, &policy.load(), inserts);
        others.into_iter().for_each(|work| work(&mut db));
        if let Err(error) = db.trim_log() {
            tracing::warn!("the event store's log was not trimmed: {error}");
        }
    }
    drop(db);
    drop(closers);
}

fn commit(db: &mut Db, hub: &Hub, policy: &Policy, inserts: Vec<Insert>) {
    let outcomes = db.write(|db| {
        inserts
            .iter()
            .map(|insert| rules::insert(db, &insert.stored, insert.sponsor, policy))
            .collect::<Result<Vec<_>, _>>()
    });
    if let Err(error) = &outcomes {
        tracing::error!("{} events were not stored: {error}", inserts.len());
    }
    for (number, Insert { stored, done, .. }) in inserts.into_iter().enumerate() {
        let outcome = match &outcomes {
            Ok(outcomes) => outcomes[number]
                .map(|seq| Arc::new(Stored { seq, ..stored }))
                .map_err(StoreError::from),
            Err(error) => Err(error.clone().into()),
        };
        if let Ok(stored) = &outcome {
            hub.publish(stored);
        }
        let _ = done.send(outcome);
    }
}
