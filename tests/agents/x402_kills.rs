//! Either end of an x402 payment is killed at each of its steps in turn.

use std::process::{Command, Stdio};
use std::sync::Arc;

use axum::http::StatusCode;
use axum::response::IntoResponse;
use parking_lot::Mutex;
use serde_json::json;

use crate::support::*;

/// Kills a process once it has taken so many steps.
#[derive(Clone, Default)]
struct Fuse(Arc<Mutex<Option<(usize, u32)>>>);

impl Fuse {
    fn set(&self, steps: usize, victim: &Process) {
        *self.0.lock() = Some((steps, victim.0.id()));
    }

    /// Says whether this step was the last.
    fn step(&self) -> bool {
        let mut fuse = self.0.lock();
        let Some((steps, victim)) = fuse.take() else { return false };
        if steps > 0 {
            *fuse = Some((steps - 1, victim));
            return false;
        }
        Command::new("sh").args(["-c", &format!("kill -9 {victim}")]).status().unwrap().success()
    }

    /// Each request to the node is two steps: before it is done, and after.
    fn lay_at(&self, chain: &Anvil) {
        let fuse = self.clone();
        chain.set_trap(move |_, _| fuse.step());
    }

    fn has_blown(&self) -> bool {
        self.0.lock().take().is_none()
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_seller_that_is_killed_at_any_step_answers_the_same_payment_and_takes_it_once() {
    let Some(chain) = Anvil::with_usdc().await else { return };
    let shop = Shop::on(&chain, "shop").await;
    let url = shop.sell("text.shout", &["--price", "25"], "tr a-z A-Z");
    let payer = Payer::with(&chain, 10_000).await;
    let fuse = Fuse::default();
    let mut running = shop.run();
    for steps in 0.. {
        let input = format!("step {steps}");
        let payment = payer.payment_for(&url, &input).await;
        fuse.set(steps, &running);
        fuse.lay_at(&chain);
        post_to(&url, &*input, Some(&payment)).await;
        let was_killed = fuse.has_blown();
        drop(running);
        running = shop.run();
        assert_eq!(
            post_to(&url, &*input, Some(&payment)).await.said(),
            (200, &*input.to_uppercase())
        );
        let sales = steps + 1;
        assert_eq!(chain.wealth(&shop.wallet).await, 25 * sales as u128);
        if !was_killed {
            assert!(steps > 20, "{steps}");
            assert_eq!([shop.earned("work"), shop.balance("prepaid")], [25 * sales as i64, 0]);
            break;
        }
    }
    shop.agrees_with(&chain, 0).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_buyer_that_never_returns_has_credit_for_what_a_killed_seller_took() {
    let Some(chain) = Anvil::with_usdc().await else { return };
    let shop = Shop::on(&chain, "shop").await;
    let url = shop.sell("text.shout", &["--price", "25"], "tr a-z A-Z");
    let payer = Payer::with(&chain, 50).await;
    let mut payments = Vec::new();
    for moment in [Moment::After, Moment::Before] {
        let running = shop.run();
        let fuse = Fuse::default();
        fuse.set(0, &running);
        chain.set_trap(move |method, now| {
            method == "eth_sendRawTransaction" && now == moment && fuse.step()
        });
        let payment = payer.payment_for(&url, "hi").await;
        // With the first one's credit, the second would not be settled at all.
        let payment = if payments.is_empty() {
            payment
        } else {
            Payer::with(&chain, 25).await.sign(&payment["accepted"])
        };
        assert_eq!(post_to(&url, "hi", Some(&payment)).await.status, 0);
        payments.push(payment);
    }
    let _running = shop.run();
    eventually(-25, async || shop.balance("prepaid")).await;
    assert_eq!((shop.earned("work"), chain.wealth(&shop.wallet).await), (0, 25));
    for payment in &payments {
        assert_eq!(post_to(&url, "hi", Some(payment)).await.said(), (200, "HI"));
    }
    assert_eq!((shop.earned("work"), shop.runs()), (50, 2));
    shop.agrees_with(&chain, 0).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_job_that_is_paid_for_and_running_outlasts_its_seller() {
    let Some(chain) = Anvil::with_usdc().await else { return };
    let shop = Shop::on(&chain, "shop").await;
    shop.set("limits.job_wait", "0s");
    let url = shop.sell("text.shout", &["--price", "25"], "[ -e go ] || sleep 20; tr a-z A-Z");
    let running = shop.run();
    let payment = Payer::with(&chain, 50).await.payment_for(&url, "hi").await;
    let killing = async {
        eventually(-25, async || shop.balance("escrow")).await;
        drop(running);
    };
    assert_eq!(tokio::join!(post_to(&url, "hi", Some(&payment)), killing).0.status, 0);
    shop.touch("go");
    let _running = shop.run();
    assert_eq!(post_to(&url, "hi", Some(&payment)).await.said(), (200, "HI"));
    assert_eq!(shop.earned("work"), 25);
    shop.agrees_with(&chain, 0).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_buyer_that_is_killed_at_any_step_gets_its_answer_and_pays_once() {
    let Some(chain) = Anvil::with_usdc().await else { return };
    let shop = Shop::on(&chain, "shop").await;
    shop.set("chains.usdc.rpc", chain.url_past_the_gate());
    let url = shop.sell("text.shout", &["--price", "25"], "tr a-z A-Z");
    let _running = shop.run();
    let buyer = Shop::on(&chain, "buyer").await;
    chain.mint(&buyer.wallet, 10_000).await;
    let fuse = Fuse::default();
    let on_the_way = fuse.clone();
    // Each request to the seller is two steps as well.
    let proxy = Web::serve(move |asked: Asked, _| {
        let url = url.clone();
        let fuse = on_the_way.clone();
        async move {
            if fuse.step() {
                return StatusCode::BAD_GATEWAY.into_response();
            }
            let header = asked.headers.get("payment-signature");
            let payment = header
                .map(|it| base64::Engine::decode(&base64::prelude::BASE64_STANDARD, it).unwrap());
            let payment = payment.map(|json| serde_json::from_slice(&json).unwrap());
            let answer = post_to(&url, asked.body, payment.as_ref()).await;
            fuse.step();
            (StatusCode::from_u16(answer.status).unwrap(), answer.headers, answer.body)
                .into_response()
        }
    })
    .await;
    for steps in 0.. {
        let input = format!("step {steps}");
        let fetch = ["fetch", &proxy.url, "--data", &input, "--max", "25", "--request-id", &input];
        let mut first = Process(
            buyer.command(&fetch).stdout(Stdio::null()).stderr(Stdio::null()).spawn().unwrap(),
        );
        fuse.set(steps, &first);
        fuse.lay_at(&chain);
        first.0.wait().unwrap();
        let was_killed = fuse.has_blown();
        assert_eq!(
            buyer.json(&fetch),
            [json!({ "status": 200, "body": input.to_uppercase(), "paid": "25" })]
        );
        let spent = 25 * (steps + 1);
        assert_eq!(chain.wealth(&shop.wallet).await, spent as u128);
        if !was_killed {
            assert!(steps > 10, "{steps}");
            assert_eq!(buyer.balance("spending"), spent as i64);
            break;
        }
    }
    buyer.agrees_with(&chain, 10_000).await;
}
