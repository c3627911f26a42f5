//! `hire` and `jobs`.

use std::cell::Cell;
use std::io::{Cursor, IsTerminal, Read};
use std::path::{Path, PathBuf};

use clap::{Args, Subcommand};
use futures_util::{StreamExt, stream};
use serde_json::json;
use stoa_client::{DEFAULT_MAX, Progress, check_saving, save_to};
use stoa_handlers::wire::{CUT_SHORT_REMARK, STOPPED, file_tag, is_cut_short};
use stoa_runtime::config::{MAX_TEXT_BYTES, plain};
use stoa_runtime::{Error, ErrorKind, Mode, Result, invalid, text};
use stoa_settlement::Amount;
use stoa_spool::{ANY_MEDIA_TYPE, FileRef, chunks_of};
use stoa_trade::{HireRequest, Hired, media_type_of};
use tokio::sync::{Notify, watch};

use super::Context;
use super::filter::parse_tag;
use super::output::{note, time_of};
use super::progress_bar::ProgressBar;
use super::request_id::RequestId;
use crate::admin_client::Admin;
use crate::verbs::trade::HireLine;
use crate::verbs::{self, Name};
use crate::{Event, JobState};

#[derive(Subcommand)]
pub(super) enum Command {
    /// Pay an agent to do a job, and print the result
    Hire(Box<Hire>),
    /// List the jobs bought and sold, or print one's result
    Jobs {
        /// A job's id, or the start of it
        id: Option<String>,
        /// Write the result to this file
        #[arg(short, long, value_name = "PATH", requires = "id")]
        output: Option<PathBuf>,
    },
}

impl Command {
    pub(super) async fn run(self, context: &Context) -> Result<()> {
        match self {
            Self::Hire(arguments) => context.hire(*arguments).await,
            Self::Jobs { id: None, .. } => context.list_jobs().await,
            Self::Jobs { id: Some(id), output } => context.show_job(id, output.as_deref()).await,
        }
    }
}

#[derive(Args)]
pub(super) struct Hire {
    /// A name that `stoa find` shows, or the URL of an x402 resource or an A2A agent
    capability: String,
    /// Text, or JSON [default: standard input]
    input: Option<String>,
    /// A file as the input, byte for byte; - is standard input
    #[arg(short, long, value_name = "PATH", conflicts_with = "input")]
    file: Option<PathBuf>,
    /// The file's [default: by the end of its name]
    #[arg(long, value_name = "TYPE", requires = "file", conflicts_with = "input")]
    media_type: Option<String>,
    /// Write the result to this file, byte for byte; - is standard output
    #[arg(short, long, value_name = "PATH", conflicts_with = "no_wait")]
    output: Option<PathBuf>,
    /// Print the output as it comes; interrupting stops the job, and pays for what there is
    #[arg(long, conflicts_with_all = ["no_wait", "output"])]
    stream: bool,
    /// Whom to hire, or the URL of an A2A agent or an ANP description [default: the most trusted provider within --max]
    #[arg(long, value_name = "AGENT")]
    from: Option<String>,
    /// The identity to log in as, at a seller on the web
    #[arg(long = "as", value_name = "PURPOSE", conflicts_with = "negotiate")]
    purpose: Option<String>,
    /// The most to spend, fees included
    #[arg(long, value_name = "N", default_value_t = DEFAULT_MAX.into())]
    max: Amount,
    /// A parameter; repeat for more
    #[arg(short, long = "param", value_name = "NAME=VALUE", value_parser = parse_tag)]
    params: Vec<(String, String)>,
    /// Pay for a place at the front of the queue
    #[arg(long)]
    priority: bool,
    /// Leave a long job running; `stoa jobs ID` gives its result
    #[arg(long)]
    no_wait: bool,
    /// Mark the input, so that with human authorization on it waits for `stoa approve`
    #[arg(long)]
    confidential: bool,
    /// Bargain for the price, up to --max
    #[arg(long, conflicts_with_all = ["params", "priority", "no_wait", "confidential", "request_id", "file", "output", "stream"])]
    negotiate: bool,
    #[command(flatten)]
    request_id: RequestId,
}

impl Hire {
    /// `Err` has the start of an input that is piped, and can go only as a file.
    fn input(&self) -> Result<Result<String, Vec<u8>>> {
        match &self.input {
            Some(input) => Ok(Ok(input.clone())),
            None if self.file.is_some() || std::io::stdin().is_terminal() => Ok(Ok(String::new())),
            None if self.negotiate => {
                text::read_input(std::io::stdin(), MAX_TEXT_BYTES).map(Ok).map_err(Error::invalid)
            }
            None => text::read_exactly(&mut std::io::stdin(), MAX_TEXT_BYTES)
                .map_err(|error| ErrorKind::Invalid.about("standard input", error)),
        }
    }
}

/// What has been printed of a job's output as it came.
#[derive(Default)]
struct Printed {
    bytes: Cell<usize>,
    is_within_line: Cell<bool>,
    began: Notify,
}

