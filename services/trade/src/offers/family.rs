//! Ends all that a program has started. To kill its process group is not enough, as `setsid` and
//! `timeout` leave that. Where there is a `/proc`, a process also belongs to the family if it has the
//! family's mark, writes to the program's pipe, or is a child of one that belongs.

use std::collections::BTreeSet;
use std::fs;
use std::path::PathBuf;
use std::time::Duration;

use tokio::process::{Child, Command};

use super::sandbox::Scratch;

const MARK: &str = "STOA_RUN";
/// For a family that forks as fast as it is killed.
const MAX_SWEEPS: usize = 16;
/// A sweep can miss a process that is just starting, so there are at least two.
const SWEEP_INTERVAL: Duration = Duration::from_millis(20);
/// Does this file's work once its standard input closes, as it does if the agent is killed.
#[cfg(unix)]
const WATCHDOG: &str = r#"read _
for file in $(grep -lsF "$1" /proc/[0-9]*/limits /proc/[0-9]*/environ); do
  id=${file%/*}
  kill -s KILL "${id##*/}"
done
[ -z "$2" ] || rm -rf -- "$2"
kill -s KILL 0"#;

/// A number that a program's descendants inherit. It is in their environment, and because that can be
/// cleared, it is also their limit on file locks, which Linux keeps and has long ceased to enforce.
pub(super) struct Mark(u64);

impl Mark {
    pub(super) fn put_on(command: &mut Command) -> Self {
        let number = rand::random_range(1 << 32..1 << 62);
        command.env(MARK, number.to_string());
        Self(number)
    }

    fn variable(&self) -> String {
        format!("{MARK}={}", self.0)
    }

    /// That can be done only once the program has started.
    #[cfg(target_os = "linux")]
    fn put_in_limits_of(&self, id: u32) {
        use rustix::process::{Resource, Rlimit, prlimit};
        let limit = Rlimit { current: Some(self.0), maximum: Some(self.0) };
        let _ = unix::pid(id).map(|id| prlimit(Some(id), Resource::Locks, limit));
    }

    #[cfg(not(target_os = "linux"))]
    fn put_in_limits_of(&self, _: u32) {}

    fn is_on(&self, id: u32) -> bool {
        let read = |file| fs::read(format!("/proc/{id}/{file}")).unwrap_or_default();
        let variable = self.variable();
        String::from_utf8_lossy(&read("limits")).contains(&self.0.to_string())
            || read("environ").split(|byte| *byte == 0).any(|entry| entry == variable.as_bytes())
    }
}

/// A program and its descendants, which are killed when this is dropped.
pub(super) struct Family(Option<Members>);

struct Members {
    leader: u32,
    /// When it started, in the kernel's ticks. No older process is looked at.
    born: u64,
    mark: Mark,
    /// The program's standard error, as `/proc` names it.
    pipe: Option<PathBuf>,
    _watchdog: Option<Child>,
    _scratch: Option<Scratch>,
}

struct Process {
    id: u32,
    parent: u32,
    born: u64,
    is_dead: bool,
}

impl Process {
    fn read(id: u32) -> Option<Self> {
        let stat = fs::read(format!("/proc/{id}/stat")).ok()?;
        // The program's name comes before these, and may have any bytes.
        let fields = stat.rsplit(|byte| *byte == b')').next()?;
        let fields = Vec::from_iter(str::from_utf8(fields).ok()?.split_whitespace());
        Some(Self {
            id,
            is_dead: *fields.first()? == "Z",
            parent: fields.get(1)?.parse().ok()?,
            born: fields.get(19)?.parse().ok()?,
        })
    }

    fn all() -> impl Iterator<Item = Self> {
        let entries = fs::read_dir("/proc").into_iter().flatten().flatten();
        entries.filter_map(|entry| Self::read(entry.file_name().to_str()?.parse().ok()?))
    }
}

