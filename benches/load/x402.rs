//! Paid calls by x402 and on prepaid credit. The makers' buyer is JavaScript, so a script does the timing.

use std::process::Command;

use crate::meter::Report;
use crate::support::{binary, interop_folder, succeed};

pub(crate) fn run(report: &mut Report) {
    let Some(folder) = interop_folder("x402") else { return };
    let mut node = Command::new("node");
    node.arg("x402-bench.js").current_dir(folder).env("STOA", binary());
    for line in succeed(node).lines() {
        report.remark(format!("A paid call on {line}."));
    }
}
