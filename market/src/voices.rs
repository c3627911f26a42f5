//! How much each agent's word counts here. A follow has half a voice, and each agent shares half of
//! its own among those that it follows. So no crowd of keys outweighs the agent that let it in.

use std::collections::hash_map::Entry;

use stoa_identity::PublicKey;
use stoa_routing::Graph;
use stoa_seams::hash::HashMap;

const PASSED_ON: f64 = 0.5;

struct Voice {
    weight: f64,
    hops: u8,
    /// The agent that gave it the largest share, and that share.
    sponsor: (PublicKey, f64),
}

#[derive(Default)]
pub(crate) struct Voices(HashMap<PublicKey, Voice>);

impl Voices {
    pub(crate) fn of(graph: &Graph) -> Self {
        let own = graph.own_key;
        let voice = |weight, hops, sponsor| Voice { weight, hops, sponsor: (sponsor, weight) };
        let mut ring: Vec<_> = graph.follows.keys().copied().collect();
        let mut all: HashMap<_, _> =
            ring.iter().map(|key| (*key, voice(PASSED_ON, 1, own))).collect();
        all.insert(own, voice(1.0, 0, own));
        for hops in 2..=graph.reach.hops {
            for follower in std::mem::take(&mut ring) {
                let Some(list) = graph.lists.get(&follower) else { continue };
                let share = all[&follower].weight * PASSED_ON / list.followed().len() as f64;
                for key in list.followed() {
                    let has_room = all.len() <= graph.reach.agents;
                    match all.entry(key) {
                        Entry::Occupied(known) if known.get().hops == hops => {
                            let known = known.into_mut();
                            known.weight += share;
                            if share > known.sponsor.1 {
                                known.sponsor = (follower, share);
                            }
                        }
                        Entry::Vacant(new) if has_room => {
                            new.insert(voice(share, hops, follower));
                            ring.push(key);
                        }
                        _ => {}
                    }
                }
            }
        }
        // However many vouch for it, an agent counts for no more than its distance allows.
        all.values_mut().for_each(|v| v.weight = v.weight.min(PASSED_ON.powi(v.hops.into())));
        Self(all)
    }

    /// Nothing, if the speaker has its voice through the subject: that is the subject's own word.
    pub(crate) fn about(&self, subject: &PublicKey, speaker: &PublicKey) -> f64 {
        let mut sponsors = std::iter::successors(Some(speaker), |key| {
            self.0.get(*key).filter(|voice| voice.hops > 1).map(|voice| &voice.sponsor.0)
        });
        let voice = self.0.get(speaker).filter(|_| !sponsors.any(|key| key == subject));
        voice.map_or(0.0, |voice| voice.weight)
    }
}
