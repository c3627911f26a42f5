//! Work done by a program. No shell is involved, and nothing of the job's becomes an argument.

use std::path::PathBuf;
use std::process::Stdio;

use bytes::{Bytes, BytesMut};
use futures_util::Stream;
use futures_util::stream::try_unfold;
use stoa_handlers::{HandlerError, Job};
use stoa_market::DataRetention;
use stoa_runtime::config::Offer;
use stoa_runtime::text::printable;
use stoa_runtime::{Result, invalid};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWriteExt};
use tokio::process::Child;

use super::input::{Input, Inputs};
use super::output::OutputTaker;
use super::text_of;
use crate::offers::Offers;

/// `EX_DATAERR`: the input was at fault, and standard error says how.
const BAD_INPUT: i32 = 65;
pub(super) const KEPT_ERROR_BYTES: usize = 500;
const MAX_ERROR_BYTES: u64 = 64 * 1024 * 1024;
const PIPE_BYTES: usize = 64 * 1024;
const MAX_PARAMETER_BYTES: usize = 64 * 1024;

const USUAL_VARIABLES: [&str; 8] =
    ["PATH", "HOME", "USER", "LANG", "LC_ALL", "TZ", "TMPDIR", "SSL_CERT_FILE"];
/// Kills its own process group once its standard input closes, as it does if the agent is killed.
#[cfg(unix)]
const WATCHDOG: &str = "read _; kill -s KILL 0";

/// So that a mistake shows when the offer is made, and not to its first buyer.
pub(super) fn check_program(offers: &Offers, offer: &Offer) -> Result<()> {
    let Some(program) = offer.command.first() else { return Ok(()) };
    let folders = match std::path::Path::new(program).components().count() {
        1 => std::env::split_paths(&std::env::var_os("PATH").unwrap_or_default()).collect(),
        _ => vec![Command::new(offers, offer).folder],
    };
    let is_there = folders.iter().any(|folder| folder.join(program).is_file());
    is_there.then_some(()).ok_or_else(|| {
        invalid(format_args!(
            "there is no program {program:.200}; give its arguments as separate words"
        ))
    })
}

pub(super) struct Command {
    arguments: Vec<String>,
    folder: PathBuf,
    /// The variables that it gets, beside the usual ones. Others may hold secrets of the agent's.
    environment: Vec<String>,
    may_log_errors: bool,
}

/// Kills a program's whole process group, so that nothing it started outlives its job.
pub(super) struct Group {
    id: Option<u32>,
    _watchdog: Option<Child>,
}

impl Group {
    fn of(child: &Child) -> Self {
        Self { id: child.id(), _watchdog: child.id().and_then(Self::watch) }
    }

    #[cfg(unix)]
    fn watch(id: u32) -> Option<Child> {
        let mut watchdog = tokio::process::Command::new("/bin/sh");
        watchdog.args(["-c", WATCHDOG]).env_clear().process_group(id.try_into().ok()?);
        watchdog.stdin(Stdio::piped()).stdout(Stdio::null()).stderr(Stdio::null()).spawn().ok()
    }

    #[cfg(not(unix))]
    fn watch(_id: u32) -> Option<Child> {
        None
    }

    fn kill(&mut self) {
        #[cfg(unix)]
        if let Some(id) =
            self.id.take().and_then(|id| rustix::process::Pid::from_raw(id.try_into().ok()?))
        {
            let _ = rustix::process::kill_process_group(id, rustix::process::Signal::KILL);
        }
    }
}

impl Drop for Group {
    fn drop(&mut self) {
        self.kill();
    }
}

/// Each as soon as it is printed.
fn chunks_from(pipe: impl AsyncRead + Unpin) -> impl Stream<Item = std::io::Result<Bytes>> {
    try_unfold(pipe, |mut pipe| async move {
        let mut chunk = BytesMut::with_capacity(PIPE_BYTES);
        Ok((pipe.read_buf(&mut chunk).await? > 0).then(|| (chunk.freeze(), pipe)))
    })
}

/// The end is where the cause is.
async fn last_words(errors: impl AsyncRead + Unpin) -> Result<String, HandlerError> {
    let mut errors = errors.take(MAX_ERROR_BYTES);
    let mut kept = Vec::with_capacity(16 * 1024);
    while errors.read_buf(&mut kept).await.is_ok_and(|count| count > 0) {
        kept.drain(..kept.len().saturating_sub(KEPT_ERROR_BYTES));
    }
    match errors.limit() {
        0 => Err(HandlerError::failed("the program printed errors without end")),
        _ => Ok(String::from_utf8_lossy(&kept).trim().into()),
    }
}

