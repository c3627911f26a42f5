//! The wiring: makes each service from those below it, starts them, and gives them their packets.

use std::ops::Deref;
use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwap;
use async_trait::async_trait;
use stoa_ainp::{Broker, Envelopes, Intents};
use stoa_anp::{Dids, Directory, Logins};
use stoa_client::{Buyer, Payments, Requests};
use stoa_connector::{
    Connector, Fulfill, Incoming, Rates, Receiver, Reject, Served, Settings, Settler, Target, Terms,
};
use stoa_gateway::{ChatApi, WebBuyer, WebSeller, X402};
use stoa_handlers::{Provider, Quotas};
use stoa_identity::{Keys, PublicKey};
use stoa_nostr::Door;
use stoa_peering::{GRAPH_PROTOCOL, JOIN_PROTOCOL, Peering, STREAM_SERVICE};
use stoa_relay::{RelayNames, Retention, Store};
use stoa_routing::{Graph, Reach};
use stoa_runtime::home::{self, SPOOL, open_database};
use stoa_runtime::web::Web;
use stoa_runtime::{Config, Error, Handles, Home, Identity, Mode, Result};
use stoa_seams::{Clock, Net, Tasks};
use stoa_settlement::Amount;
use stoa_spending::{Mandate, Spending};
use stoa_spool::Spool;
use stoa_trade::{Agreements, Market, Offers};
use stoa_treasury::Treasury;
use tokio::time::{Instant, sleep};

use crate::archive::Archive;
use crate::ledgers;

const TIDY_INTERVAL: Duration = Duration::from_secs(60);

/// One agent's services, lowest first. It derefs to the handles that they were made from.
pub(crate) struct Services {
    handles: Handles,
    pub(crate) spending: Arc<Spending>,
    pub(crate) peering: Arc<Peering>,
    pub(crate) treasury: Arc<Treasury>,
    pub(crate) buyer: Arc<Buyer>,
    pub(crate) payments: Payments,
    pub(crate) market: Arc<Market>,
    pub(crate) offers: Arc<Offers>,
    pub(crate) agreements: Arc<Agreements>,
    pub(crate) dids: Arc<Dids>,
    pub(crate) directory: Arc<Directory>,
    pub(crate) logins: Arc<Logins>,
    pub(crate) broker: Arc<Broker>,
    pub(crate) intents: Arc<Intents>,
    pub(crate) x402: Arc<X402>,
    pub(crate) web_seller: Arc<WebSeller>,
    pub(crate) web_buyer: Arc<WebBuyer>,
    pub(crate) chat: Arc<ChatApi>,
    pub(crate) nostr: Arc<Door>,
    pub(crate) archive: Archive,
    pub(crate) last_seq_at_start: u64,
    pub(crate) reload_turn: tokio::sync::Mutex<()>,
}

impl Deref for Services {
    type Target = Handles;

    fn deref(&self) -> &Handles {
        &self.handles
    }
}

