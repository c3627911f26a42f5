//! Opens the ledger that the config names, and never another.

use std::sync::Arc;

use stoa_identity::PublicKey;
use stoa_runtime::config::LedgerBackend;
use stoa_runtime::home::{LEDGER, open_database};
use stoa_runtime::{Config, Home, Result};
use stoa_settlement::{EmbeddedLedger, Ledger};

use crate::ledger_stamp;

async fn journal(home: &Home) -> Result<EmbeddedLedger> {
    open_database(home, LEDGER, EmbeddedLedger::open).await
}

pub(super) async fn open(
    home: &Home,
    config: &Config,
    owner: PublicKey,
) -> Result<Arc<dyn Ledger>> {
    let ledger = match config.ledger.backend {
        LedgerBackend::Embedded => Arc::new(journal(home).await?),
        _ => tigerbeetle::open(home, config, owner).await?,
    };
    if let Err(error) = ledger_stamp::check(home, &ledger, owner).await {
        ledger.close().await;
        return Err(error);
    }
    Ok(ledger)
}

pub(crate) use self::tigerbeetle::migrate;

#[cfg(feature = "tigerbeetle")]
mod tigerbeetle {
    use stoa_runtime::Error;
    use stoa_settlement::{Cluster, TigerBeetleLedger};

    use super::*;

    fn cluster(config: &Config) -> Result<Cluster> {
        Ok(Cluster {
            id: config.ledger.cluster.parse().map_err(Error::invalid)?,
            addresses: config.ledger.addresses.clone(),
        })
    }

    pub(super) async fn open(
        home: &Home,
        config: &Config,
        owner: PublicKey,
    ) -> Result<Arc<dyn Ledger>> {
        let opening = TigerBeetleLedger::open(journal(home).await?, cluster(config)?, owner);
        Ok(Arc::new(opening.await?))
    }

    /// Gives the number of balances that it changed. The caller has the home's lock.
    pub(crate) async fn migrate(home: &Home, may_overwrite: bool) -> Result<usize> {
        home.check_whole()?;
        home.take_inventory()?;
        let cluster = cluster(&home.config()?)?;
        let owner = home.keys()?.public_key();
        let journal = journal(home).await?;
        let changed = TigerBeetleLedger::migrate(&journal, cluster, owner, may_overwrite).await;
        journal.close().await;
        changed.map_err(Error::from)
    }
}

#[cfg(not(feature = "tigerbeetle"))]
mod tigerbeetle {
    use super::*;

    fn left_out<T>() -> std::future::Ready<Result<T>> {
        let cause = "this build of Stoa has no TigerBeetle; build it with `--features tigerbeetle`";
        let source = stoa_settlement::LedgerError::Unavailable(cause.into());
        std::future::ready(Err(stoa_runtime::ErrorKind::Config.because(cause).with_source(source)))
    }

    pub(super) async fn open(_: &Home, _: &Config, _: PublicKey) -> Result<Arc<dyn Ledger>> {
        left_out().await
    }

    pub(crate) async fn migrate(_: &Home, _: bool) -> Result<usize> {
        left_out().await
    }
}
