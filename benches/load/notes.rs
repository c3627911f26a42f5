//! Signed notes of about 600 bytes, by 1,000 authors, dated a second apart, give or take a minute.

use std::sync::atomic::{AtomicU64, Ordering};

use rand::seq::IndexedRandom;
use stoa::{Draft, Keys, VerifiedEvent};
use tokio_tungstenite::tungstenite::Utf8Bytes;

const SPAN_SECONDS: u64 = 60 * 86_400;

pub(crate) struct Notes {
    pub(crate) authors: Vec<Keys>,
    /// Each as `["EVENT",{"id":"…`.
    pub(crate) messages: Vec<Utf8Bytes>,
    pub(crate) first_at: u64,
    made: AtomicU64,
}

/// Makes them on every core.
pub(crate) fn many<T: Send>(count: usize, make: impl Fn(usize) -> T + Sync) -> Vec<T> {
    let threads = std::thread::available_parallelism().unwrap().get();
    let make = &make;
    std::thread::scope(|scope| {
        let share = |first| {
            scope.spawn(move || (first..count).step_by(threads).map(make).collect::<Vec<_>>())
        };
        let shares: Vec<_> = (0..threads).map(share).collect();
        let mut shares: Vec<_> =
            shares.into_iter().map(|share| share.join().unwrap().into_iter()).collect();
        (0..count).map(|number| shares[number % threads].next().unwrap()).collect()
    })
}

pub(crate) fn id_of(message: &str) -> &str {
    &message[r#"["EVENT",{"id":""#.len()..][..64]
}

impl Notes {
    pub(crate) fn new(count: usize) -> Self {
        let authors = many(1000, |_| Keys::generate());
        let first_at = stoa_identity::unix_now() - SPAN_SECONDS;
        let mut notes = Self { authors, messages: Vec::new(), first_at, made: 0.into() };
        notes.messages = notes.more(count, None);
        notes
    }

    pub(crate) fn any_author(&self) -> &Keys {
        self.authors.choose(&mut rand::rng()).unwrap()
    }

    pub(crate) fn note(&self, topic: Option<&str>) -> VerifiedEvent {
        // A few words are common, and most are rare.
        let word = |_| format!("w{:x} ", rand::random_range(0..1_u32 << rand::random_range(4..17)));
        let topic =
            topic.map_or_else(|| format!("topic{}", rand::random_range(0..100)), String::from);
        let draft = Draft::note((0..34).map(word).collect::<String>())
            .tag(["p".into(), self.any_author().public_key().to_string()])
            .tag(["t".into(), topic]);
        let number = self.made.fetch_add(1, Ordering::Relaxed);
        self.any_author().sign(draft.at(self.first_at + number + rand::random_range(0..60)))
    }

    pub(crate) fn more(&self, count: usize, topic: Option<&str>) -> Vec<Utf8Bytes> {
        many(count, |_| serde_json::to_string(&("EVENT", self.note(topic))).unwrap().into())
    }
}
