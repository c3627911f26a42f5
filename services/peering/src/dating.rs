//! When an agent's own event is dated, if it is to replace an earlier one.

use stoa_identity::{PublicKey, kind, unix_now};
use stoa_relay::{Filter, MAX_FUTURE_SECONDS};
use stoa_runtime::{Result, invalid};

/// Of the events that an agent writes by itself, and would write again.
const RENEWED_KINDS: [u16; 4] = [kind::FOLLOW_LIST, kind::HANDLER, kind::CAPABILITY, kind::RATING];

/// Now, unless the event that it replaces is as late.
pub fn time_after(last: u64, own_key: PublicKey) -> Result<u64> {
    let now = unix_now();
    if last < now + MAX_FUTURE_SECONDS {
        return Ok(now.max(last + 1));
    }
    let cause = format!("the event that this replaces is dated {} s from now", last - now);
    Err(invalid(cause).hint(advice_on_future_events(own_key)))
}

/// Finds those that peers would refuse as being from the future.
pub fn future_events(own_key: PublicKey) -> Filter {
    let mut filter = RENEWED_KINDS.into_iter().fold(Filter::new(), Filter::kind).author(own_key);
    filter.since = Some(unix_now() + MAX_FUTURE_SECONDS);
    filter
}

/// Only the operator can tell whether the clock is slow now, or was fast then.
pub fn advice_on_future_events(own_key: PublicKey) -> String {
    let kinds = RENEWED_KINDS.map(|kind| format!("-k {kind}")).join(" ");
    format!(
        "set the clock if it is slow; if it was fast and is now right, run `stoa delete -a {own_key} \
         {kinds} --since {}` and restart the agent, which publishes its follows and offers anew",
        unix_now() + MAX_FUTURE_SECONDS
    )
}
