//! The vectors of one space. Most are linked into an HNSW graph. The rest are scanned, so a search
//! misses nothing while the graph is being built.

use hnsw_rs::prelude::{Distance, Hnsw};
use rayon::prelude::*;
use stoa_identity::Digest;
use stoa_seams::hash::{HashMap, HashSet};

use crate::Vector;

/// Scanning fewer than this is as quick as the graph.
const LEAST_FOR_A_GRAPH: usize = 4096;
const LINKS: usize = 16;
const BREADTH_TO_BUILD: usize = 100;
const BREADTH_TO_SEARCH: usize = 400;
const LAYERS: usize = 16;

/// A point is one shared vector, so that the graph holds no copy of its numbers.
struct Cosine;

impl Distance<Vector> for Cosine {
    fn eval(&self, left: &[Vector], right: &[Vector]) -> f32 {
        (1.0 - left[0].similarity(&right[0])).max(0.0)
    }
}

struct Graph {
    links: Hnsw<'static, Vector, Cosine>,
    /// By the number that each has in the graph.
    keys: Vec<Digest>,
    members: HashSet<Digest>,
}

#[derive(Default)]
pub struct Nearest {
    vectors: HashMap<Digest, Vector>,
    unlinked: HashSet<Digest>,
    /// May hold keys that have since been removed.
    graph: Option<Graph>,
}

fn nearest_first(mut found: Vec<(Digest, f32)>, count: usize) -> Vec<(Digest, f32)> {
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
    pub fn insert(&mut self, key: Digest, vector: Vector) {
        let is_linked = self.graph.as_ref().is_some_and(|graph| graph.members.contains(&key));
        if self.vectors.insert(key, vector).is_none() && !is_linked {
            self.unlinked.insert(key);
        }
    }

    pub(crate) fn remove(&mut self, key: &Digest) {
        self.vectors.remove(key);
        self.unlinked.remove(key);
    }

    pub(crate) fn get(&self, key: &Digest) -> Option<&Vector> {
        self.vectors.get(key)
    }

    pub(crate) fn fits(&self, query: &Vector) -> bool {
        self.vectors.values().next().is_some_and(|any| any.0.len() == query.0.len())
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.vectors.is_empty()
    }

    /// Links up to `most` vectors into the graph, and says whether there was any to link.
    pub fn link(&mut self, most: usize) -> bool {
        let count = self.vectors.len();
        if self.graph.take_if(|graph| graph.keys.len() > 2 * count).is_some() {
            self.unlinked = self.vectors.keys().copied().collect();
        }
        if self.unlinked.is_empty() || (self.graph.is_none() && count < LEAST_FOR_A_GRAPH) {
            return false;
        }
        let graph = self.graph.get_or_insert_with(|| Graph {
            links: Hnsw::new(LINKS, count, LAYERS, BREADTH_TO_BUILD, Cosine),
            keys: Vec::new(),
            members: HashSet::default(),
        });
        let first = graph.keys.len();
        graph.keys.extend(self.unlinked.extract_if(|_| true).take(most));
        graph.members.extend(&graph.keys[first..]);
        graph.keys.par_iter().enumerate().skip(first).for_each(|(number, key)| {
            graph.links.insert((std::slice::from_ref(&self.vectors[key]), number));
        });
        if self.unlinked.len() < self.unlinked.capacity() / 4 {
            self.unlinked.shrink_to_fit();
        }
        true
    }

    /// The most similar keys, with their cosines. The graph can miss one.
    pub fn search(&self, query: &Vector, count: usize) -> Vec<(Digest, f32)> {
        let linked = self.graph.iter().flat_map(|graph| {
            let breadth = BREADTH_TO_SEARCH.max(count);
            let hits = graph.links.search(std::slice::from_ref(query), breadth, breadth);
            hits.into_iter().map(|hit| &graph.keys[hit.d_id])
        });
        let scored = |key: &Digest| Some((*key, self.vectors.get(key)?.similarity(query)));
        nearest_first(linked.chain(&self.unlinked).filter_map(scored).collect(), count)
    }

    /// The same, by looking at every vector.
    pub fn scan(&self, query: &Vector, count: usize) -> Vec<(Digest, f32)> {
        let all = self.vectors.iter().map(|(key, vector)| (*key, vector.similarity(query)));
        nearest_first(all.collect(), count)
    }
}

#[cfg(test)]
mod tests {
    use rand::rngs::StdRng;
    use rand::{RngExt, SeedableRng};

    use super::*;

    #[test]
    fn a_search_agrees_with_a_scan_as_the_graph_is_built_and_worn_out() {
        let mut random = StdRng::seed_from_u64(6);
        let mut vector = || Vector::new(&random.random::<[f32; 6]>().map(|x| x - 0.5)).unwrap();
        let mut nearest = Nearest::default();
        let key = |n: usize| Digest::of(&[&n.to_le_bytes()]);
        (0..LEAST_FOR_A_GRAPH).for_each(|n| nearest.insert(key(n), vector()));
        let mut agrees = |nearest: &Nearest| {
            let query = vector();
            assert_eq!(nearest.search(&query, 10), nearest.scan(&query, 10));
        };
        assert!(nearest.link(500));
        agrees(&nearest);
        (0..LEAST_FOR_A_GRAPH - 200).for_each(|n| nearest.remove(&key(n)));
        agrees(&nearest);
        assert!(!nearest.link(500) && nearest.graph.is_none());
        agrees(&nearest);
    }
}
