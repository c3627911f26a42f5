//! The config, the ports and the files.

use stoa_migrations::{EVENTS, LEDGER, VECTORS};
use stoa_runtime::{Config, Home, config, home, http};
use stoa_seams::Net;

use super::Finding;

const LEAST_FREE_BYTES: u64 = 256 * 1024 * 1024;

/// What can be seen without the agent.
pub(crate) async fn examine_home(home: &Home, is_running: bool) -> Vec<Finding> {
    let config = match home.config() {
        Ok(config) => config,
        Err(error) => return vec![Finding::problem("config", error, "mend that line")],
    };
    let mut findings = vec![Finding::ok("config", "stoa.toml is sound")];
    findings.extend(examine_url(&config));
    if is_running {
        findings.push(Finding::ok("port", "the agent is running"));
        // A stopped agent says this when it is started.
        let lost = home.check_whole().err();
        let advice = "the same file can be moved back now; for any other way, stop the agent first";
        findings.extend(lost.map(|error| Finding::problem("files", error, advice)));
    } else {
        let ports = [
            ("listen", Some(&config.listen)),
            ("admin.listen", config.admin.listen.as_ref()),
            ("metrics.listen", config.metrics.listen.as_ref()),
        ];
        for (key, listen) in ports.into_iter().filter_map(|(key, listen)| Some((key, listen?))) {
            findings.push(match http::bind(&Net::current(), listen).await {
                Ok(_) => Finding::ok(
                    "port",
                    format_args!("{listen} is free; `stoa run` starts the agent"),
                ),
                Err(error) => Finding::problem(
                    "port",
                    error,
                    format_args!("stop what has it, or `stoa config set {key} HOST:PORT`"),
                ),
            });
        }
    }
    #[cfg(unix)]
    findings.extend(examine_folder(home));
    findings.extend(examine_databases(home));
    findings
}

/// It reads every page, so it takes as long as a backup does.
fn examine_databases(home: &Home) -> impl Iterator<Item = Finding> {
    let all = [
        (
            home::LEDGER,
            LEDGER,
            format!(
                "stop the agent, and `stoa restore` a backup; with none, move the file aside, and run `stoa doctor --give-up {}`",
                home::LEDGER
            ),
        ),
        (
            home::EVENTS,
            EVENTS,
            format!(
                "`stoa restore` a backup; or `stoa export` what can be read, move the file aside, run `stoa doctor --give-up {}`, and `stoa import`",
                home::EVENTS
            ),
        ),
        (home::VECTORS, VECTORS, "stop the agent and delete it, as it is only a cache".into()),
    ];
    let there = all
        .into_iter()
        .filter(|(name, ..)| home.file(name).metadata().is_ok_and(|it| it.len() > 0));
    there.map(|(name, schema, advice)| match schema.examine(&home.file(name)) {
        Ok(()) => Finding::ok("files", format_args!("{name} is sound")),
        Err(error) => Finding::problem("files", format_args!("{name}: {error}"), advice),
    })
}

fn examine_url(config: &Config) -> Option<Finding> {
    let listen = config::web_url(&config::socket_url(&config.listen).ok()?);
    let is_local = stoa_identity::did::is_local(&listen) || listen.domain() == Some("localhost");
    (config.url.is_none() && !is_local).then(|| {
        let says = format!("it listens on {}, and has no url", config.listen);
        Finding::warning("url", says, "`stoa config set url wss://YOUR-HOST`, or logins will fail")
    })
}

#[cfg(unix)]
fn examine_folder(home: &Home) -> Vec<Finding> {
    let advice = format!("chmod 600 the files in {}", home.path().display());
    let exposed = home.is_key_exposed();
    let exposed =
        exposed.then(|| Finding::problem("key", "other users can read secret.key", advice));
    let disk = rustix::fs::statvfs(home.path()).ok().map(|disk| {
        let free = disk.f_bavail.saturating_mul(disk.f_frsize);
        let says = format!("{} MiB are free", free >> 20);
        match free < LEAST_FREE_BYTES {
            true => Finding::problem("disk", says, "make room, or set retention.max_bytes"),
            false => Finding::ok("disk", says),
        }
    });
    exposed.into_iter().chain(disk).collect()
}
