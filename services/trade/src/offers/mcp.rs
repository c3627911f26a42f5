//! Work done by a tool of an MCP server, which is kept running and is shared by all its tools.

use std::collections::HashMap;
use std::sync::{Arc, Weak};
use std::time::Duration;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use parking_lot::Mutex;
use rmcp::model::{CallToolRequestParams, CallToolResult, ContentBlock, Tool};
use rmcp::service::{ClientInitializeError, RunningService};
use rmcp::transport::StreamableHttpClientTransport;
use rmcp::transport::streamable_http_client::{
    StreamableHttpClientTransportConfig, StreamableHttpError,
};
use rmcp::{RoleClient, ServiceError, ServiceExt};
use serde_json::{Value, json};
use stoa_handlers::{HandlerError, Job};
use stoa_runtime::Result;
use stoa_runtime::config::Offer;
use stoa_seams::Tasks;
use stoa_seams::net::root_cause;
use tokio::io::AsyncReadExt;
use tokio::process::{Child, ChildStderr};
use tokio::time::timeout;

use super::Offers;
use super::command::{Command, KEPT_ERROR_BYTES};
use super::family::Family;
use super::web::Endpoint;

/// `npx` and `uvx` may have to download the server first.
const START_PATIENCE: Duration = Duration::from_secs(120);
/// For a server that has closed its output to say why.
const LAST_WORDS_PATIENCE: Duration = Duration::from_millis(200);

/// The servers that offers are using, by how each is reached.
#[derive(Default)]
pub(super) struct Servers(Mutex<HashMap<String, Weak<Server>>>);

enum Way {
    Program(Command),
    Web(Endpoint),
}

pub(super) struct Server {
    way: Way,
    tasks: Tasks,
    session: tokio::sync::Mutex<Option<Arc<Session>>>,
    /// The end of what the program has written to standard error.
    last_words: Arc<Mutex<Vec<u8>>>,
}

struct Session {
    client: RunningService<RoleClient, ()>,
    _program: Option<(Child, Family)>,
}

pub(super) struct McpTool {
    pub(super) server: Arc<Server>,
    pub(super) name: String,
}

impl Servers {
    pub(super) fn for_offer(&self, offers: &Offers, offer: &Offer) -> Result<Arc<Server>> {
        let Offer { command, dir, sandbox, env, url, key_env, header_env, .. } = offer;
        let reach = json!([command, dir, sandbox, env, url, key_env, header_env]).to_string();
        let mut servers = self.0.lock();
        if let Some(server) = servers.get(&reach).and_then(Weak::upgrade) {
            return Ok(server);
        }
        let way = match url {
            Some(url) => Way::Web(Endpoint::new(offers.web.net(), url, offer)?),
            None => Way::Program(Command::new(offers, offer)),
        };
        let tasks = offers.tasks.clone();
        let server = Arc::new(Server {
            way,
            tasks,
            session: Default::default(),
            last_words: Arc::default(),
        });
        servers.retain(|_, server| server.strong_count() > 0);
        servers.insert(reach, Arc::downgrade(&server));
        Ok(server)
    }
}

async fn keep_last_words(mut errors: ChildStderr, kept: Arc<Mutex<Vec<u8>>>) {
    let mut chunk = [0; 4096];
    while let Ok(count @ 1..) = errors.read(&mut chunk).await {
        let mut kept = kept.lock();
        kept.extend(&chunk[..count]);
        let excess = kept.len().saturating_sub(KEPT_ERROR_BYTES);
        kept.drain(..excess);
    }
}

/// The library's own words for this name its types, and leave the cause out.
fn why_unreachable(error: &ClientInitializeError) -> Option<String> {
    let ClientInitializeError::TransportError { error, .. } = error else { return None };
    Some(match error.error.downcast_ref::<StreamableHttpError<reqwest::Error>>()? {
        StreamableHttpError::Client(error) => root_cause(error),
        other => other.to_string(),
    })
}

impl Server {
    /// A failure is in the log, and the next job tries again.
    pub(super) async fn warm_up(self: Arc<Self>) {
        let _ = self.session().await;
    }

    pub(super) async fn tools(&self) -> Result<Vec<Tool>, HandlerError> {
        let session = self.session().await?;
        match timeout(START_PATIENCE, session.client.list_all_tools()).await {
            Ok(Ok(tools)) => Ok(tools),
            Ok(Err(error)) => Err(self.failure("the server did not list its tools", error).await),
            Err(elapsed) => Err(self.failure("the server did not list its tools", elapsed).await),
        }
    }

