//! Measures a server from outside, and prints a row of Markdown for each piece of work.

use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use stoa::Keys;
use stoa_identity::Digest;

/// Linux's unit of CPU time in /proc.
const TICK: Duration = Duration::from_millis(10);

#[derive(Clone, Copy)]
pub(crate) struct Subject {
    pub(crate) name: &'static str,
    pub(crate) pid: u32,
}

impl Subject {
    fn read(&self, file: &str) -> String {
        std::fs::read_to_string(format!("/proc/{}/{file}", self.pid)).unwrap_or_default()
    }

    /// User and system, of every thread.
    pub(crate) fn cpu_time(&self) -> Duration {
        let stat = self.read("stat");
        let fields = stat.rsplit(") ").next().unwrap().split(' ');
        TICK * fields.skip(11).take(2).map(|ticks| ticks.parse::<u32>().unwrap()).sum::<u32>()
    }

    /// Resident, apart from the page cache.
    pub(crate) fn memory_mib(&self) -> u64 {
        self.status_mib("RssAnon:")
    }

    /// Resident, with the pages of the program's own file.
    pub(crate) fn resident_mib(&self) -> u64 {
        self.status_mib("VmRSS:")
    }

    /// The most that that has been.
    pub(crate) fn peak_resident_mib(&self) -> u64 {
        self.status_mib("VmHWM:")
    }

    fn status_mib(&self, field: &str) -> u64 {
        let status = self.read("status");
        let kib =
            status.lines().find_map(|line| line.strip_prefix(field)?.split_whitespace().next());
        kib.map_or(0, |kib| kib.parse::<u64>().unwrap() / 1024)
    }

    pub(crate) fn meter(self) -> Meter {
        let samples = Arc::<Mutex<Samples>>::default();
        let watched = Arc::downgrade(&samples);
        let keys = Keys::generate();
        let digest = Digest::of(&[]);
        let signature = keys.sign_digest(&digest);
        let check = move |_| {
            let started = Instant::now();
            assert!(keys.public_key().signed(&digest, &signature));
            started.elapsed()
        };
        std::thread::spawn(move || {
            while let Some(samples) = watched.upgrade() {
                // The first few only warm the caches.
                let checks = Vec::from_iter((0..8).map(&check));
                let memory = self.memory_mib();
                let mut samples = samples.lock();
                samples.checks.extend(&checks[3..]);
                samples.peak_mib = samples.peak_mib.max(memory);
                drop(samples);
                std::thread::sleep(Duration::from_millis(100));
            }
        });
        Meter { subject: self, samples, cpu_before: self.cpu_time(), started: Instant::now() }
    }
}

/// Taken all through a row, because the speed of a shared machine swings from second to second.
#[derive(Default)]
struct Samples {
    /// Each of one Schnorr signature, from the key's bytes. V is their median.
    checks: Vec<Duration>,
    peak_mib: u64,
}

pub(crate) struct Meter {
    subject: Subject,
    samples: Arc<Mutex<Samples>>,
    cpu_before: Duration,
    started: Instant,
}

pub(crate) struct Row {
    pub(crate) work: String,
    pub(crate) server: &'static str,
    pub(crate) rate: f64,
}

pub(crate) struct Report {
    pub(crate) rows: Vec<Row>,
    /// What no column holds, for the end.
    remarks: Vec<String>,
}

fn milliseconds(sorted: &[Duration], percent: usize) -> String {
    sorted
        .get(sorted.len() * percent / 100)
        .map_or("".into(), |time| format!("{:.2}", time.as_secs_f64() * 1e3))
}

impl Report {
    pub(crate) fn new() -> Self {
        println!("| Work | Server | A second | p50 ms | p99 ms | CPU µs | V µs | CPU in V | MiB |");
        println!("| --- | --- | ---: | ---: | ---: | ---: | ---: | ---: | ---: |");
        Self { rows: Vec::new(), remarks: Vec::new() }
    }

    /// With the time of each operation. Gives the rate.
    pub(crate) fn add(&mut self, work: &str, meter: &Meter, times: Vec<Duration>) -> f64 {
        self.add_counted(work, meter, times.len(), times)
    }

    pub(crate) fn add_counted(
        &mut self,
        work: &str,
        meter: &Meter,
        count: usize,
        mut times: Vec<Duration>,
    ) -> f64 {
        let Meter { subject, samples, cpu_before, started } = meter;
        let rate = count as f64 / started.elapsed().as_secs_f64();
        let cpu = subject.cpu_time().saturating_sub(*cpu_before).as_secs_f64() * 1e6 / count as f64;
        let Samples { mut checks, peak_mib } = std::mem::take(&mut *samples.lock());
        checks.sort_unstable();
        times.sort_unstable();
        let v = checks.get(checks.len() / 2).map_or(f64::NAN, |v| v.as_secs_f64() * 1e6);
        let p50 = milliseconds(&times, 50);
        let p99 = milliseconds(&times, 99);
        let memory = peak_mib.max(subject.memory_mib());
        println!(
            "| {work} | {} | {rate:.0} | {p50} | {p99} | {cpu:.1} | {v:.0} | {:.3} | {memory} |",
            subject.name,
            cpu / v
        );
        self.rows.push(Row { work: work.into(), server: subject.name, rate });
        rate
    }

    pub(crate) fn remark(&mut self, text: String) {
        // A long suite shows its progress, and one that is interrupted loses nothing.
        eprintln!("{text}");
        self.remarks.push(text);
    }
}

impl Drop for Report {
    fn drop(&mut self) {
        println!();
        self.remarks.iter().for_each(|remark| println!("- {remark}"));
    }
}

/// As in `p50 0.3 ms, p99 2.0 ms, worst 4.1 ms`.
pub(crate) fn spread(mut times: Vec<Duration>) -> String {
    times.sort_unstable();
    let worst = milliseconds(&times[times.len().saturating_sub(1)..], 0);
    format!(
        "p50 {} ms, p99 {} ms, worst {worst} ms",
        milliseconds(&times, 50),
        milliseconds(&times, 99)
    )
}
