//! The command line's end of the admin API.

use std::time::Duration;

use futures_util::StreamExt;
use futures_util::stream::try_unfold;
use reqwest::header::CONTENT_TYPE;
use reqwest::{RequestBuilder, Response};
use serde::Serialize;
use serde::de::DeserializeOwned;
use stoa_runtime::http::streamed_body;
use stoa_runtime::{Error, ErrorKind, Home, Mode, Result};
use stoa_seams::net::HttpClient;
use stoa_seams::{Net, NetError};
use stoa_spool::{Chunks, FileRef};
use tokio::time::{Instant, sleep};

use crate::Agent;
use crate::admin::{self, AdminAccess, Ticket};
use crate::verbs::events::Line;
use crate::verbs::{Lines, Route, Verb};

/// For an agent that is starting or stopping, or for another command.
const BUSY_PATIENCE: Duration = Duration::from_secs(60);
const RETRY: Duration = Duration::from_millis(20);

pub(crate) struct Admin {
    access: AdminAccess,
    http: HttpClient,
    /// The agent that was started for this command, when none was running.
    stand_in: Option<Agent>,
}

fn lost(error: impl Into<NetError>) -> Error {
    ErrorKind::Stopped.about("lost touch with the agent", error.into())
}

impl Admin {
    /// Finds the running agent. If there is none after `patience`, starts one for this command,
    /// unless what is needed is one that serves.
    pub(crate) async fn connect(home: &Home, patience: Duration, needs: Mode) -> Result<Self> {
        let started = Instant::now();
        loop {
            let fallback = Some(needs).filter(|mode| *mode != Mode::Serving);
            match (home.try_lock()?, fallback) {
                (Some(_), _) if started.elapsed() < patience => {}
                (Some(lock), Some(mode)) => {
                    let agent = Box::pin(Agent::start_as(mode, home.clone(), lock)).await?;
                    let access = admin::serve(&agent.services).await?;
                    return Self::new(access, Some(agent));
                }
                (Some(_), None) => {
                    let path = home.path().display();
                    let error =
                        ErrorKind::Stopped.because(format!("the agent in {path} is not running"));
                    return Err(error.hint("start it with `stoa run`"));
                }
                (None, _) => {
                    if let Some(access) = AdminAccess::load(home)? {
                        return Self::new(access, None);
                    }
                    if started.elapsed() > BUSY_PATIENCE {
                        return Err(Error::file(home.path(), "another command is using it")
                            .hint("with `stoa run`, commands can run side by side"));
                    }
                }
            }
            sleep(RETRY).await;
        }
    }

    fn new(access: AdminAccess, stand_in: Option<Agent>) -> Result<Self> {
        let url = access.url.parse().map_err(|error| ErrorKind::Storage.caused_by(error))?;
        let http = Net::current()
            .http_client(&url, &[])
            .map_err(|error| ErrorKind::Network.caused_by(error))?;
        Ok(Self { access, http, stand_in })
    }

    /// Whether the agent goes on after this command.
    pub(crate) fn is_running(&self) -> bool {
        self.stand_in.is_none()
    }

    /// An address that logs one tab in to the console.
    pub(crate) async fn console_url(&self) -> Result<String> {
        let Ticket { ticket } =
            self.send(Route::Post("console"), &()).await?.json().await.map_err(lost)?;
        Ok(format!("{}/#{ticket}", self.access.url))
    }

    pub(crate) async fn close(self) {
        drop(self.http);
        if let Some(agent) = self.stand_in {
            agent.stop().await;
        }
    }

    pub(crate) async fn call<Request: Serialize, Reply: DeserializeOwned>(
        &self,
        verb: &Verb<Request, Reply>,
        request: &Request,
    ) -> Result<Reply> {
        self.send(verb.route, request).await?.json().await.map_err(lost)
    }

    /// Hands over whole lines, some at a time.
    pub(crate) async fn lines<Request: Serialize, T>(
        &self,
        verb: &Verb<Request, Lines<T>>,
        request: &Request,
        mut take: impl FnMut(&[u8]) -> Result<()>,
    ) -> Result<()> {
        let mut response = self.send(verb.route, request).await?;
        let mut unread = Vec::new();
        while let Some(chunk) = response.chunk().await.map_err(lost)? {
            let whole = chunk.iter().rposition(|byte| *byte == b'\n').map_or(0, |end| end + 1);
            if whole > 0 {
                unread.extend_from_slice(&chunk[..whole]);
                take(&unread)?;
                unread.clear();
            }
            unread.extend_from_slice(&chunk[whole..]);
        }
        Ok(())
    }

    /// Hands over each line of a stream. An error line becomes the result.
    pub(crate) async fn stream<Request: Serialize>(
        &self,
        verb: &Verb<Request, Lines<Line>>,
        request: &Request,
        mut take: impl FnMut(Line) -> Result<()>,
    ) -> Result<()> {
        let mut is_done = false;
        let read = |lines: &[u8]| {
            for line in serde_json::Deserializer::from_slice(lines).into_iter() {
                match line.map_err(|error| ErrorKind::Network.caused_by(error))? {
                    Line::Done(_) => is_done = true,
                    Line::Error(error) => return Err(error),
                    line => take(line)?,
                }
            }
            Ok(())
        };
        self.lines(verb, request, read).await?;
        is_done.then_some(()).ok_or_else(Error::stopped)
    }

    async fn send(&self, route: Route, body: &impl Serialize) -> Result<Response> {
        let url = format!("{}{}", self.access.url, route.path());
        let request = match route {
            Route::Get(_) => self.http.get(url),
            Route::Post(_) | Route::PostOnce(_) => self.http.post(url).json(body),
        };
        self.send_with_token(request).await
    }

    /// Gives the agent the bytes of a job's input.
    pub(crate) async fn add_file(&self, media_type: &str, chunks: Chunks) -> Result<FileRef> {
        let request = self.http.post(format!("{}/v1/files", self.access.url));
        let request = request.header(CONTENT_TYPE, media_type).body(streamed_body(chunks, None));
        self.send_with_token(request).await?.json().await.map_err(lost)
    }

    pub(crate) async fn read_file(&self, file: &FileRef) -> Result<Chunks> {
        let request = self.http.get(format!("{}/v1/files/{}", self.access.url, file.sha256));
        let chunks = try_unfold(self.send_with_token(request).await?, |mut response| async move {
            let chunk = response.chunk().await.map_err(std::io::Error::other)?;
            Ok(chunk.map(|chunk| (chunk, response)))
        });
        Ok(chunks.boxed())
    }

    async fn send_with_token(&self, request: RequestBuilder) -> Result<Response> {
        let response =
            self.http.send(request.bearer_auth(&self.access.token)).await.map_err(lost)?;
        if response.status().is_success() {
            return Ok(response);
        }
        let body = response.text().await.map_err(lost)?;
        Err(serde_json::from_str(&body).unwrap_or_else(|_| ErrorKind::Refused.because(body)))
    }
}
