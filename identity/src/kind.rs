//! The event kinds that Stoa treats specially, and NIP-01's classes of kinds.

/// A profile.
pub const PROFILE: u16 = 0;
/// A text note.
pub const NOTE: u16 = 1;
/// A follow list (NIP-02).
pub const FOLLOW_LIST: u16 = 3;
/// A deletion request (NIP-09).
pub const DELETION: u16 = 5;
/// A request to vanish (NIP-62).
pub const VANISH: u16 = 62;
/// A gift wrap (NIP-59).
pub const GIFT_WRAP: u16 = 1059;
/// Feedback on a job (NIP-90).
pub const JOB_FEEDBACK: u16 = 7000;
/// A receipt for a zap (NIP-57).
pub const ZAP_RECEIPT: u16 = 9735;
/// A job whose kind says nothing of the work, so that its `cap` tag must.
pub const ANY_JOB: u16 = 5999;
/// A query, REQ or CLOSE. Nostr's mute list has the same number.
pub const QUERY: u16 = 10000;
/// An agent's word on its fee and on which of its links are down.
pub const LINK_NOTICE: u16 = 21700;
/// A login to a relay (NIP-42).
pub const AUTH: u16 = 22242;
/// A request to a capability that every agent has. Its result is 1,000 higher.
pub const BUILT_IN_JOB: u16 = 25900;
/// Carries an AINP envelope. Its answer is 1,000 higher.
pub const AINP: u16 = 25901;
/// A login to an HTTP route (NIP-98).
pub const HTTP_AUTH: u16 = 27235;
/// Says which kinds of job its author does (NIP-89).
pub const HANDLER: u16 = 31990;
/// A capability descriptor.
pub const CAPABILITY: u16 = 38004;
/// One agent's rating of another.
pub const RATING: u16 = 38005;
/// An endorsement of a capability.
pub const ENDORSEMENT: u16 = 38006;
/// A protocol that two agents agreed on.
pub const AGREEMENT: u16 = 38007;
/// What an agent says in the market.
pub const MARKET: [u16; 3] = [CAPABILITY, RATING, ENDORSEMENT];

/// A request for work (NIP-90).
pub fn is_job_request(kind: u16) -> bool {
    matches!(kind, 5000..6000)
}

/// Only the latest is kept for each author.
pub fn is_replaceable(kind: u16) -> bool {
    matches!(kind, PROFILE | FOLLOW_LIST | 10000..20000)
}

/// Passed to subscribers, and never stored.
pub fn is_ephemeral(kind: u16) -> bool {
    matches!(kind, 20000..30000)
}

/// Only the latest is kept for each author and `d` tag.
pub fn is_addressable(kind: u16) -> bool {
    matches!(kind, 30000..40000)
}

/// Direct messages and gift wraps.
pub const PRIVATE: [u16; 3] = [4, GIFT_WRAP, 21059];

/// Whether only an event's author and addressees may see it.
pub fn is_private(kind: u16) -> bool {
    PRIVATE.contains(&kind)
}
