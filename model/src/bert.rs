//! Runs a model with candle.

use std::collections::BTreeMap;
use std::path::Path;

use candle_core::{DType, Device, Tensor};
use candle_nn::VarBuilder;
use candle_transformers::models::bert::BertModel;
use rayon::prelude::*;
use stoa_identity::Digest;
use stoa_market::Vector;
use tokenizers::{Tokenizer, TruncationParams};

use crate::{MODEL_FILES, ModelError};

/// Where the reference library cuts all-MiniLM-L6-v2's input.
const MAX_TOKENS: usize = 256;
const TOKENS_PER_BATCH: usize = 512;

/// A loaded model, with its tokenizer.
pub struct Model {
    bert: BertModel,
    tokenizer: Tokenizer,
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
        let fingerprint = Digest::of(&[&weights]);
        let bert = VarBuilder::from_buffered_safetensors(weights, DType::F32, &Device::Cpu)
            .and_then(|weights| BertModel::load(weights, &config))
            .map_err(|error| ModelError::Unusable { file: weights_file, source: error.into() })?;
        Ok(Self { bert, tokenizer, fingerprint })
    }

    /// The hash of its weights.
    pub fn fingerprint(&self) -> Digest {
        self.fingerprint
    }

    /// Blocks, and uses every core.
    pub fn embed(&self, texts: &[impl AsRef<str>]) -> Result<Vec<Vector>, ModelError> {
        // Texts of one length go together, so nothing is padded.
        let mut by_length = BTreeMap::<usize, Vec<(usize, Vec<u32>)>>::new();
        for (at, text) in texts.iter().enumerate() {
            let tokens = self.tokenizer.encode(text.as_ref(), true).map_err(ModelError::Failed)?;
            by_length.entry(tokens.len().max(1)).or_default().push((at, tokens.get_ids().into()));
        }
        let batches: Vec<_> = by_length
            .iter()
            .flat_map(|(length, texts)| texts.chunks(TOKENS_PER_BATCH.div_ceil(*length)))
            .collect();
        let means = batches.par_iter().map(|batch| self.mean_states(batch));
        let means: Vec<_> =
            means.collect::<Result<_, _>>().map_err(|error| ModelError::Failed(error.into()))?;
        let places = batches.iter().copied().flatten().map(|(at, _)| *at);
        let in_order: BTreeMap<_, _> = places.zip(means.into_iter().flatten()).collect();
        let vectors = in_order.values().map(|mean| Vector::new(mean));
        vectors.collect::<Option<_>>().ok_or(ModelError::NoVector)
    }

    fn mean_states(&self, batch: &[(usize, Vec<u32>)]) -> candle_core::Result<Vec<Vec<f32>>> {
        let tokens: Vec<_> = batch.iter().map(|(_, tokens)| tokens.clone()).collect();
        let tokens = Tensor::new(tokens, &Device::Cpu)?;
        self.bert.forward(&tokens, &tokens.zeros_like()?, None)?.mean(1)?.to_vec2()
    }
}
