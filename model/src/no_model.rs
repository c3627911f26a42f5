//! [`Model`] in a build without the feature `embeddings`.

use std::convert::Infallible;
use std::path::Path;

use stoa_identity::Digest;
use stoa_market::Vector;

use crate::ModelError;

/// A model, of which this build can load none.
pub struct Model(Infallible);

impl Model {
    /// Fails with [`ModelError::NotBuiltIn`].
    pub fn load(_folder: &Path) -> Result<Self, ModelError> {
        Err(ModelError::NotBuiltIn)
    }

    pub fn fingerprint(&self) -> Digest {
        match self.0 {}
    }

    pub fn embed(&self, _texts: &[impl AsRef<str>]) -> Result<Vec<Vector>, ModelError> {
        match self.0 {}
    }
}
