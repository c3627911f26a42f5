//! Keeps a task that tries again and again from filling the log.

use std::fmt::Display;

/// What a task's last round failed with, if it failed.
#[derive(Debug, Default)]
pub struct LastFailure(Option<String>);

impl LastFailure {
    /// Takes a round's error, and gives its message unless the round before said the same.
    pub fn news(&mut self, error: Option<impl Display>) -> Option<&str> {
        let message = error.map(|error| error.to_string());
        let is_new = message != self.0;
        self.0 = message;
        self.0.as_deref().filter(|_| is_new)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_error_is_news_once_and_again_after_a_success() {
        let mut last = LastFailure::default();
        let told = [Some("a"), Some("a"), Some("b"), None, Some("b")]
            .map(|error| last.news(error).is_some());
        assert_eq!(told, [true, false, true, false, true]);
    }
}
