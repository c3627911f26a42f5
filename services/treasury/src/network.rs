//! A chain as it is configured, and what its gas costs in the agent's units.

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use serde::{Deserialize, Serialize};
use stoa_channels::{
    Chain, ChainError, ChainSettings, EvmAddress, Finality, Outstanding, Rail, TransactionStore,
    U256, Wallet,
};
use stoa_identity::{Keys, SharedKeys};
use stoa_runtime::config::{self, ChainConfig};
use stoa_runtime::{Error, ErrorKind, Handles, Result, invalid};
use stoa_seams::Net;
use stoa_settlement::{Amount, Ledger, LedgerError, Posting, Record, Records};

const WEI_PER_GWEI: u128 = 1_000_000_000;
const WEI_PER_COIN: u128 = WEI_PER_GWEI * WEI_PER_GWEI;
/// The longest that the looks of one poll share a head. A node keeps few old states.
const MAX_HEAD_AGE: Duration = Duration::from_secs(5);

/// Derived from the agent's key, so that there is one secret to keep.
pub fn wallet_of(keys: &Keys) -> Result<Wallet> {
    let secret = SharedKeys::new(keys.clone()).private_secret("stoa/evm/v1", b"");
    Wallet::new(secret).ok_or_else(|| invalid("this key gives no wallet"))
}

pub fn chain_error(error: ChainError) -> Error {
    let kind = match error {
        ChainError::Refused(_) | ChainError::Reverted(_) => ErrorKind::Refused,
        ChainError::OverFeeCeiling { .. } => ErrorKind::OverLimit,
        ChainError::NotBuiltIn | ChainError::MissingState => ErrorKind::Config,
        ChainError::NotKept(_) => ErrorKind::Storage,
        _ => ErrorKind::Network,
    };
    kind.caused_by(error)
}

/// One `chains.NAME` table, ready for use.
pub struct Network {
    pub(crate) chain: Chain,
    pub(crate) rail: Rail,
    /// Others may pay this agent by it.
    pub(crate) is_accepted: bool,
    pub(crate) challenge_seconds: u64,
    pub(crate) poll: Duration,
    pub(crate) redeem_at: Amount,
    /// What a whole coin is worth in the agent's units, at least and at most.
    coin_price: [U256; 2],
}

/// What some gas costs in the agent's units. The two are equal unless the coin's price is unknown.
pub(crate) struct GasCost {
    pub(crate) least: Amount,
    pub(crate) most: Amount,
}

fn missing(name: &str, key: &str) -> Error {
    ErrorKind::Config
        .because(format_args!("the chain {name} cannot be used until chains.{name}.{key} is set"))
}

fn settings(config: &ChainConfig) -> ChainSettings {
    ChainSettings {
        finality: match config.finality {
            None => Finality::Confirmations(config.confirmations.into()),
            Some(config::Finality::Safe) => Finality::Safe,
            Some(_) => Finality::Finalized,
        },
        fee_ceiling: u128::from(config.max_fee_gwei) * WEI_PER_GWEI,
        ..ChainSettings::default()
    }
}

impl Network {
    /// Enough for what needs neither a contract nor the books.
    pub fn connect(net: &Net, name: &str, config: &ChainConfig, wallet: &Wallet) -> Result<Chain> {
        let url = config.rpc.as_ref().and_then(|url| url.parse().ok());
        let url = url.ok_or_else(|| missing(name, "rpc"))?;
        let client =
            net.http_client(&url, &[]).map_err(|error| ErrorKind::Network.caused_by(error))?;
        let id = Some(config.id).filter(|id| *id > 0).ok_or_else(|| missing(name, "id"))?;
        Ok(Chain::new(client, url, id, wallet.clone()).with_settings(settings(config)))
    }

