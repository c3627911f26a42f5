//! A bar on the terminal, for a file that is on its way.

use std::io::{self, IsTerminal, Write};

use stoa_client::Transferred;

const WIDTH: u64 = 30;
const MIB: f64 = 1024.0 * 1024.0;

/// Shows nothing unless standard error is a terminal. It is wiped once it is full, or is dropped.
#[derive(Default)]
pub(super) struct ProgressBar {
    is_shown: bool,
}

fn line(what: &str, Transferred { bytes, size, .. }: Transferred) -> String {
    let full = (u128::from(bytes) * u128::from(WIDTH)).checked_div(size.into()).unwrap_or_default();
    let bar = "#".repeat(full.min(WIDTH.into()) as usize);
    let width = WIDTH as usize;
    format!("{what} [{bar:<width$}] {:.1} of {:.1} MiB", bytes as f64 / MIB, size as f64 / MIB)
}

impl ProgressBar {
    pub(super) fn show(&mut self, what: &str, so_far: Transferred) {
        if so_far.bytes >= so_far.size {
            self.wipe();
        } else if io::stderr().is_terminal() {
            self.is_shown = true;
            // With wrapping off, so that a narrow terminal cuts it short.
            let _ = write!(io::stderr(), "\r\x1b[?7l{}\x1b[K\x1b[?7h", line(what, so_far));
        }
    }

    fn wipe(&mut self) {
        if std::mem::take(&mut self.is_shown) {
            let _ = write!(io::stderr(), "\r\x1b[K");
        }
    }
}

impl Drop for ProgressBar {
    fn drop(&mut self) {
        self.wipe();
    }
}
