//! A log of sensitive signing. Each line names the hash of the one before and is signed, and the books
//! keep the last hash, so no line can be changed, added or cut off unnoticed.

use std::io::{BufRead, BufReader, Read, Seek, SeekFrom, Write};
use std::sync::Arc;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use stoa_identity::{Digest, Signature, unix_now};
use stoa_runtime::home::SIGNING_LOG;
use stoa_runtime::{Error, ErrorKind, Home, Result, off_thread};
use stoa_settlement::{Posting, Record, Records};

use crate::Spending;

const MAX_DEED_CHARS: usize = 1000;
/// More than two lines.
const TAIL_BYTES: u64 = 32 * 1024;
const LISTED: usize = 1000;

/// One use of a key.
#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Signing {
    /// From 1.
    pub number: u64,
    /// Seconds since 1970.
    pub time: u64,
    /// What was signed.
    pub deed: String,
    previous: Option<Digest>,
    signature: Option<Signature>,
}

impl Signing {
    fn digest(&self) -> Digest {
        let fields =
            serde_json::json!([self.number, self.time, self.deed, self.previous]).to_string();
        Digest::of(&[b"stoa.signing.v1 ", fields.as_bytes()])
    }
}

/// The number and hash of a line.
type Head = (u64, Digest);

/// The last line, as the books have it.
#[derive(Serialize, Deserialize)]
struct StoredHead(Head);

impl Record for StoredHead {
    const KIND: &'static str = "signing";
}

/// Goes on from the books' head, so that a file that was cut short stays broken. Only a crash leaves
/// the file ahead: with a torn line, which is dropped, or a whole one.
fn append(
    home: &Home,
    head: Option<Head>,
    make: impl FnOnce(Option<Head>) -> Signing,
) -> Result<Head> {
    let mut file = home.open_private(SIGNING_LOG)?;
    let appending = move || {
        let mut reader = std::fs::File::open(home.file(SIGNING_LOG))?;
        let mut tail = Vec::new();
        let start =
            reader.seek(SeekFrom::Start(file.metadata()?.len().saturating_sub(TAIL_BYTES)))?;
        reader.read_to_end(&mut tail)?;
        tail.truncate(tail.iter().rposition(|byte| *byte == b'\n').map_or(0, |end| end + 1));
        file.set_len(start + tail.len() as u64)?;
        let last = tail
            .trim_ascii_end()
            .rsplit(|byte| *byte == b'\n')
            .next()
            .and_then(|line| serde_json::from_slice::<Signing>(line).ok());
        let ahead = last
            .map(|last| (last.number, last.digest()))
            .filter(|(number, _)| *number > head.map_or(0, |head| head.0));
        let new = make(ahead.or(head));
        file.write_all(format!("{}\n", serde_json::json!(new)).as_bytes())?;
        file.sync_data().map(|()| (new.number, new.digest()))
    };
    appending().map_err(|error| Error::file(&home.file(SIGNING_LOG), error))
}

impl Spending {
    async fn log_head(&self) -> Result<Option<Head>> {
        Ok(self.ledger.records::<StoredHead>().get(b"").await?.map(|stored| stored.0))
    }

    /// Returns once it is on disk.
    pub async fn log_signing(self: &Arc<Self>, deed: String) -> Result<()> {
        let spending = self.clone();
        // A task of its own, so that a caller who stops waiting leaves the turn to nobody.
        let logging = self.tasks.run_to_finish("log a signing", async move {
            let _turn = spending.log_turn.lock().await;
            let head = spending.log_head().await?;
            let writing = off_thread(&spending, move |spending| {
                append(&spending.home, head, |head| {
                    let (number, previous) = head.unzip();
                    let deed = format!("{deed:.MAX_DEED_CHARS$}");
                    let line = Signing {
                        number: number.unwrap_or(0) + 1,
                        time: unix_now(),
                        deed,
                        previous,
                        signature: None,
                    };
                    Signing { signature: Some(spending.keys.sign_digest(&line.digest())), ..line }
                })
            });
            let posting = Records::put(Posting::default(), b"", &StoredHead(writing.await??), None);
            spending.ledger.post(posting).await.map_err(Error::from)
        });
        logging.await?
    }

    /// Checks the whole log of sensitive signing, and gives its last 1,000 lines.
    pub async fn signing_log(self: &Arc<Self>) -> Result<Vec<Signing>> {
        let head = self.log_head().await?;
        off_thread(self, move |spending| spending.check_log(head)).await?
    }

    fn check_log(&self, head: Option<Head>) -> Result<Vec<Signing>> {
        let path = self.home.file(SIGNING_LOG);
        let mut kept = std::collections::VecDeque::<Signing>::new();
        let broken = |line: u64| {
            ErrorKind::Refused
                .because(format_args!("{}: line {line} was changed or removed", path.display()))
        };
        self.home.open_private(SIGNING_LOG)?;
        let file = std::fs::File::open(&path).map_err(|error| Error::file(&path, error))?;
        for (number, text) in (1..).zip(BufReader::new(file).split(b'\n')) {
            let text = text.map_err(|error| Error::file(&path, error))?;
            let is_sound = |line: &Signing| {
                (line.number, line.previous) == (number, kept.back().map(Signing::digest))
                    && line.signature.is_some_and(|signature| {
                        self.identity.pubkey.signed(&line.digest(), &signature)
                    })
                    && head.is_none_or(|(last, hash)| number != last || hash == line.digest())
            };
            match serde_json::from_slice(&text) {
                Ok(line) if is_sound(&line) => kept.push_back(line),
                // It is being written, or a crash tore it.
                Err(error) if error.is_eof() && number > head.map_or(0, |head| head.0) => break,
                _ => return Err(broken(number)),
            }
            kept.drain(..kept.len().saturating_sub(LISTED));
        }
        let count = kept.back().map_or(0, |last| last.number);
        if head.is_some_and(|(last, _)| count < last) {
            Err(broken(count + 1))
        } else {
            Ok(kept.into())
        }
    }
}
