//! Runs a database's one writer, which takes whatever has queued up while it was busy.

use stoa_seams::Tasks;
use tokio::sync::mpsc::{self, Receiver, Sender};

use crate::DbError;

const QUEUED_COMMANDS: usize = 8192;

/// What owns a database's writing connection, and does the commands that are sent to it.
pub trait BatchWriter: Send + Sized + 'static {
    type Command: Send + 'static;
    /// Of its thread or task.
    const NAME: &'static str;
    /// The most commands in one batch.
    const BATCH: usize;

    /// Does a batch. Blocks. Closing the queue ends the writer, once the queue is empty.
    fn write_batch(
        &mut self,
        batch: impl Iterator<Item = Self::Command>,
        queue: &mut Receiver<Self::Command>,
    );

    /// Is called after the last batch.
    fn finish(self);

    /// Starts the writer on a thread of its own, and gives its queue. In a simulation it is a task,
    /// because a paused clock jumps ahead whenever no task can run, and so would not wait for a thread.
    fn start(self) -> Result<Sender<Self::Command>, DbError> {
        let (sender, queue) = mpsc::channel(QUEUED_COMMANDS);
        if stoa_seams::is_simulated() {
            Tasks::new().spawn_to_finish(Self::NAME, run_as_task(self, queue));
        } else {
            std::thread::Builder::new()
                .name(Self::NAME.into())
                .spawn(move || run_on_thread(self, queue))
                .map_err(|error| DbError::Sql(error.into()))?;
        }
        Ok(sender)
    }
}

fn run_on_thread<W: BatchWriter>(mut writer: W, mut queue: Receiver<W::Command>) {
    let mut batch = Vec::new();
    while queue.blocking_recv_many(&mut batch, W::BATCH) > 0 {
        writer.write_batch(batch.drain(..), &mut queue);
    }
    writer.finish();
}

async fn run_as_task<W: BatchWriter>(mut writer: W, mut queue: Receiver<W::Command>) {
    let mut batch = Vec::new();
    while queue.recv_many(&mut batch, W::BATCH).await > 0 {
        writer.write_batch(batch.drain(..), &mut queue);
    }
    writer.finish();
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use tokio::sync::oneshot;

    use super::*;

    struct Summer {
        sum: u32,
        done: oneshot::Sender<u32>,
    }

    impl BatchWriter for Summer {
        type Command = u32;
        const NAME: &'static str = "summer";
        const BATCH: usize = 2;

        fn write_batch(&mut self, batch: impl Iterator<Item = u32>, queue: &mut Receiver<u32>) {
            self.sum += batch.sum::<u32>();
            queue.close();
        }

        fn finish(self) {
            self.done.send(self.sum).unwrap();
        }
    }

    #[tokio::test(start_paused = true)]
    async fn as_a_task_it_empties_a_closed_queue_before_a_paused_clock_moves() {
        let (sender, queue) = mpsc::channel(8);
        let (done, sum) = oneshot::channel();
        (1..=5).for_each(|number| sender.try_send(number).unwrap());
        tokio::spawn(run_as_task(Summer { sum: 0, done }, queue));
        assert_eq!(tokio::time::timeout(Duration::from_millis(1), sum).await, Ok(Ok(15)));
    }
}
