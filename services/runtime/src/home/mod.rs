//! The folder that holds all of one agent's state.

mod inventory;

use std::fs::{self, File, OpenOptions, TryLockError};
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock};

use serde::de::{DeserializeOwned, IgnoredAny};
use serde::{Deserialize, Serialize};
use stoa_identity::Keys;
use stoa_migrations::DbError;
use stoa_seams::blocking;
use tempfile::{NamedTempFile, TempDir};

use crate::error::{Error, ErrorKind, Result};
use crate::{Config, config, text};

pub const CONFIG: &str = "stoa.toml";
pub const KEY: &str = "secret.key";
pub const EVENTS: &str = "events.db";
pub const LEDGER: &str = "ledger.db";
pub const VECTORS: &str = "vectors.db";
pub const PEERS: &str = "peers.json";
pub const DIDS: &str = "dids.json";
pub const HUMAN_KEY: &str = "human.key";
pub const SIGNING_LOG: &str = "signing.log";
pub const INVENTORY: &str = "home.json";
pub const ACCESS_FILE: &str = "admin.json";
pub const BACKUP_MANIFEST: &str = "backup.json";
/// It is there from a restore until the next start.
pub const RESTORED: &str = "restored";
/// The folder in which the files of jobs wait.
pub const SPOOL: &str = "spool";
/// Those that hold a secret, or that nothing else may change.
pub const OWN_FILES: [&str; 11] = [
    CONFIG,
    KEY,
    ACCESS_FILE,
    INVENTORY,
    EVENTS,
    LEDGER,
    VECTORS,
    HUMAN_KEY,
    SIGNING_LOG,
    PEERS,
    DIDS,
];
const ENCRYPTED: &str = "ncryptsec1";
const LOCK: &str = "lock";
const MAX_CONFIG_BYTES: u64 = 16 * 1024 * 1024;

/// An agent's home folder.
///
/// ```
/// # use stoa_identity::Keys;
/// # use stoa_runtime::{Config, Home};
/// # let parent = tempfile::tempdir()?;
/// let path = parent.path().join("alice");
/// Home::init(&path, &Config::new("alice"), &Keys::generate())?;
///
/// let home = Home::open(&path)?;
/// home.set_config("prices.store", "20")?;
/// assert_eq!(home.config()?.prices.store.units(), 20);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Debug, Clone)]
pub struct Home {
    path: PathBuf,
    _temporary: Option<Arc<TempDir>>,
    /// An encrypted key, once it has been opened.
    unlocked: Arc<OnceLock<Keys>>,
    ask_passphrase: Option<fn() -> Result<String>>,
    reads_environment: bool,
}

/// The sole right to use a home's databases. The system takes it back when the process ends.
pub struct Lock {
    _file: File,
}

#[derive(Serialize, Deserialize)]
struct Versioned<T> {
    version: u32,
    #[serde(flatten)]
    content: T,
}

/// Whether a path within a home is, or is under, one that the agent itself keeps there.
pub fn is_the_agents(inner: &Path) -> bool {
    let first = inner.iter().next().unwrap_or_default().to_string_lossy();
    // What follows a name makes it a database's log, a lock, or a copy.
    let goes_on_from = |name: &&str| {
        first
            .strip_prefix(name)
            .is_some_and(|rest| rest.is_empty() || rest.starts_with(['-', '.', '~']))
    };
    first == SPOOL || first.starts_with(".tmp") || OWN_FILES.iter().any(goes_on_from)
}

/// A path with the user's own folder for a leading `~` or `$HOME`. A program that starts Stoa without a
/// shell, as an MCP host does, passes those on as they were typed.
pub fn expanded(path: &Path) -> PathBuf {
    let rest = ["~", "$HOME", "${HOME}"].iter().find_map(|start| path.strip_prefix(start).ok());
    // A folder that really has such a name was made by a version that did not expand it.
    let whole =
        rest.filter(|_| !path.exists()).and_then(|rest| Some(std::env::home_dir()?.join(rest)));
    whole.unwrap_or_else(|| path.into())
}

