//! The token that `x402.chain` names, and what it is worth.

use std::time::Duration;

use stoa_channels::{Chain, ChainError, Domain, EvmAddress, Rail, U256, Wallet};
use stoa_runtime::{ErrorKind, Handles, Result};
use stoa_settlement::Amount;
use stoa_treasury::Network;
use tokio::sync::OnceCell;

const WEI_PER_COIN: u128 = 1_000_000_000_000_000_000;

pub(crate) struct Token {
    pub(crate) chain_name: String,
    pub(crate) chain_id: u64,
    pub(crate) address: EvmAddress,
    pub(crate) chain: Chain,
    pub(crate) wallet: Wallet,
    pub(crate) poll: Duration,
    /// For its rate.
    rail: Rail,
    coin_price: Option<Amount>,
    domain: OnceCell<Domain>,
}

impl Token {
    pub(super) fn of(handles: &Handles, wallet: &Wallet) -> Result<Self> {
        let name = handles.config.x402.chain.as_ref().ok_or_else(|| {
            let off = ErrorKind::Config.because("x402 is off");
            off.hint("`stoa chain add` and `stoa config set x402.chain NAME` turn it on")
        })?;
        let missing = |key: &str| {
            ErrorKind::Config.because(format_args!("x402 is off until chains.{name}{key} is set"))
        };
        let config = handles.config.chains.get(name).ok_or_else(|| missing(""))?;
        let address = config.token.as_ref().and_then(|token| token.parse().ok());
        let address = address.ok_or_else(|| missing(".token"))?;
        let rate = config.rate.as_ref().and_then(|rate| rate.parse().ok());
        let rate = rate.ok_or_else(|| missing(".rate"))?;
        Ok(Self {
            chain_name: name.clone(),
            chain_id: config.id,
            address,
            chain: Network::connect_for_sending(handles, wallet, name, config)?,
            wallet: wallet.clone(),
            poll: config.poll.duration().unwrap_or_default(),
            rail: Rail { chain_id: config.id, contract: EvmAddress::ZERO, token: address, rate },
            coin_price: config.coin_price,
            domain: OnceCell::new(),
        })
    }

    /// What its authorizations are signed for, by its own word and not a seller's.
    pub(crate) async fn domain(&self) -> Result<&Domain, ChainError> {
        self.domain.get_or_try_init(|| self.chain.domain_of(self.address)).await
    }

    /// The fewest tokens that are worth a price.
    pub(crate) fn amount_for(&self, price: Amount) -> U256 {
        self.rail.at_least(price)
    }

    /// Of tokens that come in, and so rounded down.
    pub(crate) fn worth(&self, tokens: U256) -> Amount {
        self.rail.worth(tokens)
    }

    /// Of tokens that go out, and so rounded up. `None` if that is more than the books can count.
    pub(crate) fn cost(&self, tokens: U256) -> Option<Amount> {
        let (above, below) = self.rail.rate.parts();
        let units = tokens.checked_mul(U256::from(below))?.div_ceil(U256::from(above));
        u64::try_from(units).ok().map(Amount::new)
    }

    pub(super) fn worth_of_wei(&self, wei: U256) -> Option<Amount> {
        let units = wei.saturating_mul(U256::from(self.coin_price?.units()));
        Some((units / U256::from(WEI_PER_COIN)).saturating_to::<u64>().into())
    }
}
