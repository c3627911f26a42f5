//! The parsers that are reached only through a running agent.

use std::sync::{Arc, LazyLock};

use serde_json::Value;
use stoa_connector::{Prepare, Reply};
use stoa_identity::SharedKey;
use stoa_relay::Query;
use stoa_runtime::config::Offer;
use stoa_runtime::{Config, Home};
use tokio::runtime::Runtime;

use crate::{Address, Agent, Draft, Filter};

struct Pair {
    runtime: Runtime,
    buyer: Agent,
    seller: Agent,
}

static PAIR: LazyLock<Pair> = LazyLock::new(|| {
    let start = async |name| {
        let mut config = Config::new(name);
        config.listen = "127.0.0.1:0".into();
        config.market.model = "none".into();
        config.credit.follow = (1 << 60).into();
        config.limits.rate = 0;
        config.limits.free_rate = 0;
        config.limits.spend_per_day = config.credit.follow;
        Agent::start(Home::temporary(&config).unwrap()).await.unwrap()
    };
    let runtime = Runtime::new().unwrap();
    let (buyer, seller) = runtime.block_on(async {
        let buyer = start("buyer").await;
        let seller = start("seller").await;
        buyer.follow(seller.url()).await.unwrap();
        seller.follow(buyer.url()).await.unwrap();
        let echo = async |input: Value| Ok(input);
        seller.offer_fn(Offer::new("text.echo", "Says it back", 1), echo).await.unwrap();
        (buyer, seller)
    });
    Pair { runtime, buyer, seller }
});

pub(super) fn negentropy(data: &[u8]) {
    let message: String = data.iter().map(|byte| format!("{byte:02x}")).collect();
    let query = Arc::new(Query::new(vec![Filter::new()], None).unwrap());
    let reconciler =
        || PAIR.runtime.block_on(PAIR.seller.services.store.reconciler(&query)).unwrap();
    let mut listener = reconciler();
    let mut dialler = reconciler();
    let _ = (listener.answer(&message), dialler.begin(), dialler.compare(&message));
}

/// A draft in JSON is signed and paid for. Anything else goes as a packet's data.
pub(super) fn requests(data: &[u8]) {
    let Pair { runtime, buyer, seller } = &*PAIR;
    let data = match serde_json::from_slice::<Draft>(data) {
        // The seller would fetch it.
        Ok(draft) if draft.tags.iter().flatten().any(|part| part == "url") => return,
        Ok(draft) => {
            let nonce = stoa_identity::random_nonce();
            format!(
                "{}\nnonce: n{nonce}\nmin: \"1\"",
                stoa_toon::encode(&buyer.sign(draft)).unwrap()
            )
            .into()
        }
        Err(_) => data.to_vec(),
    };
    let destination = Address::of_key(&seller.public_key());
    let key = SharedKey::derive(&buyer.services.keys, &seller.public_key()).unwrap();
    let prepare = Prepare {
        amount: if data.len() % 4 == 0 { 0 } else { 1000 }.into(),
        expires_at: stoa_seams::Clock::system_time() + std::time::Duration::from_secs(2),
        condition: key.packet(destination.as_str(), &data).condition(),
        destination,
        data: data.into(),
    };
    let _: Reply = runtime.block_on(buyer.services.connector.send_by_any_way(prepare, None));
}
