//! Keeps the keys in this process's memory from other programs of the same user.

/// The process then leaves no core dump, and its memory and environment cannot be read through `/proc`
/// or a debugger, but by root.
pub fn hide_memory() {
    #[cfg(target_os = "linux")]
    if let Err(error) =
        rustix::process::set_dumpable_behavior(rustix::process::DumpableBehavior::NotDumpable)
    {
        tracing::warn!("other programs of this user can read the agent's memory: {error}");
    }
}