/// Puts a folder's names on disk, where the system lets that be asked for.
pub fn sync_folder(folder: &Path) -> io::Result<()> {
    if cfg!(unix) { File::open(folder)?.sync_all() } else { Ok(()) }
}

/// One that is already there is left as it is.
pub fn make_private_folder(path: &Path) -> Result<()> {
    let mut folder = fs::DirBuilder::new();
    #[cfg(unix)]
    std::os::unix::fs::DirBuilderExt::mode(&mut folder, 0o700);
    folder.recursive(true).create(path).map_err(|error| Error::file(path, error))
}

/// Replaces a file whole or not at all, with mode 0600, and returns once it is on disk.
pub fn write_private(path: &Path, text: &str) -> Result<()> {
    let write = || {
        let path = std::path::absolute(path)?;
        let folder = path.parent().unwrap_or(&path);
        let mut new = NamedTempFile::new_in(folder)?;
        new.write_all(text.as_bytes())?;
        new.as_file().sync_all()?;
        new.persist(&path)?;
        sync_folder(folder)
    };
    write().map_err(|error| Error::file(path, error))
}

impl Home {
    /// Makes a new agent in a folder, which is created if need be. An agent that is already there
    /// is left as it is, and that is an error.
    pub fn init(path: impl AsRef<Path>, config: &Config, keys: &Keys) -> Result<Self> {
        let text = config.to_toml()?;
        let home = Self::at(path);
        make_private_folder(&home.path)?;
        let taken = || Error::file(&home.path, "there is already an agent here");
        let _lock = home.try_lock()?.ok_or_else(taken)?;
        if [KEY, CONFIG].iter().any(|name| home.file(name).exists()) {
            return Err(taken());
        }
        if let Some(name) = [LEDGER, EVENTS].into_iter().find(|name| home.file(name).exists()) {
            let error = Error::file(
                &home.file(name),
                "it is another agent's, whose key and config are gone",
            );
            return Err(error.hint("put those back, or name a new folder"));
        }
        home.write(CONFIG, &text)?;
        home.write(KEY, &format!("{}\n", keys.reveal_secret_hex()))?;
        Ok(home)
    }

    /// Makes a new agent in a folder that is deleted when the last use of it ends.
    pub fn temporary(config: &Config) -> Result<Self> {
        let folder = tempfile::Builder::new().prefix("stoa-").tempdir();
        let folder = folder.map_err(|error| Error::file(&std::env::temp_dir(), error))?;
        let home = Self::init(folder.path(), config, &Keys::generate())?;
        Ok(Self { _temporary: Some(Arc::new(folder)), ..home })
    }

    /// The same home, but not a use of it that keeps a temporary folder from being deleted.
    #[doc(hidden)]
    #[must_use]
    pub fn unowned(&self) -> Self {
        Self { _temporary: None, ..self.clone() }
    }

    /// Finds an agent that [`Home::init`] or `stoa init` made.
    pub fn open(path: impl AsRef<Path>) -> Result<Self> {
        let home = Self::at(path);
        match home.file(CONFIG).try_exists().map_err(|error| Error::file(&home.path, error))? {
            true if home.file(BACKUP_MANIFEST).exists() => {
                Err(Error::file(&home.path, "this is a backup")
                    .hint("`stoa restore` makes a home of it"))
            }
            true => Ok(home),
            false if home.file(KEY).exists() => Err(Error::file(&home.file(CONFIG), "it is missing")
                .hint("put it back, or `stoa restore` a backup, or write one with the agent's `name` and `listen`")),
            false => Err(Error::file(&home.path, "there is no agent here")
                .hint("make one with `stoa init NAME`")),
        }
    }

    #[doc(hidden)]
    pub fn at(path: impl AsRef<Path>) -> Self {
        Self {
            path: path.as_ref().into(),
            _temporary: None,
            unlocked: Arc::default(),
            ask_passphrase: None,
            reads_environment: false,
        }
    }

    /// Lets environment variables stand for config keys, as they do for the command line:
    /// `STOA_PRICES__STORE` is `prices.store`.
    #[must_use]
    pub fn with_environment(self) -> Self {
        Self { reads_environment: true, ..self }
    }

