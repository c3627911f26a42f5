//! Paying and being paid by x402, in its scheme `exact` on an EVM chain. docs/x402.md has the rules.

pub(crate) mod checkout;
mod exposure;
mod facilitator;
mod incoming;
pub(crate) mod outgoing;
pub(crate) mod refusal;
mod submitter;
mod token;
pub(crate) mod wire;

use std::sync::Arc;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use stoa_channels::EvmAddress;
use stoa_runtime::{Error, ErrorKind, Handles, LastFailure, Result};
use stoa_seams::Tasks;
use stoa_settlement::Amount;
use stoa_spending::Spending;
use stoa_treasury::{Treasury, chain_error};

use self::checkout::Checkout;
use self::outgoing::Authorizations;
pub(crate) use self::token::Token;

/// An agent's wallet, as x402 uses it.
#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct WalletStatus {
    /// The name of the `chains` table.
    pub chain: String,
    /// The wallet's address.
    pub address: String,
    /// The token's address.
    pub token: String,
    /// What the wallet's tokens are worth, in the agent's units.
    pub funds: Amount,
    /// The wallet's coin for gas, in wei.
    pub coin_wei: String,
    /// Whether a facilitator settles its sales, and pays their gas.
    pub has_facilitator: bool,
    /// How many transactions it has sent to settle sales.
    pub settlements: u64,
    /// What their gas has cost, in wei.
    pub gas_wei: String,
    /// The same in the agent's units, if the chain has a `coin_price`.
    pub gas: Option<Amount>,
    /// What it has authorized, and is not known to be taken or to have lapsed. That counts as spent.
    pub authorized: Amount,
}

/// Both sides of x402, on the one token that the operator has set up.
pub(crate) struct Sides {
    pub(crate) token: Arc<Token>,
    pub(crate) checkout: Arc<Checkout>,
    pub(crate) authorizations: Arc<Authorizations>,
}

/// The service that pays and is paid by x402, if that is on.
pub struct X402 {
    tasks: Tasks,
    is_wanted: bool,
    /// Or else why it is off.
    sides: Result<Sides>,
}

impl X402 {
    pub fn new(handles: &Handles, spending: &Arc<Spending>, treasury: &Treasury) -> Arc<Self> {
        let sides = Token::of(handles, treasury.wallet()).map(Arc::new).and_then(|token| {
            Ok(Sides {
                checkout: Checkout::new(handles, &token)?,
                authorizations: Authorizations::new(handles, spending, &token),
                token,
            })
        });
        let is_wanted = handles.config.x402.chain.is_some();
        if let Some(error) = sides.as_ref().err().filter(|_| is_wanted) {
            tracing::warn!("{error}");
        }
        Arc::new(Self { tasks: handles.tasks.clone(), is_wanted, sides })
    }

    pub(crate) fn sides(&self) -> Result<&Sides> {
        self.sides.as_ref().map_err(Error::clone)
    }

    /// Starts the tasks that settle sales, and that find out what became of payments in doubt.
    pub fn start(self: &Arc<Self>) {
        if let Ok(sides) = self.sides() {
            sides.checkout.start();
            self.tasks.spawn("watch x402 payments", self.clone().keep_watch());
        }
    }

    async fn keep_watch(self: Arc<Self>) {
        let mut failure = LastFailure::default();
        while let Ok(sides) = self.sides() {
            if let Some(error) = failure.news(sides.review().await.err()) {
                tracing::warn!("x402 payments are not being looked after: {error}");
            }
            tokio::time::sleep(sides.token.poll).await;
        }
    }

    /// Asks the chain, and first books whatever that has decided. `None` unless `x402.chain` is set.
    pub async fn wallet_status(&self) -> Result<Option<WalletStatus>> {
        if !self.is_wanted {
            return Ok(None);
        }
        let sides = self.sides()?;
        let token = &sides.token;
        token.domain().await.map_err(|error| ErrorKind::Config.about("x402's token", error))?;
        sides.review().await?;
        let reading =
            tokio::try_join!(token.chain.funds(token.address), token.chain.funds(EvmAddress::ZERO));
        let (funds, coin) = reading.map_err(chain_error)?;
        let gas = sides.checkout.gas_spent().await?;
        Ok(Some(WalletStatus {
            chain: token.chain_name.clone(),
            address: token.wallet.address().to_string(),
            token: token.address.to_string(),
            funds: token.worth(funds),
            coin_wei: coin.to_string(),
            has_facilitator: sides.checkout.has_facilitator(),
            settlements: gas.transactions,
            gas_wei: gas.wei.to_string(),
            gas: token.worth_of_wei(gas.wei),
            authorized: sides.authorizations.outstanding(),
        }))
    }
}

impl Sides {
    async fn review(&self) -> Result<()> {
        let (sales, purchases) = tokio::join!(self.checkout.review(), self.authorizations.review());
        sales.and(purchases)
    }
}
