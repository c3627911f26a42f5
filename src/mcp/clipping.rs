//! Cuts what others have written down to what a model should be given at once.

use stoa_identity::Event;

/// For all the texts of one result.
pub(super) const MAX_CHARS: usize = 100_000;
const MAX_TAGS: usize = 20;
const MAX_TAG_PART_CHARS: usize = 100;

/// Each gets an equal share.
pub(super) fn clip_events(events: &mut [Event]) {
    let chars_each = MAX_CHARS / events.len().max(1);
    for event in events {
        let tag_chars = clip_tags(&mut event.tags, chars_each / 2);
        event.content = clipped(&event.content, chars_each - tag_chars);
    }
}

pub(super) fn clipped(text: &str, most: usize) -> String {
    match text.char_indices().nth(most) {
        Some((end, _)) => format!("{}… [{} more bytes]", &text[..end], text.len() - end),
        None => text.into(),
    }
}

/// Gives the characters that are kept, which are at most `room`.
fn clip_tags(tags: &mut Vec<Vec<String>>, room: usize) -> usize {
    let mut used = 0;
    let mut kept = 0;
    for tag in tags.iter_mut().take(MAX_TAGS) {
        tag.iter_mut().for_each(|part| *part = clipped(part, MAX_TAG_PART_CHARS));
        let chars: usize = tag.iter().map(|part| part.chars().count() + 1).sum();
        if used + chars > room {
            break;
        }
        used += chars;
        kept += 1;
    }
    let more = tags.split_off(kept).len();
    tags.extend((more > 0).then(|| vec![format!("[{more} more]")]));
    used
}
