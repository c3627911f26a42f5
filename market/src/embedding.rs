//! Vectors, and the form in which they travel.

use std::sync::Arc;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use stoa_identity::Digest;

const MAX_DIMENSIONS: usize = 4096;
const MAX_MODEL_CHARS: usize = 200;

/// Of length 1, so that a dot product is a cosine.
#[derive(Debug, Clone, PartialEq)]
pub struct Vector(pub(crate) Arc<[f32]>);

impl Vector {
    /// `None` if it has no direction.
    pub fn new(numbers: &[f32]) -> Option<Self> {
        let length = numbers.iter().map(|x| f64::from(*x).powi(2)).sum::<f64>().sqrt();
        let scaled = numbers.iter().map(|x| (f64::from(*x) / length) as f32);
        length.is_normal().then(|| Self(scaled.collect()))
    }

    /// From little-endian floats.
    pub fn from_bytes(bytes: &[u8]) -> Option<Self> {
        let (floats, []) = bytes.as_chunks() else { return None };
        Self::new(&floats.iter().copied().map(f32::from_le_bytes).collect::<Vec<_>>())
    }

    /// The direction of their sum. `None` if they have none.
    pub fn mean_of(vectors: &[Self]) -> Option<Self> {
        let mut sum = vec![0.0; vectors.first()?.0.len()];
        for vector in vectors {
            sum.iter_mut().zip(vector.numbers()).for_each(|(sum, number)| *sum += number);
        }
        Self::new(&sum)
    }

    pub fn to_bytes(&self) -> Vec<u8> {
        self.0.iter().flat_map(|x| x.to_le_bytes()).collect()
    }

    pub fn numbers(&self) -> &[f32] {
        &self.0
    }

    pub fn similarity(&self, other: &Self) -> f32 {
        // Separate sums, so that the compiler may add them side by side.
        let (left, left_rest) = self.0.as_chunks::<16>();
        let (right, right_rest) = other.0.as_chunks::<16>();
        let mut sums = [0.0; 16];
        for (left, right) in left.iter().zip(right) {
            (0..16).for_each(|at| sums[at] += left[at] * right[at]);
        }
        sums.into_iter().chain(left_rest.iter().zip(right_rest).map(|(x, y)| x * y)).sum()
    }

    pub(crate) fn digest(&self) -> Digest {
        Digest::of(&[&self.to_bytes()])
    }
}

/// Vectors are compared only within one of these.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub(crate) struct Space {
    pub(crate) model: String,
    pub(crate) dimensions: usize,
}

/// A vector with the model that made it. In JSON it is `{b64, dim, dtype, model}`, or a bare base64
/// string for a model with no name.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(try_from = "Written", into = "Written")]
pub struct Embedding {
    model: Option<String>,
    pub(crate) vector: Vector,
}

impl Embedding {
    /// `None` if the numbers are all zero, not finite, or more than 4,096.
    pub fn new(model: impl Into<String>, numbers: &[f32]) -> Option<Self> {
        let vector = Vector::new(numbers).filter(|_| numbers.len() <= MAX_DIMENSIONS)?;
        Some(Self { model: Some(model.into()), vector })
    }

    /// For where a vector is required and no model is loaded: the text's keywords, hashed.
    #[doc(hidden)]
    pub fn of_keywords(text: &str) -> Self {
        let mut numbers = [0.01_f32; 64];
        let words = text.to_lowercase();
        for word in
            words.split(|c: char| !c.is_alphanumeric()).filter(|word| word.len() > 2).take(1000)
        {
            numbers[usize::from(Digest::of(&[word.as_bytes()]).as_bytes()[0]) % 64] += 1.0;
        }
        let vector = Vector::new(&numbers).unwrap_or_else(|| Vector(numbers.into()));
        Self { model: Some("stoa:keywords".into()), vector }
    }

    /// The model's name, such as `sentence-transformers:all-MiniLM-L6-v2`.
    pub fn model(&self) -> Option<&str> {
        self.model.as_deref()
    }

    /// The numbers, scaled to length 1.
    pub fn numbers(&self) -> &[f32] {
        self.vector.numbers()
    }

    /// The cosine, unless the two come from different models.
    pub fn similarity(&self, other: &Self) -> Option<f32> {
        (self.space() == other.space()).then(|| self.vector.similarity(&other.vector))
    }

    pub(crate) fn space(&self) -> Space {
        Space { model: self.model.clone().unwrap_or_default(), dimensions: self.vector.0.len() }
    }
}

#[derive(Serialize, Deserialize, JsonSchema)]
#[serde(untagged, expecting = "an embedding is {b64, dim, dtype, model}, or base64")]
enum Written {
    Bare(String),
    Full {
        b64: String,
        dim: usize,
        dtype: String,
        #[serde(default, skip_serializing_if = "Option::is_none")]
        model: Option<String>,
    },
}

impl TryFrom<Written> for Embedding {
    type Error = String;

    fn try_from(written: Written) -> Result<Self, String> {
        let (b64, dim, model) = match written {
            Written::Bare(b64) => (b64, None, None),
            Written::Full { b64, dim, dtype, model } if dtype == "f32" => (b64, Some(dim), model),
            Written::Full { .. } => return Err("an embedding's dtype is f32".into()),
        };
        if model.as_ref().is_some_and(|model| model.len() > MAX_MODEL_CHARS) {
            return Err(format!("a model's name has at most {MAX_MODEL_CHARS} characters"));
        }
        let vector = STANDARD.decode(b64).ok().and_then(|bytes| Vector::from_bytes(&bytes));
        let is_whole = |vector: &Vector| {
            vector.0.len() <= MAX_DIMENSIONS && dim.is_none_or(|dim| dim == vector.0.len())
        };
        vector.filter(is_whole).map(|vector| Self { model, vector }).ok_or_else(|| {
            format!(
                "an embedding holds `dim` finite floats, at most {MAX_DIMENSIONS}, not all zero"
            )
        })
    }
}

impl From<Embedding> for Written {
    fn from(Embedding { model, vector }: Embedding) -> Self {
        let b64 = STANDARD.encode(vector.to_bytes());
        Self::Full { b64, dim: vector.0.len(), dtype: "f32".into(), model }
    }
}
