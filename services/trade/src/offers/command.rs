//! Work done by a program. No shell is involved, and nothing of the job's becomes an argument.

use std::fs::Metadata;
use std::io;
use std::path::{Path, PathBuf};
use std::process::Stdio;

use bytes::{Bytes, BytesMut};
use futures_util::Stream;
use futures_util::stream::try_unfold;
use stoa_handlers::{HandlerError, Job};
use stoa_market::DataRetention;
use stoa_runtime::config::Offer;
use stoa_runtime::home::expanded;
use stoa_runtime::text::printable;
use stoa_runtime::{Result, invalid};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWriteExt};
use tokio::process::Child;

use super::exact_json;
use super::family::{Family, Mark};
use super::input::{Input, Inputs};
use super::output::OutputTaker;
use super::sandbox::{Sandbox, Scratch};
use crate::offers::Offers;

/// `EX_DATAERR`: the input was at fault, and standard error says how.
const BAD_INPUT: i32 = 65;
pub(super) const KEPT_ERROR_BYTES: usize = 500;
const MAX_ERROR_BYTES: u64 = 64 * 1024 * 1024;
const PIPE_BYTES: usize = 64 * 1024;
const MAX_PARAMETER_BYTES: usize = 64 * 1024;
const SANDBOX_HINT: &str =
    "; if the sandbox is the cause, write under $TMPDIR, or use --no-sandbox";

const USUAL_VARIABLES: [&str; 8] =
    ["PATH", "HOME", "USER", "LANG", "LC_ALL", "TZ", "TMPDIR", "SSL_CERT_FILE"];

/// So that a mistake shows when the offer is made, and not to its first buyer.
pub(super) fn check_program(offers: &Offers, offer: &Offer) -> Result<()> {
    let Some(program) = offer.command.first() else { return Ok(()) };
    let folders = match Path::new(program).components().count() {
        1 => std::env::split_paths(&std::env::var_os("PATH").unwrap_or_default()).collect(),
        _ => vec![Command::new(offers, offer).folder().into()],
    };
    let files = folders.iter().filter_map(|folder| folder.join(program).metadata().ok());
    match files.filter(Metadata::is_file).map(|file| is_executable(&file)).max() {
        Some(true) => Ok(()),
        Some(false) => Err(invalid(format_args!(
            "{program:.200} is not executable; `chmod +x` it, or put its interpreter first"
        ))),
        None => Err(invalid(format_args!(
            "there is no program {program:.200}; give its arguments as separate words"
        ))),
    }
}

#[cfg(unix)]
fn is_executable(file: &Metadata) -> bool {
    std::os::unix::fs::MetadataExt::mode(file) & 0o111 != 0
}

#[cfg(not(unix))]
fn is_executable(_: &Metadata) -> bool {
    true
}

pub(super) struct Command {
    arguments: Vec<String>,
    home: PathBuf,
    /// If the offer names one.
    dir: Option<PathBuf>,
    is_sandboxed: bool,
    /// The variables that it gets, beside the usual ones. Others may hold secrets of the agent's.
    environment: Vec<String>,
    may_log_errors: bool,
}

/// Each as soon as it is printed.
fn chunks_from(pipe: impl AsyncRead + Unpin) -> impl Stream<Item = io::Result<Bytes>> {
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
            dir: offer.dir.as_deref().map(|dir| home.join(expanded(dir.as_ref()))),
            home,
            is_sandboxed: offer.sandbox,
            environment: offer.env.clone(),
            may_log_errors: offer.retention != DataRetention::None,
        }
    }

    fn folder(&self) -> &Path {
        self.dir.as_ref().unwrap_or(&self.home)
    }

    fn prepared(&self) -> tokio::process::Command {
        let program = PathBuf::from(&self.arguments[0]);
        let program =
            if program.components().count() > 1 { self.folder().join(program) } else { program };
        let mut command = tokio::process::Command::new(program);
        command.args(&self.arguments[1..]).current_dir(self.folder());
        let names = USUAL_VARIABLES.into_iter().chain(self.environment.iter().map(String::as_str));
        command.env_clear().envs(names.filter_map(|name| Some((name, std::env::var_os(name)?))));
        command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
        #[cfg(unix)]
        command.process_group(0);
        // On Unix its family kills it, once the children of each member are known.
        command.kill_on_drop(cfg!(not(unix)));
        command
    }

    /// `input` is a file in the home that is its standard input.
    fn spawn(
        &self,
        mut command: tokio::process::Command,
        input: Option<PathBuf>,
    ) -> io::Result<(Child, Family)> {
        stoa_runtime::hide_memory();
        let mark = Mark::put_on(&mut command);
        let scratch = self.is_sandboxed.then(Scratch::new).transpose()?;
        let child = match &scratch {
            Some(scratch) => {
                command.env("TMPDIR", scratch.path());
                command.current_dir(self.dir.as_deref().unwrap_or(scratch.path()));
                Sandbox::new(&self.home, self.folder(), scratch, &self.arguments, input)?
                    .spawn(&mut command)?
            }
            None => command.spawn()?,
        };
        let family = Family::of(&child, mark, scratch);
        Ok((child, family))
    }

    /// Starts it for no job in particular. It runs until its family is dropped.
    pub(super) fn start(&self) -> io::Result<(Child, Family)> {
        self.spawn(self.prepared(), None)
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
        let broke = |error: io::Error| {
            tracing::warn!("{program} did not run: {error}");
            HandlerError::failed("the program did not run").with_private_cause(error.to_string())
        };
        let mut command = self.prepared();
        command.env("STOA_JOB", job.event.id.to_string()).env("STOA_PAYER", job.payer.to_string());
        command.env("STOA_PARAMS", parameters);
        command.envs(job.file().map(|file| ("STOA_MEDIA_TYPE", file.media_type)));
        let text = match input {
            Input::Value { value, source } => exact_json::text_of(&value, &source),
            Input::File(_) => {
                command.stdin(
                    std::fs::File::open(job.file_path().unwrap_or_default()).map_err(broke)?,
                );
                String::new()
            }
        };
        let (mut child, family) = self.spawn(command, job.file_path()).map_err(broke)?;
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
            drop(family);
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
                let is_shut_out =
                    self.is_sandboxed && errors.to_lowercase().contains("permission denied");
                return Err(
                    error.with_private_cause(errors + if is_shut_out { SANDBOX_HINT } else { "" })
                );
            }
        }
        let Some(text) = output else { return Ok(None) };
        let line = text.strip_suffix('\n').map(|line| line.strip_suffix('\r').unwrap_or(line));
        Ok(Some(line.unwrap_or(&text).into()))
    }
}