    /// With its transactions kept in the ledger. `wallet` is the treasury's, so that all who send on one
    /// chain take turns with its nonces.
    pub fn connect_for_sending(
        handles: &Handles,
        wallet: &Wallet,
        name: &str,
        config: &ChainConfig,
    ) -> Result<Chain> {
        let store = Arc::new(InLedger { ledger: handles.ledger.clone(), chain_id: config.id });
        let chain = Self::connect(handles.web.net(), name, config, wallet)?;
        Ok(chain.with_settings(ChainSettings { store, ..settings(config) }))
    }

    pub fn new(
        handles: &Handles,
        wallet: &Wallet,
        name: &str,
        config: &ChainConfig,
    ) -> Result<Self> {
        let address =
            |text: &Option<String>| text.as_ref().and_then(|text| text.parse::<EvmAddress>().ok());
        let chain = Self::connect_for_sending(handles, wallet, name, config)?;
        let rate = config.rate.as_ref().and_then(|rate| rate.parse().ok());
        let rail = Rail {
            chain_id: config.id,
            contract: address(&config.contract).ok_or_else(|| missing(name, "contract"))?,
            token: address(&config.token).unwrap_or_default(),
            rate: rate.ok_or_else(|| missing(name, "rate"))?,
        };
        // A coin is taken to be worth from a hundredth of the asset's whole unit to 10,000 of them.
        let whole = U256::from(10).saturating_pow(U256::from(handles.config.own_asset().scale));
        let unknown = [whole / U256::from(100), whole.saturating_mul(U256::from(10_000))];
        Ok(Self {
            chain,
            rail,
            is_accepted: config.accept,
            challenge_seconds: config.challenge.seconds().unwrap_or_default(),
            poll: Duration::from_secs(config.poll.seconds().unwrap_or_default()),
            redeem_at: config.redeem_at,
            coin_price: config.coin_price.map_or(unknown, |price| [U256::from(price.units()); 2]),
        })
    }

    /// How old a head may be for a look that nobody waits for.
    pub(crate) fn head_age(&self) -> Duration {
        MAX_HEAD_AGE.min(self.poll / 2)
    }

    /// By a channel's own rail, which may have an older rate.
    pub(crate) async fn cost_of(&self, gas: u64, rail: &Rail) -> Result<GasCost> {
        let price = self.chain.gas_price(self.head_age()).await.map_err(chain_error)?;
        let wei = U256::from(price).saturating_mul(U256::from(gas));
        let [least, most] = self.coin_price.map(|coin| match rail.token.is_zero() {
            true => rail.worth(wei),
            false => {
                (wei.saturating_mul(coin) / U256::from(WEI_PER_COIN)).saturating_to::<u64>().into()
            }
        });
        Ok(GasCost { least, most })
    }
}

#[derive(Serialize, Deserialize)]
struct StoredTransactions(Vec<Outstanding>);

impl Record for StoredTransactions {
    const KIND: &'static str = "transactions";
}

/// Keeps the wallet's outstanding transactions on one chain, whichever table's they are.
struct InLedger {
    ledger: Arc<dyn Ledger>,
    chain_id: u64,
}

fn not_kept(error: LedgerError) -> ChainError {
    ChainError::NotKept(error.to_string())
}

#[async_trait]
impl TransactionStore for InLedger {
    async fn load(&self) -> Result<Vec<Outstanding>, ChainError> {
        let stored = self.ledger.records().get(&self.chain_id.to_be_bytes()).await;
        Ok(stored.map_err(not_kept)?.map_or(Vec::new(), |StoredTransactions(all)| all))
    }

    async fn save(&self, transactions: &[Outstanding]) -> Result<(), ChainError> {
        let name = self.chain_id.to_be_bytes();
        let posting = match transactions {
            // If a power cut undid this, the next look would find that the nonces are used.
            [] => Records::<StoredTransactions>::erase(Posting::default().recoverable(), &name),
            some => Records::put(Posting::default(), &name, &StoredTransactions(some.into()), None),
        };
        self.ledger.post(posting).await.map_err(not_kept)
    }
}
