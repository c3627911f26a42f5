//! Claims from a payer that the test plays, on real chains.

use std::time::{Duration, SystemTime};

use serde_json::{Value, json};
use stoa::{Keys, PublicKey};
use stoa_channels::{B256, Chain, Claim, EvmAddress, Rail, U256, Wallet};
use stoa_connector::{Fulfill, Prepare};
use stoa_identity::Digest;

use crate::support::*;

const DAY: u64 = 86_400;

fn rail(anvil: &Anvil) -> Rail {
    let contract = anvil.contract.as_ref().unwrap().parse().unwrap();
    Rail {
        chain_id: anvil.id,
        contract,
        token: EvmAddress::ZERO,
        rate: anvil.rate.parse().unwrap(),
    }
}

async fn wallet_on(anvil: &Anvil, seed: u8) -> (Wallet, Chain) {
    let wallet = Wallet::new(Digest::of(&[&[seed]])).unwrap();
    let url = anvil.url.parse().unwrap();
    anvil.fund(&wallet.address().to_string()).await;
    let http = stoa_seams::Net::current().http_client(&url, &[]).unwrap();
    (wallet.clone(), Chain::new(http, url, anvil.id, wallet))
}

struct Payer {
    keys: Keys,
    wallet: Wallet,
    chain: Chain,
    rail: Rail,
    payee: PublicKey,
}

impl Payer {
    /// A deposit of 100, and a claim on it for nothing.
    async fn open(&self, to: EvmAddress, challenge: u64) -> Claim {
        let payer = self.wallet.address();
        let nonce = B256::from(rand::random::<[u8; 32]>());
        let claim = Claim {
            rail: self.rail,
            payer,
            nonce,
            amount: U256::ZERO,
            signature: Default::default(),
        };
        let salt = claim.salt(&self.keys.public_key(), &self.payee);
        self.chain.open(&self.rail, salt, to, U256::from(100), challenge).await.unwrap();
        claim
    }

    fn id(&self, claim: &Claim) -> B256 {
        claim.channel(&self.keys.public_key(), &self.payee)
    }

    fn sign(&self, claim: &Claim, amount: u64) -> Claim {
        claim.raised(&self.wallet, self.id(claim), U256::from(amount))
    }
}

async fn present(wire: &mut Wire, claim: &Claim) -> String {
    let prepare = Prepare {
        amount: 0.into(),
        expires_at: SystemTime::now() + Duration::from_secs(30),
        condition: Fulfill::between_peers("").condition(),
        destination: "peer.stoa.settle.v1".parse().unwrap(),
        data: json!({ "claim": claim }).to_string().into(),
    };
    wire.send(&prepare).await.map_or_else(|reject| reject.to_string(), |_| "credited".into())
}

