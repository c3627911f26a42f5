//! How a job or a result names a file.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use stoa_identity::Digest;

/// For bytes of no known kind.
pub const ANY_MEDIA_TYPE: &str = "application/octet-stream";
const MAX_MEDIA_TYPE_BYTES: usize = 255;

/// A job's input or result that is a file.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[schemars(rename = "File")]
#[non_exhaustive]
pub struct FileRef {
    /// The hash of its bytes.
    pub sha256: Digest,
    /// In bytes.
    pub size: u64,
    /// Such as `application/pdf`.
    pub media_type: String,
}

impl FileRef {
    /// Whether the text may be a file's media type. One goes into headers and variables as it is.
    #[doc(hidden)]
    pub fn is_media_type(text: &str) -> bool {
        text.len() <= MAX_MEDIA_TYPE_BYTES
            && text.contains('/')
            && text.bytes().all(|byte| byte.is_ascii_graphic() || byte == b' ')
    }

    #[doc(hidden)]
    pub fn to_tag(&self, name: &str) -> [String; 4] {
        [name.into(), self.sha256.to_string(), self.size.to_string(), self.media_type.clone()]
    }

    /// From the first tag of that name. `None` if there is none, or it is not well formed.
    #[doc(hidden)]
    pub fn from_tags(tags: &[Vec<String>], name: &str) -> Option<Self> {
        let tag = tags.iter().find(|tag| tag.first().is_some_and(|first| first == name))?;
        let [_, sha256, size, media_type] = tag.first_chunk()?;
        Self::is_media_type(media_type).then_some(Self {
            sha256: sha256.parse().ok()?,
            size: size.parse().ok()?,
            media_type: media_type.clone(),
        })
    }
}
