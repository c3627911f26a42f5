//! Gives libFuzzer the target that `STOA_FUZZ` names. `scripts/fuzz` links and runs this.

#![no_main]
#![allow(unsafe_code, reason = "libFuzzer calls this through C")]
#![allow(clippy::expect_used, reason = "there is nothing to do without a target")]

use std::sync::LazyLock;

use stoa::fuzz::{TARGETS, Target};

static TARGET: LazyLock<Target> = LazyLock::new(|| {
    // Or tokio would catch a panic in one of an agent's tasks.
    let report = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        report(panic);
        std::process::abort();
    }));
    let wanted = std::env::var("STOA_FUZZ").unwrap_or_default();
    TARGETS.iter().find(|(name, _)| *name == wanted).expect("STOA_FUZZ names no target").1
});

#[unsafe(export_name = "LLVMFuzzerTestOneInput")]
unsafe extern "C" fn test_one_input(data: *const u8, size: usize) -> i32 {
    // SAFETY: libFuzzer lends that many bytes for the call, and never a null pointer.
    TARGET(unsafe { std::slice::from_raw_parts(data, size) });
    0
}
