//! A hire that a program watches: with files on its own disk, and the output as it comes.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use futures_util::future::{BoxFuture, MaybeDone, maybe_done};
use futures_util::{FutureExt, stream};
use stoa_client::{DEFAULT_MAX, KeepAlive, Outcome, Progress, Watcher, check_saving, save_to};
use stoa_runtime::{Error, Result};
use stoa_spool::{ANY_MEDIA_TYPE, chunks_of};
use tokio::sync::mpsc;

use super::Market;
use super::hire::HireRequest;

/// A job, with the choices that `Agent::hire` leaves out.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Hire {
    /// The name of what is to be done.
    pub capability: String,
    /// Text, or JSON where the capability's schema wants that.
    pub input: String,
    /// A file that is the input, byte for byte, in place of that.
    pub file: Option<PathBuf>,
    /// The file's. By default it goes by the end of its name.
    pub media_type: Option<String>,
    /// Where the result is to be written, byte for byte.
    pub output: Option<PathBuf>,
    /// Gives the output as it comes. An offer that does not stream gives it in one piece.
    pub stream: bool,
    /// Named values for the work, such as `max_tokens`.
    pub params: Vec<(String, String)>,
    /// Whom to hire. By default, the most trusted provider within `max`.
    pub from: Option<String>,
    /// The most to spend, fees included. By default 5,000.
    pub max: u64,
    /// Any text. The same hire with it again gives the first outcome, and is charged once.
    pub request_id: Option<String>,
}

impl Hire {
    /// A job with a text as its input.
    pub fn new(capability: impl Into<String>, input: impl Into<String>) -> Self {
        Self {
            capability: capability.into(),
            input: input.into(),
            file: None,
            media_type: None,
            output: None,
            stream: false,
            params: Vec::new(),
            from: None,
            max: DEFAULT_MAX,
            request_id: None,
        }
    }

    /// A job with a file as its input.
    pub fn with_file(capability: impl Into<String>, file: impl Into<PathBuf>) -> Self {
        Self { file: Some(file.into()), ..Self::new(capability, "") }
    }
}

/// A hire that is under way, for as long as it is awaited. Dropping it stops a streamed job, whose
/// output so far is paid for. Any other job goes on, and the agent collects its result.
pub struct Hiring<T = Outcome> {
    news: mpsc::Receiver<Progress>,
    outcome: MaybeDone<BoxFuture<'static, Result<T>>>,
}

impl<T> Hiring<T> {
    #[doc(hidden)]
    pub fn new(streams: bool, hire: impl FnOnce(Watcher) -> BoxFuture<'static, Result<T>>) -> Self {
        let (watcher, news) = Watcher::new(streams);
        Self { news, outcome: maybe_done(hire(watcher)) }
    }

    /// The next news, or `None` once the job has ended. Safe to cancel.
    pub async fn next(&mut self) -> Option<Progress> {
        tokio::select! {
            biased;
            Some(progress) = self.news.recv() => Some(progress),
            () = &mut self.outcome => self.news.try_recv().ok(),
        }
    }

    /// Waits for the end, and passes over any news that is left.
    pub async fn finish(mut self) -> Result<T> {
        while self.next().await.is_some() {}
        std::pin::Pin::new(&mut self.outcome).take_output().unwrap_or_else(|| Err(Error::stopped()))
    }

    /// Stops a streamed job. Its result is then its output so far, and that is what it costs.
    pub async fn stop(mut self) -> Result<T> {
        self.news.close();
        self.finish().await
    }
}

/// By the end of its name.
pub fn media_type_of(path: &Path) -> &'static str {
    mime_guess::from_path(path).first_raw().unwrap_or(ANY_MEDIA_TYPE)
}

impl Market {
    pub fn begin_hire(self: &Arc<Self>, hire: Hire, keep_alive: Option<KeepAlive>) -> Hiring {
        let market = self.clone();
        Hiring::new(hire.stream, move |watcher| {
            let hiring = async move {
                let _keep_alive = keep_alive;
                market.hire_with_paths(hire, watcher).await
            };
            hiring.boxed()
        })
    }

    async fn hire_with_paths(self: Arc<Self>, hire: Hire, watcher: Watcher) -> Result<Outcome> {
        hire.output.as_deref().map(check_saving).transpose()?;
        let mut request = HireRequest {
            capability: hire.capability,
            input: hire.input,
            params: hire.params,
            agent: hire.from,
            max: Some(hire.max.into()),
            request_id: hire.request_id,
            as_file: hire.output.is_some(),
            ..HireRequest::default()
        };
        if let Some(path) = &hire.file {
            let source = std::fs::File::open(path).map_err(|error| Error::file(path, error))?;
            let media_type = hire.media_type.as_deref().unwrap_or_else(|| media_type_of(path));
            request.file = Some(self.buyer.add_file(media_type, chunks_of(source)).await?);
        }
        let outcome = self.place(request, watcher).await?.outcome.ok_or_else(Error::stopped)?;
        if let Some(path) = &hire.output {
            self.save_result(&outcome, path).await?;
        }
        Ok(outcome)
    }

    /// Writes a result's file, or else its text.
    pub async fn save_result(&self, outcome: &Outcome, path: &Path) -> Result<()> {
        match outcome.file() {
            Some(file) => save_to(path, self.buyer.read_file(file.sha256).await?.1).await,
            None => {
                let text = io::Result::Ok(outcome.result.content.clone().into());
                save_to(path, stream::iter([text])).await
            }
        }
    }
}