impl Command {
    pub(super) fn new(offers: &Offers, offer: &Offer) -> Self {
        let home = std::path::absolute(offers.home.path()).unwrap_or_default();
        Self {
            arguments: offer.command.clone(),
            folder: home.join(offer.dir.as_deref().unwrap_or_default()),
            environment: offer.env.clone(),
            may_log_errors: offer.retention != DataRetention::None,
        }
    }

    fn prepared(&self) -> tokio::process::Command {
        let program = PathBuf::from(&self.arguments[0]);
        let program =
            if program.components().count() > 1 { self.folder.join(program) } else { program };
        let mut command = tokio::process::Command::new(program);
        command.args(&self.arguments[1..]).current_dir(&self.folder).kill_on_drop(true);
        let names = USUAL_VARIABLES.into_iter().chain(self.environment.iter().map(String::as_str));
        command.env_clear().envs(names.filter_map(|name| Some((name, std::env::var_os(name)?))));
        command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
        #[cfg(unix)]
        command.process_group(0);
        command
    }

    /// Starts it for no job in particular. It runs until its group is dropped.
    pub(super) fn start(&self) -> std::io::Result<(Child, Group)> {
        let child = self.prepared().spawn()?;
        let group = Group::of(&child);
        Ok((child, group))
    }

    /// What it wrote to standard error may quote an input, which some offers promise not to keep.
    pub(super) fn fit_for_log(&self, errors: &str) -> String {
        if self.may_log_errors { printable(errors) } else { String::new() }
    }

    /// `None` if its output is a file.
    pub(super) async fn run(
        &self,
        job: &Job,
        inputs: &Inputs<'_>,
        input: Input,
        taker: &OutputTaker<'_>,
    ) -> Result<Option<String>, HandlerError> {
        let program = printable(&self.arguments[0]);
        let parameters = inputs.parameters_as_json();
        if parameters.len() > MAX_PARAMETER_BYTES {
            return Err(HandlerError::invalid(format_args!(
                "the parameters are over {MAX_PARAMETER_BYTES} bytes"
            )));
        }
        let broke = |error: std::io::Error| {
            tracing::warn!("{program} did not run: {error}");
            HandlerError::failed("the program did not run").with_private_cause(error.to_string())
        };
        let mut command = self.prepared();
        command.env("STOA_JOB", job.event.id.to_string()).env("STOA_PAYER", job.payer.to_string());
        command.env("STOA_PARAMS", parameters);
        command.envs(job.file().map(|file| ("STOA_MEDIA_TYPE", file.media_type)));
        let text = match input {
            Input::Value(value) => text_of(value),
            Input::File(_) => {
                command.stdin(
                    std::fs::File::open(job.file_path().unwrap_or_default()).map_err(broke)?,
                );
                String::new()
            }
        };
        let mut child = command.spawn().map_err(broke)?;
        let mut group = Group::of(&child);
        let (stdin, Some(stdout), Some(stderr)) =
            (child.stdin.take(), child.stdout.take(), child.stderr.take())
        else {
            return Err(HandlerError::failed("the program did not run"));
        };
        // A program need not read its input.
        let feeding = async move {
            if let Some(mut stdin) = stdin {
                let _ = stdin.write_all(text.as_bytes()).await;
            }
            Ok(())
        };
        let reading = taker.take(None, chunks_from(stdout));
        let ending = async {
            let status = child.wait().await.map_err(broke);
            group.kill();
            status
        };
        let ((), output, errors, status) =
            tokio::try_join!(feeding, reading, last_words(stderr), ending)?;
        match status.code() {
            Some(0) => {}
            Some(BAD_INPUT) => {
                return Err(HandlerError::invalid(
                    errors.lines().last().unwrap_or("the program refused the input"),
                ));
            }
            _ => {
                tracing::warn!("{program} ended with {status}: {}", self.fit_for_log(&errors));
                let error = HandlerError::failed(format_args!("the program ended with {status}"));
                return Err(error.with_private_cause(errors));
            }
        }
        let Some(text) = output else { return Ok(None) };
        let line = text.strip_suffix('\n').map(|line| line.strip_suffix('\r').unwrap_or(line));
        Ok(Some(line.unwrap_or(&text).into()))
    }
}
