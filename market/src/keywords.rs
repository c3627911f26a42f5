//! Search by words: alone when no model is at hand, and otherwise as a small part of a score.

use std::collections::BTreeSet;

use stoa_seams::hash::HashMap;

const STEM_CHARS: usize = 6;
const COMMON_WORDS: &str = "a an and any are as at be by can do for from get give how i in into is \
                            it me my need of on or please some that the this to want what with x you";
/// BM25's usual `k1` and `b`.
const SATURATION: f32 = 1.2;
const LENGTH_WEIGHT: f32 = 0.75;

/// A word's first letters, which is near enough for most endings.
type Stem = [char; STEM_CHARS];

#[derive(Debug, Default)]
pub(crate) struct Keywords(Box<[Stem]>);

/// How many of a registry's texts have each word.
#[derive(Default)]
pub(crate) struct Vocabulary {
    having: HashMap<Stem, usize>,
    texts: usize,
    words: usize,
}

impl Keywords {
    pub(crate) fn of(text: &str) -> Self {
        let text = text.to_lowercase();
        let words = text.split(|c: char| !c.is_alphanumeric()).filter(|word| !word.is_empty());
        let telling = words.filter(|word| !COMMON_WORDS.split(' ').any(|common| common == *word));
        let stems = telling.map(|word| {
            let mut letters = word.strip_suffix('s').unwrap_or(word).chars();
            std::array::from_fn(|_| letters.next().unwrap_or_default())
        });
        Self(stems.collect::<BTreeSet<_>>().into_iter().collect())
    }

    fn has(&self, stem: &Stem) -> bool {
        self.0.binary_search(stem).is_ok()
    }

    /// For each text, the share of these words that it has, with words that are rare among them counting
    /// for more.
    pub(crate) fn shares(&self, texts: &[&Self]) -> Vec<f32> {
        let having = |stem: &Stem| texts.iter().filter(|text| text.has(stem)).count();
        let weights = self.rarities(texts.len(), having);
        texts.iter().map(|text| self.share_in(text, &weights)).collect()
    }

    fn rarities(&self, texts: usize, having: impl Fn(&Stem) -> usize) -> Vec<f32> {
        self.0.iter().map(|stem| (1.0 + texts as f32 / having(stem).max(1) as f32).ln()).collect()
    }

    fn share_in(&self, text: &Self, weights: &[f32]) -> f32 {
        let found = self.0.iter().zip(weights).filter(|(stem, _)| text.has(stem));
        let whole = weights.iter().sum::<f32>().max(f32::MIN_POSITIVE);
        found.map(|(_, weight)| weight).sum::<f32>() / whole
    }
}

impl Vocabulary {
    pub(crate) fn add(&mut self, text: &Keywords) {
        self.texts += 1;
        self.words += text.0.len();
        text.0.iter().for_each(|stem| *self.having.entry(*stem).or_default() += 1);
    }

    /// For a text that was added.
    pub(crate) fn remove(&mut self, text: &Keywords) {
        self.texts -= 1;
        self.words -= text.0.len();
        for stem in &text.0 {
            let left = self.having.remove(stem).filter(|count| *count > 1);
            self.having.extend(left.map(|count| (*stem, count - 1)));
        }
    }

    fn having(&self, stem: &Stem) -> usize {
        self.having.get(stem).copied().unwrap_or_default()
    }

    /// The share of the words asked that a text has, with rare words counting for more.
    pub(crate) fn share(&self, asked: &Keywords, text: &Keywords) -> f32 {
        asked.share_in(text, &asked.rarities(self.texts, |stem| self.having(stem)))
    }

    /// BM25, with each word counted once.
    pub(crate) fn bm25(&self, asked: &Keywords, text: &Keywords) -> f32 {
        let rarity = |stem: &Stem| {
            let having = self.having(stem) as f32;
            (1.0 + (self.texts as f32 - having + 0.5) / (having + 0.5)).ln()
        };
        let found: f32 = asked.0.iter().filter(|stem| text.has(stem)).map(rarity).sum();
        let length = (text.0.len() * self.texts) as f32 / self.words.max(1) as f32;
        found * (SATURATION + 1.0)
            / (1.0 + SATURATION * (1.0 - LENGTH_WEIGHT + LENGTH_WEIGHT * length))
    }
}
