//! Search by words, for when no model is at hand.

use std::collections::BTreeSet;

const STEM_CHARS: usize = 6;
const COMMON_WORDS: &str = "a an and any are as at be by can do for from get give how i in into is \
                            it me my need of on or please some that the this to want what with x you";

/// A word's first letters, which is near enough for most endings.
type Stem = [char; STEM_CHARS];

#[derive(Debug, Default)]
pub(crate) struct Keywords(Box<[Stem]>);

impl Keywords {
    pub(crate) fn of(text: &str) -> Self {
        let text = text.to_lowercase();
        let words = text.split(|c: char| !c.is_alphanumeric());
        let telling = words.filter(|word| !COMMON_WORDS.split(' ').any(|common| common == *word));
        let stems = telling.filter(|word| !word.is_empty()).map(|word| {
            let mut letters = word.strip_suffix('s').unwrap_or(word).chars();
            std::array::from_fn(|_| letters.next().unwrap_or_default())
        });
        Self(stems.collect::<BTreeSet<_>>().into_iter().collect())
    }

    fn has(&self, stem: &Stem) -> bool {
        self.0.binary_search(stem).is_ok()
    }

    /// For each text, the share of these words that it has, with rare words counting for more.
    pub(crate) fn shares(&self, texts: &[&Self]) -> Vec<f32> {
        let rarity = |stem| {
            let having = texts.iter().filter(|text| text.has(stem)).count().max(1);
            (1.0 + texts.len() as f32 / having as f32).ln()
        };
        let weights: Vec<_> = self.0.iter().map(|stem| (stem, rarity(stem))).collect();
        let whole = weights.iter().map(|(_, weight)| weight).sum::<f32>().max(f32::MIN_POSITIVE);
        let share = |text: &&Self| {
            let found = weights.iter().filter(|(stem, _)| text.has(stem));
            found.map(|(_, weight)| weight).sum::<f32>() / whole
        };
        texts.iter().map(share).collect()
    }
}
