//! Full-text search (NIP-50). The index finds the events that may match, and the matcher decides.

mod catch_up;
mod words;

use stoa_identity::{Event, kind};
use stoa_migrations::{Db, DbError};

use self::words::{Word, each_word, readable, split};
use crate::index::{SortKey, clamped};
use crate::rows;

/// A search with more matches than this walks the events by time instead of sorting them all.
const MAX_RARE_MATCHES: i64 = 5000;
/// Small, because new events wait meanwhile.
const EVENTS_PER_COMMIT: usize = 500;
const BYTES_PER_COMMIT: usize = 1024 * 1024;

/// NIP-50's `key:value` extensions, none of which is supported. A link is not one.
fn is_extension(term: &str) -> bool {
    term.split_once(':').is_some_and(|(key, value)| {
        !matches!(key, "" | "nostr")
            && key.bytes().all(|c| c.is_ascii_lowercase())
            && value.starts_with(char::is_alphanumeric)
    })
}

/// `None` if the text asks nothing of the content.
fn wanted_words(text: &str) -> Option<Vec<Word>> {
    let mut terms = text.split_whitespace().filter(|term| !is_extension(term)).peekable();
    let mut words = Vec::new();
    let _ = terms.peek()?;
    terms.for_each(|term| split(term, |word| words.push(word.clone())));
    Some(words)
}

pub(crate) fn ignored_term(text: &str) -> Option<&str> {
    text.split_whitespace().find(|term| is_extension(term))
}

pub(crate) fn asks_anything(text: &str) -> bool {
    wanted_words(text).is_some()
}

pub(crate) fn matches(text: &str, event: &Event) -> bool {
    let Some(wanted) = wanted_words(text) else { return true };
    if wanted.is_empty() || kind::is_private(event.kind) {
        return false;
    }
    let content = readable(event);
    let mut missing = Vec::from_iter(&wanted);
    each_word(&content, |word| missing.retain(|wanted| !word.has(wanted)));
    missing.is_empty() && has_phrases(&content, &wanted)
}

/// A term such as 3月 is two words to the index, and is there only where they stand together.
fn has_phrases(content: &str, wanted: &[Word]) -> bool {
    let phrases = wanted.chunk_by(|_, next| next.is_joined).filter(|phrase| phrase.len() > 1);
    let mut missing = Vec::from_iter(phrases);
    let Some(longest) = missing.iter().map(|phrase| phrase.len()).max() else { return true };
    let mut latest = Vec::new();
    each_word(content, |word| {
        if !word.is_joined {
            latest.clear();
        } else if latest.len() == longest {
            latest.remove(0);
        }
        latest.push(word.clone());
        let ends_here = |phrase: &[Word]| {
            let start = latest.len().checked_sub(phrase.len());
            start.is_some_and(|start| Word::spell(&latest[start..], phrase))
        };
        missing.retain(|phrase| !ends_here(phrase));
    });
    missing.is_empty()
}

/// Every indexed event with all the words, first in order first, unless there are too many.
pub(crate) fn rare_matches(db: &mut Db, text: &str) -> Result<Option<Vec<SortKey>>, DbError> {
    let Some(words) = wanted_words(text) else { return Ok(None) };
    if words.is_empty() {
        return Ok(Some(Vec::new()));
    }
    // A word holds no quote, so each is a string to FTS5 and never an operator.
    let all_of: String =
        words.iter().flat_map(Word::terms).map(|term| format!("\"{term}\" ")).collect();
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
            each_word(&readable(next.event()), |word| {
                words.extend(word.terms().flat_map(|term| [term, " "]))
            });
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
