//! The two messages of the connector-to-connector protocol, as npm's ilp-protocol-ccp writes them.

use bytes::{BufMut, Bytes};

use crate::oer::{Reader, WireError, put_number, put_octets};

pub(crate) type TableId = [u8; 16];

/// `peer.route.control`: asks for routes, or for no more.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Control {
    pub(crate) wants_routes: bool,
    pub(crate) table: TableId,
    pub(crate) epoch: u32,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Route {
    /// The connectors on the way, nearest first.
    pub(crate) path: Vec<String>,
    /// A hash chain that nobody checks, and everybody passes on.
    pub(crate) auth: [u8; 32],
}

/// `peer.route.update`: what changed in the speaker's table between two epochs.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub(crate) struct Update {
    pub(crate) table: TableId,
    pub(crate) from_epoch: u32,
    pub(crate) to_epoch: u32,
    pub(crate) hold_ms: u32,
    pub(crate) speaker: String,
    pub(crate) added: Vec<(String, Route)>,
    pub(crate) withdrawn: Vec<String>,
}

fn put_texts(out: &mut Vec<u8>, texts: &[String]) {
    put_number(out, texts.len() as u64);
    texts.iter().for_each(|text| put_octets(out, text.as_bytes()));
}

impl Control {
    pub(crate) fn encode(&self) -> Vec<u8> {
        let mut out =
            [&[u8::from(self.wants_routes)][..], &self.table, &self.epoch.to_be_bytes()].concat();
        put_texts(&mut out, &[]);
        out
    }

    pub(crate) fn decode(data: Bytes) -> Result<Self, WireError> {
        let mut reader = Reader(data);
        Ok(Self { wants_routes: reader.byte()? == 1, table: reader.array()?, epoch: reader.u32()? })
    }
}

impl Update {
    pub(crate) fn encode(&self) -> Vec<u8> {
        let mut out = self.table.to_vec();
        [self.to_epoch, self.from_epoch, self.to_epoch, self.hold_ms]
            .into_iter()
            .for_each(|n| out.put_u32(n));
        put_octets(&mut out, self.speaker.as_bytes());
        put_number(&mut out, self.added.len() as u64);
        for (prefix, route) in &self.added {
            put_octets(&mut out, prefix.as_bytes());
            put_texts(&mut out, &route.path);
            out.put_slice(&route.auth);
            put_number(&mut out, 0);
        }
        put_texts(&mut out, &self.withdrawn);
        out
    }

    pub(crate) fn decode(data: Bytes) -> Result<Self, WireError> {
        let mut reader = Reader(data);
        let table = reader.array()?;
        let _latest_epoch = reader.u32()?;
        let route = |reader: &mut Reader| {
            let prefix = reader.text()?;
            let path = reader.list(Reader::text)?;
            let auth = reader.array()?;
            reader
                .list(|property| property.bytes(3).and_then(|_flags_and_id| property.octets()))?;
            Ok((prefix, Route { path, auth }))
        };
        Ok(Self {
            table,
            from_epoch: reader.u32()?,
            to_epoch: reader.u32()?,
            hold_ms: reader.u32()?,
            speaker: reader.text()?,
            added: reader.list(route)?,
            withdrawn: reader.list(Reader::text)?,
        })
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    proptest! {
        #![proptest_config(ProptestConfig {
            rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default()
        })]

        #[test]
        fn an_update_comes_back_whole_and_a_cut_or_altered_one_does_not_panic(
            added in prop::collection::vec((".{0,200}", prop::collection::vec(".{0,9}", 0..3), any::<[u8; 32]>()), 0..4),
            withdrawn in prop::collection::vec(".{0,9}", 0..3),
            (to_epoch, at, byte) in any::<(u32, prop::sample::Index, u8)>(),
        ) {
            let added = added.into_iter().map(|(prefix, path, auth)| (prefix, Route { path, auth })).collect();
            let update = Update { to_epoch, added, withdrawn, ..Update::default() };
            let mut wire = update.encode();
            let at = at.index(wire.len());
            prop_assert_eq!(Update::decode(wire.clone().into()), Ok(update));
            prop_assert!(Update::decode(wire[..at].to_vec().into()).is_err());
            wire[at] = byte;
            prop_assert!(Update::decode(wire.clone().into()).map_or(true, |read| read.added.len() < wire.len()));
        }
    }
}
