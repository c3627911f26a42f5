//! Reads named arrays from a safetensors file.

use half::{bf16, f16};
use ndarray::{Array1, Array2};
use safetensors::{Dtype, SafeTensors};

#[derive(Debug, thiserror::Error)]
pub(crate) enum WeightsError {
    #[error("it has no tensor {0}")]
    Missing(String),
    #[error("{name} has the shape {found:?}, and config.json says {expected:?}")]
    Shape { name: String, found: Vec<usize>, expected: Vec<usize> },
    #[error("{name} holds {kind:?}, which is not a float of 16, 32 or 64 bits")]
    NotFloats { name: String, kind: Dtype },
}

/// The tensors whose names begin with one prefix.
pub(crate) struct Weights<'a> {
    file: &'a SafeTensors<'a>,
    prefix: String,
}

fn floats<const N: usize>(bytes: &[u8], read: impl Fn([u8; N]) -> f32) -> Vec<f32> {
    bytes.as_chunks().0.iter().copied().map(read).collect()
}

impl<'a> Weights<'a> {
    pub(crate) fn of(file: &'a SafeTensors<'a>) -> Self {
        Self { file, prefix: String::new() }
    }

    pub(crate) fn under(&self, name: impl std::fmt::Display) -> Self {
        Self { file: self.file, prefix: format!("{}{name}.", self.prefix) }
    }

    pub(crate) fn has(&self, name: &str) -> bool {
        self.file.tensor(&format!("{}{name}", self.prefix)).is_ok()
    }

    pub(crate) fn vector(&self, name: &str, length: usize) -> Result<Array1<f32>, WeightsError> {
        self.numbers(name, &[length]).map(Array1::from)
    }

    pub(crate) fn matrix(
        &self,
        name: &str,
        shape: [usize; 2],
    ) -> Result<Array2<f32>, WeightsError> {
        let numbers = self.numbers(name, &shape)?;
        let found = vec![numbers.len()];
        Array2::from_shape_vec(shape, numbers).map_err(|_| WeightsError::Shape {
            name: name.into(),
            found,
            expected: shape.into(),
        })
    }

    fn numbers(&self, name: &str, shape: &[usize]) -> Result<Vec<f32>, WeightsError> {
        let name = format!("{}{name}", self.prefix);
        let Ok(tensor) = self.file.tensor(&name) else { return Err(WeightsError::Missing(name)) };
        if tensor.shape() != shape {
            let found = tensor.shape().into();
            return Err(WeightsError::Shape { name, found, expected: shape.into() });
        }
        let bytes = tensor.data();
        match tensor.dtype() {
            Dtype::F16 => Ok(floats(bytes, |bytes| f16::from_le_bytes(bytes).into())),
            Dtype::BF16 => Ok(floats(bytes, |bytes| bf16::from_le_bytes(bytes).into())),
            Dtype::F32 => Ok(floats(bytes, f32::from_le_bytes)),
            Dtype::F64 => Ok(floats(bytes, |bytes| f64::from_le_bytes(bytes) as f32)),
            kind => Err(WeightsError::NotFloats { name, kind }),
        }
    }
}
