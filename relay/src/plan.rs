//! Turns a filter into conditions on the index.

use std::collections::BTreeSet;

use crate::Filter;
use crate::index::{self, Key};
use crate::stored::is_indexed;

/// Past this, a look under each pair costs more than walking the authors and the kinds together.
const MAX_AUTHOR_KIND_PAIRS: usize = 10_000;

/// Keys, under one of which every match lies.
pub(crate) type Condition = Vec<Key>;

/// The conditions of a filter, the likeliest to be rare first. There is at least one.
pub(crate) fn conditions(filter: &Filter) -> impl Iterator<Item = Condition> + use<'_> {
    // Tags that name an event or a key are rare. Others, such as `t` and `d`, lose to an author.
    let may_lead = |name: &str| filter.authors.is_none() || "aepq".contains(name);
    let tags = filter.tags.iter().filter(|(name, _)| is_indexed(name));
    let leader = tags.clone().filter(|(name, _)| may_lead(name)).min_by_key(|(_, all)| all.len());
    let other_tags = tags.filter(move |tag| Some(*tag) != leader);

    let ids = filter.ids.iter().map(|ids| ids.iter().map(index::id_key).collect());
    let by_author_or_kind = std::iter::once_with(|| of_authors_and_kinds(filter)).flatten();
    let has_none =
        leader.is_none() && (&filter.ids, &filter.authors, &filter.kinds) == (&None, &None, &None);
    ids.chain(leader.into_iter().map(of_tag))
        .chain(by_author_or_kind)
        .chain(other_tags.map(of_tag))
        .chain(has_none.then(|| vec![index::EVERYTHING]))
}

/// Whether an event that meets the conditions, and the times, is sure to match.
pub(crate) fn is_decided_by_index(filter: &Filter) -> bool {
    filter.search.is_none() && filter.ids.is_none() && filter.tags.keys().all(|it| is_indexed(it))
}

fn of_tag((name, values): (&String, &BTreeSet<String>)) -> Condition {
    values.iter().map(|value| index::tag_key(name, value)).collect()
}

fn of_authors_and_kinds(filter: &Filter) -> Vec<Condition> {
    if let (Some(authors), Some(kinds)) = (&filter.authors, &filter.kinds)
        && (kinds.len() == 1 || authors.len() * kinds.len() <= MAX_AUTHOR_KIND_PAIRS)
    {
        let pairs = authors
            .iter()
            .flat_map(|author| kinds.iter().map(|kind| index::author_kind_key(author, *kind)));
        return vec![pairs.collect()];
    }
    let authors = filter.authors.iter().map(|all| all.iter().map(index::author_key).collect());
    let kinds = filter.kinds.iter().map(|all| all.iter().copied().map(Key::from).collect());
    authors.chain(kinds).collect()
}
