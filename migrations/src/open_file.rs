//! Tells whether a file that is held open still has its name. Unix lets one be deleted or replaced
//! meanwhile, and what is then written to it is lost when it is closed.

use std::fs::Metadata;
use std::path::{Path, PathBuf};

use crate::DbError;

/// A path, and the file that it led to when that was opened.
pub(crate) struct OpenFile {
    path: PathBuf,
    number: u64,
}

#[cfg(unix)]
fn number_of(file: &Metadata) -> u64 {
    std::os::unix::fs::MetadataExt::ino(file)
}

/// Other systems do not let an open database go.
#[cfg(not(unix))]
fn number_of(_: &Metadata) -> u64 {
    0
}

impl OpenFile {
    /// `None` if no file is there.
    pub(crate) fn at(path: &Path) -> Option<Self> {
        // The process may change its working folder.
        let path = std::path::absolute(path).ok()?;
        Some(Self { number: number_of(&path.metadata().ok()?), path })
    }

    /// It opens nothing, as closing a database would drop the locks that SQLite holds on it.
    pub(crate) fn check_in_place(&self) -> Result<(), DbError> {
        if self.path.metadata().is_ok_and(|file| number_of(&file) == self.number) {
            return Ok(());
        }
        let name = self.path.file_name().unwrap_or_default();
        Err(DbError::Gone(name.to_string_lossy().into()))
    }
}
