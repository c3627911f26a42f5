//! How the states of a text's tokens become one vector.

use std::path::Path;

use ndarray::{ArrayView2, Axis};
use serde_json::{Map, Value};

use crate::{ModelError, POOLING_FILE};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Pooling {
    Mean,
    /// The state of the first token.
    Cls,
    Max,
}

impl Pooling {
    /// The mean, for a model that does not say.
    pub(crate) fn of_model_in(folder: &Path) -> Result<Self, ModelError> {
        let path = folder.join(POOLING_FILE);
        let json = match std::fs::read(&path) {
            Err(error) if error.kind() == std::io::ErrorKind::NotFound => return Ok(Self::Mean),
            read => read.map_err(|source| ModelError::Unreadable { path, source })?,
        };
        let unusable = |source| ModelError::Unusable { file: POOLING_FILE, source };
        let fields: Map<String, Value> =
            serde_json::from_slice(&json).map_err(|error| unusable(error.into()))?;
        // Older versions of sentence-transformers have a flag for each mode, and newer ones its name.
        let modes = fields.iter().filter_map(|(name, value)| match value {
            Value::Bool(true) => name.strip_prefix("pooling_mode_"),
            Value::String(mode) if name == "pooling_mode" => Some(mode),
            _ => None,
        });
        match Vec::from_iter(modes)[..] {
            [] | ["mean" | "mean_tokens"] => Ok(Self::Mean),
            ["cls" | "cls_token"] => Ok(Self::Cls),
            ["max" | "max_tokens"] => Ok(Self::Max),
            ref other => Err(unusable(
                format!("it pools by {}, and Stoa only by mean, cls or max", other.join(" and "))
                    .into(),
            )),
        }
    }

    /// What it adds to a model's fingerprint. The mean adds nothing, so vectors that are kept stay good.
    pub(crate) fn label(self) -> &'static [u8] {
        match self {
            Self::Mean => b"",
            Self::Cls => b"cls",
            Self::Max => b"max",
        }
    }

    /// `states` has a row for each token. With none there is no vector.
    pub(crate) fn apply(self, states: ArrayView2<'_, f32>) -> Vec<f32> {
        match self {
            Self::Mean => states.mean_axis(Axis(0)).unwrap_or_default().to_vec(),
            Self::Cls => {
                states.rows().into_iter().next().map(|row| row.to_vec()).unwrap_or_default()
            }
            Self::Max => {
                states.fold_axis(Axis(0), f32::NEG_INFINITY, |most, it| most.max(*it)).to_vec()
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_mode_takes_what_its_name_says() {
        let states = ndarray::array![[1.0, 4.0], [3.0, 0.0]];
        let vectors = [Pooling::Mean, Pooling::Cls, Pooling::Max].map(|it| it.apply(states.view()));
        assert_eq!(vectors, [[2.0, 2.0], [1.0, 4.0], [3.0, 4.0]]);
    }
}
