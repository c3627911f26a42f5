//! The channel contract on one chain.

use alloy_primitives::{Address, B256, Bytes, TxKind, U64, U256};
use alloy_sol_types::SolCall;
use serde_json::{Value, json};
use stoa_seams::net::HttpClient;
use tokio::sync::OnceCell;
use url::Url;

use crate::node::Node;
use crate::{ChainError, Claim, OnChain, Rail, Wallet};

const CREATION_CODE: &str = include_str!("../contract/Channels.hex");

mod abi {
    alloy_sol_types::sol! {
        function channels(bytes32 id) returns (address payer, address payee, address token, uint256 deposit, uint256 redeemed, uint64 challenge, uint64 closesAt, bool closed);
        function open(bytes32 salt, address payee, address token, uint256 amount, uint64 challenge);
        function topUp(bytes32 id, uint256 amount);
        function redeem(bytes32 id, uint256 amount, uint8 v, bytes32 r, bytes32 s);
        function requestClose(bytes32 id);
        function close(bytes32 id);
        function approve(address spender, uint256 amount);
        function allowance(address owner, address spender) returns (uint256);
        function balanceOf(address owner) returns (uint256);
    }
}

/// The channel contract on one chain, as one wallet uses it.
pub struct Chain {
    node: Node,
    wallet: Wallet,
    id: u64,
    /// The contract, once the node has been seen to be of this chain and to have its code there.
    checked: OnceCell<Address>,
}

fn creation_code() -> Result<Bytes, ChainError> {
    CREATION_CODE
        .trim()
        .parse()
        .map_err(|_| ChainError::Refused("the built-in contract is damaged".into()))
}

impl Chain {
    pub fn new(client: HttpClient, url: Url, id: u64, wallet: Wallet) -> Self {
        Self { node: Node::new(client, url), wallet, id, checked: OnceCell::new() }
    }

    async fn check_id(&self) -> Result<(), ChainError> {
        match self.node.ask::<U64>("eth_chainId", json!([])).await?.to::<u64>() {
            id if id == self.id => Ok(()),
            id => Err(ChainError::Refused(format!("the node is of chain {id}, not {}", self.id))),
        }
    }

    /// Other code at that address could report any deposit, and keep a real one.
    async fn contract(&self, rail: &Rail) -> Result<Address, ChainError> {
        let checking = async || {
            self.check_id().await?;
            let code: Bytes =
                self.node.ask("eth_getCode", json!([rail.contract, "latest"])).await?;
            let whole = creation_code()?;
            // What a contract runs is the tail of what creates it, after a short constructor.
            match whole.ends_with(&code) && whole.len() - code.len() < 64 {
                true => Ok(rail.contract),
                false => Err(ChainError::Refused(format!(
                    "Stoa's channel contract is not at {}",
                    rail.contract
                ))),
            }
        };
        self.checked.get_or_try_init(checking).await.copied()
    }

    async fn read<C: SolCall>(
        &self,
        to: Address,
        call: C,
        block: Value,
    ) -> Result<C::Return, ChainError> {
        let output: Bytes = self
            .node
            .ask("eth_call", json!([{ "to": to, "data": Bytes::from(call.abi_encode()) }, block]))
            .await?;
        C::abi_decode_returns(&output)
            .map_err(|_| ChainError::Refused(format!("{to} has no {}", C::SIGNATURE)))
    }

    async fn write(&self, to: Address, value: U256, call: impl SolCall) -> Result<(), ChainError> {
        self.node
            .transact(&self.wallet, self.id, to.into(), value, call.abi_encode().into())
            .await
            .map(drop)
    }

    pub async fn deploy(&self) -> Result<Address, ChainError> {
        self.check_id().await?;
        let receipt = self
            .node
            .transact(&self.wallet, self.id, TxKind::Create, U256::ZERO, creation_code()?)
            .await?;
        receipt.contract_address.ok_or_else(|| ChainError::Refused("no contract was made".into()))
    }

    /// The wallet's coin, or else its tokens.
    pub async fn funds(&self, token: Address) -> Result<U256, ChainError> {
        let owner = self.wallet.address();
        match token {
            Address::ZERO => self.node.ask("eth_getBalance", json!([owner, "latest"])).await,
            token => self.read(token, abi::balanceOfCall { owner }, json!("latest")).await,
        }
    }

