//! An agent's signed word on its fee, and on which of its follows it cannot reach.

use stoa_identity::{Draft, Event, kind};
use stoa_routing::LinkNotice;

/// As many as fit a packet. Paths through the rest are found dead by trying them.
pub(super) const MAX_DOWN: usize = 300;
const MAX_BYTES: usize = 24_000;

pub(super) fn draft(serial: u64, notice: &LinkNotice) -> Draft {
    let draft = Draft::new(kind::LINK_NOTICE, "")
        .tag(["serial".into(), serial.to_string()])
        .tag(["fee".into(), notice.fee.to_string()]);
    notice.down.iter().fold(draft, |draft, key| draft.tag(["down".into(), key.to_string()]))
}

/// The serial number and the content. The signature is not checked.
pub fn read(event: &Event) -> Option<(u64, LinkNotice)> {
    if event.kind != kind::LINK_NOTICE || event.to_json().len() > MAX_BYTES {
        return None;
    }
    let number = |name| event.tag_values(name).next()?.parse().ok();
    let down = event.tag_values("down").filter_map(|key| key.parse().ok()).collect();
    Some((number("serial")?, LinkNotice { fee: number("fee")?, down }))
}