    /// Starts the server again if it has ended.
    async fn session(&self) -> Result<Arc<Session>, HandlerError> {
        let mut kept = self.session.lock().await;
        kept.take_if(|session| session.client.is_transport_closed());
        if let Some(session) = &*kept {
            return Ok(session.clone());
        }
        let session = match timeout(START_PATIENCE, self.connect()).await {
            Ok(session) => session?,
            Err(elapsed) => return Err(self.failure("the server did not start", elapsed).await),
        };
        Ok(kept.insert(session.into()).clone())
    }

    async fn connect(&self) -> Result<Session, HandlerError> {
        let (client, program) = match &self.way {
            Way::Program(command) => {
                let (mut child, family) = match command.start() {
                    Ok(started) => started,
                    Err(error) => return Err(self.failure("the server did not run", error).await),
                };
                self.last_words.lock().clear();
                if let Some(errors) = child.stderr.take() {
                    let reading = keep_last_words(errors, self.last_words.clone());
                    self.tasks.spawn("read an MCP server's errors", reading);
                }
                let pipes = child.stdout.take().zip(child.stdin.take());
                let pipes = pipes.ok_or_else(|| HandlerError::failed("the server did not run"))?;
                (().serve(pipes).await, Some((child, family)))
            }
            Way::Web(endpoint) => {
                let headers = endpoint.secret_headers()?;
                let headers = headers.iter().map(|(name, value)| (name.clone(), value.clone()));
                let config = StreamableHttpClientTransportConfig::with_uri(endpoint.url.as_str())
                    .custom_headers(headers.collect());
                let client = endpoint.client.for_library();
                (().serve(StreamableHttpClientTransport::with_client(client, config)).await, None)
            }
        };
        match client {
            Ok(client) => Ok(Session { client, _program: program }),
            Err(error) => Err(match why_unreachable(&error) {
                Some(cause) => self.failure("the server did not answer", cause).await,
                None => self.failure("the server did not start", error).await,
            }),
        }
    }

    async fn failure(&self, public: &str, cause: impl ToString) -> HandlerError {
        let cause = cause.to_string();
        match &self.way {
            // The rest of a URL may be a secret.
            Way::Web(endpoint) => {
                endpoint.failure(public, &cause.replace(endpoint.url.as_str(), "its URL"))
            }
            Way::Program(command) => {
                tokio::time::sleep(LAST_WORDS_PATIENCE).await;
                let words = String::from_utf8_lossy(&self.last_words.lock()).into_owned();
                let cause = format!("{cause} {words}").trim().to_owned();
                tracing::warn!("MCP: {public}: {}", command.fit_for_log(&cause));
                HandlerError::failed(public).with_private_cause(cause)
            }
        }
    }
}

impl McpTool {
    /// With `is_structured`, the offer has the tool's output schema.
    pub(super) async fn run(
        &self,
        job: &Job,
        input: Value,
        is_structured: bool,
    ) -> Result<Value, HandlerError> {
        let Value::Object(arguments) = input else {
            return Err(HandlerError::invalid("the input is a JSON object"));
        };
        let server = &self.server;
        let session = server.session().await?;
        let call = CallToolRequestParams::new(self.name.clone()).with_arguments(arguments);
        match session.client.call_tool(call).await {
            Ok(result) => output_of(job, result, is_structured).await,
            Err(error) => {
                // After anything but the server's own refusal, the next job begins anew.
                if !matches!(error, ServiceError::McpError(_)) {
                    server.session.lock().await.take_if(|kept| Arc::ptr_eq(kept, &session));
                }
                Err(server.failure("the tool did not answer", error).await)
            }
        }
    }
}

/// Its structured content, or its text, or its one picture or sound as a file. Anything else is given
/// as the JSON of its content.
async fn output_of(
    job: &Job,
    result: CallToolResult,
    is_structured: bool,
) -> Result<Value, HandlerError> {
    let mut texts = Vec::new();
    let mut media = Vec::new();
    for block in &result.content {
        match block {
            ContentBlock::Text(text) => texts.push(text.text.as_str()),
            ContentBlock::Image(image) => media.push((&image.mime_type, &image.data)),
            ContentBlock::Audio(audio) => media.push((&audio.mime_type, &audio.data)),
            _ => {}
        }
    }
    if result.is_error == Some(true) {
        return Err(HandlerError::failed(format_args!("the tool said: {}", texts.join("\n"))));
    }
    if let Some(structured) = &result.structured_content
        && (is_structured || result.content.is_empty())
    {
        return Ok(if is_structured { structured.clone() } else { structured.to_string().into() });
    }
    if texts.len() == result.content.len() {
        return Ok(texts.join("\n").into());
    }
    if let [(media_type, data)] = media[..]
        && job.wants_file()
        && let Ok(bytes) = STANDARD.decode(data)
    {
        return job.give_file(media_type, std::io::Cursor::new(bytes)).await.map(|()| Value::Null);
    }
    Ok(json!(result.content).to_string().into())
}
