//! The vectors of one space.
//!
//! A small space is scanned. A large one keeps a sketch of each vector, with one bit for each of its
//! numbers, and a search looks only at the vectors whose sketches are most like the query's. Sketches take
//! no time to make, so the vectors on disk are all that a restart needs.

use stoa_identity::Digest;
use stoa_seams::hash::HashMap;

use crate::Vector;

/// Scanning fewer than this is as quick as using sketches.
const LEAST_FOR_SKETCHES: usize = 4096;
/// A sketch of fewer bits tells too few vectors apart.
const LEAST_DIMENSIONS: usize = 128;
/// The vectors that a search looks at: at least so many, and one in so many of all.
const LEAST_SHORTLIST: usize = 1024;
const SHORTLIST_SHARE: usize = 128;
const WORD_BITS: usize = u64::BITS as usize;

struct Sketches {
    /// A bit says on which side of the mean a number is. Many models' vectors all lean one way, and
    /// their signs alone would be the same.
    mean: Vec<f32>,
    /// How many vectors there were when the mean was taken.
    sampled: usize,
    /// The first word of every sketch, in the order of the vectors, then the second, and so on. A
    /// search then runs down each list, which the compiler does several words at a time.
    columns: Vec<Vec<u64>>,
}

#[derive(Default)]
pub(crate) struct Nearest {
    vectors: Vec<(Digest, Vector)>,
    places: HashMap<Digest, usize>,
    sketches: Option<Sketches>,
}

impl Sketches {
    fn of(vectors: &[(Digest, Vector)], dimensions: usize) -> Self {
        let mut mean = vec![0.0; dimensions];
        for (_, vector) in vectors {
            mean.iter_mut().zip(vector.numbers()).for_each(|(sum, number)| *sum += number);
        }
        mean.iter_mut().for_each(|sum| *sum /= vectors.len() as f32);
        let columns = vec![Vec::new(); dimensions.div_ceil(WORD_BITS)];
        let mut sketches = Self { mean, sampled: vectors.len(), columns };
        vectors.iter().for_each(|(_, vector)| sketches.push(vector));
        sketches
    }

    fn sketch(&self, vector: &Vector) -> Vec<u64> {
        let mut words = vec![0; self.columns.len()];
        for (at, (number, mean)) in vector.numbers().iter().zip(&self.mean).enumerate() {
            words[at / WORD_BITS] |= u64::from(number > mean) << (at % WORD_BITS);
        }
        words
    }

    fn push(&mut self, vector: &Vector) {
        let sketch = self.sketch(vector);
        self.columns.iter_mut().zip(sketch).for_each(|(column, word)| column.push(word));
    }

    fn swap_remove(&mut self, place: usize) {
        self.columns.iter_mut().for_each(|column| _ = column.swap_remove(place));
    }

    /// The places of at least `count` sketches, which differ from the query's in the fewest bits.
    fn shortlist(&self, query: &Vector, count: usize) -> impl Iterator<Item = usize> + use<> {
        let mut distances = vec![0_u32; self.columns.first().map_or(0, Vec::len)];
        for (column, asked) in self.columns.iter().zip(self.sketch(query)) {
            for (distance, word) in distances.iter_mut().zip(column) {
                // It cannot overflow, and a check for that would keep the loop to one word at a time.
                *distance = distance.wrapping_add((word ^ asked).count_ones());
            }
        }
        let mut at_distance = vec![0; self.mean.len() + 1];
        distances.iter().for_each(|distance| at_distance[*distance as usize] += 1);
        let mut within = 0;
        let furthest = at_distance.iter().position(|more| {
            within += more;
            within >= count
        });
        let furthest = furthest.map_or(u32::MAX, |distance| distance as u32);
        let near = distances.into_iter().enumerate().filter(move |(_, it)| *it <= furthest);
        near.map(|(place, _)| place)
    }
}

