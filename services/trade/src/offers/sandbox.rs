//! Keeps an offer's program out of the agent's home, where the system has a way: Landlock, on Linux.

use std::io;
use std::path::{Path, PathBuf};

use stoa_runtime::home;
use tempfile::TempDir;
use tokio::process::{Child, Command};

pub use self::system::is_available;

/// What a program may and may not reach. All that is outside the home is as open as it is to the agent.
#[cfg_attr(not(target_os = "linux"), allow(dead_code))]
pub(super) struct Sandbox {
    home: PathBuf,
    /// Where it runs.
    folder: PathBuf,
    scratch: PathBuf,
    /// Files in the home that it may read all the same.
    files: Vec<PathBuf>,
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
        let is_the_operators = |path: &PathBuf| {
            path.is_file()
                && path.strip_prefix(&home).is_ok_and(|inner| !home::is_the_agents(inner))
        };
        let named = words.iter().filter_map(|word| folder.join(word).canonicalize().ok());
        let files = named.filter(is_the_operators).chain(input).collect();
        Ok(Self { folder: folder.canonicalize()?, scratch: scratch.path().into(), files, home })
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

    /// Landlock only allows. So to hide the home is to allow all that lies beside the way down to it.
    fn grants(sandbox: &Sandbox) -> Vec<(PathBuf, BitFlags<AccessFs>)> {
        let Sandbox { home, folder, scratch, files } = sandbox;
        let everything = AccessFs::from_all(RIGHTS);
        let mut grants = vec![(scratch.clone(), everything)];
        for above in home.ancestors().skip(1) {
            for entry in std::fs::read_dir(above).into_iter().flatten().flatten() {
                // A link may lead into the home. Any other place that it leads to has a rule of its own.
                match entry.file_type() {
                    Ok(kind) if kind.is_symlink() || home.starts_with(entry.path()) => {}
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
        grants.extend(
            files.iter().map(|file| (file.clone(), AccessFs::ReadFile | AccessFs::Execute)),
        );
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