    #[doc(hidden)]
    pub fn asking_passphrase_by(self, ask: fn() -> Result<String>) -> Self {
        Self { ask_passphrase: Some(ask), ..self }
    }

    /// Saves asking twice for the passphrase of one key.
    #[doc(hidden)]
    pub fn with_keys_of(self, other: &Self) -> Self {
        Self { unlocked: other.unlocked.clone(), ask_passphrase: other.ask_passphrase, ..self }
    }

    /// The folder.
    pub fn path(&self) -> &Path {
        &self.path
    }

    /// Reads `stoa.toml`.
    pub fn config(&self) -> Result<Config> {
        let variables = std::env::vars_os().filter(|_| self.reads_environment);
        let variables = variables.filter_map(|(name, value)| {
            Some((name.into_string().ok()?, value.into_string().ok()?))
        });
        config::parse_with_variables(&self.config_text()?, variables).map_err(|fault| {
            ErrorKind::Config.because(format_args!("{}: {fault}", self.file(CONFIG).display()))
        })
    }

    /// Changes one key of `stoa.toml`, such as `prices.store`, for the agent's next start or reload. An empty
    /// value restores the default.
    pub fn set_config(&self, key: &str, value: &str) -> Result<()> {
        self.edit_config(|text| config::with_value(text, key, value))
    }

    #[doc(hidden)]
    pub fn set_offers(
        &self,
        offers: &[(stoa_market::CapabilityId, Option<config::Offer>)],
    ) -> Result<()> {
        self.edit_config(|text| config::with_offers(text, offers))
    }

    #[doc(hidden)]
    pub fn edit_config(&self, edit: impl FnOnce(&str) -> Result<String>) -> Result<()> {
        // Two changes at once must not undo each other.
        let turn = self.open_private("stoa.toml.lock")?;
        turn.lock().map_err(|error| Error::file(&self.path, error))?;
        let text = edit(&self.config_text()?)?;
        if text.len() as u64 > MAX_CONFIG_BYTES {
            let cause = format!("the change would take it past {MAX_CONFIG_BYTES} bytes");
            return Err(Error::file(&self.file(CONFIG), cause));
        }
        self.write(CONFIG, &text)
    }

    fn config_text(&self) -> Result<String> {
        let path = self.file(CONFIG);
        text::read_file(&path, MAX_CONFIG_BYTES).map_err(|error| Error::file(&path, error))
    }

    /// Reads the secret key. One that is encrypted needs [`Home::unlock`] first.
    pub fn keys(&self) -> Result<Keys> {
        let text = self.key_text()?;
        if !text.starts_with(ENCRYPTED) {
            return text.parse().map_err(|error| Error::file(&self.file(KEY), error));
        }
        if let Some(ask) = self.ask_passphrase.filter(|_| self.unlocked.get().is_none()) {
            self.unlock(&ask()?)?;
        }
        self.unlocked.get().cloned().ok_or_else(|| {
            Error::file(&self.file(KEY), "it is encrypted, and has not been unlocked")
        })
    }

    /// Opens an encrypted secret key, for this value and its clones.
    pub fn unlock(&self, passphrase: &str) -> Result<()> {
        let keys = Keys::decrypt(&self.key_text()?, passphrase)
            .map_err(|error| Error::file(&self.file(KEY), error))?;
        self.unlocked.get_or_init(|| keys);
        Ok(())
    }

    /// Keeps the secret key under a passphrase (NIP-49), or with `None` in the clear.
    pub fn set_passphrase(&self, passphrase: Option<&str>) -> Result<()> {
        let keys = self.keys()?;
        let text =
            passphrase.map_or(Ok(keys.reveal_secret_hex()), |passphrase| keys.encrypt(passphrase));
        self.unlocked.get_or_init(|| keys);
        self.write(KEY, &format!("{}\n", text.map_err(Error::invalid)?))
    }

    #[doc(hidden)]
    pub fn is_encrypted(&self) -> bool {
        self.key_text().is_ok_and(|text| text.starts_with(ENCRYPTED))
    }

