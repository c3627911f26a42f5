//! Jobs with a file each way, and jobs whose output is read as it comes. Each has a request id, by
//! which its outcome is checked afterwards.

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use stoa::{Agent, Hire, Outcome, Progress, Result};

use crate::model;
use crate::support::eventually;

pub(crate) const FILE_OFFER: &str = "data.copy";
/// Each copy begins with this. A buyer does not fetch a result that is the very file that it has.
pub(crate) const MARK: &[u8] = b"+";
/// A few parts.
const MAX_FILE_BYTES: usize = 100_000;
/// Enough for three instalments.
const MAX_PIECES: usize = 20;

#[derive(Clone)]
pub(crate) struct FileJob {
    seller: &'static str,
    /// Gives the request id and the bytes.
    seed: u64,
}

impl FileJob {
    pub(crate) fn new(seller: &'static str, random: &mut StdRng) -> Self {
        Self { seller, seed: random.random() }
    }

    fn bytes(&self) -> Vec<u8> {
        let mut random = StdRng::seed_from_u64(self.seed);
        let mut bytes = vec![0; random.random_range(0..MAX_FILE_BYTES)];
        random.fill(&mut bytes[..]);
        bytes
    }

    pub(crate) async fn hire(&self, agent: &Agent) -> Result<Outcome> {
        let input = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&input, self.bytes()).unwrap();
        let mut hire = Hire::with_file(FILE_OFFER, input.path());
        hire.from = Some(self.seller.into());
        hire.request_id = Some(self.seed.to_string());
        agent.begin_hire(hire).finish().await
    }

    /// After a quiet spell, the same request gives the very bytes, whatever became of its first try.
    pub(crate) async fn check(&self, agent: &Agent) {
        let output = tempfile::NamedTempFile::new().unwrap();
        let repeat = async || {
            let saving = async { agent.save_result(&self.hire(agent).await?, &output).await };
            saving.await.map_err(|error| error.to_string())
        };
        eventually(Ok(()), repeat).await;
        assert!(std::fs::read(&output).unwrap() == [MARK, &self.bytes()].concat());
    }
}

#[derive(Clone)]
pub(crate) struct StreamedJob {
    hire: Hire,
    whole: String,
    /// Its buyer stops it once it has so many bytes.
    enough: usize,
}

impl StreamedJob {
    pub(crate) fn new(seller: &'static str, random: &mut StdRng) -> Self {
        let pieces = random.random_range(1..=MAX_PIECES);
        let mut hire = Hire::new(model::OFFER, model::prompt(pieces));
        hire.from = Some(seller.into());
        hire.request_id = Some(random.random::<u64>().to_string());
        hire.stream = true;
        let whole = model::WORD.repeat(pieces * model::WORDS_A_PIECE);
        Self { hire, enough: random.random_range(1..2 * whole.len()), whole }
    }

    pub(crate) async fn read(&self, agent: &Agent) -> Result<()> {
        let mut hiring = agent.begin_hire(self.hire.clone());
        let mut read = String::new();
        while read.len() < self.enough
            && let Some(Progress::Delta(text)) = hiring.next().await
        {
            read += &text;
        }
        assert!(hiring.stop().await?.result.content.starts_with(&read));
        Ok(())
    }

    /// After a quiet spell: what the output that the buyer has should cost. A job that its seller's
    /// crash cut short has none, and was refunded.
    pub(crate) async fn check(&self, agent: &Agent) -> u64 {
        let mut cost = 0;
        let repeat = async || match agent.begin_hire(self.hire.clone()).finish().await {
            Ok(outcome) => {
                let output = &outcome.result.content;
                assert!(self.whole.starts_with(output));
                assert!(outcome.was_stopped() || *output == self.whole);
                cost = model::cost_of(output);
                None
            }
            Err(error) => Some(error.to_string()).filter(|it| !it.contains("has no result")),
        };
        eventually(None, repeat).await;
        cost
    }
}
