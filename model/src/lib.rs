//! Turns text into vectors with a sentence-transformers model of the BERT family, on the CPU.
//!
//! The cargo feature `embeddings` brings in what a model needs. Without it the API is the same, and
//! [`Model::load`] fails with [`ModelError::NotBuiltIn`].
//!
//! ```
//! use std::path::Path;
//! use stoa_model::{Model, ModelError};
//!
//! fn similarity(folder: &Path, left: &str, right: &str) -> Result<f32, ModelError> {
//!     let vectors = Model::load(folder)?.embed(&[left, right])?;
//!     Ok(vectors[0].similarity(&vectors[1]))
//! }
//!
//! assert!(similarity(Path::new("no-such-folder"), "a cat", "a kitten").is_err());
//! ```

#[cfg(feature = "embeddings")]
mod bert;
#[cfg_attr(not(feature = "embeddings"), path = "no_model.rs")]
mod model;
#[cfg(feature = "embeddings")]
mod pooling;
#[cfg(feature = "embeddings")]
mod weights;

use std::path::PathBuf;

pub use model::Model;

/// What a model's folder holds.
pub const MODEL_FILES: [&str; 3] = ["config.json", "tokenizer.json", "model.safetensors"];
/// It may also hold this, which says how its tokens become one vector.
pub const POOLING_FILE: &str = "1_Pooling/config.json";

type Source = Box<dyn std::error::Error + Send + Sync>;

/// A model could not be loaded or run.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum ModelError {
    #[error("this build cannot load a model: build Stoa with the cargo feature `embeddings`")]
    NotBuiltIn,
    #[error("{}: {source}", path.display())]
    Unreadable { path: PathBuf, source: std::io::Error },
    /// One of [`MODEL_FILES`] does not hold what it should.
    #[error("{file}: {}", first_line(source))]
    Unusable { file: &'static str, source: Source },
    #[error("{}", first_line(.0))]
    Failed(#[source] Source),
    #[error("the model gave no usable vector")]
    NoVector,
}

/// The rest may be a backtrace.
fn first_line(error: &Source) -> String {
    error.to_string().lines().next().unwrap_or_default().into()
}
