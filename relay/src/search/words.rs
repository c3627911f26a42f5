//! Splits text into words, the same in any letter case and normal form. The index holds what this
//! gives, so a change here needs a migration that empties it.

use std::borrow::Cow;

use serde::de::IgnoredAny;
use stoa_identity::{Event, kind};
use stoa_seams::json::{after_string, without_bom};
use unicode_general_category::{GeneralCategory, get_general_category};
use unicode_normalization::UnicodeNormalization;

/// The index has no more of a word than this. The matcher compares all of it.
const INDEXED_CHARS: usize = 40;
/// Persian has it between the parts of a word, and many type the word without it.
const NON_JOINER: char = '\u{200c}';
/// Draws a key around the digit, `#` or `*` before it.
const KEYCAP: char = '\u{20e3}';

#[derive(Debug, Default, Clone, PartialEq, Eq)]
pub(super) struct Word {
    text: String,
    /// It is emoji, or in a script that puts no space after each word. Any part of it may be a word.
    is_run: bool,
    /// It goes on from a word in another script, as 月 does in 3月.
    pub(super) is_joined: bool,
}

impl Word {
    pub(super) fn has(&self, wanted: &Self) -> bool {
        match self.is_run {
            true => wanted.is_run && self.text.contains(&wanted.text),
            false => !wanted.is_run && self.text == wanted.text,
        }
    }

    /// Whether these words hold as many joined ones, with nothing between them.
    pub(super) fn spell(words: &[Self], wanted: &[Self]) -> bool {
        let last = wanted.len() - 1;
        words.iter().zip(wanted).enumerate().all(|(place, (word, wanted))| {
            let is_there = match place {
                0 if word.is_run => word.text.ends_with(&wanted.text),
                _ if word.is_run && place == last => word.text.starts_with(&wanted.text),
                _ => word.text == wanted.text,
            };
            is_there && (place == 0 || word.is_joined)
        })
    }

    /// What the index files it under.
    pub(super) fn terms(&self) -> impl Iterator<Item = &str> {
        let cut = self.text.char_indices().nth(INDEXED_CHARS).filter(|_| !self.is_run);
        let text = cut.map_or(&self.text[..], |(at, _)| &self.text[..at]);
        text.split_inclusive(|_| self.is_run)
    }
}

/// Pictures, arrows, and signs of money and mathematics. Those in the blocks of Chinese and Japanese are forms of letters.
fn is_symbol(c: char) -> bool {
    match c {
        'ℹ' | '‼' | '⁉' | '±' | '×' | '÷' | '\u{2200}'..='\u{22ff}' => true,
        '〰' | '〽' | '\u{a2}'..='\u{a5}' | '\u{20a0}'..='\u{20cf}' => true,
        // These spell which region a black flag is of.
        '\u{e0020}'..='\u{e007f}' => true,
        '\u{2e80}'..='\u{33ff}' => false,
        '\u{2190}'..='\u{21ff}' | '\u{25a0}'..='\u{2bff}' | '\u{1f000}'..='\u{1faff}' => true,
        _ => !c.is_ascii() && get_general_category(c) == GeneralCategory::OtherSymbol,
    }
}

/// Thai, Lao, Tibetan, Burmese, Khmer, Japanese and Chinese. Korean too, which joins particles to nouns.
fn is_unspaced(c: char) -> bool {
    matches!(c,
        '\u{0e00}'..='\u{109f}' | '\u{1100}'..='\u{11ff}' | '\u{1780}'..='\u{17ff}' | '\u{3000}'..='\u{9fff}'
        | '\u{ac00}'..='\u{d7ff}' | '\u{f900}'..='\u{faff}' | '\u{20000}'..='\u{3ffff}')
}

/// Joiners, soft hyphens, the selectors that choose how an emoji is drawn, and the vowel marks that Hebrew
/// and Arabic mostly leave out.
fn is_ignored(c: char) -> bool {
    match c {
        // These part words, as a space does.
        '\u{200b}' | NON_JOINER => false,
        '\u{fe00}'..='\u{fe0f}' | '\u{e0100}'..='\u{e01ef}' | KEYCAP | '\u{640}' => true,
        '\u{591}'..='\u{6ff}' if is_mark(c) => true,
        _ => get_general_category(c) == GeneralCategory::Format,
    }
}

fn is_mark(c: char) -> bool {
    matches!(
        get_general_category(c),
        GeneralCategory::NonspacingMark | GeneralCategory::SpacingMark
    )
}

/// One spelling for a letter that has several.
fn plain_letter(c: char) -> char {
    match c {
        'İ' => 'i',
        // Greek leaves its accents off capitals.
        '\u{386}'..='\u{3ce}' | '\u{1f00}'..='\u{1fff}' => c.nfd().next().unwrap_or(c),
        // An Arabic keyboard's letters for two Persian ones.
        '\u{64a}' => '\u{6cc}',
        '\u{643}' => '\u{6a9}',
        _ => c,
    }
}