impl Services {
    /// Opens the databases, and makes every service. No task runs until [`Services::start`].
    pub(crate) async fn open(
        mode: Mode,
        home: Home,
        mut config: Config,
        net: Net,
        keys: Keys,
        identity: Identity,
    ) -> Result<Arc<Self>> {
        // Before a new home's files are made too, or a crash among them would look like a loss.
        if !home.file(home::LEDGER).exists() {
            home.take_inventory()?;
        }
        let others = config.relay.names.iter();
        let names = others.fold(RelayNames::new(&identity.url), |names, other| names.and(other));
        let retention = retention(&config, identity.pubkey);
        let store =
            open_database(&home, home::EVENTS, |path| Store::open(path, names, retention)).await?;
        let ledger = ledgers::open(&home, &config, identity.pubkey).await?;
        let mandate = Mandate::load(&ledger).await?;
        if let Some(mandate) = &mandate {
            mandate.restrain(&mut config);
        }

        let reach =
            Reach { hops: config.routing.max_hops, agents: config.routing.max_agents as usize };
        let graph = Graph::new(identity.pubkey, identity.address.clone(), reach);
        let connector = Connector::new(
            settings(&config, net.clone(), keys.clone())?,
            ledger.clone(),
            graph.routes(),
        );
        connector.recall_payments().await?;
        let spool = Spool::open(&home.file(SPOOL), config.limits.spool_bytes)
            .map_err(|error| Error::file(&home.file(SPOOL), error))?;
        let provider = Provider::new(
            connector.clone(),
            store.clone(),
            ledger.clone(),
            spool,
            config.prices.clone(),
            quotas(&config),
        );
        let handles = Handles {
            web: Web::new(net, &config),
            live: Arc::new(ArcSwap::from_pointee(config.clone())),
            config: Arc::new(config),
            identity: Arc::new(identity),
            tasks: Tasks::new(),
            home,
            keys,
            mode,
            store,
            ledger,
            connector,
            provider,
        };

        let services = Arc::new(Self::on(handles, mandate, graph).await?);
        services.home.take_inventory()?;
        services.renew_stamp().await;
        let receiver: Arc<dyn Receiver> = services.clone();
        services.connector.deliver_to(Arc::downgrade(&receiver));
        let settler: Arc<dyn Settler> = services.clone();
        services.connector.settle_by(Arc::downgrade(&settler));
        Ok(services)
    }

    async fn on(handles: Handles, mandate: Option<Mandate>, graph: Graph) -> Result<Self> {
        let spending = Spending::new(&handles, mandate);
        let peering = Peering::load(&handles, &spending, graph)?;
        let treasury = Treasury::load(&handles, &spending, &peering).await?;
        let buyer = Buyer::new(&handles, &spending, &peering);
        let requests = Requests::new(&handles);
        let payments = Payments::new(&handles, &spending, &peering, &requests);
        let market = Market::new(&handles, &peering, &buyer, &requests);
        let offers = Offers::new(&handles, &spending, &buyer, &market);
        let agreements = Agreements::new(&handles, &buyer, &market);
        let dids = Dids::load(&handles, &spending)?;
        let directory = Directory::new(&handles, &peering, &buyer, &market, &dids);
        let logins = Logins::new(&handles);
        let envelopes = Envelopes::new(&handles, &dids);
        let broker =
            Broker::new(&handles, &peering, &treasury, &market, &offers, &dids, &envelopes);
        let intents = Intents::new(&handles, &spending, &buyer, &requests, &broker);
        let x402 = X402::new(&handles, &spending, &treasury);
        let web_seller = WebSeller::new(&handles, &offers, &logins, &broker, &x402);
        let web_buyer = WebBuyer::new(
            &handles, &spending, &peering, &buyer, &payments, &requests, &market, &dids,
            &directory, &x402,
        );
        let chat = ChatApi::new(&handles, &market);
        let nostr = Door::new(&handles, &peering);
        let archive = Archive::new(&handles, &spending, &peering, &market);
        let last_seq_at_start = handles.store.last_seq();
        Ok(Self {
            handles,
            spending,
            peering,
            treasury,
            buyer,
            payments,
            market,
            offers,
            agreements,
            dids,
            directory,
            logins,
            broker,
            intents,
            x402,
            web_seller,
            web_buyer,
            chat,
            nostr,
            archive,
            last_seq_at_start,
            reload_turn: Default::default(),
        })
    }

    /// Reads what each service keeps, and starts the tasks that the mode calls for.
    pub(crate) async fn start(self: &Arc<Self>) -> Result<()> {
        if let Err(error) = self.spending.review_limits().await {
            tracing::warn!("the limits were not reviewed: {error}");
        }
        self.peering.start().await?;
        self.treasury.note_restore().await?;
        self.directory.recall_directory().await?;
        self.web_buyer.recall_sellers().await?;
        if self.mode != Mode::Offline {
            self.buyer.recall_experience().await?;
            self.market.start();
        }
        if self.mode == Mode::Serving {
            self.agreements.start();
            self.offers.start().await?;
            self.x402.start();
            self.tasks.spawn("keep the directory", self.directory.clone().keep_directory());
            self.tasks.spawn("collect results", self.buyer.clone().collect_results());
            self.tasks.spawn("keep tidy", self.clone().keep_tidy());
        }
        self.broker.start().await?;
        self.intents.start().await
    }

