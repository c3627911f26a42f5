//! What AINP's terms cause: approvals, invoices, privacy, groups and rejections.

use serde_json::{Value, json};
use stoa::{Agent, Bargain, Intent, IntentState, IntentStatus, Offer};
use stoa_identity::did::DidKey;

use crate::broker::{client, credential};
use crate::intents::did_of;
use crate::support::*;
use crate::work::script;

fn intent_of(kind: &str, semantics: Value) -> Value {
    let (kind, schema, context) = stoa_market::ainp::intent_uri(kind).unwrap();
    let mut payload = note_payload("");
    payload["@context"] = context.into();
    payload["@type"] = kind.into();
    payload["semantics"] = semantics;
    json!({ "schema": schema, "payload": payload })
}

fn approval(approvers: &[&str], threshold: u32, needs_credential: bool) -> Value {
    let constraints = json!({ "requires_attestation": needs_credential, "max_latency_ms": 9000 });
    let semantics = json!({
        "request_type": "purchase", "description": "A kiln", "justification": "Ours has cracked",
        "approvers": approvers, "threshold": threshold, "constraints": constraints,
    });
    intent_of("ApprovalRequest", semantics)
}

fn invoice(to: &str, amount: &str, currency: &str) -> Value {
    let semantics = json!({
        "invoice_id": amount, "from": "", "to": to, "amount": amount, "currency": currency, "line_items": [],
        "due_date": "2031-05-01", "payment_methods": ["credit"], "constraints": { "requires_escrow": false, "max_latency_ms": 9000 },
    });
    let mut fields = intent_of("Invoice", semantics);
    fields["to_did"] = to.into();
    fields
}

async fn next_in_inbox(agent: &Agent) -> IntentStatus {
    let waiting = async || {
        agent.intents().await.unwrap().into_iter().find(|it| it.state == IntentState::Waiting)
    };
    eventually(true, async || waiting().await.is_some()).await;
    waiting().await.unwrap()
}

fn offer(name: &str, description: &str, price: u64) -> Offer {
    let mut offer = script(name, price, "tr a-z A-Z");
    offer.description = description.into();
    offer
}

#[tokio::test]
async fn an_approval_goes_to_each_approver_and_succeeds_only_at_its_threshold() {
    let broker = agent("broker").await;
    let mut asker = client(&broker, 1).await;
    let mut first = client(&broker, 1).await;
    let mut second = client(&broker, 1).await;
    let dids = [first.did.clone(), second.did.clone(), did_of(&broker)];
    let dids = dids.each_ref().map(String::as_str);
    let mut request = approval(&dids, 2, false);
    // No handler may answer in a person's place.
    broker.offer(offer("text.shout", "Shouts", 1)).await.unwrap();
    request["payload"]["semantics"]["service_type"] = "text.shout".into();
    request["qos"] = json!({ "bid": 0.3 });
    asker.send("INTENT", request).await;
    let letter = first.next().await;
    first.succeed(&letter, Value::Null).await;
    assert_eq!(first.balance().await, "1.100 of which 0.000 reserved");
    assert_eq!(asker.balance().await, "0.870 of which 0.200 reserved");
    broker.reply_to_intent(&next_in_inbox(&broker).await.id, Ok(json!("yes"))).await.unwrap();
    let approvals = asker.next().await["payload"]["result"]["approvals"].take();
    assert_eq!([&approvals[0]["from_did"], &approvals[1]["from_did"]], [dids[0], dids[2]]);
    assert_eq!(asker.balance().await, "0.770 of which 0.000 reserved");

    second.next().await;
    asker.send("INTENT", approval(&dids[..2], 2, true)).await;
    let letter = first.next().await;
    first.succeed(&letter, Value::Null).await;
    assert_eq!(first.next().await["error_code"], "EVIDENCE_INSUFFICIENT");
    let vouched = credential(&DidKey::generate(), dids[0], "Treasurer", "2099-01-01T00:00:00Z");
    first.succeed(&letter, json!([vouched])).await;
    first.balance().await;
    let id = second.next().await["id"].take();
    let no = json!({ "intent_id": id, "status": "success", "result": { "approved": false } });
    second.send("RESULT", json!({ "payload": no })).await;
    assert_says!(asker.next().await["error_message"], "1 of the 2 approvals");
    assert_eq!(asker.refusal("INTENT", approval(&dids, 4, false)).await, "UNSUPPORTED_SCHEMA");
    assert_eq!(broker.audit().await.unwrap(), [""; 0]);
}

