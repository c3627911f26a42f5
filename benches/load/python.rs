//! Hires from Python of a Python function. The package's own program does the timing.

use std::path::Path;
use std::process::Command;

use crate::meter::Report;
use crate::support::{binary, succeed};

pub(crate) fn run(report: &mut Report, python: &Path) {
    let package = Path::new(env!("CARGO_MANIFEST_DIR")).join("sdk/python");
    let mut command = Command::new(python);
    command.arg(package.join("bench/hire.py"));
    command.env("STOA", binary()).env("PYTHONPATH", package.join("src"));
    for line in succeed(command).lines() {
        report.remark(format!("Hires from Python, {line}."));
    }
}
