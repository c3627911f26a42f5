//! The files of jobs, on their way in and out: a folder with a quota, in which a file is written from a
//! stream, or put together from parts that come in any order and outlast a restart.
//!
//! Knows nothing of packets or of what a job is.

#![warn(missing_docs)]

mod assembly;
mod file_ref;
mod folder;
mod streams;

pub use assembly::{Assembly, MAX_PARTS_AHEAD};
pub use file_ref::{ANY_MEDIA_TYPE, FileRef};
pub use folder::{Held, Spool};
pub use streams::{Chunks, after_streamed, chunks_of};

/// The size of every part of a file but its last. With its fields and a seal, it fits a packet.
pub const PART_BYTES: u64 = 32_000;

/// Why a file was not spooled or read.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum SpoolError {
    /// The quota does not allow it.
    #[error("there is no room for the file: limits.spool_bytes is {quota}, and {used} are in use")]
    Full {
        /// In bytes.
        quota: u64,
        /// By other files.
        used: u64,
    },
    /// It is larger than was allowed.
    #[error("the file is over {0} bytes")]
    TooLarge(u64),
    /// It has been removed.
    #[error("the file is no longer kept")]
    Gone,
    /// A part is not one of this file's.
    #[error(
        "a part begins at a multiple of {PART_BYTES} within its file, and is as long as it can be"
    )]
    Misshapen,
    /// A part came too long before others.
    #[error("the part is too far ahead of those that have come")]
    TooFarAhead,
    /// The parts are not the file that was named, and have been thrown away.
    #[error("the file does not have the SHA-256 that was given")]
    WrongHash,
    /// What it was read from failed.
    #[error("{0}")]
    Source(std::io::Error),
    /// The disk failed.
    #[error("the spool folder: {0}")]
    Disk(#[from] std::io::Error),
    /// The agent is stopping.
    #[error(transparent)]
    Stopped(#[from] stoa_seams::Stopped),
}
