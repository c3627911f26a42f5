//! A model and its tokenizer, loaded from a folder.

use std::path::Path;

use rayon::prelude::*;
use safetensors::SafeTensors;
use stoa_identity::Digest;
use stoa_market::Vector;
use tokenizers::{Tokenizer, TruncationParams};

use crate::bert::Bert;
use crate::pooling::Pooling;
use crate::weights::Weights;
use crate::{MODEL_FILES, ModelError};

/// Where the reference library cuts all-MiniLM-L6-v2's input.
const MAX_TOKENS: usize = 256;
const TEXTS_PER_BATCH: usize = 16;

/// A loaded model, with its tokenizer.
pub struct Model {
    bert: Bert,
    tokenizer: Tokenizer,
    pooling: Pooling,
    fingerprint: Digest,
}

impl Model {
    /// Blocks.
    pub fn load(folder: &Path) -> Result<Self, ModelError> {
        let [config, tokenizer, weights] = MODEL_FILES.map(|name| {
            let path = folder.join(name);
            std::fs::read(&path).map_err(|source| ModelError::Unreadable { path, source })
        });
        let [config_file, tokenizer_file, weights_file] = MODEL_FILES;
        let config = serde_json::from_slice(&config?)
            .map_err(|error| ModelError::Unusable { file: config_file, source: error.into() })?;
        let mut tokenizer = Tokenizer::from_bytes(tokenizer?)
            .map_err(|source| ModelError::Unusable { file: tokenizer_file, source })?;
        let truncation = TruncationParams { max_length: MAX_TOKENS, ..Default::default() };
        tokenizer
            .with_padding(None)
            .with_truncation(Some(truncation))
            .map_err(ModelError::Failed)?;
        let weights = weights?;
        let pooling = Pooling::of_model_in(folder)?;
        let fingerprint = Digest::of(&[&weights, pooling.label()]);
        let unusable = |source| ModelError::Unusable { file: weights_file, source };
        let tensors = SafeTensors::deserialize(&weights).map_err(|error| unusable(error.into()))?;
        let bert =
            Bert::load(Weights::of(&tensors), &config).map_err(|error| unusable(error.into()))?;
        Ok(Self { bert, tokenizer, pooling, fingerprint })
    }

    /// The hash of its weights and its pooling.
    pub fn fingerprint(&self) -> Digest {
        self.fingerprint
    }

    /// Blocks, and uses every core.
    pub fn embed(&self, texts: &[impl AsRef<str>]) -> Result<Vec<Vector>, ModelError> {
        self.embed_all(texts.iter().map(AsRef::as_ref).collect())
    }

    fn embed_all(&self, texts: Vec<&str>) -> Result<Vec<Vector>, ModelError> {
        let mut tokens = Vec::new();
        for text in texts {
            let encoding = self.tokenizer.encode(text, true).map_err(ModelError::Failed)?;
            tokens.push(encoding.get_ids().to_vec());
        }
        let batches = tokens
            .par_chunks(TEXTS_PER_BATCH)
            .map(|batch| self.bert.pooled_states(batch, self.pooling));
        let pooled: Vec<_> =
            batches.collect::<Result<_, _>>().map_err(|error| ModelError::Failed(error.into()))?;
        let vectors = pooled.iter().flatten().map(|numbers| Vector::new(numbers));
        vectors.collect::<Option<_>>().ok_or(ModelError::NoVector)
    }
}
