//! Background work that is named and stopped.

use std::time::Duration;

use tokio::task::JoinHandle;
use tokio_util::sync::{CancellationToken, DropGuard};
use tokio_util::task::TaskTracker;
use tracing::Instrument;

/// The work was cut off, because its owner is stopping.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[error("the agent has stopped")]
pub struct Stopped;

/// A group of tasks that stop together. Each runs in a tracing span with its name. Cheap to clone.
///
/// ```
/// # #[tokio::main] async fn main() {
/// let tasks = stoa_seams::Tasks::new();
/// tasks.spawn("for ever", std::future::pending::<()>());
/// assert_eq!(tasks.run("sum", async { 1 + 1 }).await, Ok(2));
/// tasks.stop();
/// tasks.finished().await;
/// # }
/// ```
#[derive(Debug, Clone)]
pub struct Tasks {
    tracker: TaskTracker,
    stop: CancellationToken,
    /// The simulated host on which the group was made, and on which its tasks run.
    #[cfg(feature = "simulation")]
    host: Option<crate::simulation::Host>,
}

impl Default for Tasks {
    fn default() -> Self {
        Self::new()
    }
}

impl Tasks {
    /// A group with no tasks yet.
    pub fn new() -> Self {
        Self {
            tracker: TaskTracker::new(),
            stop: CancellationToken::new(),
            #[cfg(feature = "simulation")]
            host: crate::simulation::current_host(),
        }
    }

    /// A part of this group, which can also be stopped by itself.
    pub fn child(&self) -> Self {
        Self { stop: self.stop.child_token(), ..self.clone() }
    }

    /// A group that is told to stop with this one, and that [`Tasks::finished`] does not wait for.
    pub fn unawaited(&self) -> Self {
        Self { tracker: TaskTracker::new(), ..self.clone() }
    }

    /// Runs `work` until it ends or the group is told to stop.
    pub fn spawn<T: Send + 'static>(
        &self,
        name: &'static str,
        work: impl Future<Output = T> + Send + 'static,
    ) -> JoinHandle<Option<T>> {
        self.spawn_to_finish(name, self.stop.clone().run_until_cancelled_owned(work))
    }

    /// Runs `work` to its end, even if the group is told to stop.
    pub fn spawn_to_finish<T: Send + 'static>(
        &self,
        name: &'static str,
        work: impl Future<Output = T> + Send + 'static,
    ) -> JoinHandle<T> {
        // Boxed, so that tokio's task code is compiled once for each result, and not for each task.
        let work: std::pin::Pin<Box<dyn Future<Output = T> + Send>> = Box::pin(work);
        #[cfg(feature = "simulation")]
        let work = match &self.host {
            Some(host) => Box::pin(host.enter(work)),
            None => work,
        };
        self.tracker.spawn(work.instrument(tracing::debug_span!(parent: None, "task", name)))
    }

    /// As [`Tasks::spawn`], and waits for the result. A caller who stops waiting leaves nothing half done.
    pub async fn run<T: Send + 'static>(
        &self,
        name: &'static str,
        work: impl Future<Output = T> + Send + 'static,
    ) -> Result<T, Stopped> {
        self.spawn(name, work).await.ok().flatten().ok_or(Stopped)
    }

    /// As [`Tasks::spawn_to_finish`], and waits for the result.
    pub async fn run_to_finish<T: Send + 'static>(
        &self,
        name: &'static str,
        work: impl Future<Output = T> + Send + 'static,
    ) -> Result<T, Stopped> {
        self.spawn_to_finish(name, work).await.map_err(|_| Stopped)
    }

    /// Tells every task to stop.
    pub fn stop(&self) {
        self.stop.cancel();
    }

    /// Tells every task to stop once the guard is dropped.
    pub fn stop_on_drop(&self) -> DropGuard {
        self.stop.clone().drop_guard()
    }

    /// Whether the group has been told to stop.
    pub fn is_stopping(&self) -> bool {
        self.stop.is_cancelled()
    }

    /// Ends when the group is told to stop.
    pub fn stopping(&self) -> impl Future<Output = ()> + Send + use<> {
        self.stop.clone().cancelled_owned()
    }

    /// Runs `work` in the caller's task, and gives it up when the group is told to stop.
    pub async fn unless_stopped<T>(&self, work: impl Future<Output = T>) -> Result<T, Stopped> {
        self.stop.run_until_cancelled(work).await.ok_or(Stopped)
    }

    /// How many tasks [`Tasks::finished`] would wait for.
    pub fn running(&self) -> usize {
        self.tracker.len()
    }

    /// Waits until no task is left.
    pub async fn finished(&self) {
        self.tracker.close();
        self.tracker.wait().await;
    }

    /// As [`Tasks::finished`], for no longer than `grace`.
    pub async fn finished_within(&self, grace: Duration) {
        let _ = tokio::time::timeout(grace, self.finished()).await;
    }
}

/// Runs work that blocks, or takes the processor for long, off the async threads. In a simulation
/// it runs inline, and takes no virtual time.
pub async fn blocking<T: Send + 'static>(
    work: impl FnOnce() -> T + Send + 'static,
) -> Result<T, Stopped> {
    let work: Box<dyn FnOnce() -> T + Send> = Box::new(work);
    if crate::is_simulated() {
        return std::panic::catch_unwind(std::panic::AssertUnwindSafe(work)).map_err(|_| Stopped);
    }
    tokio::task::spawn_blocking(work).await.map_err(|_| Stopped)
}

#[cfg(test)]
mod tests {

    use super::*;

    #[tokio::test(start_paused = true)]
    async fn stopping_cuts_off_all_but_what_must_finish() {
        let tasks = Tasks::new();
        let slow = || tokio::time::sleep(Duration::from_secs(5));
        let cut_off = tasks.child().spawn("cut off", slow());
        let finishing = tasks.spawn_to_finish("finishing", slow());
        tasks.stop();
        tasks.finished().await;
        assert_eq!(cut_off.await.unwrap(), None);
        assert!(finishing.is_finished());
    }
}