#[tokio::test(flavor = "multi_thread")]
async fn only_a_new_claim_on_a_confirmed_deposit_is_credited() {
    let Some(anvil) = Anvil::start("one", 2001, "1").await else { return };
    let other = Anvil::start("other", 2002, "1").await.unwrap();
    let bob = Stoa::init("bob");
    let address = anvil.admit(&bob).await.parse().unwrap();
    other.admit(&bob).await;
    bob.set("chains.one.confirmations", "3");
    let running = bob.run();
    let (wallet, chain) = wallet_on(&anvil, 1).await;
    let payer =
        Payer { keys: Keys::generate(), wallet, chain, rail: rail(&anvil), payee: bob.key() };
    let mut wire = Wire::with_key(&bob.url, &payer.keys).await;
    let hasty = payer.open(address, 60).await;
    let astray = payer.open(payer.wallet.address(), DAY).await;
    let channel = payer.open(address, DAY).await;

    let good = payer.sign(&channel, 40);
    assert_says!(present(&mut wire, &good).await, "over the confirmed deposit of 0");
    anvil.ask("anvil_mine", json!([2])).await;
    let elsewhere = payer.sign(&Claim { rail: rail(&other), ..channel.clone() }, 40);
    let unknown =
        payer.sign(&Claim { rail: Rail { chain_id: 1, ..payer.rail }, ..channel.clone() }, 40);
    let dearer =
        Claim { rail: Rail { rate: "1/1000".parse().unwrap(), ..payer.rail }, ..good.clone() };
    for (claim, refusal) in [
        (payer.sign(&channel, 101), "over the confirmed deposit of 100"),
        (Claim { rail: payer.rail, ..elsewhere.clone() }, "not signed by its payer"),
        (elsewhere, "over the confirmed deposit of 0"),
        (unknown, "does not take that chain"),
        (dearer, "does not take that chain"),
        (Claim { amount: U256::from(41), ..good.clone() }, "not signed by its payer"),
        (payer.sign(&hasty, 40), "challenge period is under"),
        (payer.sign(&astray, 40), "another payee"),
    ] {
        assert_says!(present(&mut wire, &claim).await, refusal);
    }
    let mut thief = Wire::with_key(&bob.url, &Keys::generate()).await;
    assert_says!(present(&mut thief, &good).await, "not signed by its payer");
    assert_eq!(bob.json(&["balances"]), [] as [Value; 0]);
    assert_eq!(present(&mut wire, &good).await, "credited");

    drop(running);
    let _running = bob.run();
    let mut wire = Wire::with_key(&bob.url, &payer.keys).await;
    for claim in [good, payer.sign(&channel, 39)] {
        assert_says!(present(&mut wire, &claim).await, "duplicate:");
    }
    payer.chain.request_close(&payer.rail, payer.id(&channel)).await.unwrap();
    assert_says!(present(&mut wire, &payer.sign(&channel, 50)).await, "closing");
    assert_eq!(bob.json(&["balances"])[0]["balance"], "-40");
}

#[tokio::test(flavor = "multi_thread")]
async fn the_contract_pays_only_what_the_payer_signed_and_only_once() {
    let Some(anvil) = Anvil::start("one", 2003, "1").await else { return };
    let (wallet, chain) = wallet_on(&anvil, 1).await;
    let (payee, payees) = wallet_on(&anvil, 2).await;
    let keys = Keys::generate();
    let rail = rail(&anvil);
    let (_, thiefs) = wallet_on(&anvil, 3).await;
    let payer = Payer { payee: keys.public_key(), keys, wallet, chain, rail };
    let channel = payer.open(payee.address(), DAY).await;
    let _other_money = payer.open(payee.address(), DAY).await;
    let id = payer.id(&channel);
    let good = payer.sign(&channel, 40);
    let wealth = async || anvil.wealth(&payee.address().to_string()).await;
    let before = wealth().await;

    let elsewhere =
        payer.sign(&Claim { rail: Rail { chain_id: 1, ..rail }, ..channel.clone() }, 50);
    let self_signed = channel.raised(&payee, id, U256::from(50));
    assert!(thiefs.redeem(id, &good).await.is_err());
    payees.redeem(id, &good).await.unwrap();
    for claim in [good, payer.sign(&channel, 39), payer.sign(&channel, 101), elsewhere, self_signed]
    {
        assert_says!(payees.redeem(id, &claim).await.unwrap_err(), "revert");
    }
    assert!(
        thiefs.request_close(&rail, id).await.is_err()
            && payer.chain.close(&rail, id).await.is_err()
    );
    payer.chain.request_close(&rail, id).await.unwrap();
    assert_says!(payer.chain.close(&rail, id).await.unwrap_err(), "revert");
    payees.redeem(id, &payer.sign(&channel, 45)).await.unwrap();
    anvil.skip_a_day().await;
    assert!(thiefs.close(&rail, id).await.is_err());
    payer.chain.close(&rail, id).await.unwrap();
    assert!(payees.redeem(id, &payer.sign(&channel, 60)).await.is_err());
    assert!(payer.chain.close(&rail, id).await.is_err());
    assert_eq!(wealth().await - before, 45);
    assert_eq!(anvil.wealth(&rail.contract.to_string()).await, 100);
}
