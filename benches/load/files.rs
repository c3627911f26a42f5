//! A file of 1 GiB goes to a seller and back across a hop, which is killed once on each way.

use std::fs::File;
use std::io::{Read, Write};
use std::path::Path;
use std::process::Stdio;
use std::time::{Duration, Instant};

use rand::RngExt;

use crate::distance::{Delay, Distant, ROUND_TRIP};
use crate::meter::{Report, Subject};
use crate::start;
use crate::support::Process;

const MIB: usize = 1024 * 1024;
const FILE_MIB: usize = 1024;
const LIMIT: &str = "2000000000";
/// It adds a byte, as a buyer does not fetch a result that is the very file that it has.
const COPY: [&str; 4] = ["--", "sh", "-c", "printf +; cat"];
const SAMPLE_INTERVAL: Duration = Duration::from_millis(50);

/// How much has come of the file that an agent is being sent, in MiB.
fn arrived_mib(agent: &Distant) -> usize {
    let files = std::fs::read_dir(agent.stoa.home.path().join("spool")).into_iter().flatten();
    let unfinished = files.flatten().filter(|it| it.path().extension().is_some());
    unfinished.filter_map(|file| file.metadata().ok()).map(|it| it.len() as usize / MIB).sum()
}

fn is_marked_copy(input: &Path, output: &Path) -> bool {
    let [mut one, mut other] = [input, output].map(|path| File::open(path).unwrap());
    other.read_exact(&mut [0]).unwrap();
    let next = |file: &mut File| {
        let mut chunk = Vec::new();
        file.take(MIB as u64).read_to_end(&mut chunk).unwrap();
        chunk
    };
    (0..=FILE_MIB).all(|_| next(&mut one) == next(&mut other))
}

pub(crate) async fn run(report: &mut Report) {
    let delay = Delay::default();
    let limits = ["--max-input-bytes", LIMIT, "--max-output-bytes", LIMIT];
    let offer = [&["data.copy", "Copies", "--price", "25"], &limits[..], &COPY].concat();
    let line = Distant::line(2, &delay, &[&offer]).await;
    let Ok([buyer, mut hop, seller]) = <[Distant; 3]>::try_from(line) else { unreachable!() };
    delay.set(ROUND_TRIP, 2);

    let [input, output] = ["input", "output"].map(|name| buyer.stoa.home.path().join(name));
    let mut file = File::create(&input).unwrap();
    let mut chunk = vec![0; MIB];
    for _ in 0..FILE_MIB {
        rand::rng().fill(&mut chunk[..]);
        file.write_all(&chunk).unwrap();
    }

    let started = Instant::now();
    let mut command = buyer.stoa.command(&["hire", "data.copy"]);
    command.arg("--file").arg(&input).arg("--output").arg(&output).stderr(Stdio::inherit());
    let mut hire = Process(command.spawn().unwrap());
    let command = Subject { name: "Stoa", pid: hire.0.id() };
    let mut receivers = vec![&buyer, &seller];
    let mut peaks = [0; 4];
    while hire.0.try_wait().unwrap().is_none() {
        let subjects = [buyer.subject, hop.subject, seller.subject, command];
        for (peak, subject) in peaks.iter_mut().zip(subjects) {
            *peak = subject.peak_resident_mib().max(*peak);
        }
        if receivers.pop_if(|receiver| arrived_mib(receiver) > FILE_MIB / 2).is_some() {
            hop.running.stop_with("KILL");
            (hop.subject, hop.running) = start(&hop.stoa, "Stoa");
        }
        tokio::time::sleep(SAMPLE_INTERVAL).await;
    }
    let took = started.elapsed();
    assert!(receivers.is_empty() && is_marked_copy(&input, &output));
    assert_eq!((seller.stoa.earned("work"), buyer.stoa.owed("hop1")), (25, -26));
    report.remark(format!(
        "1 GiB there and back, with the hop killed twice, takes {took:.0?} and is paid for once. \
         The buyer, the hop, the seller and the command peak at {peaks:?} MiB."
    ));
}
