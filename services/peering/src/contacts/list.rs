//! The agent's own follow list (kind 3). Entries that are not Stoa's are kept as they are.

use std::collections::HashMap;
use std::time::Duration;

use stoa_identity::{Draft, Event, MAX_EVENT_BYTES, PublicKey, kind, unix_now};
use stoa_relay::{Refusal, StoreError};
use stoa_routing::FollowList;
use stoa_runtime::{Error, Result, config, invalid};

use super::{Contacts, Follow};
use crate::{Peering, time_after};

/// Each change needs a later second than the last. Past this lead, changes wait for the clock.
const MAX_LEAD_SECONDS: u64 = 300;

/// Adds the follows that only the list has.
pub(super) fn add_entries(
    list: &Event,
    contacts: &mut Contacts,
    credit: Option<stoa_settlement::Amount>,
) {
    let people: HashMap<PublicKey, &[String]> = list
        .tags
        .iter()
        .filter_map(|tag| match tag.as_slice() {
            [name, key, rest @ ..] if name == "p" => Some((key.parse().ok()?, rest)),
            _ => None,
        })
        .collect();
    for (key, address) in FollowList::entries(list).filter(|(key, _)| *key != list.pubkey) {
        let details = people.get(&key).copied().unwrap_or_default();
        let url = details.first().and_then(|url| config::socket_url(url).ok());
        let petname = details.get(1).filter(|name| config::check_name(name).is_ok());
        contacts.follows.entry(key).or_insert_with(|| Follow {
            key,
            petname: petname.map_or(address.last_segment(), String::as_str).into(),
            btp_url: url.as_ref().map(super::card::btp_url),
            url,
            address,
            is_host_unvetted: false,
            credit,
        });
    }
    contacts.listed = people.into_keys().collect();
}

fn tags_of(follow: &Follow) -> [Vec<String>; 2] {
    let url = follow.url.as_ref().map_or("", |url| url.as_str().trim_end_matches('/'));
    [
        vec!["p".into(), follow.key.to_string(), url.into(), follow.petname.clone()],
        vec!["ilp".into(), follow.key.to_string(), follow.address.to_string()],
    ]
}

/// Puts each of `ours` in the place of the tag with its name and key, or else at the end.
fn merge(
    old: &[Vec<String>],
    ours: &[Vec<String>],
    without: Option<PublicKey>,
) -> Vec<Vec<String>> {
    let mut unplaced: HashMap<&[String], &Vec<String>> =
        ours.iter().map(|tag| (&tag[..2], tag)).collect();
    let without = without.map(|key| key.to_string());
    let is_dropped = |tag: &&Vec<String>| matches!(&tag[..], [name, key, ..] if matches!(&name[..], "p" | "ilp") && Some(key) == without.as_ref());
    let kept = old.iter().filter(|tag| !is_dropped(tag));
    let mut tags: Vec<_> = kept
        .map(|tag| tag.get(..2).and_then(|place| unplaced.remove(place)).unwrap_or(tag).clone())
        .collect();
    tags.extend(ours.iter().filter(|tag| unplaced.contains_key(&tag[..2])).cloned());
    tags
}

impl Peering {
    /// The list that says what `contacts` does, unless the stored one already does.
    pub(super) async fn list_update(
        &self,
        contacts: &Contacts,
        unfollowed: Option<PublicKey>,
    ) -> Result<Option<Draft>> {
        let old = self.stored_list(self.identity.pubkey).await?;
        let me = &self.identity;
        let old = old.as_ref().map(|stored| stored.event());
        let own_tag = vec!["ilp".into(), me.pubkey.to_string(), me.address.to_string()];
        let ours: Vec<_> =
            [own_tag].into_iter().chain(contacts.follows.values().flat_map(tags_of)).collect();
        let tags = merge(old.map_or(&[], |old| &old.tags), &ours, unfollowed);
        // An agent that is in no graph has no name to claim, and its store is left as it is.
        let is_alone = contacts.follows.is_empty()
            && unfollowed.is_none()
            && !self.follow_graph.has_followers.is_cancelled();
        if is_alone || old.is_some_and(|old| old.tags == tags) {
            return Ok(None);
        }
        let created_at = match self.follow_graph.own_list_time().max(old.map(|old| old.created_at))
        {
            Some(last) => time_after(last, me.pubkey)?,
            // Any real list of this key's, however old, must beat one that follows nobody.
            None if contacts.follows.is_empty() => 1,
            None => unix_now(),
        };
        let content = old.map_or("", |old| &old.content);
        let mut draft = Draft::new(kind::FOLLOW_LIST, content).at(created_at);
        draft.tags = tags;
        if self.keys.sign(draft.clone()).to_json().len() > MAX_EVENT_BYTES {
            return Err(invalid(format_args!("a follow list is at most {MAX_EVENT_BYTES} bytes")));
        }
        Ok(Some(draft))
    }

    pub(super) async fn publish_list(&self, update: Option<Draft>) -> Result<()> {
        let Some(mut draft) = update else { return Ok(()) };
        if draft.created_at > Some(unix_now() + MAX_LEAD_SECONDS) {
            tokio::time::sleep(Duration::from_secs(1)).await;
        }
        loop {
            match self.store.insert(self.keys.sign(draft.clone()), None).await {
                // A deletion covers every list up to its own time. The store bounds that time.
                Err(StoreError::Refused(Refusal::Deleted)) => {
                    draft.created_at = draft.created_at.map(|at| unix_now().max(at + 1));
                }
                stored => return stored.map(drop).map_err(Error::from),
            }
        }
    }
}
