//! Makes an agent again from its backup.

use std::path::Path;

use stoa_runtime::config::{self, LedgerBackend};
use stoa_runtime::{Error, ErrorKind, Home, Mode, Result};
use stoa_seams::Net;
use stoa_treasury::CaughtUp;

use crate::backup::{self, Manifest};
use crate::{Agent, ledgers};

/// Checks a backup, and fills a new home from it.
pub(crate) async fn restore_files(copy: &Home, target: &Path) -> Result<Manifest> {
    let manifest = backup::manifest_of(copy)?;
    refuse_a_twin(copy, manifest.url.clone()).await?;
    backup::unpack(copy, &manifest, target)?;
    Ok(manifest)
}

/// Reconciles a restored home's books with the peers that can be reached.
pub(crate) async fn catch_up(home: Home) -> Result<Vec<CaughtUp>> {
    let unfinished =
        |error: Error| error.hint("the files are restored; `stoa doctor` may say more");
    let lock =
        home.try_lock()?.ok_or_else(|| Error::file(home.path(), "another command is using it"))?;
    if home.config()?.ledger.backend == LedgerBackend::TigerBeetle {
        let migrated = ledgers::migrate(&home, true).await;
        migrated
            .map_err(|error| unfinished(error).hint("then run `stoa ledger migrate --force`"))?;
    }
    let agent = Agent::start_as(Mode::Visiting, home, lock).await.map_err(unfinished)?;
    let accounts = agent.services.treasury.reconcile_all().await;
    agent.stop().await;
    Ok(accounts)
}

/// Two agents with one key would each keep half of the books.
async fn refuse_a_twin(backup: &Home, old_url: Option<String>) -> Result<()> {
    let identity = stoa_runtime::Identity::new(&backup.config()?, &backup.keys()?, None)?;
    for url in old_url.filter(|old| *old != identity.url).into_iter().chain([identity.url]) {
        let socket = config::socket_url(&url).map_err(Error::invalid)?;
        let card = stoa_peering::card::fetch_card(&Net::current(), &socket, false).await;
        if card.is_ok_and(|card| card.key == identity.pubkey) {
            return Err(ErrorKind::Refused
                .because(format_args!("this agent is still running at {url}"))
                .hint("stop it first, and do not start it again"));
        }
    }
    Ok(())
}