    #[cfg(unix)]
    #[doc(hidden)]
    pub fn is_key_exposed(&self) -> bool {
        fs::metadata(self.file(KEY))
            .is_ok_and(|file| std::os::unix::fs::MetadataExt::mode(&file) & 0o077 != 0)
    }

    fn key_text(&self) -> Result<String> {
        let path = self.file(KEY);
        let text = text::read_file(&path, 1024).map_err(|error| Error::file(&path, error))?;
        #[cfg(unix)]
        if self.is_key_exposed() {
            tracing::warn!("other users can read {}: chmod 600 it", path.display());
        }
        Ok(text.trim().into())
    }

    #[doc(hidden)]
    pub fn file(&self, name: &str) -> PathBuf {
        self.path.join(name)
    }

    /// `None` if there is no such file.
    #[doc(hidden)]
    pub fn read(&self, name: &str, max_bytes: u64) -> Result<Option<String>> {
        match text::read_file(&self.file(name), max_bytes) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
            read => read.map(Some).map_err(|error| Error::file(&self.file(name), error)),
        }
    }

    /// A JSON file that says its format. A newer one than `format` is refused.
    #[doc(hidden)]
    pub fn read_versioned<T: DeserializeOwned>(
        &self,
        name: &str,
        format: u32,
        max_bytes: u64,
    ) -> Result<Option<T>> {
        let Some(text) = self.read(name, max_bytes)? else { return Ok(None) };
        // Only the place is told, because the text there may be a secret.
        let damaged = |error: serde_json::Error| {
            Error::file(&self.file(name), format!("it is damaged at line {}", error.line()))
        };
        let Versioned::<IgnoredAny> { version, .. } =
            serde_json::from_str(&text).map_err(damaged)?;
        if version > format {
            let cause =
                format!("its format is {version}, and this version of Stoa reads up to {format}");
            return Err(Error::file(&self.file(name), cause).hint("upgrade Stoa"));
        }
        serde_json::from_str(&text).map(Some).map_err(damaged)
    }

    #[doc(hidden)]
    pub fn write_versioned(
        &self,
        name: &str,
        version: u32,
        content: &impl Serialize,
    ) -> Result<()> {
        let text = serde_json::to_string_pretty(&Versioned { version, content });
        self.write(name, &text.map_err(|error| Error::file(&self.file(name), error))?)
    }

    #[doc(hidden)]
    pub fn write(&self, name: &str, text: &str) -> Result<()> {
        write_private(&self.file(name), text)
    }

    /// Opens a file, which is created with mode 0600 if it is missing.
    #[doc(hidden)]
    pub fn open_private(&self, name: &str) -> Result<File> {
        let mut options = OpenOptions::new();
        #[cfg(unix)]
        std::os::unix::fs::OpenOptionsExt::mode(&mut options, 0o600);
        let path = self.file(name);
        options.create(true).append(true).open(&path).map_err(|error| Error::file(&path, error))
    }

    /// `None` if another agent or command has it.
    #[doc(hidden)]
    pub fn try_lock(&self) -> Result<Option<Lock>> {
        let file = self.open_private(LOCK)?;
        match file.try_lock() {
            Ok(()) => {
                // An agent that was killed leaves the file behind, and its port may now be anyone's.
                let _ = fs::remove_file(self.file(ACCESS_FILE));
                Ok(Some(Lock { _file: file }))
            }
            Err(TryLockError::WouldBlock) => Ok(None),
            Err(TryLockError::Error(error)) => Err(Error::file(&self.file(LOCK), error)),
        }
    }
}

/// Opens one of the home's databases, off the async threads.
pub async fn open_database<T: Send + 'static>(
    home: &Home,
    name: &str,
    open: impl FnOnce(&Path) -> Result<T, DbError> + Send + 'static,
) -> Result<T> {
    let path = home.file(name);
    // SQLite would make a new file readable by all.
    if !path.exists() {
        home.open_private(name)?;
    }
    let opening = blocking(move || open(&path).map_err(|error| Error::file(&path, error)));
    opening.await?
}
