//! Jobs whose input or result is a file.

use std::io::Read;
use std::path::{Path, PathBuf};
use std::time::Duration;

use axum::response::IntoResponse;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use serde_json::Value;
use stoa::{Agent, ErrorKind, Hire, Hiring, Job, Offer, Progress, Service};
use tempfile::TempDir;
use tokio::time::sleep;

use crate::support::*;

const MIB: usize = 1024 * 1024;
/// Each copy begins with this. A buyer does not fetch a result that is the very file that it has.
const MARK: &[u8] = b"+";

/// Random bytes in a file, and a place for their copy.
struct Sample {
    bytes: Vec<u8>,
    input: PathBuf,
    output: PathBuf,
    _folder: TempDir,
}

impl Sample {
    fn of(size: usize) -> Self {
        let mut bytes = vec![0; size];
        StdRng::seed_from_u64(size as u64).fill(&mut bytes[..]);
        let folder = TempDir::new().unwrap();
        let input = folder.path().join("in.pdf");
        std::fs::write(&input, &bytes).unwrap();
        Self { bytes, input, output: folder.path().join("out"), _folder: folder }
    }

    fn hire(&self, buyer: &Agent) -> Hiring {
        let mut hire = Hire::with_file("data.copy", &self.input);
        hire.output = Some(self.output.clone());
        buyer.begin_hire(hire)
    }

    fn was_copied(&self) -> bool {
        std::fs::read(&self.output).unwrap() == [MARK, &self.bytes].concat()
    }
}

fn copy_offer() -> Offer {
    let mut offer = Offer::new("data.copy", "Copies a file", 25);
    offer.max_input_bytes = 32 * MIB as u64;
    offer.max_output_bytes = 32 * MIB as u64;
    offer
}

async fn sell_copies(seller: &Agent, offer: Offer) {
    let copy = async |_, job: Job| {
        let input = std::fs::File::open(job.file_path().unwrap()).unwrap();
        job.give_file(&job.file().unwrap().media_type, MARK.chain(input)).await?;
        Ok(Value::Null)
    };
    seller.offer_job_fn(offer, copy).await.unwrap();
}

fn spooled(home: &Path) -> usize {
    std::fs::read_dir(home.join("spool")).map_or(0, Iterator::count)
}

fn text(path: &Path) -> &str {
    path.to_str().unwrap()
}

#[tokio::test(start_paused = true)]
async fn files_of_awkward_sizes_cross_a_hop_whole_and_are_cleaned_up() {
    let network = Simulation::start();
    let [alice, _bob, carol] = line_on(&network, ["alice", "bob", "carol"]).await;
    sell_copies(&carol, copy_offer()).await;
    for size in [1, 31_999, 32_000, 32_001, 2 * MIB, 0] {
        assert_eq!(spooled(carol.home().path()), 0);
        let sample = Sample::of(size);
        let outcome = sample.hire(&alice).finish().await.unwrap();
        let file = outcome.file().unwrap();
        assert_eq!((file.size, &*file.media_type), (size as u64 + 1, "application/pdf"));
        assert!(sample.was_copied() && outcome.paid.units() == 26, "{size}");
    }
    assert_ne!(spooled(alice.home().path()), 0);
    sleep(Duration::from_mins(25)).await;
    assert_eq!([&alice, &carol].map(|agent| spooled(agent.home().path())), [0, 0]);
}

