//! What a buyer is told when a provider refuses, or answers nonsense.

use stoa_connector::{Code, Reject};
use stoa_handlers::Rejected;
use stoa_handlers::wire::RefusalKind;
use stoa_runtime::{Error, ErrorKind};
use stoa_spool::SpoolError;

pub fn garbled(cause: impl std::fmt::Display) -> Error {
    ErrorKind::Network.because(format_args!("the answer cannot be used: {cause}"))
}

pub(crate) fn refused(Rejected { reject, is_duplicate, was_paid }: &Rejected) -> Error {
    let error = Error::rejected(reject);
    match reject.code {
        _ if *was_paid => error.hint("the request was served and paid for"),
        Code::APPLICATION if RefusalKind::of(&reject.message) == Some(RefusalKind::Duplicate) && !is_duplicate => {
            error.hint("that came without proof, so a hop may have made it up")
        }
        Code::INSUFFICIENT_LIQUIDITY => {
            error.hint("each agent lets its neighbour owe only so much, by default its credit.follow; `stoa channel open` pays with a deposit instead, once `stoa channel list` no longer shows that as confirming")
        }
        Code::AMOUNT_TOO_LARGE => error.hint("that agent's limits.max_packet_amount raises it"),
        Code::APPLICATION if reject.is_daily_cap => {
            error.hint("`stoa --home HOME config set limits.spend_per_day AMOUNT` raises it")
        }
        Code::TIMED_OUT => error.hint("the request may or may not have been served"),
        _ => error,
    }
}

/// Whether the provider says that a job's input is at fault. Nothing was paid for such a job.
pub fn is_refusal_of_input(error: &Error) -> bool {
    let kind = error.cause::<Reject>().and_then(|reject| RefusalKind::of(&reject.message));
    kind == Some(RefusalKind::Invalid)
}

pub(crate) fn not_spooled(error: SpoolError) -> Error {
    match error {
        SpoolError::Misshapen | SpoolError::WrongHash => garbled(&error).with_source(error),
        SpoolError::Full { .. } => ErrorKind::OverLimit.caused_by(error),
        SpoolError::Gone | SpoolError::Source(_) => ErrorKind::Invalid.caused_by(error),
        SpoolError::Stopped(stopped) => stopped.into(),
        _ => ErrorKind::Storage.caused_by(error),
    }
}
