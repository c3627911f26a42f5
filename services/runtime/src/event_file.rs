//! Reads signed events from a file as people have them: JSON lines, `["EVENT", …]` lines, one JSON
//! array, or indented JSON. It holds one event at a time, and a bad one does not spoil the next.

use std::io::{self, Read};
use std::sync::Arc;
use std::time::Duration;

use serde_json::value::RawValue;
use stoa_identity::{Event, MAX_EVENT_BYTES};
use stoa_seams::json::{self, Excess, MAX_VALUES};
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc};
use tokio::task::JoinHandle;

use crate::{ErrorKind, Result, text};

/// Escapes can make an event six times as long as it is in compact JSON.
const MAX_ITEM_BYTES: usize = 6 * MAX_EVENT_BYTES;
const READ_BYTES: usize = 64 * 1024;
/// A batch fits one request to the agent, with room for what the request puts around it.
const BATCH_BYTES: usize = MAX_EVENT_BYTES;
const BATCH_VALUES: usize = MAX_VALUES - 16;
/// The memory for events that have been read and wait for their batch.
const AHEAD_BYTES: usize = 32 * 1024 * 1024;
const BYTES_PER_VALUE: usize = 64;

/// An event with its size, or what is wrong, and the line on which it begins.
pub type Item = (usize, Result<(Event, usize), BadItem>);