    /// The channel in the latest block, and in the last that has so many confirmations, counting its
    /// own. Then the latest block's time.
    pub async fn channel(
        &self,
        rail: &Rail,
        id: B256,
        confirmations: u64,
    ) -> Result<(OnChain, OnChain, u64), ChainError> {
        let contract = self.contract(rail).await?;
        let head = self.node.latest_block().await?;
        let at = async |block: U64| {
            let call = json!({ "to": contract, "data": Bytes::from(abi::channelsCall { id }.abi_encode()) });
            let output: Bytes = self.node.ask("eth_call", json!([call, block])).await?;
            // Before the contract was made, the answer is empty.
            let found = abi::channelsCall::abi_decode_returns(&output).map(|channel| {
                let abi::channelsReturn {
                    payer,
                    payee,
                    token,
                    deposit,
                    redeemed,
                    challenge,
                    closesAt,
                    closed,
                } = channel;
                OnChain {
                    payer,
                    payee,
                    token,
                    deposit,
                    redeemed,
                    challenge,
                    closes_at: closesAt,
                    closed,
                }
            });
            match output.is_empty() {
                true => Ok(OnChain::default()),
                false => found.map_err(|_| ChainError::Unreachable("its answer is garbled".into())),
            }
        };
        let latest = at(head.number).await?;
        let confirmed = match confirmations {
            ..=1 => latest,
            _ => at(head.number.saturating_sub(U64::from(confirmations - 1))).await?,
        };
        Ok((latest, confirmed, head.timestamp.to()))
    }

    /// Lets the contract take the amount, and gives the coin to send with the call.
    async fn provide(&self, rail: &Rail, amount: U256) -> Result<U256, ChainError> {
        let spender = self.contract(rail).await?;
        let owner = self.wallet.address();
        let funds = self.funds(rail.token).await?;
        if funds < amount {
            return Err(ChainError::Refused(format!(
                "the deposit is {amount}, and the wallet {owner} has {funds}"
            )));
        }
        if rail.token.is_zero() {
            return Ok(amount);
        }
        let allowed =
            self.read(rail.token, abi::allowanceCall { owner, spender }, json!("latest")).await?;
        // Some tokens change an allowance only by way of zero.
        for amount in [U256::ZERO, amount]
            .into_iter()
            .skip(allowed.is_zero().into())
            .filter(|_| allowed < amount)
        {
            self.write(rail.token, U256::ZERO, abi::approveCall { spender, amount }).await?;
        }
        Ok(U256::ZERO)
    }

    pub async fn open(
        &self,
        rail: &Rail,
        salt: B256,
        payee: Address,
        amount: U256,
        challenge: u64,
    ) -> Result<(), ChainError> {
        let value = self.provide(rail, amount).await?;
        self.write(
            rail.contract,
            value,
            abi::openCall { salt, payee, token: rail.token, amount, challenge },
        )
        .await
    }

    pub async fn top_up(&self, rail: &Rail, id: B256, amount: U256) -> Result<(), ChainError> {
        self.write(rail.contract, self.provide(rail, amount).await?, abi::topUpCall { id, amount })
            .await
    }

    pub async fn redeem(&self, id: B256, claim: &Claim) -> Result<(), ChainError> {
        let signature =
            claim.signature().ok_or_else(|| ChainError::Refused("there is no claim".into()))?;
        let v = 27 + u8::from(signature.v());
        let r = signature.r().into();
        let s = signature.s().into();
        let call = abi::redeemCall { id, amount: claim.amount, v, r, s };
        self.write(self.contract(&claim.rail).await?, U256::ZERO, call).await
    }

    pub async fn request_close(&self, rail: &Rail, id: B256) -> Result<(), ChainError> {
        self.write(self.contract(rail).await?, U256::ZERO, abi::requestCloseCall { id }).await
    }

    pub async fn close(&self, rail: &Rail, id: B256) -> Result<(), ChainError> {
        self.write(self.contract(rail).await?, U256::ZERO, abi::closeCall { id }).await
    }
}
