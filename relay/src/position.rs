//! How far a reader has come. It outlives a restart, and travels as opaque text.

use std::fmt;
use std::str::FromStr;

use crate::index::SortKey;
use crate::{Query, Stored};

/// The text is not a position in this request's answer.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("the cursor was not given for these filters")]
#[non_exhaustive]
pub struct PositionError;

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Position {
    /// Events that arrived up to here are the stored ones; later ones are new.
    pub(crate) arrival: u64,
    /// Stored events from this key up have been read.
    pub(crate) below: SortKey,
    /// What is left of each filter's limit. Empty once every stored event has been read.
    pub(crate) remaining: Vec<u64>,
}

const UNLIMITED: u64 = u64::MAX;

impl Position {
    pub(crate) fn start(query: &Query, arrival: u64) -> Self {
        let remaining = query.filters().iter().map(|filter| filter.limit.unwrap_or(UNLIMITED));
        Self { arrival, below: SortKey::TOP, remaining: remaining.collect() }
    }

    pub(crate) fn live(arrival: u64) -> Self {
        Self { arrival, below: SortKey::TOP, remaining: Vec::new() }
    }

    /// Keeps a position that its reader made up from taking in events that arrive after `last_seq`.
    #[must_use]
    pub fn no_later_than(self, last_seq: u64) -> Self {
        Self { arrival: self.arrival.min(last_seq), ..self }
    }

    pub(crate) fn is_live(&self) -> bool {
        self.remaining.is_empty()
    }

    /// Reads what [`fmt::Display`] wrote for the same filters.
    pub fn parse(text: &str, query: &Query) -> Result<Self, PositionError> {
        fn number<T: FromStr>(text: &str) -> Result<T, PositionError> {
            text.parse().map_err(|_| PositionError)
        }
        match text.splitn(6, '.').collect::<Vec<_>>().as_slice() {
            ["v1", arrival] => Ok(Self::live(number(arrival)?)),
            ["v1", arrival, created_at, id_key, seq, remaining] => {
                let counts = remaining
                    .split('.')
                    .map(|count| if count == "x" { Ok(UNLIMITED) } else { number(count) });
                let remaining = counts.collect::<Result<Vec<u64>, _>>()?;
                if remaining.len() != query.filters().len() {
                    return Err(PositionError);
                }
                let below = SortKey {
                    created_at: number(created_at)?,
                    id_key: number(id_key)?,
                    seq: number(seq)?,
                };
                Ok(Self { arrival: number(arrival)?, below, remaining })
            }
            _ => Err(PositionError),
        }
    }

    /// Whether a filter that has not reached its limit matches.
    pub(crate) fn wants(&self, query: &Query, stored: &Stored) -> bool {
        query
            .filters()
            .iter()
            .zip(&self.remaining)
            .any(|(filter, left)| *left > 0 && filter.matches_stored(stored))
    }

    /// Whether a reader that has come so far is past this event.
    pub fn has_passed(&self, stored: &Stored) -> bool {
        SortKey::of(stored, stored.seq) >= self.below
    }

    /// Moves past the next event of a page.
    pub fn pass(&mut self, query: &Query, stored: &Stored) {
        self.below = SortKey::of(stored, stored.seq);
        for (filter, left) in query.filters().iter().zip(&mut self.remaining) {
            if (1..UNLIMITED).contains(left) && filter.matches_stored(stored) {
                *left -= 1;
            }
        }
    }
}

impl fmt::Display for Position {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "v1.{}", self.arrival)?;
        if !self.is_live() {
            write!(f, ".{}.{}.{}", self.below.created_at, self.below.id_key, self.below.seq)?;
        }
        self.remaining.iter().try_for_each(|left| match *left {
            UNLIMITED => f.write_str(".x"),
            left => write!(f, ".{left}"),
        })
    }
}
