//! Finds a description that is far from those of its kind, which may be false advertising.

use crate::Vector;

pub(crate) const LEAST_OTHERS: usize = 5;
const SIGMAS: f32 = 3.0;
/// Copies of one text have no spread at all, and would make an outlier of any rewording.
const LEAST_SIGMA: f32 = 0.15;

/// Whether its cosine distance from the others' mean is over 3σ above theirs.
pub(crate) fn is_outlier(vector: &Vector, others: &[&Vector]) -> bool {
    let mut sum = vec![0.0; vector.0.len()];
    for other in others {
        sum.iter_mut().zip(other.0.iter()).for_each(|(sum, x)| *sum += x);
    }
    let Some(centre) = Vector::new(&sum).filter(|_| others.len() >= LEAST_OTHERS) else {
        return false;
    };
    let distances: Vec<_> = others.iter().map(|other| 1.0 - other.similarity(&centre)).collect();
    let mean = distances.iter().sum::<f32>() / distances.len() as f32;
    let variance =
        distances.iter().map(|x| (x - mean).powi(2)).sum::<f32>() / distances.len() as f32;
    1.0 - vector.similarity(&centre) > mean + SIGMAS * variance.sqrt().max(LEAST_SIGMA)
}