/// Why a part of a file is no event.
#[derive(Debug, thiserror::Error)]
pub enum BadItem {
    #[error("the array is not closed: is the file cut short?")]
    Unclosed,
    #[error("an event is at most {MAX_EVENT_BYTES} bytes of JSON")]
    TooLarge,
    #[error(transparent)]
    Excess(#[from] Excess),
    #[error("not UTF-8: save the file as UTF-8")]
    NotUtf8,
    #[error("not a signed event: {:.200}", without_place(.0))]
    NotAnEvent(#[source] serde_json::Error),
}

/// The parser counts lines within the item, which would mislead beside the file's own line.
fn without_place(error: &serde_json::Error) -> String {
    let cause = error.to_string();
    cause.rsplit_once(" at line ").map_or(&*cause, |(cause, _)| cause).to_owned()
}

#[derive(Default)]
struct Splitter {
    items: Vec<Item>,
    /// From 0.
    line: usize,
    first_line: usize,
    previous: u8,
    /// How far this line is indented, and whether it has had anything else yet.
    indent: usize,
    has_text: bool,
    first_indent: usize,
    text: Vec<u8>,
    depth: usize,
    is_in_string: bool,
    is_escaped: bool,
    /// The item opened with a bracket alone on its line, so a line end does not cut it short.
    is_indented: bool,
    /// The items are the elements of an array.
    is_in_array: bool,
}

impl Splitter {
    fn take_all(&mut self, bytes: &[u8]) {
        bytes.iter().for_each(|byte| self.take(*byte));
    }

    fn take(&mut self, byte: u8) {
        let previous = std::mem::replace(&mut self.previous, byte);
        let is_first = !self.has_text;
        self.indent += usize::from(is_first && matches!(byte, b' ' | b'\t'));
        self.has_text |= !byte.is_ascii_whitespace();
        match byte {
            b'\n' if previous == b'\r' => {}
            b'\n' | b'\r' => self.end_line(),
            _ if self.is_in_string => {
                self.is_in_string = self.is_escaped || byte != b'"';
                self.is_escaped = !self.is_escaped && byte == b'\\';
                self.keep(byte);
            }
            // Files that were joined keep their byte-order marks.
            b' ' | b'\t' | 0xef | 0xbb | 0xbf if self.text.is_empty() => {}
            b',' if self.text.is_empty() => {}
            b']' if self.text.is_empty() && self.is_in_array => self.is_in_array = false,
            b'{' | b'[' | b']' if self.text.trim_ascii_end() == b"[" && !self.is_in_array => {
                self.is_in_array = true;
                self.depth = 0;
                self.is_indented = false;
                self.text.clear();
                self.take(byte);
            }
            // What lies inside an item is indented further than the item.
            b'{' if self.depth > 0 && is_first && self.indent <= self.first_indent => {
                self.finish();
                self.take(byte);
            }
            b',' if self.depth == 0 && self.is_in_array => self.finish(),
            _ => self.take_token(byte),
        }
    }

    fn take_token(&mut self, byte: u8) {
        if self.text.is_empty() {
            self.first_line = self.line;
            self.first_indent = self.indent;
        }
        self.keep(byte);
        match byte {
            b'"' => self.is_in_string = true,
            b'{' | b'[' if self.depth > 0 || self.text.len() == 1 => self.depth += 1,
            b'}' | b']' if self.depth == 1 => self.finish(),
            b'}' | b']' if self.depth > 1 => self.depth -= 1,
            _ => {}
        }
    }

    fn keep(&mut self, byte: u8) {
        if self.text.len() <= MAX_ITEM_BYTES {
            self.text.push(byte);
        }
    }

    fn end_line(&mut self) {
        self.is_indented |= matches!(self.text.trim_ascii_end(), b"{" | b"[");
        if self.is_in_string || self.depth == 0 || !(self.is_indented || self.is_in_array) {
            self.finish();
        }
        self.line += 1;
        self.indent = 0;
        self.has_text = false;
    }

    fn finish(&mut self) {
        if !self.text.is_empty() {
            self.items.push((
                self.first_line + 1,
                parse(&self.text).map(|event| (event, self.text.len())),
            ));
        }
        self.text.clear();
        self.depth = 0;
        self.is_in_string = false;
        self.is_escaped = false;
        self.is_indented = false;
    }

    fn end_input(&mut self) {
        self.finish();
        if self.is_in_array {
            self.items.push((self.line + 1, Err(BadItem::Unclosed)));
        }
    }
}

fn parse(json: &[u8]) -> Result<Event, BadItem> {
    if json.len() > MAX_ITEM_BYTES {
        return Err(BadItem::TooLarge);
    }
    let json = str::from_utf8(json).map_err(|_| BadItem::NotUtf8)?;
    json::check(json.as_bytes())?;
    let message: Vec<&RawValue> = serde_json::from_str(json).unwrap_or_default();
    let event_json = match message[..] {
        [verb, event] | [verb, _, event] if verb.get() == "\"EVENT\"" => event.get(),
        _ => json,
    };
    let event: Event = serde_json::from_str(event_json).map_err(BadItem::NotAnEvent)?;
    if json.len() > MAX_EVENT_BYTES && event.to_json().len() > MAX_EVENT_BYTES {
        return Err(BadItem::TooLarge);
    }
    if values_in(&event) > BATCH_VALUES {
        Err(Excess::Values(MAX_VALUES).into())
    } else {
        Ok(event)
    }
}

fn values_in(event: &Event) -> usize {
    const BESIDE_TAGS: usize = 20;
    BESIDE_TAGS + event.tags.iter().map(|tag| 1 + tag.len()).sum::<usize>()
}

/// Its bytes and its values.
fn size_of((_, event): &Item) -> (usize, usize) {
    event.as_ref().map_or((0, 0), |(event, bytes)| (*bytes, values_in(event)))
}

/// Hands over the items as they come, until `take` returns false.
pub fn split(input: impl Read, mut take: impl FnMut(Item) -> bool) -> io::Result<()> {
    let mut input = text::decoded(input)?;
    let mut splitter = Splitter::default();
    let mut buffer = vec![0; READ_BYTES];
    loop {
        let read = input.read(&mut buffer)?;
        splitter.take_all(&buffer[..read]);
        if read == 0 {
            splitter.end_input();
        }
        if !splitter.items.drain(..).all(&mut take) || read == 0 {
            return Ok(());
        }
    }
}

/// A file that is being read on a thread of its own.
pub struct EventFile {
    items: mpsc::Receiver<(Item, Option<OwnedSemaphorePermit>)>,
    /// It did not fit the last batch.
    left_over: Option<Item>,
    reading: JoinHandle<io::Result<()>>,
}

impl EventFile {
    /// A batch has at most `batch_items`.
    pub fn read(input: impl Read + Send + 'static, batch_items: usize) -> Self {
        let (sender, items) = mpsc::channel(batch_items);
        let memory = Arc::new(Semaphore::new(AHEAD_BYTES));
        let runtime = tokio::runtime::Handle::current();
        let hand_over = move |item| {
            let (bytes, values) = size_of(&item);
            let needed = (bytes + values * BYTES_PER_VALUE).min(AHEAD_BYTES) as u32;
            let room = runtime.block_on(memory.clone().acquire_many_owned(needed));
            sender.blocking_send((item, room.ok())).is_ok()
        };
        let reading = tokio::task::spawn_blocking(move || split(input, hand_over));
        Self { items, left_over: None, reading }
    }

    /// As many lines as one request to the agent can carry, each with its number. It is empty at the
    /// end. A pipe that is quiet for `patience` does not hold back what it has given.
    pub async fn next_batch(&mut self, patience: Duration) -> Vec<(usize, Result<Event, BadItem>)> {
        let mut batch = Vec::new();
        let mut bytes = 0;
        let mut values = 0;
        while batch.len() < self.items.max_capacity() {
            let patience = if batch.is_empty() { Duration::MAX } else { patience };
            let Some(item) = self.next_within(patience).await else { break };
            let (more_bytes, more_values) = size_of(&item);
            bytes += more_bytes;
            values += more_values;
            if !batch.is_empty() && (bytes > BATCH_BYTES || values > BATCH_VALUES) {
                self.left_over = Some(item);
                break;
            }
            let (line, event) = item;
            batch.push((line, event.map(|(event, _)| event)));
        }
        batch
    }

    async fn next_within(&mut self, patience: Duration) -> Option<Item> {
        if self.left_over.is_some() {
            return self.left_over.take();
        }
        let (item, _room) = tokio::time::timeout(patience, self.items.recv()).await.ok()??;
        Some(item)
    }

    /// Says whether the items ended because the file did.
    pub async fn end(self) -> Result<()> {
        let read = self.reading.await.map_err(io::Error::other).flatten();
        read.map_err(|error| ErrorKind::Storage.because(format_args!("cannot read on: {error}")))
    }
}

#[cfg(test)]
mod tests {
    use stoa_identity::{Draft, Keys};

    use super::*;

    /// Each item's line, and whether it is the event.
    fn read(text: &str, event: &Event) -> Vec<(usize, bool)> {
        let mut found = Vec::new();
        let take = |(line, item): Item| {
            found.push((line, item.is_ok_and(|(read, _)| read == *event)));
            true
        };
        split(text.as_bytes(), take).unwrap();
        found
    }

    #[test]
    fn every_layout_gives_the_events_and_names_the_bad_lines() {
        let event =
            Keys::generate().sign(Draft::note("}] \\\" \u{feff}¿,").tag(["t", "{"])).into_event();
        let flat = serde_json::to_string(&event).unwrap();
        let indented = serde_json::to_string_pretty(&event).unwrap();
        let cut = &flat[..flat.find("tags").unwrap() + 7];
        let lines = indented.lines().count();
        for (text, expected) in [
            (
                format!("{flat}\r\n\r\n\u{feff}{flat}\r{flat}"),
                vec![(1, true), (3, true), (4, true)],
            ),
            (
                format!("[\"EVENT\",{flat}]\n[ \"EVENT\", \"sub\", {flat} ]\n"),
                vec![(1, true), (2, true)],
            ),
            (format!("[{flat},7,{flat}]"), vec![(1, true), (1, false), (1, true)]),
            (
                format!("[\n{indented},\n[\"EVENT\",{flat}]\n]\n[]"),
                vec![(2, true), (2 + lines, true)],
            ),
            (format!("{indented}\n{indented}"), vec![(1, true), (1 + lines, true)]),
            (
                format!("{cut}\n\"open\nwords [{{\n{flat}"),
                vec![(1, false), (2, false), (3, false), (4, true)],
            ),
            (format!("{{\n  \"id\": 1,\n{flat}"), vec![(1, false), (3, true)]),
            (format!("[\n {},\n {flat}\n]", &flat[..flat.len() - 1]), vec![(2, false), (3, true)]),
            (format!("[{flat},"), vec![(1, true), (1, false)]),
            (format!("\"{}\"\n{flat}", "x".repeat(MAX_ITEM_BYTES)), vec![(1, false), (2, true)]),
        ] {
            assert_eq!(read(&text, &event), expected, "{text:.1000}");
        }
    }
}