impl Family {
    /// `child` leads a process group, and has not been waited for.
    pub(super) fn of(child: &Child, mark: Mark, scratch: Option<Scratch>) -> Self {
        child.id().inspect(|leader| mark.put_in_limits_of(*leader));
        Self(child.id().map(|leader| Members {
            leader,
            born: Process::read(leader).map_or(u64::MAX, |process| process.born),
            pipe: name_of_pipe(child),
            _watchdog: start_watchdog(leader, &mark, scratch.as_ref()),
            mark,
            _scratch: scratch,
        }))
    }
}

impl Drop for Family {
    fn drop(&mut self) {
        let Some(members) = self.0.take() else { return };
        // Should this never run, to drop it wakes the watchdog.
        if let Ok(runtime) = tokio::runtime::Handle::try_current() {
            runtime.spawn_blocking(move || members.kill());
        }
    }
}

impl Members {
    fn kill(self) {
        let mut living = self.living();
        for _ in 0..MAX_SWEEPS {
            living.into_iter().for_each(kill_process);
            std::thread::sleep(SWEEP_INTERVAL);
            living = self.living();
            if living.is_empty() {
                break;
            }
        }
        kill_group(self.leader);
    }

    fn living(&self) -> BTreeSet<u32> {
        let mut others =
            Vec::from_iter(Process::all().filter(|it| it.born >= self.born && !it.is_dead));
        let mut found =
            BTreeSet::from_iter(others.extract_if(.., |it| self.has(it.id)).map(|it| it.id));
        while let Some(at) = others.iter().position(|it| found.contains(&it.parent)) {
            found.insert(others.swap_remove(at).id);
        }
        found
    }

    fn has(&self, id: u32) -> bool {
        self.mark.is_on(id)
            || fs::read_link(format!("/proc/{id}/fd/2")).is_ok_and(|it| Some(it) == self.pipe)
    }
}

#[cfg(unix)]
use self::unix::{kill_group, kill_process, name_of_pipe, start_watchdog};

#[cfg(unix)]
mod unix {
    use std::process::Stdio;

    use rustix::process::{Pid, Signal};

    use super::*;

    pub(super) fn name_of_pipe(child: &Child) -> Option<PathBuf> {
        let inode = rustix::fs::fstat(child.stderr.as_ref()?).ok()?.st_ino;
        Some(format!("pipe:[{inode}]").into())
    }

    /// It joins the group, which keeps the group's number from being given to another.
    pub(super) fn start_watchdog(
        leader: u32,
        mark: &Mark,
        scratch: Option<&Scratch>,
    ) -> Option<Child> {
        let mut watchdog = Command::new("/bin/sh");
        watchdog
            .args(["-c", WATCHDOG, "watchdog", &mark.0.to_string()])
            .args(scratch.map(Scratch::path));
        watchdog.env_clear().process_group(leader.try_into().ok()?);
        watchdog.stdin(Stdio::piped()).stdout(Stdio::null()).stderr(Stdio::null()).spawn().ok()
    }

    pub(super) fn pid(id: u32) -> Option<Pid> {
        Pid::from_raw(id.try_into().ok()?)
    }

    pub(super) fn kill_process(id: u32) {
        let _ = pid(id).map(|id| rustix::process::kill_process(id, Signal::KILL));
    }

    pub(super) fn kill_group(id: u32) {
        let _ = pid(id).map(|id| rustix::process::kill_process_group(id, Signal::KILL));
    }
}

#[cfg(not(unix))]
use self::elsewhere::{kill_group, kill_process, name_of_pipe, start_watchdog};

/// Only the program itself is killed, when its `Child` is dropped.
#[cfg(not(unix))]
mod elsewhere {
    use super::*;

    pub(super) fn name_of_pipe(_: &Child) -> Option<PathBuf> {
        None
    }

    pub(super) fn start_watchdog(_: u32, _: &Mark, _: Option<&Scratch>) -> Option<Child> {
        None
    }

    pub(super) fn kill_process(_: u32) {}

    pub(super) fn kill_group(_: u32) {}
}
