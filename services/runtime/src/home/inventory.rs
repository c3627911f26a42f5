//! `home.json` lists the files that a home has had, so that one that is lost is not made anew in silence.
//! It also has the ledger's stamp, by which an older copy of that is told.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

use super::{DIDS, EVENTS, Home, INVENTORY, KEY, LEDGER, PEERS, RESTORED};
use crate::error::{Error, Result, invalid};

const FORMAT: u32 = 1;
const MAX_BYTES: u64 = 64 * 1024;
const PAGE_BYTES: u64 = 4096;
/// With a byte order mark, in UTF-16.
const BLANK_LINE_BYTES: u64 = 6;
/// Each with what goes with it.
const IRREPLACEABLE: [(&str, &str); 4] = [
    (LEDGER, "the books, customers' credit and the claims on channels"),
    (EVENTS, "every stored event"),
    (PEERS, "the follows, the stock peers and their credit limits"),
    (DIDS, "the keys of its DIDs"),
];

#[derive(Default, Clone, PartialEq, Eq, Serialize, Deserialize)]
struct Inventory {
    files: BTreeSet<String>,
    #[serde(default)]
    stamp: u64,
}

impl Home {
    /// By size alone: to open and close a database would drop the locks that SQLite holds on it.
    fn has(&self, name: &str) -> bool {
        let bytes_of = |name: &str| self.file(name).metadata().map_or(0, |file| file.len());
        match bytes_of(name) {
            // One page holds no table, unless the rest is still in the log.
            PAGE_BYTES if name.ends_with(".db") => bytes_of(&format!("{name}-wal")) > 0,
            bytes if name.ends_with(".db") => bytes > PAGE_BYTES,
            bytes => bytes > BLANK_LINE_BYTES,
        }
    }

    fn saved_inventory(&self) -> Result<Option<Inventory>> {
        self.read_versioned(INVENTORY, FORMAT, MAX_BYTES)
    }

    /// Version 0.1.0 kept none. It made these three whenever it started, so a home with one has had all.
    fn inferred_inventory(&self) -> Inventory {
        let made_at_start = [LEDGER, EVENTS, DIDS];
        let has_run = made_at_start.iter().any(|name| self.has(name));
        let is_emptied = |name: &&str| self.file(name).exists() && !self.has(name);
        let emptied = IRREPLACEABLE.map(|(name, _)| name).into_iter().filter(is_emptied);
        let had = made_at_start.into_iter().chain(emptied).filter(|_| has_run);
        Inventory { files: had.map(String::from).collect(), stamp: 0 }
    }

    /// Refuses a home that has lost a file, and says how to go on.
    #[doc(hidden)]
    pub fn check_whole(&self) -> Result<()> {
        const RESTORE: &str = "put it back, or `stoa restore` a backup into a new folder";
        if !self.has(KEY) {
            let error = Error::file(&self.file(KEY), "it is missing or empty");
            return Err(
                error.hint(format_args!("{RESTORE}, as nothing can be signed or paid without it"))
            );
        }
        let Inventory { files, .. } =
            self.saved_inventory()?.unwrap_or_else(|| self.inferred_inventory());
        let is_lost = |(name, _): &(&str, &str)| files.contains(*name) && !self.has(name);
        let Some((name, contents)) = IRREPLACEABLE.into_iter().find(is_lost) else { return Ok(()) };
        let error = Error::file(
            &self.file(name),
            format!("it is missing or empty, and it held {contents}"),
        );
        Err(error.hint(format_args!(
            "{RESTORE}, or go on without all that by `stoa doctor --give-up {name}`"
        )))
    }

    /// Notes the files that are there now. The caller has the home's lock.
    #[doc(hidden)]
    pub fn take_inventory(&self) -> Result<()> {
        let present = IRREPLACEABLE.into_iter().filter(|(name, _)| self.has(name));
        self.change_inventory(|it| it.files.extend(present.map(|(name, _)| name.into())))
    }

    /// The least stamp that the ledger must have.
    #[doc(hidden)]
    pub fn stamp(&self) -> Result<u64> {
        Ok(self.saved_inventory()?.map_or(0, |inventory| inventory.stamp))
    }

    /// Once the ledger has that stamp on disk. The caller has the home's lock.
    #[doc(hidden)]
    pub fn note_stamp(&self, stamp: u64) -> Result<()> {
        self.change_inventory(|inventory| inventory.stamp = stamp)
    }

    fn change_inventory(&self, change: impl FnOnce(&mut Inventory)) -> Result<()> {
        let saved = self.saved_inventory()?;
        let mut inventory = saved.clone().unwrap_or_else(|| self.inferred_inventory());
        change(&mut inventory);
        match saved.as_ref() == Some(&inventory) {
            true => Ok(()),
            false => self.write_versioned(INVENTORY, FORMAT, &inventory),
        }
    }

    /// Lets the agent start without a file that is lost. The caller has the home's lock.
    #[doc(hidden)]
    pub fn give_up(&self, name: &str) -> Result<()> {
        if !IRREPLACEABLE.iter().any(|(known, _)| *known == name) {
            return Err(invalid(
                "what can be given up is ledger.db, events.db, peers.json or dids.json",
            ));
        }
        if self.has(name) {
            return Err(invalid(format_args!("{name} is not lost"))
                .hint("if it is damaged, move it aside first"));
        }
        if name == LEDGER {
            // Empty books are as stale as a backup's, and no debt is to be paid twice on their word.
            self.write(RESTORED, "")?;
            self.note_stamp(0)?;
        }
        // It is empty, if it is there at all.
        let _ = std::fs::remove_file(self.file(name));
        self.change_inventory(|it| _ = it.files.remove(name))
    }
}
