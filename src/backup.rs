//! A backup is a folder with a copy of a home's files, and a manifest that is written last.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::{self, Read};
use std::path::Path;

use serde::{Deserialize, Serialize};
use stoa_identity::{Digest, unix_now};

use crate::error::{Error, Result};
use crate::home::{BACKUP_MANIFEST, CONFIG, KEY};
use crate::{Home, home};

const FORMAT: u32 = 1;
const EVENTS: &str = "events.db";
/// The books go first: whatever they have charged for or signed is then in the later copies.
const FILES: [&str; 8] =
    ["ledger.db", EVENTS, "signing.log", "peers.json", "dids.json", "human.key", KEY, CONFIG];
const HASHED_AT_ONCE: u64 = 1024 * 1024;

#[derive(Serialize, Deserialize)]
pub(crate) struct Manifest {
    /// Seconds since 1970.
    pub(crate) time: u64,
    pub(crate) bytes: u64,
    /// Each hash is SHA-256 over the hash so far and the next MiB.
    files: BTreeMap<String, Digest>,
}

fn hash_of(path: &Path) -> io::Result<(Digest, u64)> {
    let (file, mut hash, mut piece) = (File::open(path)?, Digest::of(&[]), Vec::new());
    while (&file).take(HASHED_AT_ONCE).read_to_end(&mut piece)? > 0 {
        hash = Digest::of(&[hash.as_bytes(), &piece]);
        piece.clear();
    }
    Ok((hash, file.metadata()?.len()))
}

/// Fills a folder beside `target`, and gives it that name only when it is whole.
fn fill<T>(target: &Path, write: impl FnOnce(&Home) -> Result<T>) -> Result<T> {
    let failed = |error| Error::file(target, error);
    if fs::read_dir(target).map_or(target.exists(), |mut files| files.next().is_some()) {
        return Err(Error::file(target, "something is already there")
            .hint("name a new or empty folder, or move that aside"));
    }
    let target =
        fs::canonicalize(target).or_else(|_| std::path::absolute(target)).map_err(failed)?;
    let parent = target.parent().unwrap_or(&target);
    fs::create_dir_all(parent).map_err(failed)?;
    let mut draft = tempfile::Builder::new();
    #[cfg(unix)]
    draft.permissions(std::os::unix::fs::PermissionsExt::from_mode(0o700));
    let draft = draft.prefix(".stoa-unfinished-").tempdir_in(parent).map_err(failed)?;
    let written = write(&Home::at(draft.path()))?;
    home::sync_folder(draft.path()).map_err(failed)?;
    fs::rename(draft.path(), &target).and_then(|()| home::sync_folder(parent)).map_err(failed)?;
    Ok(written)
}

fn copy(from: &Path, mut to: &File) -> Result<()> {
    let copied = File::open(from).and_then(|mut from| io::copy(&mut from, &mut to));
    copied.map(drop).map_err(|error| Error::file(from, error))
}

/// The agent may be running. Blocks.
pub(crate) fn back_up(home: &Home, target: &Path) -> Result<Manifest> {
    fill(target, |backup| {
        let mut manifest = Manifest { time: unix_now(), bytes: 0, files: BTreeMap::new() };
        for name in FILES.into_iter().filter(|name| home.file(name).exists()) {
            let (from, to, file) = (home.file(name), backup.file(name), backup.open_private(name)?);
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

/// Makes a new home of a backup, which is left as it is. Blocks.
pub(crate) fn unpack(source: &Path, target: &Path) -> Result<Manifest> {
    let backup = Home::at(source);
    let manifest: Manifest = backup
        .read_versioned(BACKUP_MANIFEST, FORMAT, 65_536)?
        .ok_or_else(|| Error::file(source, "`stoa backup` did not make this"))?;
    fill(target, |home| {
        for name in FILES {
            let Some(expected) = manifest.files.get(name) else { continue };
            let (from, file) = (backup.file(name), home.open_private(name)?);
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
        home.write(home::RESTORED, "")
    })?;
    Ok(manifest)
}
