//! Results go to standard output, and everything else to standard error.

use std::cell::Cell;
use std::fmt::Display;
use std::io::{self, IsTerminal, Write};

use serde::Serialize;
use stoa_identity::Event;
use stoa_runtime::config::AssetConfig;
use stoa_runtime::text::printable;
use stoa_runtime::{Error, ErrorKind, Result};

pub(super) use stoa_identity::did::timestamp as time_of;

const MAX_PADDED_CHARS: usize = 200;

pub(super) struct Output {
    pub(super) is_json: bool,
    is_closed: Cell<bool>,
    pub(super) asset: AssetConfig,
}

/// A receipt, a warning or progress.
pub(super) fn note(text: impl Display) {
    let _ = writeln!(io::stderr(), "{}", printable(&text.to_string()));
}

/// Says why the work may be slow, if it turns out to be.
pub(super) async fn patiently<T>(work: impl Future<Output = T>, excuse: &str) -> T {
    let mut work = std::pin::pin!(work);
    if let Ok(done) = tokio::time::timeout(std::time::Duration::from_secs(4), &mut work).await {
        return done;
    }
    note(excuse);
    work.await
}

impl Output {
    pub(super) fn new(is_json: bool, asset: AssetConfig) -> Self {
        Self { is_json, is_closed: Cell::new(false), asset }
    }

    /// What so many units are as money, such as `$0.01`.
    pub(super) fn worth(&self, units: impl Into<i128>) -> String {
        self.asset.show_sum(units.into())
    }

    /// Both, as in `10000 ($0.01)`.
    pub(super) fn money(&self, units: impl Into<i128>) -> String {
        match units.into() {
            0 => "0".into(),
            units => format!("{units} ({})", self.worth(units)),
        }
    }

    pub(super) fn is_json(&self) -> bool {
        self.is_json
    }

    pub(super) fn is_closed(&self) -> bool {
        self.is_closed.get()
    }

    fn line(&self, text: &str) -> Result<()> {
        self.write((printable(text) + "\n").as_bytes())
    }

    /// Whole lines, byte for byte unless a terminal would read them.
    pub(super) fn whole_lines(&self, lines: &[u8]) -> Result<()> {
        match io::stdout().is_terminal() {
            true => String::from_utf8_lossy(lines).lines().try_for_each(|line| self.line(line)),
            false => self.write(lines),
        }
    }

    /// Part of a text, at once. It is left out under `--json`.
    pub(super) fn piece(&self, text: &str) -> Result<()> {
        if self.is_json {
            return Ok(());
        }
        let safe = || text.split('\n').map(printable).collect::<Vec<_>>().join("\n");
        self.write(if io::stdout().is_terminal() { safe() } else { text.into() }.as_bytes())?;
        // A failure shows at the next write.
        let _ = io::stdout().flush();
        Ok(())
    }

    fn write(&self, bytes: &[u8]) -> Result<()> {
        io::stdout().write_all(bytes).map_err(|error| {
            self.is_closed.set(error.kind() == io::ErrorKind::BrokenPipe);
            ErrorKind::Storage.because(format_args!("standard output: {error}"))
        })
    }

    /// A line for programs, which is left out without `--json`.
    pub(super) fn json(&self, value: &impl Serialize) -> Result<()> {
        if self.is_json {
            self.line(&serde_json::to_string(value).map_err(Error::invalid)?)
        } else {
            Ok(())
        }
    }

    /// A line for people, which is left out under `--json`.
    pub(super) fn text(&self, text: impl Display) -> Result<()> {
        if self.is_json { Ok(()) } else { self.line(&text.to_string()) }
    }

    /// Text of many lines, which is left out under `--json`. A file or a pipe gets it as it is.
    pub(super) fn document(&self, text: &str) -> Result<()> {
        let end = if text.ends_with('\n') { "" } else { "\n" };
        if self.is_json { Ok(()) } else { self.whole_lines(format!("{text}{end}").as_bytes()) }
    }

    pub(super) fn result(&self, value: &impl Serialize, text: impl Display) -> Result<()> {
        self.json(value).and_then(|()| self.text(text))
    }

    pub(super) fn event(&self, event: &Event) -> Result<()> {
        let time = time_of(event.created_at);
        let Event { id, pubkey, kind, content, .. } = event;
        self.result(event, format_args!("{time}  {id}  by {pubkey:.8}  kind {kind}  {content}"))
    }

    /// Columns for people, which are left out under `--json`.
    pub(super) fn columns<const N: usize>(&self, rows: &[[String; N]]) -> Result<()> {
        let width = |at: usize| {
            rows.iter().map(|row| row[at].chars().count()).max().unwrap_or(0).min(MAX_PADDED_CHARS)
        };
        let widths: [usize; N] = std::array::from_fn(width);
        rows.iter().try_for_each(|row| {
            let cells = row.iter().zip(widths).map(|(cell, width)| format!("{cell:width$}  "));
            self.text(cells.collect::<String>().trim_end())
        })
    }

    /// A JSON line for each item, or else a table.
    pub(super) fn table<T: Serialize, const N: usize>(
        &self,
        items: &[T],
        header: [&str; N],
        row: impl Fn(&T) -> [String; N],
    ) -> Result<()> {
        items.iter().try_for_each(|item| self.json(item))?;
        let rows: Vec<_> =
            [header.map(String::from)].into_iter().chain(items.iter().map(row)).collect();
        self.columns(&rows)
    }
}