impl Printed {
    fn add(&self, piece: &str) {
        self.bytes.update(|bytes| bytes + piece.len());
        self.is_within_line.set(!piece.ends_with('\n'));
        self.began.notify_one();
    }
}

async fn add_file(admin: &Admin, path: &Path, media_type: Option<&str>) -> Result<FileRef> {
    let media_type = media_type.unwrap_or_else(|| media_type_of(path));
    if !FileRef::is_media_type(media_type) {
        return Err(invalid("--media-type is one such as text/csv"));
    }
    let chunks = match path == "-" {
        true => chunks_of(std::io::stdin()),
        false if path.is_dir() => return Err(Error::file(path, "it is a folder")),
        false => chunks_of(std::fs::File::open(path).map_err(|error| Error::file(path, error))?),
    };
    admin.add_file(media_type, chunks).await
}

impl Context {
    async fn hire(&self, hire: Hire) -> Result<()> {
        let (input, mut piped_start) = match hire.input()? {
            Ok(text) => (text, None),
            Err(start) => (String::new(), Some(start)),
        };
        if hire.negotiate {
            let Hire { capability, from, max, .. } = hire;
            let request =
                stoa_ainp::NegotiatedHire { capability, input, agent: from, max: Some(max) };
            return self.show_intent(&self.ask(&verbs::intents::HIRE, &request).await?);
        }
        hire.output.as_deref().filter(|path| *path != "-").map(check_saving).transpose()?;
        let mut request = HireRequest {
            capability: hire.capability,
            input,
            params: hire.params,
            agent: hire.from,
            purpose: hire.purpose,
            max: Some(hire.max),
            priority: hire.priority,
            no_wait: hire.no_wait,
            confidential: hire.confidential,
            as_file: hire.output.is_some(),
            ..HireRequest::default()
        };
        let interrupts = watch::Sender::new(());
        let printed = Printed::default();
        let mut hire_by = async |admin: &Admin, id| {
            request.request_id = Some(id);
            if let Some(path) = &hire.file {
                request.file = Some(add_file(admin, path, hire.media_type.as_deref()).await?);
            } else if let Some(start) = piped_start.take() {
                let all = chunks_of(Cursor::new(start).chain(std::io::stdin()));
                request.file = Some(admin.add_file(ANY_MEDIA_TYPE, all).await?);
            }
            let hired = match (hire.stream, request.file.is_some() || request.as_file) {
                (false, false) => admin.call(&verbs::trade::HIRE, &request).await?,
                (false, true) => self.watch_hire(admin, &request, None).await?,
                (true, _) => self.stream_hire(admin, &request, &printed, &interrupts).await?,
            };
            self.show_hired(admin, &hired, hire.output.as_deref(), hire.stream.then_some(&printed))
                .await
        };
        let hiring = async |id| {
            self.with_agent(Mode::Visiting, async |admin| hire_by(admin, id).await).await
        };
        hire.request_id.spend_sharing(&interrupts, hiring).await
    }

    /// Once output has come, an interruption or a closed pipe stops the job, and the command still says what it cost.
    async fn stream_hire(
        &self,
        admin: &Admin,
        request: &HireRequest,
        printed: &Printed,
        interrupts: &watch::Sender<()>,
    ) -> Result<Hired> {
        let interrupted = async {
            printed.began.notified().await;
            let _ = interrupts.subscribe().changed().await;
        };
        tokio::select! {
            hired = self.watch_hire(admin, request, Some(printed)) => match hired {
                Err(_) if self.out.is_closed() => {}
                Ok(hired) => return Ok(hired),
                Err(error) => return self.end_line(printed).and(Err(error)),
            },
            () = interrupted => {}
        }
        // Hanging up has stopped the job, and its request id gives the outcome.
        admin.call(&verbs::trade::HIRE, request).await
    }

    fn end_line(&self, printed: &Printed) -> Result<()> {
        if printed.is_within_line.take() { self.out.piece("\n") } else { Ok(()) }
    }

    /// With `printed`, the output is printed as it comes.
    async fn watch_hire(
        &self,
        admin: &Admin,
        request: &HireRequest,
        printed: Option<&Printed>,
    ) -> Result<Hired> {
        let verb = printed.map_or(&verbs::trade::WATCH_HIRE, |_| &verbs::trade::STREAM_HIRE);
        let mut bar = ProgressBar::default();
        let mut hired = None;
        let read = |lines: &[u8]| {
            for line in serde_json::Deserializer::from_slice(lines).into_iter() {
                match line.map_err(|error| ErrorKind::Network.caused_by(error))? {
                    HireLine::Progress(Progress::Delta(delta)) => {
                        printed.inspect(|printed| printed.add(&delta));
                        self.out.json(&json!({ "delta": delta }))?;
                        self.out.piece(&delta)?;
                    }
                    HireLine::Progress(Progress::Sent(so_far)) => bar.show("sending", so_far),
                    HireLine::Progress(Progress::Received(so_far)) => bar.show("receiving", so_far),
                    HireLine::Progress(_) => {}
                    HireLine::Hired(last) => hired = Some(*last),
                    HireLine::Error(error) => return Err(error),
                }
            }
            Ok(())
        };
        admin.lines(verb, request, read).await?;
        hired.ok_or_else(Error::stopped)
    }

