//! Gives each seed a process of its own. Tokio seeds a runtime from a counter that the whole process
//! shares, so a run beside others would not repeat.

use std::process::{Command, Stdio};
use std::sync::Mutex;
use std::thread;

use crate::entropy;

/// Is set in the process of one run, to its seed.
const RUN: &str = "STOA_SIMULATION_RUN";
const SUMMARY: &str = "summary: ";

/// Runs the calling test's `scenario` once for each seed, and gives each run's summary.
pub(crate) fn of_seeds(
    seeds: impl IntoIterator<Item = u64>,
    scenario: impl AsyncFnOnce(u64) -> String + Send,
) -> Vec<String> {
    if let Ok(seed) = std::env::var(RUN) {
        run_here(seed.parse().unwrap(), scenario);
    }
    let test = thread::current().name().unwrap().to_owned();
    let waiting = Mutex::new(Vec::from_iter(seeds).into_iter());
    let take = || waiting.lock().unwrap().next();
    let work = || Vec::from_iter(std::iter::from_fn(take).map(|seed| run_apart(&test, seed)));
    let outcomes: Vec<_> = thread::scope(|scope| {
        let cores = thread::available_parallelism().unwrap().get();
        let workers = Vec::from_iter((0..cores).map(|_| scope.spawn(work)));
        workers.into_iter().flat_map(|worker| worker.join().unwrap()).collect()
    });
    let failed = Vec::from_iter(outcomes.iter().filter_map(|outcome| outcome.as_ref().err()));
    assert!(failed.is_empty(), "these seeds failed, and STOA_SEED replays one: {failed:?}");
    outcomes.into_iter().flatten().collect()
}

fn run_here(seed: u64, scenario: impl AsyncFnOnce(u64) -> String + Send) -> ! {
    entropy::reseed(seed);
    let simulating = || {
        let mut runtime = tokio::runtime::Builder::new_current_thread();
        let runtime = runtime.enable_all().start_paused(true).build().unwrap();
        runtime.block_on(Box::pin(scenario(seed)))
    };
    let summary = thread::scope(|scope| {
        let thread = thread::Builder::new().stack_size(16 << 20);
        thread.spawn_scoped(scope, simulating).unwrap().join().unwrap()
    });
    println!("{SUMMARY}{summary}");
    std::process::exit(0)
}

/// Gives the run's summary, or else its seed.
fn run_apart(test: &str, seed: u64) -> Result<String, u64> {
    let mut command = Command::new(std::env::current_exe().unwrap());
    command.args([test, "--exact", "--nocapture"]).env(RUN, seed.to_string());
    let output = command.stdin(Stdio::null()).output().unwrap();
    let printed = String::from_utf8_lossy(&output.stdout);
    let Some((_, summary)) = printed.split_once(SUMMARY) else {
        println!("seed {seed} failed: {}", String::from_utf8_lossy(&output.stderr));
        return Err(seed);
    };
    println!("seed {seed}: {}", summary.trim());
    Ok(summary.trim().to_owned())
}
