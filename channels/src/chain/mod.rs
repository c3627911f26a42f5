//! The channel contract on one chain.

mod token;

use std::sync::Arc;
use std::time::Duration;

use alloy_primitives::{Address, B256, Bytes, U64, U256};
use alloy_sol_types::{SolCall, SolEvent};
use serde_json::{Value, json};
use stoa_seams::net::HttpClient;
use tokio::sync::{Mutex, OnceCell};
use tokio::time::Instant;
use url::Url;

use crate::logs;
use crate::node::{Block, Node};
use crate::outstanding::Call;
use crate::transactions::Transactions;
use crate::{
    ChainError, ChainSettings, Claim, Finality, OnChain, Outstanding, Rail, Sighting, Wallet,
};

const CREATION_CODE: &str = include_str!("../../contract/Channels.hex");

mod abi {
    alloy_sol_types::sol! {
        function channels(bytes32 id) returns (address payer, address payee, address token, uint256 deposit, uint256 redeemed, uint64 challenge, uint64 closesAt, bool closed);
        function open(bytes32 salt, address payee, address token, uint256 amount, uint64 challenge);
        function topUp(bytes32 id, uint256 amount);
        function redeem(bytes32 id, uint256 amount, uint8 v, bytes32 r, bytes32 s);
        function requestClose(bytes32 id);
        function close(bytes32 id);
        event Opened(bytes32 indexed id, address indexed payer, address indexed payee, address token);
        function approve(address spender, uint256 amount);
        function allowance(address owner, address spender) returns (uint256);
        function balanceOf(address owner) returns (uint256);
    }
}

/// The channel contract on one chain, as one wallet uses it.
pub struct Chain {
    node: Arc<Node>,
    transactions: Transactions,
    /// The contract, once the node has been seen to be of this chain and to have its code there.
    checked: OnceCell<Address>,
    head: Mutex<Option<Head>>,
}

#[derive(Clone, Copy)]
struct Head {
    latest: Block,
    /// The block that is taken as settled, unless that is the latest.
    confirmed: Option<U64>,
    read_at: Instant,
}

fn creation_code() -> Result<Bytes, ChainError> {
    CREATION_CODE
        .trim()
        .parse()
        .map_err(|_| ChainError::Refused("the built-in contract is damaged".into()))
}

impl Chain {
    /// With the default settings.
    pub fn new(client: HttpClient, url: Url, chain_id: u64, wallet: Wallet) -> Self {
        let node = Arc::new(Node::new(client, url));
        let settings = ChainSettings::default();
        let transactions = Transactions { node: node.clone(), wallet, chain_id, settings };
        Self { node, transactions, checked: OnceCell::new(), head: Mutex::default() }
    }

    #[must_use]
    pub fn with_settings(mut self, settings: ChainSettings) -> Self {
        self.transactions.settings = settings;
        self
    }

    fn owner(&self) -> Address {
        self.transactions.wallet.address()
    }

    /// The id of the chain that the node says it is of.
    pub async fn nodes_chain_id(&self) -> Result<u64, ChainError> {
        Ok(self.node.ask::<U64>("eth_chainId", json!([])).await?.to())
    }