    async fn show_hired(
        &self,
        admin: &Admin,
        hired: &Hired,
        output: Option<&Path>,
        printed: Option<&Printed>,
    ) -> Result<()> {
        let Hired { id, provider, paid, change, .. } = hired;
        for tried in &hired.tried {
            note(format_args!("{} failed first: {}", tried.provider, tried.reason));
        }
        let Some(result) = &hired.result else {
            self.out.json(hired)?;
            note(format_args!(
                "{provider} holds {paid} in escrow; `stoa jobs {id:.12}` gives the result"
            ));
            if let Some(at) = hired.collect_by {
                note(format_args!("ask for it by {}, or keep this agent running", time_of(at)));
            }
            return self.out.text(id);
        };
        let change = match change.is_zero() {
            true => String::new(),
            false => format!(", and {change} stays there as credit"),
        };
        if let Some(printed) = printed.filter(|_| hired.file.is_none()) {
            self.end_line(printed)?;
        }
        note(format_args!("paid {paid} to {provider} ({}){change}", self.out.worth(*paid)));
        if result.tags.iter().any(|tag| *tag == STOPPED) {
            note("the job was stopped before its end");
        }
        if is_cut_short(result) {
            note(CUT_SHORT_REMARK);
        }
        if printed.is_none() || hired.file.is_some() {
            let skipped = printed.map_or(0, |printed| printed.bytes.get());
            let shown = self.show_result(admin, result, output, skipped).await;
            shown.map_err(|it| {
                it.hint(format_args!("`stoa jobs {id:.12} --output PATH` saves it"))
            })?;
        }
        self.out.json(hired)
    }

    /// The first `skipped` bytes of a file have been printed as text.
    async fn show_result(
        &self,
        admin: &Admin,
        result: &Event,
        output: Option<&Path>,
        skipped: usize,
    ) -> Result<()> {
        let output = output.filter(|path| *path != "-");
        match (FileRef::from_tags(&result.tags, file_tag::OUTPUT), output) {
            (Some(file), Some(path)) => save_to(path, admin.read_file(&file).await?).await,
            (None, Some(path)) => {
                save_to(path, stream::iter([Ok(result.content.clone().into())])).await
            }
            (None, None) => self.out.document(&result.content),
            (Some(_), None) if self.out.is_json() => Ok(()),
            (Some(file), None) if std::io::stdout().is_terminal() => Err(invalid(format_args!(
                "the result is a file of {} bytes, of the type {}",
                file.size, file.media_type
            ))),
            (Some(file), None) => {
                let mut chunks = stoa_spool::after_streamed(admin.read_file(&file).await?, skipped);
                while let Some(chunk) = chunks.next().await {
                    self.out.whole_lines(&chunk.map_err(|it| ErrorKind::Stopped.caused_by(it))?)?;
                }
                Ok(())
            }
        }
    }

    async fn list_jobs(&self) -> Result<()> {
        let jobs = self.ask(&verbs::trade::JOBS, &()).await?;
        self.out.table(
            &jobs,
            ["TIME", "ID", "SIDE", "AGENT", "WORK", "STATE", "PAID", "REFUNDED", "REASON"],
            |job| {
                let work = job.capability.clone().unwrap_or(format!("kind {}", job.kind));
                let [side, state] = [json!(job.side), json!(job.state)].map(|word| plain(&word));
                let [paid, refunded] =
                    [job.paid, job.refunded].map(|amount| self.out.money(amount));
                let paid = job.pending.map_or(paid, |pending| format!("{pending} pending"));
                let reason = format!("{:.80}", job.reason.as_deref().unwrap_or_default());
                [
                    time_of(job.time),
                    format!("{:.12}", job.id),
                    side,
                    job.agent.clone(),
                    work,
                    state,
                    paid,
                    refunded,
                    reason,
                ]
            },
        )
    }

    async fn show_job(&self, name: String, output: Option<&Path>) -> Result<()> {
        self.with_agent(Mode::Visiting, async |admin| {
            let job = admin.call(&verbs::trade::JOB, &Name { name }).await?;
            self.out.json(&job)?;
            match (&job.result, job.state) {
                (Some(result), _) => self.show_result(admin, result, output, 0).await,
                (None, JobState::Running) if output.is_some() => {
                    Err(ErrorKind::Refused
                        .because("the job is still running, so nothing was written"))
                }
                (None, JobState::Running) if let Some(pending) = job.pending => self.out.text(
                    format_args!("its payment of {pending} is pending, and will resolve by itself"),
                ),
                (None, JobState::Running) => self.out.text("it is still running"),
                (None, _) => {
                    let reason = job.reason.as_deref().unwrap_or("it is no longer kept");
                    Err(ErrorKind::Refused.because(format_args!(
                        "the job has no result: {reason}; {} was refunded",
                        job.refunded
                    )))
                }
            }
        })
        .await
    }
}