fn nearest_first<'a>(
    vectors: impl Iterator<Item = &'a (Digest, Vector)>,
    query: &Vector,
    count: usize,
) -> Vec<(Digest, f32)> {
    let mut found = Vec::from_iter(vectors.map(|(key, vector)| (*key, vector.similarity(query))));
    let order = |left: &(Digest, f32), right: &(Digest, f32)| right.1.total_cmp(&left.1);
    if found.len() > count {
        found.select_nth_unstable_by(count, order);
        found.truncate(count);
    }
    found.sort_unstable_by(order);
    found
}

impl Nearest {
    /// One key always stands for one vector.
    pub(crate) fn insert(&mut self, key: Digest, vector: Vector) {
        if self.places.contains_key(&key) {
            return;
        }
        let dimensions = vector.numbers().len();
        if let Some(sketches) = &mut self.sketches {
            sketches.push(&vector);
        }
        self.places.insert(key, self.vectors.len());
        self.vectors.push((key, vector));
        let due_at = self.sketches.as_ref().map_or(LEAST_FOR_SKETCHES, |it| 2 * it.sampled);
        if self.vectors.len() >= due_at && dimensions >= LEAST_DIMENSIONS {
            self.sketches = Some(Sketches::of(&self.vectors, dimensions));
        }
    }

    pub(crate) fn remove(&mut self, key: &Digest) {
        let Some(place) = self.places.remove(key) else { return };
        self.vectors.swap_remove(place);
        if let Some((moved, _)) = self.vectors.get(place) {
            self.places.insert(*moved, place);
        }
        self.sketches.take_if(|_| self.vectors.len() < LEAST_FOR_SKETCHES / 2);
        if let Some(sketches) = &mut self.sketches {
            sketches.swap_remove(place);
        }
    }

    pub(crate) fn get(&self, key: &Digest) -> Option<&Vector> {
        self.places.get(key).map(|place| &self.vectors[*place].1)
    }

    pub(crate) fn fits(&self, query: &Vector) -> bool {
        self.vectors.first().is_some_and(|(_, any)| any.0.len() == query.0.len())
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.vectors.is_empty()
    }

    /// The most similar keys, with their cosines. In a large space it can miss one.
    pub(crate) fn search(&self, query: &Vector, count: usize) -> Vec<(Digest, f32)> {
        let Some(sketches) = &self.sketches else { return self.scan(query, count) };
        let length = LEAST_SHORTLIST.max(self.vectors.len() / SHORTLIST_SHARE).max(count);
        let shortlist = sketches.shortlist(query, length);
        nearest_first(shortlist.map(|place| &self.vectors[place]), query, count)
    }

    /// The same, by looking at every vector.
    pub(crate) fn scan(&self, query: &Vector, count: usize) -> Vec<(Digest, f32)> {
        nearest_first(self.vectors.iter(), query, count)
    }
}

#[cfg(test)]
mod tests {
    use rand::rngs::StdRng;
    use rand::{RngExt, SeedableRng};

    use super::*;

    #[test]
    fn a_search_agrees_with_a_scan_as_vectors_that_all_lean_one_way_come_and_go() {
        let mut random = StdRng::seed_from_u64(6);
        let topics: Vec<[f32; 130]> = (0..100).map(|_| random.random()).collect();
        let mut on_topic = |n: usize| {
            let numbers = topics[n % topics.len()].map(|x| 1.0 + x + random.random::<f32>() / 2.0);
            Vector::new(&numbers).unwrap()
        };
        let key = |n: usize| Digest::of(&[&n.to_le_bytes()]);
        let mut nearest = Nearest::default();
        (0..9000).for_each(|n| nearest.insert(key(n), on_topic(n)));
        assert_eq!(nearest.sketches.as_ref().unwrap().sampled, 2 * LEAST_FOR_SKETCHES);
        for (gone, has_sketches) in [(0..0, true), (0..4500, true), (4500..8000, false)] {
            gone.for_each(|n| nearest.remove(&key(n)));
            assert_eq!(nearest.sketches.is_some(), has_sketches);
            for query in (0..5).map(&mut on_topic) {
                assert_eq!(nearest.search(&query, 10), nearest.scan(&query, 10));
            }
        }
    }
}
