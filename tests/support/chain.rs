//! A real EVM chain (anvil), which agents reach through a gate that a test can shut or watch.

use std::path::PathBuf;
use std::process::{Command, Stdio};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, OnceLock};

use axum::extract::State;
use axum::http::StatusCode;
use axum::{Json, Router};
use parking_lot::Mutex;
use serde_json::{Value, json};

use super::{Process, Stoa, eventually, free_port, interop_folder};

pub(crate) const USDC: &str = "0x036CbD53842c5426634e7929541eC2318f3dCF7e";

/// Of a request to the node.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Moment {
    Before,
    After,
}

/// Is told each request's method, and says whether to cut it off there.
type Trap = Box<dyn FnMut(&str, Moment) -> bool + Send>;

/// How a hosted node misbehaves at one request.
pub(crate) enum Fault {
    /// It answers with this status, and does nothing.
    Status(u16),
    /// It answers with this error, and does nothing.
    Error(Value),
    /// It does as it is asked, and then answers with this error.
    ErrorAfter(Value),
    /// It is asked with these parameters instead.
    Params(Value),
}

/// Is shown each request's method and parameters.
type Misbehaviour = Box<dyn FnMut(&str, &Value) -> Option<Fault> + Send>;

struct Gate {
    node: String,
    http: stoa_seams::HttpClient,
    is_shut: AtomicBool,
    trap: Mutex<Option<Trap>>,
    misbehaviour: Mutex<Misbehaviour>,
}

impl Gate {
    async fn ask(&self, request: &Value) -> Option<Value> {
        self.http.post(&self.node).json(request).send().await.ok()?.json().await.ok()
    }

    fn stops(&self, request: &Value, moment: Moment) -> bool {
        let method = request["method"].as_str().unwrap();
        self.trap.lock().take_if(|trap| trap(method, moment)).is_some()
            || self.is_shut.load(Ordering::SeqCst)
    }
}

async fn pass(
    State(gate): State<Arc<Gate>>,
    Json(mut request): Json<Value>,
) -> Result<Json<Value>, StatusCode> {
    let fault = gate.misbehaviour.lock()(request["method"].as_str().unwrap(), &request["params"]);
    match fault {
        Some(Fault::Status(status)) => return Err(StatusCode::from_u16(status).unwrap()),
        Some(Fault::Error(error)) => return Ok(Json(json!({ "error": error }))),
        Some(Fault::ErrorAfter(error)) => {
            gate.ask(&request).await;
            return Ok(Json(json!({ "error": error })));
        }
        Some(Fault::Params(params)) => request["params"] = params,
        None => {}
    }
    if gate.stops(&request, Moment::Before) {
        return Err(StatusCode::BAD_GATEWAY);
    }
    let answer = gate.ask(&request).await.filter(|_| !gate.stops(&request, Moment::After));
    answer.map(Json).ok_or(StatusCode::BAD_GATEWAY)
}

pub(crate) struct Anvil {
    /// In the agents' config.
    name: &'static str,
    pub(crate) id: u64,
    pub(crate) rate: &'static str,
    pub(crate) contract: Option<String>,
    pub(crate) token: Option<String>,
    pub(crate) url: String,
    gate: Arc<Gate>,
    folder: PathBuf,
    _node: Process,
}

fn word(address: &str) -> String {
    format!("{:0>64}", address.trim_start_matches("0x"))
}

pub(crate) fn quantity(hex: &Value) -> u128 {
    u128::from_str_radix(&hex.as_str().unwrap()[2..], 16).unwrap()
}

impl Anvil {
    /// `None` if the test is skipped. The contract is deployed, by the command line.
    pub(crate) async fn start(name: &'static str, id: u64, rate: &'static str) -> Option<Self> {
        let folder = interop_folder("a test on anvil")?;
        let port = free_port();
        let packages = std::fs::read_dir(folder.join("node_modules/@foundry-rs")).unwrap();
        let mut programs = packages.map(|package| package.unwrap().path().join("bin/anvil"));
        let mut node = Command::new(programs.find(|program| program.exists()).unwrap());
        node.args(["--port", &port.to_string(), "--chain-id", &id.to_string()]);
        let node_url = format!("http://127.0.0.1:{port}");
        let gate = Arc::new(Gate {
            http: stoa_seams::Net::current().http_client(&node_url.parse().unwrap(), &[]).unwrap(),
            node: node_url,
            is_shut: false.into(),
            trap: Mutex::default(),
            misbehaviour: Mutex::new(Box::new(|_, _| None)),
        });
        let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
        let url = format!("http://{}", listener.local_addr().unwrap());
        let routes = Router::new().fallback(pass).with_state(gate.clone());
        tokio::spawn(axum::serve(listener, routes).into_future());
        let _node = Process(node.stdout(Stdio::null()).spawn().unwrap());
        let mut chain =
            Self { name, id, rate, contract: None, token: None, url, gate, folder, _node };
        let greeting = json!({ "jsonrpc": "2.0", "id": 1, "method": "eth_chainId" });
        eventually(true, async || chain.gate.ask(&greeting).await.is_some()).await;

        let deployer = Stoa::init("deployer");
        chain.admit(&deployer).await;
        let deployed = deployer.json(&["channel", "deploy", name]);
        chain.contract = deployed[0]["contract"].as_str().map(String::from);
        Some(chain)
    }

    pub(crate) async fn ask(&self, method: &str, params: Value) -> Value {
        let request = json!({ "jsonrpc": "2.0", "id": 1, "method": method, "params": params });
        let mut answer = self.gate.ask(&request).await.unwrap();
        assert!(answer["error"].is_null(), "{method}: {answer}");
        answer["result"].take()
    }

