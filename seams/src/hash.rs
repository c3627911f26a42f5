//! Hash maps for keys that are looked up with every packet or event.
//!
//! They hash by foldhash, which is several times faster than the standard library's hasher. Its own
//! seeds come from addresses and the time of day. These come from the system's randomness, which is
//! harder to guess, and which a simulation can replace so that a run repeats exactly.

use std::hash::{BuildHasher, RandomState};
use std::sync::LazyLock;

use foldhash::SharedSeed;
use foldhash::fast::{FoldHasher, SeedableRandomState};

/// The standard map with a [`FastHash`]. Make one with `default`.
pub type HashMap<K, V> = std::collections::HashMap<K, V, FastHash>;

/// The standard set with a [`FastHash`]. Make one with `default`.
pub type HashSet<T> = std::collections::HashSet<T, FastHash>;

/// A fast hasher with a random seed of its own.
#[derive(Debug, Clone)]
pub struct FastHash(SeedableRandomState);

impl Default for FastHash {
    fn default() -> Self {
        static SHARED: LazyLock<SharedSeed> = LazyLock::new(|| SharedSeed::from_u64(random_seed()));
        Self(SeedableRandomState::with_seed(random_seed(), &SHARED))
    }
}

impl BuildHasher for FastHash {
    type Hasher = FoldHasher<'static>;

    #[inline]
    fn build_hasher(&self) -> Self::Hasher {
        self.0.build_hasher()
    }
}

/// Not for secrets.
pub(crate) fn random_seed() -> u64 {
    RandomState::new().hash_one(())
}
