//! A backup is a folder with a copy of a home's files, and a manifest of them.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::{self, Read};
use std::path::Path;

use serde::{Deserialize, Serialize};
use stoa_identity::{Digest, unix_now};
use stoa_runtime::home::{
    self, BACKUP_MANIFEST, CONFIG, DIDS, EVENTS, HUMAN_KEY, KEY, LEDGER, PEERS, SIGNING_LOG,
};
use stoa_runtime::{Error, Home, Identity, Result};

const FORMAT: u32 = 1;
/// The books go first: whatever they have charged for or signed is then in the later copies.
const FILES: [&str; 8] = [LEDGER, EVENTS, SIGNING_LOG, PEERS, DIDS, HUMAN_KEY, KEY, CONFIG];
const HASHED_AT_ONCE: u64 = 1024 * 1024;

#[derive(Serialize, Deserialize)]
pub(crate) struct Manifest {
    /// Seconds since 1970.
    pub(crate) time: u64,
    pub(crate) bytes: u64,
    /// Where the agent was, unless its config could not be read.
    pub(crate) url: Option<String>,
    /// Each hash is SHA-256 over the hash so far and the next MiB.
    files: BTreeMap<String, Digest>,
}

fn hash_of(path: &Path) -> io::Result<(Digest, u64)> {
    let file = File::open(path)?;
    let mut hash = Digest::of(&[]);
    let mut piece = Vec::new();
    while (&file).take(HASHED_AT_ONCE).read_to_end(&mut piece)? > 0 {
        hash = Digest::of(&[hash.as_bytes(), &piece]);
        piece.clear();
    }
    Ok((hash, file.metadata()?.len()))
}

/// Fills a new or empty folder, or else leaves it as it was.
fn fill<T>(target: &Path, write: impl FnOnce(&Home) -> Result<T>) -> Result<T> {
    let is_new = !target.exists();
    if fs::read_dir(target).map_or(!is_new, |mut files| files.next().is_some()) {
        return Err(Error::file(target, "something is already there")
            .hint("name a new or empty folder, or move that aside"));
    }
    home::make_private_folder(target)?;
    let failed = |error| Error::file(target, error);
    // Inside, because the folder may be a mount point, or its parent another user's.
    let draft = tempfile::Builder::new().prefix(".unfinished-").tempdir_in(target);
    let filled = draft.map_err(failed).and_then(|draft| {
        let written = write(&Home::at(draft.path()))?;
        move_up(draft.path(), target).map_err(failed).map(|()| written)
    });
    if filled.is_err() && is_new {
        let _ = fs::remove_dir(target);
    }
    filled
}

/// The config goes last, as without it a folder is neither a home nor a backup.
fn move_up(draft: &Path, target: &Path) -> io::Result<()> {
    let names = fs::read_dir(draft)?.map(|file| Ok(file?.file_name()));
    for name in names.collect::<io::Result<Vec<_>>>()?.iter().filter(|name| *name != CONFIG) {
        fs::rename(draft.join(name), target.join(name))?;
    }
    home::sync_folder(target)?;
    fs::rename(draft.join(CONFIG), target.join(CONFIG))?;
    home::sync_folder(target)?;
    // The folder itself may be new. Its parent may be closed to this user, and then it is not.
    let _ = home::sync_folder(&target.join(".."));
    Ok(())
}

fn copy(from: &Path, mut to: &File) -> Result<()> {
    let copied = File::open(from).and_then(|mut from| io::copy(&mut from, &mut to));
    copied.map(drop).map_err(|error| Error::file(from, error))
}

/// The agent may be running. Blocks.
pub(crate) fn back_up(home: &Home, target: &Path) -> Result<Manifest> {
    home.check_whole()?;
    fill(target, |backup| {
        let url = home.config().and_then(|config| Identity::url_of(&config, None)).ok();
        let mut manifest = Manifest { time: unix_now(), bytes: 0, url, files: BTreeMap::new() };
        let is_wanted = |name: &&str| [KEY, CONFIG].contains(name) || home.file(name).exists();
        for name in FILES.into_iter().filter(is_wanted) {
            let from = home.file(name);
            let to = backup.file(name);
            let file = backup.open_private(name)?;
            if name.ends_with(".db") {
                stoa_migrations::snapshot(&from, &to).map_err(|error| Error::file(&from, error))?;
            } else {
                copy(&from, &file)?;
            }
            let hashed = file.sync_all().and_then(|()| hash_of(&to));
            let (hash, bytes) = hashed.map_err(|error| Error::file(&to, error))?;
            manifest.files.insert(name.into(), hash);
            manifest.bytes += bytes;
        }
        backup.write_versioned(BACKUP_MANIFEST, FORMAT, &manifest).map(|()| manifest)
    })
}

pub(crate) fn manifest_of(backup: &Home) -> Result<Manifest> {
    backup
        .read_versioned(BACKUP_MANIFEST, FORMAT, 65_536)?
        .ok_or_else(|| Error::file(backup.path(), "`stoa backup` did not make this"))
}

/// Makes a new home of a backup, which is left as it is. Blocks.
pub(crate) fn unpack(backup: &Home, manifest: &Manifest, target: &Path) -> Result<()> {
    fill(target, |home| {
        for name in FILES {
            let Some(expected) = manifest.files.get(name) else { continue };
            let from = backup.file(name);
            let file = home.open_private(name)?;
            copy(&from, &file)?;
            let hashed = file.sync_all().and_then(|()| hash_of(&home.file(name)));
            // The config may have been given another port or URL on purpose.
            if hashed.map_err(|error| Error::file(&from, error))?.0 != *expected && name != CONFIG {
                return Err(Error::file(&from, "it has changed since the backup was made"));
            }
        }
        let events = home.file(EVENTS);
        if events.exists() {
            stoa_relay::skip_lost_arrivals(&events).map_err(|error| Error::file(&events, error))?;
        }
        stoa_peering::mark_restored(home)?;
        home.write(home::RESTORED, "")
    })
}

/// Lets a home go on without a file that it has lost, as it would after a restore. Blocks.
pub(crate) fn give_up(home: &Home, name: &str) -> Result<()> {
    let _lock = home.try_lock()?.ok_or_else(|| Error::file(home.path(), "the agent is running"))?;
    home.give_up(name)?;
    match name {
        EVENTS => {
            home.open_private(EVENTS)?;
            let events = home.file(EVENTS);
            stoa_relay::skip_lost_arrivals(&events).map_err(|error| Error::file(&events, error))
        }
        PEERS => stoa_peering::mark_restored(home),
        _ => Ok(()),
    }
}
