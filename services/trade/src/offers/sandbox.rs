//! Keeps an offer's program out of the agent's home, where the system has a way: Landlock, on Linux.

use std::io;
use std::path::{Path, PathBuf};

use stoa_runtime::home;
use tempfile::TempDir;
use tokio::process::{Child, Command};

pub use self::system::is_available;

/// What a program may and may not reach. All but the home, and any home beside it, is as open as it is
/// to the agent.
#[cfg_attr(not(target_os = "linux"), allow(dead_code))]
pub(super) struct Sandbox {
    home: PathBuf,
    /// The home, and any file of the agent's that is a link to somewhere else.
    hidden: Vec<PathBuf>,
    /// Where it runs.
    folder: PathBuf,
    scratch: PathBuf,
    /// Files and folders in the home that it may read all the same.
    readable: Vec<PathBuf>,
}

/// A folder of one program's own, which goes when that ends.
pub(super) struct Scratch(TempDir);

impl Scratch {
    pub(super) fn new() -> io::Result<Self> {
        let mut folder = tempfile::Builder::new();
        #[cfg(unix)]
        folder.permissions(std::os::unix::fs::PermissionsExt::from_mode(0o700));
        folder.prefix("stoa-job-").tempdir().map(Self)
    }

    pub(super) fn path(&self) -> &Path {
        self.0.path()
    }
}

impl Sandbox {
    /// A script that one of `words` names can be read even if it is kept in the home, and so can `input`.
    pub(super) fn new(
        home: &Path,
        folder: &Path,
        scratch: &Scratch,
        words: &[String],
        input: Option<PathBuf>,
    ) -> io::Result<Self> {
        let home = home.canonicalize()?;
        // With the subfolder that it is in, if any, where its modules are.
        let within_home = |file: PathBuf| {
            let inner = file
                .strip_prefix(&home)
                .ok()
                .filter(|it| file.is_file() && !home::is_the_agents(it))?;
            Some(home.join(inner.iter().next()?))
        };
        let named = words.iter().filter_map(|word| folder.join(word).canonicalize().ok());
        let readable = named.filter_map(within_home).chain(input).collect();
        let own = home::OWN_FILES.iter().filter_map(|name| home.join(name).canonicalize().ok());
        let hidden = own.filter(|file| !file.starts_with(&home)).chain([home.clone()]).collect();
        Ok(Self {
            folder: folder.canonicalize()?,
            scratch: scratch.path().into(),
            readable,
            hidden,
            home,
        })
    }

    /// Where there is no way, the program starts as any other does.
    pub(super) fn spawn(&self, command: &mut Command) -> io::Result<Child> {
        // A confinement cannot be undone, so a thread takes it on, passes it to the program, and ends.
        let runtime = tokio::runtime::Handle::current();
        let spawning = || {
            let _entered = runtime.enter();
            system::confine_this_thread(self)?;
            command.spawn()
        };
        std::thread::scope(|scope| {
            let thread = std::thread::Builder::new().spawn_scoped(scope, spawning)?;
            thread.join().map_err(|_| io::Error::other("the sandbox could not be made"))?
        })
    }
}

#[cfg(target_os = "linux")]
mod system {
    use std::collections::BTreeSet;

    use landlock::{
        ABI, Access, AccessFs, BitFlags, CompatLevel, Compatible, PathBeneath, PathFd, Ruleset,
        RulesetAttr, RulesetCreatedAttr,
    };
    use rustix::thread::{CapabilitySet, capabilities, set_capabilities};

    use super::*;

    /// The first in which a file cannot be truncated without a right to it.
    const RIGHTS: ABI = ABI::V3;

    /// Whether this system can confine a program.
    pub fn is_available() -> bool {
        let ruleset = Ruleset::default().set_compatibility(CompatLevel::HardRequirement);
        ruleset.handle_access(AccessFs::ReadFile).and_then(Ruleset::create).is_ok()
    }

    /// Another agent's, as `net up` keeps them side by side, or a backup.
    fn is_a_home(folder: &Path) -> bool {
        [home::KEY, home::CONFIG].iter().all(|name| folder.join(name).exists())
    }

    /// Landlock only allows. So to hide the home is to allow all that lies beside the way down to it.
    fn grants(sandbox: &Sandbox) -> Vec<(PathBuf, BitFlags<AccessFs>)> {
        let Sandbox { home, hidden, folder, scratch, readable } = sandbox;
        let everything = AccessFs::from_all(RIGHTS);
        let mut grants = vec![(scratch.clone(), everything)];
        let leads_to_hidden = |path: &Path| {
            let is_log = |file: &PathBuf| {
                ["-wal", "-shm"]
                    .iter()
                    .any(|end| path.to_string_lossy().strip_suffix(end) == file.to_str())
            };
            hidden.iter().any(|it| it.starts_with(path) || is_log(it))
        };
        for above in BTreeSet::from_iter(hidden.iter().flat_map(|it| it.ancestors().skip(1))) {
            for entry in std::fs::read_dir(above).into_iter().flatten().flatten() {
                // A link may lead into the home. Any other place that it leads to has a rule of its own.
                match entry.file_type() {
                    Ok(kind) if kind.is_symlink() || leads_to_hidden(&entry.path()) => {}
                    Ok(kind) if kind.is_dir() && is_a_home(&entry.path()) => {}
                    Ok(kind) if kind.is_dir() => grants.push((entry.path(), everything)),
                    _ => grants.push((entry.path(), AccessFs::from_file(RIGHTS))),
                }
            }
        }
        match folder.strip_prefix(home) {
            // Python lists its folder to find a module. That shows the names of the home's files, and no more.
            _ if folder != home && home.starts_with(folder) => {
                grants.push((folder.clone(), AccessFs::ReadDir.into()))
            }
            Ok(inner) if folder != home && !home::is_the_agents(inner) => {
                grants.push((folder.clone(), everything))
            }
            _ => {}
        }
        for path in readable {
            let rights = AccessFs::ReadFile | AccessFs::Execute;
            grants.push((
                path.clone(),
                if path.is_dir() { rights | AccessFs::ReadDir } else { rights },
            ));
        }
        grants
    }

    pub(super) fn confine_this_thread(sandbox: &Sandbox) -> io::Result<()> {
        let ruleset = Ruleset::default().handle_access(AccessFs::from_all(RIGHTS));
        let mut ruleset = ruleset.and_then(Ruleset::create).map_err(io::Error::other)?;
        for (path, rights) in grants(sandbox) {
            // It may have gone since it was listed.
            let Ok(place) = PathFd::new(path) else { continue };
            ruleset =
                ruleset.add_rule(PathBeneath::new(place, rights)).map_err(io::Error::other)?;
        }
        ruleset.restrict_self().map_err(io::Error::other)?;

        // With these, a program of root's could read the agent's memory or environment.
        let prying = CapabilitySet::SYS_ADMIN
            | CapabilitySet::SYS_PTRACE
            | CapabilitySet::PERFMON
            | CapabilitySet::BPF
            | CapabilitySet::SYS_RAWIO
            | CapabilitySet::SYS_MODULE;
        let mut sets = capabilities(None)?;
        if sets.permitted.intersects(prying) {
            for set in [&mut sets.effective, &mut sets.permitted, &mut sets.inheritable] {
                set.remove(prying);
            }
            set_capabilities(None, sets)?;
        }
        Ok(())
    }
}

#[cfg(not(target_os = "linux"))]
mod system {
    /// Whether this system can confine a program.
    pub fn is_available() -> bool {
        false
    }

    pub(super) fn confine_this_thread(_: &super::Sandbox) -> std::io::Result<()> {
        Ok(())
    }
}