/// Waits until over half of the file has gone that way.
async fn halfway(hiring: &mut Hiring, is_the_way: impl Fn(&Progress) -> bool) -> u64 {
    loop {
        let progress = hiring.next().await.unwrap();
        if let Progress::Sent(so_far) | Progress::Received(so_far) = &progress
            && is_the_way(&progress)
            && so_far.bytes > so_far.size / 2
        {
            assert!(so_far.bytes < so_far.size);
            return so_far.bytes;
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_file_goes_on_from_where_a_restart_broke_it_off_and_is_paid_for_once() {
    let network = Simulation::start();
    let [alice, bob, carol] = line_on(&network, ["alice", "bob", "carol"]).await;
    network.set_latency(Duration::from_millis(50));
    sell_copies(&carol, copy_offer()).await;
    let sample = Sample::of(24 * MIB);
    let mut hiring = sample.hire(&alice);
    let is_sent = |progress: &Progress| matches!(progress, Progress::Sent(_));

    halfway(&mut hiring, is_sent).await;
    let carol = network.host([10, 0, 0, 3]).enter(restarted(carol)).await;
    sell_copies(&carol, copy_offer()).await;
    let received = halfway(&mut hiring, |progress| !is_sent(progress)).await;
    let _bob = network.host([10, 0, 0, 2]).enter(restarted(bob)).await;
    while let Some(progress) = hiring.next().await {
        assert!(matches!(progress, Progress::Received(so_far) if so_far.bytes >= received));
    }

    assert_eq!(hiring.finish().await.unwrap().paid.units(), 26);
    assert!(sample.was_copied());
    assert_eq!(
        (carol.books().earned[&Service::Work].units(), alice.books().spent.units()),
        (25, 26)
    );
}

#[tokio::test(start_paused = true)]
async fn a_file_past_a_limit_is_refused_by_name_and_is_not_paid_for() {
    let _network = Simulation::start();
    let alice = agent_with("alice", |config| config.limits.spool_bytes = 500_000).await;
    let bob = agent_with("bob", |config| config.limits.spool_bytes = 150_000).await;
    befriend(&alice, &bob).await;
    let mut offer = copy_offer();
    offer.max_input_bytes = 200_000;
    offer.max_output_bytes = 50_000;
    sell_copies(&bob, offer).await;
    let refusal = async |size| Sample::of(size).hire(&alice).finish().await.unwrap_err();

    let too_large_here = refusal(500_001).await;
    assert_eq!(too_large_here.kind(), ErrorKind::OverLimit);
    assert_says!(too_large_here, "limits.spool_bytes is 500000");
    assert_says!(refusal(200_001).await, "the input is over 200000 bytes");
    assert_says!(refusal(160_000).await, "no room for the file");
    assert!(alice.books().spent.is_zero());
    assert_says!(refusal(60_000).await, "over 50000 bytes");
    assert_eq!(earned(&bob).await, 0);
    eventually(0, async || spooled(bob.home().path())).await;
}

#[tokio::test(start_paused = true)]
async fn a_job_whose_file_never_comes_is_refunded() {
    let network = Simulation::start();
    let [alice, bob] = line_on(&network, ["alice", "bob"]).await;
    network.set_latency(Duration::from_millis(100));
    sell_copies(&bob, copy_offer()).await;
    let sample = Sample::of(8 * MIB);
    sample.hire(&alice).next().await.unwrap();
    alice.stop().await;
    sleep(Duration::from_mins(16)).await;
    assert_eq!(bob.books().prepaid[&alice.public_key()].units(), 25);
    assert_eq!((earned(&bob).await, spooled(bob.home().path())), (0, 0));
}

#[tokio::test]
async fn an_endpoint_gets_the_bytes_with_their_type_and_gives_its_own() {
    let [alice, bob] = line(["alice", "bob"]).await;
    let echo = async |asked: Asked, _| {
        ([("content-type", "image/png")], [MARK, &asked.body].concat()).into_response()
    };
    let web = Web::serve(echo).await;
    let mut offer = copy_offer();
    offer.url = Some(web.url.clone());
    bob.offer(offer).await.unwrap();
    let sample = Sample::of(MIB + 1);
    let outcome = sample.hire(&alice).finish().await.unwrap();
    assert!(sample.was_copied());
    assert_eq!(outcome.file().unwrap().media_type, "image/png");
    assert_eq!(web.asked.lock()[0].headers["content-type"], "application/pdf");
}

#[test]
fn the_command_line_passes_files_and_pipes_on_byte_for_byte() {
    let buyer = Stoa::init("buyer");
    let seller = Stoa::init("seller");
    let limits = ["--max-input-bytes", "9000000", "--max-output-bytes", "9000000", "--stream"];
    seller.json(
        &[
            &["offer", "data.copy", "Copies", "--price", "9"],
            &limits[..],
            &["--", "sh", "-c", "printf +; cat"],
        ]
        .concat(),
    );
    seller.json(&["offer", "data.size", "Counts", "--price", "1", "--", "wc", "-c"]);
    let _running = [buyer.run(), seller.run()];
    buyer.befriend(&seller);

    let sample = Sample::of(3 * MIB);
    let hire = ["hire", "data.copy", "--file", text(&sample.input), "--request-id", "one"];
    let hire = [&hire[..], &["--output", text(&sample.output)]].concat();
    let hired = buyer.json(&hire).remove(0);
    assert!(sample.was_copied());
    assert_eq!((number(&hired["paid"]), &hired["file"]["size"]), (9, &(3 * MIB + 1).into()));
    for again in [&hire[..], &["jobs", hired["id"].as_str().unwrap(), "-o", text(&sample.output)]] {
        std::fs::remove_file(&sample.output).unwrap();
        buyer.json(again);
        assert!(sample.was_copied());
    }

    let awkward = b"\xff\xfeh\0i\0\r\n\0";
    assert_eq!(
        buyer.piped(&["hire", "data.copy", "--file", "-"], awkward).stdout,
        [MARK, awkward].concat()
    );
    assert_eq!(buyer.piped(&["hire", "data.size", "--file", "-"], awkward).stdout, b"9\n");

    let long_text = "a line\n".repeat(200_000).into_bytes();
    let streamed = buyer.piped(&["hire", "data.copy", "--file", "-", "--stream"], &long_text);
    assert!(streamed.stdout == [MARK, &long_text].concat());

    assert_says!(buyer.fails(1, &["hire", "data.copy", "--file", "missing.pdf"]), "missing.pdf");
    assert_says!(buyer.fails(1, &["hire", "data.copy", "x", "-o", "/missing/out"]), "/missing/out");
    assert_eq!(seller.earned("work"), 9 + 9 + 1 + 9);
}