#[tokio::test]
async fn accepting_an_invoice_pays_it_within_the_limits() {
    let broker = agent("broker").await;
    let payer = agent("payer").await;
    befriend(&payer, &broker).await;
    payer.client("broker").await.unwrap().advertise().await.unwrap();
    let mut issuer = client(&broker, 1).await;
    let mut pay = async |by: &Agent, amount: &str, currency: &str| {
        issuer.send("INTENT", invoice(&did_of(by), amount, currency)).await;
        let id = next_in_inbox(by).await.id;
        let paid = by.reply_to_intent(&id, Ok(json!("with thanks"))).await;
        if paid.is_err() {
            by.reply_to_intent(&id, Err("no".into())).await.unwrap();
        }
        assert_eq!(issuer.next().await["msg_type"] == "RESULT", paid.is_ok());
        paid
    };
    for by in [&payer, &broker] {
        pay(by, "0.002", "USD").await.unwrap();
        assert_says!(pay(by, "0.006", "USD").await.unwrap_err(), "--max");
        assert_eq!(by.books().spent.units(), 2000);
    }
    assert_says!(pay(&payer, "0.002", "USD").await.unwrap_err(), "has been paid");
    assert_says!(pay(&payer, "2", "EUR").await.unwrap_err(), "not payable");
    assert_eq!(issuer.balance().await, "4.940 of which 0.000 reserved");

    let mut poor = client(&broker, 1).await;
    issuer.send("INTENT", invoice(&poor.did, "2", "credits")).await;
    let letter = poor.next().await;
    poor.succeed(&letter, Value::Null).await;
    assert_eq!(poor.next().await["error_code"], "INSUFFICIENT_CREDITS");
    assert_eq!(broker.audit().await.unwrap(), [""; 0]);
}

#[tokio::test]
async fn an_encrypted_deal_is_hidden_from_its_broker_both_ways() {
    let [buyer, broker, seller] = line(["buyer", "broker", "seller"]).await;
    seller.offer(offer("text.shout", "Shouts", 100)).await.unwrap();
    seller.client("broker").await.unwrap().advertise().await.unwrap();
    let through = buyer.client("broker").await.unwrap();
    let mut bargain = Bargain::new("text.shout", 100, 100);
    bargain.to = Some(did_of(&seller));
    bargain.opening.privacy = Some("encrypted".into());
    let deal = through.negotiate(bargain).await.unwrap();
    let mut intent = Intent::service("text.shout", "a secret");
    intent.to = Some(did_of(&seller));
    intent.budget = 100.into();
    intent.negotiation_id = Some(deal.id);
    let sent = through.send_intent(intent).await.unwrap();
    assert_eq!(buyer.await_intent(&sent.id).await.unwrap().result["output"], "A SECRET");

    // A client of the broker sees just what the broker does.
    let mut other = client(&broker, 1).await;
    let mut note = Intent::note("a secret");
    note.to = Some(other.did.clone());
    note.encrypted = true;
    through.send_intent(note).await.unwrap();
    let mut letter = other.next().await;
    assert!(!letter.to_string().contains("secret"));
    let open = |key: &DidKey, letter: &Value| {
        let context = format!(
            "stoa.ainp.v1 {} {}",
            letter["from_did"].as_str().unwrap(),
            letter["id"].as_str().unwrap()
        );
        let text = letter["payload"]["encrypted"].as_str().unwrap();
        let bytes =
            base64::Engine::decode(&base64::engine::general_purpose::STANDARD, text).unwrap();
        String::from_utf8(key.decrypt(context.as_bytes(), &bytes).unwrap()).unwrap()
    };
    assert_says!(open(&other.key, &letter), "a secret");

    let hidden =
        json!({ "semantics": Intent::service("text.shout", "a secret").semantics }).to_string();
    let to: stoa_identity::did::Did = did_of(&seller).parse().unwrap();
    let hidden = to
        .encrypt(format!("stoa.ainp.v1 {} one", other.did).as_bytes(), hidden.as_bytes())
        .unwrap();
    let mut fields = intent_of("RequestService", json!({}));
    fields["payload"]["encrypted"] =
        base64::Engine::encode(&base64::engine::general_purpose::STANDARD, hidden).into();
    fields["to_did"] = json!(to);
    fields["id"] = "one".into();
    fields["qos"] = json!({ "bid": 0.1 });
    letter = other.ask("INTENT", fields).await;
    assert!(!letter.to_string().contains("SECRET"));
    assert_says!(open(&other.key, &letter), "A SECRET");
}