    pub(crate) async fn transact(&self, to: Option<&str>, data: String) -> Value {
        let from = self.ask("eth_accounts", json!([])).await[0].take();
        self.ask("eth_sendTransactionSync", json!([{ "from": from, "to": to, "data": data }])).await
    }

    /// Makes its channels carry a new token.
    pub(crate) async fn with_token(mut self) -> Self {
        self.token = Some(self.deploy(self.compile(&["TestToken.sol", "TestToken"])).await);
        self
    }

    /// As Base Sepolia, with a token like USDC at USDC's address there.
    pub(crate) async fn with_usdc() -> Option<Self> {
        static CODE: OnceLock<String> = OnceLock::new();
        let mut chain = Self::start("base-sepolia", 84_532, "1").await?;
        let code = CODE.get_or_init(|| chain.compile(&["TestUsdc.sol", "TestUsdc", "cancun"]));
        let deployed = chain.deploy(code.clone()).await;
        let code = chain.ask("eth_getCode", json!([deployed, "latest"])).await;
        chain.ask("anvil_setCode", json!([USDC, code])).await;
        chain.token = Some(USDC.into());
        chain.contract = None;
        Some(chain)
    }

    fn compile(&self, arguments: &[&str]) -> String {
        let mut solc = Command::new("node");
        solc.arg("compile.js").args(arguments).current_dir(&self.folder);
        format!("0x{}", super::succeed(solc).trim())
    }

    async fn deploy(&self, code: String) -> String {
        self.transact(None, code).await["contractAddress"].as_str().unwrap().into()
    }

    /// The node itself, where no trap or fault is.
    pub(crate) fn url_past_the_gate(&self) -> &str {
        &self.gate.node
    }

    pub(crate) async fn mint(&self, wallet: &str, amount: u128) {
        const MINT: &str = "0x40c10f19";
        self.transact(self.token.as_deref(), format!("{MINT}{}{amount:064x}", word(wallet))).await;
    }

    pub(crate) async fn fund(&self, wallet: &str) {
        const PLENTY: u128 = 1 << 80;
        self.ask("anvil_setBalance", json!([wallet, format!("{PLENTY:#x}")])).await;
        if self.token.is_some() {
            self.mint(wallet, PLENTY).await;
        }
    }

    /// Puts the chain in an agent's config, and funds its wallet, whose address it gives.
    pub(crate) async fn admit(&self, stoa: &Stoa) -> String {
        let wallet = stoa.json(&["channel", "wallet"])[0]["address"].as_str().unwrap().to_owned();
        let id = self.id.to_string();
        let always = [
            ("rpc", &*self.url),
            ("id", &id),
            ("rate", self.rate),
            ("confirmations", "1"),
            ("poll", "1s"),
        ];
        let made = [("contract", &self.contract), ("token", &self.token)];
        let made = made.into_iter().filter_map(|(key, value)| Some((key, value.as_deref()?)));
        for (key, value) in always.into_iter().chain(made) {
            stoa.set(&format!("chains.{}.{key}", self.name), value);
        }
        self.fund(&wallet).await;
        wallet
    }

    /// Its tokens, or else its coin with all that it has spent on gas added back.
    pub(crate) async fn wealth(&self, wallet: &str) -> u128 {
        const BALANCE_OF: &str = "0x70a08231";
        if let Some(token) = &self.token {
            let call = json!({ "to": token, "data": format!("{BALANCE_OF}{}", word(wallet)) });
            return quantity(&self.ask("eth_call", json!([call, "latest"])).await);
        }
        let head = self.ask("eth_blockNumber", json!([])).await;
        let mut wealth = quantity(&self.ask("eth_getBalance", json!([wallet, head])).await);
        for block in 1..=quantity(&head) {
            let receipts = self.ask("eth_getBlockReceipts", json!([format!("{block:#x}")])).await;
            let own =
                receipts.as_array().unwrap().iter().filter(|r| r["from"] == wallet.to_lowercase());
            wealth += own
                .map(|r| quantity(&r["gasUsed"]) * quantity(&r["effectiveGasPrice"]))
                .sum::<u128>();
        }
        wealth
    }

    pub(crate) async fn skip_a_day(&self) {
        self.ask("evm_increaseTime", json!([86_401])).await;
        self.ask("evm_mine", json!([])).await;
    }

    /// The number of the latest block.
    pub(crate) async fn height(&self) -> u128 {
        quantity(&self.ask("eth_blockNumber", json!([])).await)
    }

    /// How many transactions of a wallet's are mined.
    pub(crate) async fn sent_by(&self, wallet: &str) -> u128 {
        quantity(&self.ask("eth_getTransactionCount", json!([wallet, "latest"])).await)
    }

    pub(crate) fn misbehave(
        &self,
        how: impl FnMut(&str, &Value) -> Option<Fault> + Send + 'static,
    ) {
        *self.gate.misbehaviour.lock() = Box::new(how);
    }

    pub(crate) fn behave(&self) {
        self.misbehave(|_, _| None);
    }

    pub(crate) fn set_down(&self, is_down: bool) {
        self.gate.is_shut.store(is_down, Ordering::SeqCst);
    }

    /// It is removed once it has cut a request off.
    pub(crate) fn set_trap(&self, trap: impl FnMut(&str, Moment) -> bool + Send + 'static) {
        *self.gate.trap.lock() = Some(Box::new(trap));
    }

    /// Removes the trap, and says whether it had sprung.
    pub(crate) fn has_sprung(&self) -> bool {
        self.gate.trap.lock().take().is_none()
    }
}