    async fn check_id(&self) -> Result<(), ChainError> {
        let wanted = self.transactions.chain_id;
        match self.nodes_chain_id().await? {
            id if id == wanted => Ok(()),
            id => Err(ChainError::Refused(format!("the node is of chain {id}, not {wanted}"))),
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
        let call = Call { to: Some(to), value, input: call.abi_encode().into() };
        self.transactions.send(call).await.map(drop)
    }

    /// Looks after the transaction that was left unmined, and gives it if it still is.
    pub async fn follow_up(&self) -> Result<Option<Outstanding>, ChainError> {
        self.transactions.follow_up().await
    }

    pub async fn deploy(&self) -> Result<Address, ChainError> {
        self.check_id().await?;
        let creation = Call { to: None, value: U256::ZERO, input: creation_code()? };
        let receipt = self.transactions.send(creation).await?;
        receipt.contract_address.ok_or_else(|| ChainError::Refused("no contract was made".into()))
    }

    /// The wallet's coin, or else its tokens.
    pub async fn funds(&self, token: Address) -> Result<U256, ChainError> {
        self.funds_of(self.owner(), token).await
    }

    /// The same for any wallet.
    pub async fn funds_of(&self, owner: Address, token: Address) -> Result<U256, ChainError> {
        match token {
            Address::ZERO => self.node.ask("eth_getBalance", json!([owner, "latest"])).await,
            token => self.read(token, abi::balanceOfCall { owner }, json!("latest")).await,
        }
    }

    /// Calls that come within `max_age` of each other share one reading.
    async fn head(&self, max_age: Duration) -> Result<Head, ChainError> {
        let mut kept = self.head.lock().await;
        if let Some(head) = kept.filter(|head| head.read_at.elapsed() < max_age) {
            return Ok(head);
        }
        let latest = self.node.block("latest").await?;
        let confirmed = match self.transactions.settings.finality {
            Finality::Confirmations(..=1) => None,
            Finality::Confirmations(count) => {
                Some(latest.number.saturating_sub(U64::from(count - 1)))
            }
            Finality::Safe => Some(self.node.block("safe").await?.number),
            Finality::Finalized => Some(self.node.block("finalized").await?.number),
        };
        Ok(*kept.insert(Head { latest, confirmed, read_at: Instant::now() }))
    }

    /// What a unit of gas costs now, in wei.
    pub async fn gas_price(&self, max_age: Duration) -> Result<u128, ChainError> {
        let base_fee = self.head(max_age).await?.latest.base_fee();
        Ok(base_fee.saturating_add(self.node.tip().await?))
    }

    /// Reads a channel. `known` is what was last confirmed, and saves a call while nothing has changed.
    /// The chain's head may have been read up to `max_age` ago.
    pub async fn channel(
        &self,
        rail: &Rail,
        id: B256,
        known: &OnChain,
        max_age: Duration,
    ) -> Result<Sighting, ChainError> {
        let contract = self.contract(rail).await?;
        let head = self.head(max_age).await?;
        let latest = self.channel_at(contract, id, json!("latest")).await?;
        let confirmed = match head.confirmed {
            Some(block) if latest != *known => self.channel_at(contract, id, json!(block)).await?,
            _ => latest,
        };
        Ok(Sighting { latest, confirmed, time: head.latest.timestamp.to() })
    }

    async fn channel_at(
        &self,
        contract: Address,
        id: B256,
        block: Value,
    ) -> Result<OnChain, ChainError> {
        let data = Bytes::from(abi::channelsCall { id }.abi_encode());
        let output: Bytes =
            self.node.ask("eth_call", json!([{ "to": contract, "data": data }, block])).await?;
        // That is so before the contract was made.
        if output.is_empty() {
            return Ok(OnChain::default());
        }
        let channel = abi::channelsCall::abi_decode_returns(&output)
            .map_err(|_| ChainError::Unreachable("its answer is garbled".into()))?;
        Ok(OnChain {
            payer: channel.payer,
            payee: channel.payee,
            token: channel.token,
            deposit: channel.deposit,
            redeemed: channel.redeemed,
            challenge: channel.challenge,
            closes_at: channel.closesAt,
            closed: channel.closed,
        })
    }

    /// The ids of the channels that the wallet has opened, from a block on.
    pub async fn opened_channels(
        &self,
        rail: &Rail,
        from_block: u64,
    ) -> Result<Vec<B256>, ChainError> {
        let contract = self.contract(rail).await?;
        let topics = [Some(abi::Opened::SIGNATURE_HASH), None, Some(self.owner().into_word())];
        let last = self.node.block("latest").await?.number.to();
        let logs = logs::search(&self.node, contract, &topics, from_block..=last).await?;
        Ok(logs.iter().filter_map(|log| log.topics.get(1).copied()).collect())
    }

    /// Lets the contract take the amount, and gives the coin to send with the call.
    async fn provide(&self, rail: &Rail, amount: U256) -> Result<U256, ChainError> {
        let spender = self.contract(rail).await?;
        let owner = self.owner();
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