#[tokio::test]
async fn a_seller_finds_an_offer_by_its_description_and_says_why_it_rejects() {
    let seller = agent("seller").await;
    let mut shouting = offer("text.shout", "Rewrites text in capital letters", 100);
    shouting.latency_ms = 800;
    seller.offer(shouting).await.unwrap();
    seller.offer(offer("data.sort", "Sorts rows of a table", 100)).await.unwrap();
    let mut buyer = client(&seller, 1).await;
    let mut ask = async |id: &str, proposal: Value| {
        let payload = json!({ "negotiation_id": id, "phase": "OFFER", "proposal": proposal, "constraints": { "max_rounds": 1 } });
        buyer.ask("NEGOTIATE", json!({ "to_did": did_of(&seller), "payload": payload })).await["payload"].take()
    };
    let named = |more: &str, value: Value| json!({ "price": 0.1, "terms": { "capability": "text.shout", more: value } });
    let rejected = [
        (json!({ "price": 0.1 }), "terms.description"),
        (json!({ "price": 0.1, "terms": { "description": "bake sourdough" } }), "no offer fits"),
        (json!({ "price": 0.01, "terms": { "capability": "text.shout" } }), "a price of 0.01"),
        (
            json!({ "price": 0.1, "latency_ms": 5, "terms": { "capability": "text.shout" } }),
            "latency_ms",
        ),
        (named("sla_guarantees", json!("five nines")), "sla_guarantees"),
        (named("data_retention", json!("none")), "data_retention"),
    ];
    for (number, (proposal, reason)) in rejected.into_iter().enumerate() {
        let answer = ask(&number.to_string(), proposal).await;
        assert_eq!(answer["phase"], "REJECT", "{reason}");
        assert_says!(answer["reason"], reason);
    }
    assert_eq!(ask("kept", named("data_retention", json!("30d"))).await["phase"], "ACCEPT");

    let say = |phase: &str, round: u32, proposal: &Value| json!({ "to_did": did_of(&seller), "payload": { "negotiation_id": "plain", "phase": phase, "round": round, "proposal": proposal } });
    let plain = json!({ "price": 0.1, "terms": { "description": "text in capital letters" } });
    let counter =
        buyer.ask("NEGOTIATE", say("OFFER", 1, &plain)).await["payload"]["proposal"].take();
    assert_eq!(counter["terms"]["capability"], "text.shout@v1");
    buyer.send("NEGOTIATE", say("ACCEPT", 2, &counter)).await;
    let done = buyer
        .ask("INTENT", json!({ "to_did": did_of(&seller), "payload": note_payload("hi") }))
        .await;
    assert_eq!(done["payload"]["result"]["output"], "HI");
}

#[tokio::test]
async fn a_stoa_agent_votes_by_its_strategy_and_the_group_is_paid_by_its_split() {
    let broker = agent("broker").await;
    broker.offer(offer("text.shout", "Shouts", 100)).await.unwrap();
    let mut host = client(&broker, 2).await;
    let mut partner = client(&broker, 1).await;
    let participants = json!([did_of(&broker), partner.did]);
    let by_shares =
        json!({ "incentive_split": { did_of(&broker): 0.25, partner.did.clone(): 0.75 } });
    for (id, terms, needed, balance) in
        [("equal", json!({}), 0.2, "1.098"), ("shares", by_shares, 0.4, "1.396")]
    {
        let proposal = json!({ "price": 0.1, "participants": participants, "terms": terms });
        host.send(
            "NEGOTIATE",
            json!({ "payload": { "negotiation_id": id, "phase": "OFFER", "proposal": proposal } }),
        )
        .await;
        for (round, price) in [(1, 0.1), (2, needed)] {
            assert_eq!(partner.next().await["payload"]["proposal"]["price"], price);
            partner.send("NEGOTIATE", json!({ "payload": { "negotiation_id": id, "round": round, "phase": "ACCEPT" } })).await;
        }
        assert_eq!(
            [&host.next().await["payload"]["phase"], &host.next().await["payload"]["phase"]],
            ["COUNTER", "ACCEPT"]
        );
        partner.next().await;
        let mut payload = note_payload("hi");
        payload["metadata"] = json!({ "negotiation_id": id });
        let done =
            host.ask("INTENT", json!({ "to_did": did_of(&broker), "payload": payload })).await;
        assert_eq!(done["payload"]["result"]["output"], "HI");
        assert_says!(partner.balance().await, balance);
    }
    assert_eq!(broker.books().earned[&stoa::Service::Work].units(), 200);
}
