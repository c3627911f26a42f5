//! An error's source, for error types that are cloned and compared.

use std::error::Error;
use std::fmt;
use std::ops::Deref;
use std::sync::Arc;

type AnyError = dyn Error + Send + Sync;

/// Any error, shared. One failed commit is reported to everyone whose work was in it.
///
/// Two are equal if they say the same.
#[derive(Debug, Clone)]
pub struct Cause(Arc<AnyError>);

impl<E: Into<Box<AnyError>>> From<E> for Cause {
    fn from(error: E) -> Self {
        Self(error.into().into())
    }
}

impl Deref for Cause {
    type Target = AnyError;

    fn deref(&self) -> &AnyError {
        &*self.0
    }
}

impl fmt::Display for Cause {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

impl PartialEq for Cause {
    fn eq(&self, other: &Self) -> bool {
        self.to_string() == other.to_string()
    }
}

impl Eq for Cause {}