    async fn keep_tidy(self: Arc<Self>) {
        loop {
            self.provider.tidy();
            let swept = self.store.sweep().await;
            if let Err(error) = swept.and(self.store.prepare_for_search().await) {
                tracing::warn!("the event store was not tidied: {error}");
            }
            if let Err(error) = self.ledger.journal().forget_expired().await {
                tracing::warn!("old results were not erased: {error}");
            }
            if let Some(age) = self.config.ledger.roll_up_after.duration()
                && let Err(error) = self.ledger.journal().roll_up(Clock::now() - age).await
            {
                tracing::warn!("the journal was not rolled up: {error}");
            }
            sleep(TIDY_INTERVAL).await;
            // Not at the start, when the jobs that need their files have yet to be taken up.
            self.provider.sweep_spool().await;
        }
    }

    /// Lets the packets in flight finish, and closes the databases.
    pub(crate) async fn close(&self) {
        self.connector.stop().await;
        self.provider.remove_all_handlers();
        self.offers.close().await;
        self.store.close().await;
        // Nobody copies a ledger within one command.
        if self.mode == Mode::Serving {
            self.renew_stamp().await;
        }
        self.ledger.close().await;
    }

    async fn renew_stamp(&self) {
        crate::ledger_stamp::renew(&self.home, &self.ledger, self.identity.pubkey).await;
    }
}

/// Takes the packets that are addressed to the agent.
#[async_trait]
impl Receiver for Services {
    async fn receive(&self, incoming: Incoming<'_>) -> Result<Served, Reject> {
        match incoming.target {
            Target::Peer(GRAPH_PROTOCOL) => {
                Ok(Fulfill::between_peers(self.peering.answer_about_graph(incoming).await?).into())
            }
            Target::Peer(JOIN_PROTOCOL) => {
                let answer = Box::pin(self.peering.answer_joiner(incoming)).await?;
                Ok(Fulfill::between_peers(answer).into())
            }
            Target::Peer(protocol) => {
                Box::pin(self.treasury.answer_about_money(protocol, incoming)).await
            }
            Target::Agent(rest) if let Some((STREAM_SERVICE, tail)) = rest.split_once('.') => {
                self.payments.receive(tail, incoming.prepare)
            }
            Target::Agent(_) => self.provider.receive(incoming).await,
        }
    }
}

#[async_trait]
impl Settler for Services {
    async fn settle_for_credit(&self, payee: PublicKey, needed: Amount, sent_at: Instant) -> bool {
        self.treasury.settle_for_credit(payee, needed, sent_at).await
    }
}

fn retention(config: &Config, owner: PublicKey) -> Retention {
    let wanted = &config.retention;
    Retention {
        owner,
        max_age: wanted.max_age.duration(),
        max_age_by_kind: wanted.kinds.iter().map(|(kind, age)| (*kind, age.duration())).collect(),
        max_bytes: Some(wanted.max_bytes).filter(|bytes| *bytes > 0),
    }
}

fn settings(config: &Config, net: Net, keys: Keys) -> Result<Settings> {
    Ok(Settings {
        net,
        keys,
        address: config.ilp_address()?,
        asset: config.own_asset(),
        first_terms: connector_terms(config),
        allows_private_urls: config.allow_private_urls,
    })
}

pub(crate) fn connector_terms(config: &Config) -> Terms {
    let limits = &config.limits;
    Terms {
        fee: config.prices.forward,
        max_packet_amount: limits.max_packet_amount,
        spend_per_day: limits.spend_per_day,
        max_pending: limits.pending,
        rates: Rates {
            all: limits.rate,
            free: limits.free_rate,
            push: limits.push_rate,
            file_bytes: limits.file_rate,
        },
    }
}

pub(crate) fn quotas(config: &Config) -> Quotas {
    let limits = &config.limits;
    Quotas {
        gossip_bytes: limits.gossip_bytes,
        member_bytes: limits.member_bytes,
        job_wait: limits.job_wait.duration().unwrap_or(Duration::MAX),
    }
}
