//! What a program prints or an endpoint answers: it is text, or else goes to a file as it comes.

use std::io;

use bytes::Bytes;
use futures_util::{Stream, StreamExt, stream};
use stoa_handlers::HandlerError;
use stoa_runtime::text::{from_bytes, whole_text};

use super::tariff::Meter;

/// How one job's output is taken.
pub(super) struct OutputTaker<'a> {
    pub(super) meter: &'a Meter,
    pub(super) max_text_bytes: usize,
    /// No schema has to be checked, so it need not be read.
    pub(super) may_be_file: bool,
    pub(super) media_type: &'a str,
}

impl OutputTaker<'_> {
    /// Gives the text, or `None` if the job now has a file as its result.
    pub(super) async fn take(
        &self,
        media_type: Option<&str>,
        chunks: impl Stream<Item = io::Result<Bytes>>,
    ) -> Result<Option<String>, HandlerError> {
        let job = &self.meter.job;
        let may_be_file = self.may_be_file && job.takes_file();
        let mut chunks = std::pin::pin!(chunks.fuse());
        let mut bytes = Vec::new();
        // How much of them is known for text, unless they are known not to be.
        let mut text_length = Some(0).filter(|_| !(may_be_file && job.wants_file()));
        while (text_length.is_some() || !may_be_file)
            && let Some(chunk) = chunks.next().await
        {
            bytes.extend_from_slice(
                &chunk.map_err(|_| HandlerError::failed("the output broke off"))?,
            );
            let is_too_long = bytes.len() > self.max_text_bytes;
            if is_too_long && !may_be_file {
                return Err(HandlerError::too_much_output(self.max_text_bytes as u64));
            }
            let Some(start) = text_length else { continue };
            let text = whole_text(&bytes[start..]).filter(|_| !is_too_long);
            text_length = text.map(|text| start + text.len());
            let text = text.unwrap_or_default();
            self.meter
                .emit(if start == 0 { text.trim_start_matches('\u{feff}') } else { text }, 0)
                .await?;
        }
        if may_be_file && (text_length != Some(bytes.len()) || job.wants_file()) {
            let all = stream::iter([Ok(bytes.into())]).chain(chunks);
            return job
                .give_chunks(media_type.unwrap_or(self.media_type), all)
                .await
                .map(|()| None);
        }
        from_bytes(&bytes).map(Some).ok_or_else(|| {
            HandlerError::failed("the output is not text; ask for a file, as with --output")
        })
    }
}
