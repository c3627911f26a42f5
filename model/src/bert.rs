//! BERT's encoder (Devlin et al., 2019). A tensor library would do this too, and would take longer
//! to compile than any other dependency. The tests hold it to the vectors of sentence-transformers.
//!
//! A batch's states are one matrix, with a row for each token of each text.

use std::f32::consts::{FRAC_1_SQRT_2, FRAC_2_SQRT_PI};
use std::num::NonZeroUsize;
use std::ops::Range;

use ndarray::{Array1, Array2, Axis, s};
use serde::Deserialize;

use crate::pooling::Pooling;
use crate::weights::{Weights, WeightsError};

const WORDS: &str = "embeddings.word_embeddings.weight";

/// The parts of `config.json` that matter once a model is trained.
#[derive(Deserialize)]
pub(crate) struct Config {
    model_type: Option<String>,
    vocab_size: usize,
    type_vocab_size: NonZeroUsize,
    max_position_embeddings: usize,
    hidden_size: NonZeroUsize,
    intermediate_size: usize,
    num_hidden_layers: usize,
    num_attention_heads: NonZeroUsize,
    hidden_act: Activation,
    layer_norm_eps: f32,
    /// Is read only so that any other kind is refused.
    #[serde(default, rename = "position_embedding_type")]
    _positions: Positions,
}

#[derive(Default, Deserialize)]
#[serde(rename_all = "lowercase")]
enum Positions {
    #[default]
    Absolute,
}

#[derive(Clone, Copy, Deserialize)]
#[serde(rename_all = "lowercase")]
enum Activation {
    Gelu,
    #[serde(alias = "gelu_new")]
    GeluApproximate,
    Relu,
}

impl Activation {
    fn of(self, x: f32) -> f32 {
        match self {
            Self::Gelu => 0.5 * x * (1.0 + libm::erff(x * FRAC_1_SQRT_2)),
            Self::GeluApproximate => {
                let inner = FRAC_2_SQRT_PI * FRAC_1_SQRT_2 * (x + 0.044_715 * x.powi(3));
                0.5 * x * (1.0 + inner.tanh())
            }
            Self::Relu => x.max(0.0),
        }
    }
}

/// Why a model cannot be made, or cannot take a text.
#[derive(Debug, thiserror::Error)]
pub(crate) enum BertError {
    #[error(transparent)]
    Weights(#[from] WeightsError),
    #[error("its hidden_size is not a multiple of its num_attention_heads")]
    Heads,
    #[error("the tokenizer gave the token {0}, which the model does not know")]
    UnknownToken(u32),
    #[error("a text has {0} tokens, which is more than the model has positions for")]
    TooLong(usize),
}

struct Linear {
    /// With a row for each input.
    weight: Array2<f32>,
    bias: Array1<f32>,
}

impl Linear {
    fn load(weights: &Weights, inputs: usize, outputs: usize) -> Result<Self, WeightsError> {
        let by_output = weights.matrix("weight", [outputs, inputs])?;
        let weight = by_output.t().as_standard_layout().into_owned();
        Ok(Self { weight, bias: weights.vector("bias", outputs)? })
    }

    fn apply(&self, states: &Array2<f32>) -> Array2<f32> {
        states.dot(&self.weight) + &self.bias
    }
}

struct LayerNorm {
    scale: Array1<f32>,
    shift: Array1<f32>,
    epsilon: f32,
}

impl LayerNorm {
    fn load(weights: &Weights, config: &Config) -> Result<Self, WeightsError> {
        let weights = weights.under("LayerNorm");
        // The first models had other names for these.
        let [scale, shift] =
            if weights.has("gamma") { ["gamma", "beta"] } else { ["weight", "bias"] };
        Ok(Self {
            scale: weights.vector(scale, config.hidden_size.get())?,
            shift: weights.vector(shift, config.hidden_size.get())?,
            epsilon: config.layer_norm_eps,
        })
    }

    fn apply(&self, mut states: Array2<f32>) -> Array2<f32> {
        let width = states.ncols() as f32;
        for mut row in states.rows_mut() {
            row -= row.sum() / width;
            row /= (row.dot(&row) / width + self.epsilon).sqrt();
        }
        states * &self.scale + &self.shift
    }
}

struct Layer {
    head_width: usize,
    query: Linear,
    key: Linear,
    value: Linear,
    attention_output: Linear,
    attention_norm: LayerNorm,
    intermediate: Linear,
    activation: Activation,
    output: Linear,
    output_norm: LayerNorm,
}

impl Layer {
    fn load(weights: &Weights, config: &Config) -> Result<Self, WeightsError> {
        let width = config.hidden_size.get();
        let inner_width = config.intermediate_size;
        let square = |name| Linear::load(&weights.under(name), width, width);
        Ok(Self {
            head_width: width / config.num_attention_heads,
            query: square("attention.self.query")?,
            key: square("attention.self.key")?,
            value: square("attention.self.value")?,
            attention_output: square("attention.output.dense")?,
            attention_norm: LayerNorm::load(&weights.under("attention.output"), config)?,
            intermediate: Linear::load(&weights.under("intermediate.dense"), width, inner_width)?,
            activation: config.hidden_act,
            output: Linear::load(&weights.under("output.dense"), inner_width, width)?,
            output_norm: LayerNorm::load(&weights.under("output"), config)?,
        })
    }

