//! `import`, `export`, `delete` and `sync`.

use std::io::{self, IsTerminal};
use std::path::PathBuf;
use std::time::Duration;

use clap::{Args, Subcommand};
use serde_json::json;
use stoa_identity::Event;
use stoa_relay::Filter;
use stoa_runtime::event_file::EventFile;
use stoa_runtime::{Error, ErrorKind, Mode, Result, invalid};
use tokio::time::Instant;

use super::Context;
use super::filter::FilterFlags;
use super::output::note;
use crate::admin_client::Admin;
use crate::nostr::{Direction, Synced};
use crate::verbs;
use crate::verbs::events::{Filters, Line, SyncRequest};

const EVENTS_PER_BATCH: usize = 2000;
const PROGRESS_INTERVAL: Duration = Duration::from_secs(2);

#[derive(Subcommand)]
pub(super) enum Command {
    /// Store signed events from a file, or from standard input
    Import { file: Option<PathBuf> },
    /// Print the stored events, private ones too, as JSON lines
    Export(FilterFlags),
    /// Remove events from this agent's store
    Delete {
        #[command(flatten)]
        filter: FilterFlags,
        /// Allow a filter that matches every event
        #[arg(long)]
        all: bool,
    },
    /// Copy events to and from another relay
    Sync(Sync),
}

impl Command {
    pub(super) async fn run(self, context: &Context) -> Result<()> {
        match self {
            Self::Import { file } => context.import(file).await,
            Self::Export(filter) => context.export(filter.into_filters()).await,
            Self::Delete { filter, all } => context.delete(filter.into_filters(), all).await,
            Self::Sync(arguments) => context.sync(arguments).await,
        }
    }
}

#[derive(Args)]
pub(super) struct Sync {
    url: String,
    #[command(flatten)]
    filter: FilterFlags,
    /// Which way to copy
    #[arg(long = "dir", value_enum, default_value_t)]
    direction: Direction,
}

struct Progress(Instant);

impl Progress {
    fn tell(&mut self, text: std::fmt::Arguments) {
        if self.0.elapsed() > PROGRESS_INTERVAL {
            self.0 = Instant::now();
            note(text);
        }
    }
}

/// The next events with their lines, and the bad lines among them. Both are empty at the end.
async fn next_batch(file: &mut EventFile) -> (Vec<(usize, Event)>, Vec<(usize, String)>) {
    const PAUSE: Duration = Duration::from_millis(200);
    let mut events = Vec::new();
    let mut bad = Vec::new();
    for (line, item) in file.next_batch(PAUSE).await {
        match item {
            Ok(event) => events.push((line, event)),
            Err(cause) => bad.push((line, cause.to_string())),
        }
    }
    (events, bad)
}

impl Context {
    async fn import(&self, path: Option<PathBuf>) -> Result<()> {
        let file = match path.filter(|path| path.as_os_str() != "-") {
            Some(path) => EventFile::read(
                std::fs::File::open(&path).map_err(|e| Error::file(&path, e))?,
                EVENTS_PER_BATCH,
            ),
            None if io::stdin().is_terminal() => {
                return Err(invalid("give a FILE, or events on standard input"));
            }
            None => EventFile::read(io::stdin(), EVENTS_PER_BATCH),
        };
        self.with_agent(Mode::Offline, async |admin| self.import_file(admin, file).await).await
    }

    async fn import_file(&self, admin: &Admin, mut file: EventFile) -> Result<()> {
        let mut stored = 0;
        let mut duplicates = 0;
        let mut outdated = 0;
        let mut bad = 0;
        let mut progress = Progress(Instant::now());
        let mut batch = next_batch(&mut file).await;
        while !batch.0.is_empty() || !batch.1.is_empty() {
            let (numbered, mut faults) = batch;
            let (lines, events): (Vec<_>, Vec<_>) = numbered.into_iter().unzip();
            let importing = async {
                let done = admin.call(&verbs::events::IMPORT, &events).await?;
                faults.extend(
                    done.refused
                        .into_iter()
                        .filter_map(|(at, cause)| Some((*lines.get(at)?, cause))),
                );
                faults.sort();
                faults.iter().for_each(|(line, cause)| note(format_args!("line {line}: {cause}")));
                stored += done.stored;
                duplicates += done.duplicates;
                outdated += done.outdated;
                bad += faults.len();
                progress.tell(format_args!("stored {stored} so far"));
                Result::<()>::Ok(())
            };
            ((), batch) = tokio::try_join!(importing, async { Ok(next_batch(&mut file).await) })?;
        }
        self.out.result(
            &json!({ "stored": stored, "duplicates": duplicates, "outdated": outdated, "bad": bad }),
            format_args!("stored {stored}; already here {duplicates}; outdated {outdated}; bad {bad}"),
        )?;
        file.end().await?;
        match bad {
            0 => Ok(()),
            _ => Err(ErrorKind::Refused.because(format_args!("{bad} could not be imported"))),
        }
    }

    async fn export(&self, filters: Vec<Filter>) -> Result<()> {
        let request = Filters { filters };
        let mut progress = Progress(Instant::now());
        let mut count = 0;
        let mut write = |lines: &[u8]| {
            count += lines.iter().filter(|byte| **byte == b'\n').count();
            progress.tell(format_args!("exported {count} so far"));
            self.out.whole_lines(lines)
        };
        self.with_agent(Mode::Offline, async |admin| {
            admin.lines(&verbs::events::EXPORT, &request, &mut write).await
        })
        .await?;
        note(format_args!("exported {count}"));
        Ok(())
    }

    async fn delete(&self, filters: Vec<Filter>, is_all_meant: bool) -> Result<()> {
        if filters.iter().any(Filter::is_unconditional) && !is_all_meant {
            return Err(invalid("that filter matches every event; add --all if that is meant"));
        }
        let request = Filters { filters };
        let deleted = self.ask(&verbs::events::DELETE, &request).await?;
        self.out.result(&json!({ "deleted": deleted }), format_args!("deleted {deleted}"))
    }

    async fn sync(&self, Sync { url, filter, direction }: Sync) -> Result<()> {
        let request = SyncRequest { url, filters: filter.into_filters(), direction };
        let mut progress = Progress(Instant::now());
        let mut total = Synced::default();
        let mut take = |line| {
            match line {
                Line::Note(text) => note(text),
                Line::Synced(so_far) => total = so_far,
                _ => {}
            }
            progress
                .tell(format_args!("received {} and sent {} so far", total.received, total.sent));
            Ok(())
        };
        let result = self
            .with_agent(Mode::Offline, async |admin| {
                admin.stream(&verbs::events::SYNC, &request, &mut take).await
            })
            .await;
        let Synced { received, sent, failed, .. } = total;
        if result.is_ok() || received + sent > 0 {
            self.out.result(
                &total,
                format_args!("received {received}; sent {sent}; failed {failed}"),
            )?;
        }
        result?;
        match failed {
            0 => Ok(()),
            _ => Err(ErrorKind::Refused.because(format_args!("{failed} could not be copied"))),
        }
    }
}