struct Splitter<Take> {
    word: Word,
    take: Take,
}

impl<Take: FnMut(&Word)> Splitter<Take> {
    fn end_word(&mut self) {
        if !self.word.text.is_empty() {
            (self.take)(&self.word);
            self.word.text.clear();
            self.word.is_joined = false;
        }
    }

    fn push(&mut self, c: char, is_run: bool) {
        if is_run != self.word.is_run {
            let follows_letter = self.word.text.ends_with(|last| !is_symbol(last));
            self.end_word();
            self.word.is_run = is_run;
            self.word.is_joined = follows_letter && !is_symbol(c);
        }
        if c.is_ascii() {
            return self.word.text.push(c.to_ascii_lowercase());
        }
        // By way of capitals, which makes ß the same as ss, and ς as σ.
        let capitals = plain_letter(c).to_lowercase().flat_map(char::to_uppercase);
        self.word.text.extend(capitals.flat_map(char::to_lowercase));
    }

    fn add_keycap(&mut self, key: char) {
        self.end_word();
        self.push(key, false);
        self.word.text.push(KEYCAP);
        self.end_word();
    }

    /// A flag is two letters of its own alphabet, and a word by itself.
    fn add_symbol(&mut self, symbol: char) {
        let is_half_a_flag = |c: char| ('\u{1f1e6}'..='\u{1f1ff}').contains(&c);
        if !is_half_a_flag(symbol) {
            return self.push(symbol, true);
        }
        let is_second = self.word.text.ends_with(is_half_a_flag);
        if !is_second {
            self.end_word();
        }
        self.push(symbol, false);
        if is_second {
            self.end_word();
        }
    }

    fn add(&mut self, c: char) {
        match c {
            _ if c.is_ascii_alphanumeric() => self.push(c, false),
            _ if c.is_ascii() => self.end_word(),
            _ if is_ignored(c) => {}
            _ if is_mark(c) && !self.word.text.is_empty() => self.word.text.push(c),
            _ if c.is_alphanumeric() => self.push(c, is_unspaced(c)),
            _ => self.end_word(),
        }
    }

    fn add_text(&mut self, text: &str) {
        // A symbol is not normalised, or "Stoa™" would become one word.
        for piece in text.split_inclusive(is_symbol) {
            let letters = piece.strip_suffix(is_symbol).unwrap_or(piece);
            match letters.is_ascii() {
                true => letters.chars().for_each(|c| self.add(c)),
                false => letters.nfkc().for_each(|c| self.add(c)),
            }
            piece[letters.len()..].chars().for_each(|symbol| self.add_symbol(symbol));
        }
    }
}

/// The words that a text is found by. One with a non-joiner is found by its parts, and whole.
pub(super) fn each_word(text: &str, mut take: impl FnMut(&Word)) {
    split(text, &mut take);
    if text.contains(NON_JOINER) {
        for term in text.split_whitespace().filter(|term| term.contains(NON_JOINER)) {
            split(&term.replace(NON_JOINER, ""), &mut take);
        }
    }
}

/// The words that a search asks for.
pub(super) fn split(text: &str, take: impl FnMut(&Word)) {
    let mut splitter = Splitter { word: Word::default(), take };
    for piece in text.split_inclusive(KEYCAP) {
        let keyed = piece.strip_suffix(KEYCAP).unwrap_or_default().trim_end_matches('\u{fe0f}');
        match keyed.chars().next_back() {
            Some(key @ ('0'..='9' | '#' | '*')) => {
                splitter.add_text(&keyed[..keyed.len() - 1]);
                splitter.add_keycap(key);
            }
            _ => splitter.add_text(piece),
        }
    }
    splitter.end_word();
}

/// An event's content as people read it: JSON without its escapes, and a profile without its fields' names.
pub(super) fn readable(event: &Event) -> Cow<'_, str> {
    let mut rest = without_bom(&event.content).trim_start();
    if !rest.starts_with(['{', '[', '"']) || serde_json::from_str::<IgnoredAny>(rest).is_err() {
        return rest.into();
    }
    let mut text = String::with_capacity(rest.len());
    while let Some(start) = rest.find('"') {
        let end = rest.len() - after_string(&rest.as_bytes()[start + 1..]).len();
        let quoted = &rest[start..end];
        text.extend([&rest[..start], " "]);
        rest = &rest[end..];
        if event.kind != kind::PROFILE || !rest.trim_start().starts_with(':') {
            text += serde_json::from_str::<String>(quoted).as_deref().unwrap_or(quoted);
        }
    }
    (text + rest).into()
}