    /// `texts` has the rows of each text.
    fn apply(&self, states: Array2<f32>, texts: &[Range<usize>]) -> Array2<f32> {
        let attended = self.attention_output.apply(&self.attend(&states, texts));
        let states = self.attention_norm.apply(attended + &states);
        let inner = self.intermediate.apply(&states).mapv_into(|x| self.activation.of(x));
        self.output_norm.apply(self.output.apply(&inner) + &states)
    }

    /// A token attends only to its own text, so nothing is padded or masked.
    fn attend(&self, states: &Array2<f32>, texts: &[Range<usize>]) -> Array2<f32> {
        let queries = self.query.apply(states) / (self.head_width as f32).sqrt();
        let keys = self.key.apply(states);
        let values = self.value.apply(states);
        let mut mixed = Array2::zeros(states.dim());
        for rows in texts {
            for column in (0..states.ncols()).step_by(self.head_width) {
                let head = s![rows.clone(), column..column + self.head_width];
                let attention = softmax(queries.slice(head).dot(&keys.slice(head).t()));
                mixed.slice_mut(head).assign(&attention.dot(&values.slice(head)));
            }
        }
        mixed
    }
}

fn softmax(mut scores: Array2<f32>) -> Array2<f32> {
    for mut row in scores.rows_mut() {
        let highest = row.iter().copied().fold(f32::NEG_INFINITY, f32::max);
        row.mapv_inplace(|score| (score - highest).exp());
        row /= row.sum();
    }
    scores
}

pub(crate) struct Bert {
    words: Array2<f32>,
    /// With the first token type added in, as every text is a single segment.
    positions: Array2<f32>,
    norm: LayerNorm,
    layers: Vec<Layer>,
}

impl Bert {
    pub(crate) fn load(file: Weights, config: &Config) -> Result<Self, BertError> {
        let width = config.hidden_size.get();
        if width % config.num_attention_heads != 0 {
            return Err(BertError::Heads);
        }
        // A model that was saved with a task's head has its encoder under a prefix.
        let prefixes = ["bert"].into_iter().chain(config.model_type.as_deref());
        let nested = prefixes.map(|prefix| file.under(prefix)).find(|nested| nested.has(WORDS));
        let weights = nested.unwrap_or(file);

        let embeddings = weights.under("embeddings");
        let table = |name, rows| embeddings.under(name).matrix("weight", [rows, width]);
        let types = table("token_type_embeddings", config.type_vocab_size.get())?;
        let layer = |at| Layer::load(&weights.under("encoder.layer").under(at), config);
        Ok(Self {
            words: weights.matrix(WORDS, [config.vocab_size, width])?,
            positions: table("position_embeddings", config.max_position_embeddings)? + types.row(0),
            norm: LayerNorm::load(&embeddings, config)?,
            layers: (0..config.num_hidden_layers).map(layer).collect::<Result<_, _>>()?,
        })
    }

    /// For each text, its tokens' last states, pooled. A text with no tokens has none.
    pub(crate) fn pooled_states(
        &self,
        texts: &[Vec<u32>],
        pooling: Pooling,
    ) -> Result<Vec<Vec<f32>>, BertError> {
        let mut states = Array2::zeros([texts.iter().map(Vec::len).sum(), self.words.ncols()]);
        let mut rows_of_texts: Vec<Range<usize>> = Vec::new();
        for tokens in texts {
            if tokens.len() > self.positions.nrows() {
                return Err(BertError::TooLong(tokens.len()));
            }
            let start = rows_of_texts.last().map_or(0, |rows| rows.end);
            for (at, &token) in tokens.iter().enumerate() {
                if token as usize >= self.words.nrows() {
                    return Err(BertError::UnknownToken(token));
                }
                let state = &self.words.row(token as usize) + &self.positions.row(at);
                states.row_mut(start + at).assign(&state);
            }
            rows_of_texts.push(start..start + tokens.len());
        }

        states = self.norm.apply(states);
        for layer in &self.layers {
            states = layer.apply(states, &rows_of_texts);
        }
        let pooled = |rows| pooling.apply(states.slice_axis(Axis(0), ndarray::Slice::from(rows)));
        Ok(rows_of_texts.into_iter().map(pooled).collect())
    }
}
