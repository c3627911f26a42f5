//! Full-text search (NIP-50). The matcher and the index split text the same way, here.

mod catch_up;

use stoa_identity::{Event, kind};
use stoa_migrations::{Db, DbError};

use crate::index::{SortKey, clamped};
use crate::rows;

const MAX_WORD_CHARS: usize = 40;
/// A search with more matches than this walks the events by time instead of sorting them all.
const MAX_RARE_MATCHES: i64 = 5000;
/// Small, because new events wait meanwhile.
const EVENTS_PER_COMMIT: usize = 500;
const BYTES_PER_COMMIT: usize = 1024 * 1024;

/// Scripts without spaces, and emoji, have no longer words that can be told apart cheaply.
fn stands_alone(c: char) -> bool {
    matches!(c, '\u{0e01}'..='\u{0eff}' | '\u{2600}'..='\u{27bf}' | '\u{3040}'..='\u{9fff}' | '\u{1f000}'..)
}

fn each_word(text: &str, mut take: impl FnMut(&str)) {
    let mut word = String::new();
    let mut length = 0;
    for c in text.chars().chain([' ']) {
        let is_alone = stands_alone(c);
        if c.is_alphanumeric() && !is_alone {
            if length < MAX_WORD_CHARS {
                word.extend(c.to_lowercase().map(|c| if c == 'ς' { 'σ' } else { c }));
            }
            length += 1;
            continue;
        }
        if std::mem::take(&mut length) > 0 {
            take(&word);
            word.clear();
        }
        if is_alone {
            take(c.encode_utf8(&mut [0; 4]));
        }
    }
}

/// NIP-50's `key:value` extensions, none of which is supported. A link is not one.
fn is_extension(term: &str) -> bool {
    term.split_once(':').is_some_and(|(key, value)| {
        !matches!(key, "" | "nostr")
            && key.bytes().all(|c| c.is_ascii_lowercase())
            && value.starts_with(char::is_alphanumeric)
    })
}

/// `None` if the text asks nothing of the content.
fn wanted_words(text: &str) -> Option<Vec<String>> {
    let mut terms = text.split_whitespace().filter(|term| !is_extension(term)).peekable();
    let mut words = Vec::new();
    let _ = terms.peek()?;
    terms.for_each(|term| each_word(term, |word| words.push(word.to_owned())));
    Some(words)
}

pub(crate) fn ignored_term(text: &str) -> Option<&str> {
    text.split_whitespace().find(|term| is_extension(term))
}

pub(crate) fn asks_anything(text: &str) -> bool {
    wanted_words(text).is_some()
}

pub(crate) fn matches(text: &str, event: &Event) -> bool {
    let Some(mut missing) = wanted_words(text) else { return true };
    if missing.is_empty() || kind::is_private(event.kind) {
        return false;
    }
    each_word(&event.content, |word| missing.retain(|wanted| wanted != word));
    missing.is_empty()
}

/// Every indexed event with all the words, first in order first, unless there are too many.
pub(crate) fn rare_matches(db: &mut Db, text: &str) -> Result<Option<Vec<SortKey>>, DbError> {
    let Some(words) = wanted_words(text) else { return Ok(None) };
    if words.is_empty() {
        return Ok(Some(Vec::new()));
    }
    // A word holds no quote, so each is a string to FTS5 and never an operator.
    let all_of: String = words.iter().map(|word| format!("\"{word}\" ")).collect();
    let params = [all_of.into(), (MAX_RARE_MATCHES + 1).into()];
    let count = "SELECT count(*) FROM (SELECT 1 FROM search WHERE search MATCH ? LIMIT ?)";
    if db.first(count, params.clone(), |row| row.integer(0))? > Some(MAX_RARE_MATCHES) {
        return Ok(None);
    }
    let sql = "SELECT created_at, id_key, seq FROM events
               WHERE seq IN (SELECT rowid FROM search WHERE search MATCH ? LIMIT ?)
               ORDER BY created_at DESC, id_key DESC, seq DESC";
    db.rows(sql, params, SortKey::from_row).map(Some)
}

fn progress(db: &mut Db) -> Result<i64, DbError> {
    Ok(db.first("SELECT searchable_through FROM progress", [], |row| row.integer(0))?.unwrap_or(0))
}

/// Indexes some events up to `goal`, and says how far the index has come.
fn index_some(db: &mut Db, goal: i64) -> Result<i64, DbError> {
    let mut through = progress(db)?;
    let mut bytes = 0;
    for _ in 0..EVENTS_PER_COMMIT {
        let Some(next) = rows::next_arrival(db, through.unsigned_abs(), goal.unsigned_abs())?
        else {
            through = through.max(goal);
            break;
        };
        let mut words = String::new();
        if !kind::is_private(next.kind) {
            each_word(&next.event().content, |word| words.extend([word, " "]));
        }
        through = clamped(next.seq);
        bytes += next.json.len();
        if !words.is_empty() {
            db.execute(
                "INSERT INTO search (rowid, words) VALUES (?, ?)",
                [through.into(), words.into()],
            )?;
        }
        if bytes > BYTES_PER_COMMIT {
            break;
        }
    }
    db.execute("UPDATE progress SET searchable_through = ?", [through.into()])?;
    Ok(through)
}
