//! What any service may need: a way to call a higher one, and a way off the async threads.

use std::sync::{Arc, OnceLock, Weak};

use stoa_seams::blocking;

use crate::error::Result;

/// A lower service's way to a higher one, which implements a trait that the lower one owns.
///
/// It is set late, because the higher service is made second, and is weak, because that service
/// holds the lower one.
pub struct Upward<T: ?Sized>(OnceLock<Weak<T>>);

impl<T: ?Sized> Default for Upward<T> {
    fn default() -> Self {
        Self(OnceLock::new())
    }
}

impl<T: ?Sized> Upward<T> {
    /// Only the first call counts.
    pub fn set(&self, higher: Arc<T>) {
        self.0.get_or_init(|| Arc::downgrade(&higher));
    }

    /// `None` before the higher service is made, and after it is gone.
    pub fn get(&self) -> Option<Arc<T>> {
        self.0.get()?.upgrade()
    }
}

/// Runs a service's work that blocks, or takes the processor for long.
pub async fn off_thread<S: Send + Sync + 'static, T: Send + 'static>(
    service: &Arc<S>,
    work: impl FnOnce(&S) -> T + Send + 'static,
) -> Result<T> {
    let service = service.clone();
    Ok(blocking(move || work(&service)).await?)
}
