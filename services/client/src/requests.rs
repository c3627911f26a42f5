//! Request ids, by which a purchase that is asked for twice is made once.

use std::sync::Arc;
use std::time::Duration;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use stoa_connector::{Code, Connector, MAX_LIFETIME, Reject};
use stoa_identity::Digest;
use stoa_runtime::{Error, ErrorKind, Handles, Result, Turn, Turns, invalid};
use stoa_seams::Clock;
use stoa_settlement::{Ledger, Posting, Record, Records};
use stoa_spending::Allowance;
use tokio::time::{Instant, sleep};

const MEMORY: Duration = Duration::from_hours(30 * 24);
const MAX_ID_BYTES: usize = 1024;
const PENDING_POLL: Duration = Duration::from_millis(100);

#[derive(Clone, Serialize, Deserialize)]
struct Request {
    /// The hash of what was asked for. The input itself is not kept.
    fingerprint: Digest,
    /// In the terms of the verb that was asked.
    progress: Value,
}

impl Record for Request {
    const KIND: &'static str = "request";
}

/// The requests that have an id. Cheap to clone.
#[derive(Clone)]
pub struct Requests {
    ledger: Arc<dyn Ledger>,
    connector: Arc<Connector>,
    turns: Arc<Turns<Digest>>,
    /// The token whose ids these are, which are apart from the operator's and from each other token's.
    token: Option<Digest>,
}

/// The sole right to act on one request id. Keep it for as long as money may leave for the request.
#[derive(Clone)]
pub struct Attempt {
    requests: Requests,
    name: Digest,
    request: Request,
    _turn: Arc<Turn>,
}

fn to_json(value: &impl Serialize) -> Result<Value> {
    serde_json::to_value(value).map_err(Error::invalid)
}

impl Requests {
    pub fn new(handles: &Handles) -> Self {
        Self {
            ledger: handles.ledger.clone(),
            connector: handles.connector.clone(),
            turns: Arc::default(),
            token: None,
        }
    }

    pub fn of(&self, allowance: Option<&Allowance>) -> Self {
        Self { token: allowance.map(Allowance::id), ..self.clone() }
    }

    /// Waits for any attempt that is under way. Refuses an id that was used for something else.
    pub async fn attempt(&self, id: &str, verb: &str, asked: &impl Serialize) -> Result<Attempt> {
        if id.is_empty() || id.len() > MAX_ID_BYTES {
            return Err(invalid(format_args!("a request id has 1 to {MAX_ID_BYTES} bytes")));
        }
        let owner = self.token.as_ref().map_or(&[][..], |token| token.as_bytes());
        let name = Digest::of(&[owner, id.as_bytes()]);
        let fingerprint = Digest::of(&[verb.as_bytes(), to_json(asked)?.to_string().as_bytes()]);
        let turn = self.turns.take(name).await;
        let earlier = self.ledger.records::<Request>().get(name.as_bytes()).await?;
        let request = earlier.unwrap_or(Request { fingerprint, progress: Value::Null });
        if request.fingerprint != fingerprint {
            return Err(invalid(format_args!(
                "the request id {id:.80} was used for another request"
            )));
        }
        Ok(Attempt { requests: self.clone(), name, request, _turn: turn.into() })
    }
}

impl Attempt {
    /// What an earlier attempt last saved.
    pub fn progress<T: DeserializeOwned>(&self) -> Result<Option<T>> {
        Option::deserialize(&self.request.progress)
            .map_err(|error| ErrorKind::Storage.about("a request's record", error))
    }

    /// Returns once a later attempt would find it.
    pub async fn save(&mut self, progress: &impl Serialize) -> Result<()> {
        let posting = self.with_progress(progress)?;
        Ok(self.requests.ledger.post(posting).await?)
    }

    /// The same with no flush of its own, for a caller that writes a purchase before any money leaves.
    /// That flush takes this to the disk too.
    pub async fn save_before_purchase(&mut self, progress: &impl Serialize) -> Result<()> {
        let posting = self.with_progress(progress)?.recoverable();
        Ok(self.requests.ledger.post(posting).await?)
    }

    fn with_progress(&mut self, progress: &impl Serialize) -> Result<Posting> {
        self.request.progress = to_json(progress)?;
        let keep_until = Some(Clock::now() + MEMORY);
        Ok(Records::put(Posting::default(), self.name.as_bytes(), &self.request, keep_until))
    }

    /// Waits a while for the outcome of any payment that is pending for these purposes.
    pub(crate) async fn await_outcomes(&self, purposes: &[Digest]) -> Result<()> {
        let deadline = Instant::now() + MAX_LIFETIME;
        let is_pending = || {
            let pending = self.requests.connector.pending_payments();
            pending.iter().filter_map(|it| it.funding.purpose).any(|it| purposes.contains(&it))
        };
        while is_pending() {
            if Instant::now() > deadline {
                let unknown = Reject::new(Code::TIMED_OUT, "its payment is still pending");
                return Err(Error::rejected(&unknown));
            }
            sleep(PENDING_POLL).await;
        }
        Ok(())
    }
}
