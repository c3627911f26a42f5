//! Text that a server sends in another encoding than UTF-8.

use encoding_rs::{Encoding, UTF_8};
use futures_util::StreamExt;
use mime::Mime;
use stoa_spool::Chunks;

/// The `charset` of a type of text, if it is not UTF-8.
#[derive(Clone, Copy)]
pub struct Charset(&'static Encoding);

/// Java's servers give a `charset` to every type, also to a PDF.
fn is_text(media_type: &Mime) -> bool {
    let form = media_type.suffix().unwrap_or(media_type.subtype());
    media_type.type_() == mime::TEXT
        || ["json", "x-ndjson", "xml", "yaml", "csv", "javascript", "x-www-form-urlencoded"]
            .contains(&form.as_str())
}

impl Charset {
    pub fn of(media_type: &str) -> Option<Self> {
        let media_type: Mime = media_type.parse().ok()?;
        let label = media_type.get_param(mime::CHARSET).filter(|_| is_text(&media_type))?;
        // Python's name for it is not among the web's.
        let label = if label == "latin-1" { "latin1" } else { label.as_str() };
        Encoding::for_label_no_replacement(label.as_bytes()).filter(|it| *it != UTF_8).map(Self)
    }

    pub fn decode(self, bytes: &[u8]) -> String {
        self.0.decode(bytes).0.into()
    }

    /// The same as it comes, with the media type that it then has.
    pub fn into_utf8(self, media_type: &str, chunks: Chunks) -> (String, Chunks) {
        let mut decoder = self.0.new_decoder();
        let decoded = chunks.map(move |chunk| {
            let chunk = chunk?;
            let mut text = String::with_capacity(
                decoder.max_utf8_buffer_length(chunk.len()).unwrap_or_default(),
            );
            let _ = decoder.decode_to_string(&chunk, &mut text, false);
            Ok(text.into())
        });
        let essence = media_type.split(';').next().unwrap_or_default().trim();
        (format!("{essence}; charset=utf-8"), decoded.boxed())
    }
}
