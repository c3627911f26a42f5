//! A request's way: unseal, decode, prove the payer, verify the event, and hand it to its service.

use async_trait::async_trait;
use bytes::Bytes;
use stoa_connector::{
    Code, Fulfill, Incoming, Receiver, Reject, Relation, Served, Shortfall, Target,
};
use stoa_identity::{Draft, Event, PacketSecret, PublicKey, VerifiedEvent, kind};
use stoa_settlement::Account;
use stoa_toon::{Batch, Document};
use tracing::Instrument;

use crate::parts::Part;
use crate::request::{Request, invalid, refusal, undecodable};
use crate::wire::{Envelope, RefusalKind, service};
use crate::{Provider, query};

/// The services whose requests are records of their own.
const WITHOUT_EVENT: [&str; 4] = [service::PUSH, service::REFUND, service::FILE, service::OUTPUT];

/// A request's fields, and the raw bytes that follow them in a part of a file.
fn split_attachment<'a>(name: &str, data: &'a Bytes) -> (&'a [u8], Bytes) {
    let end = (name == service::FILE).then(|| data.iter().position(|byte| *byte == 0)).flatten();
    end.map_or((data, Bytes::new()), |end| (&data[..end], data.slice(end + 1..)))
}

#[async_trait]
impl Receiver for Provider {
    async fn receive(&self, incoming: Incoming<'_>) -> Result<Served, Reject> {
        match incoming.target {
            Target::Agent(name) if name.is_empty() || service::ALL.contains(&name) => {
                self.unseal_and_serve(incoming, name).await
            }
            _ => Err(Reject::new(
                Code::UNREACHABLE,
                format!("nothing answers at {}", incoming.prepare.destination),
            )),
        }
    }
}

impl Provider {
    async fn unseal_and_serve(&self, incoming: Incoming<'_>, name: &str) -> Result<Served, Reject> {
        let sessions = &self.sender.sessions;
        let prepare = incoming.prepare;
        if let Some(answer) = sessions.answer_hello(self.sender.keys.own(), prepare) {
            return answer;
        }
        let (seal, data) = match sessions.open(&prepare.data)? {
            Some((seal, data)) => (Some(seal), data),
            None => (None, prepare.data.clone()),
        };
        let outcome = self.serve(incoming, name, &data, seal.is_some()).await;
        match seal {
            Some(seal) => seal.answer(outcome),
            None => outcome,
        }
    }

    async fn serve(
        &self,
        incoming: Incoming<'_>,
        name: &str,
        data: &Bytes,
        is_sealed: bool,
    ) -> Result<Served, Reject> {
        let Incoming { link, prepare, .. } = incoming;
        let is_short = matches!(name, service::STORAGE | service::QUERY | service::GOSSIP);
        let link_turn = async || if is_short { Some(link.turn().await) } else { None };
        let mut link_turn_held = link_turn().await;
        if let Some(part) = Part::read(data)? {
            let fulfillment = self.prove(incoming, &part.payer)?.fulfillment();
            self.reassembly.add(incoming, part)?;
            return Ok(Fulfill { fulfillment, data: Default::default() }.into());
        }
        let (fields, attachment) = split_attachment(name, data);
        let document = Document::parse(fields).map_err(undecodable)?;
        let envelope: Envelope = document.read().map_err(undecodable)?;
        let is_inline = envelope.body.is_none() && !WITHOUT_EVENT.contains(&name);
        let inline: Option<Event> =
            is_inline.then(|| document.read()).transpose().map_err(undecodable)?;
        let payer = envelope.payer.or(inline.as_ref().map(|event| event.pubkey));
        let payer = payer.ok_or_else(|| undecodable("`payer` is missing"))?;
        let secret = self.prove(incoming, &payer)?;
        let asset = &self.sender.connector.settings().asset;
        if envelope.asset.as_ref().is_some_and(|theirs| theirs != asset) {
            return Err(invalid(format_args!("this agent's prices are in {asset}")));
        }
        if let Some(min) = envelope.min.filter(|min| prepare.amount < *min) {
            return Err(Shortfall::new(min, prepare.amount).into());
        }

        // A child is taken for the payer's own client, unless the payer says otherwise.
        let is_client = link.relation() == Some(Relation::Child);
        let is_direct = link.peer().key() == Some(payer) || (is_client && !envelope.relayed);
        let body = envelope.body;
        let request = Request {
            link,
            amount: prepare.amount,
            condition: prepare.condition,
            expires_at: prepare.expires_at,
            payer,
            envelope,
            secret,
            is_direct,
            is_sealed,
            turn: Default::default(),
        };
        match name {
            service::REFUND => return Ok(Self::take_refund(&request)),
            service::FILE => {
                let asked = document.read().map_err(undecodable)?;
                return Box::pin(self.move_file_part(&request, asked, attachment)).await;
            }
            service::OUTPUT => {
                let asked = document.read().map_err(undecodable)?;
                return Box::pin(self.give_output(&request, asked)).await;
            }
            _ => {}
        }
        let event = match body {
            Some(body) => Some(self.reassembly.event(payer, body).await?),
            None => inline,
        };
        let (event, pushed) = match event {
            Some(event) if name != service::PUSH => (Some(event.verify().map_err(invalid)?), None),
            large => (None, large),
        };
        if let Some(run) = request.envelope.run {
            // Or those that wait could keep out the one that they wait for.
            drop(link_turn_held);
            let turn = Box::pin(self.turns.wait(payer, run, request.envelope.turn)).await?;
            *request.turn.lock() = Some(turn);
            link_turn_held = link_turn().await;
        }
        let served = match event {
            Some(event) => {
                let span =
                    tracing::debug_span!("request", service = name, %payer, kind = event.kind);
                self.dispatch(name, &request, event).instrument(span).await
            }
            None => {
                self.inboxes.deliver(&request, document.read().map_err(undecodable)?, pushed).await
            }
        };
        drop(link_turn_held);
        self.conclude(&request, served)
    }

    fn conclude(
        &self,
        request: &Request<'_>,
        served: Result<Served, Reject>,
    ) -> Result<Served, Reject> {
        let code = served.as_ref().err().map(|reject| reject.code);
        // After a quote the same parts are paid for, so they are kept until then.
        if code == Some(Code::INVALID_AMOUNT) {
            return served.map_err(|quote| match request.envelope.prices {
                true => self.with_price_list(request, quote),
                false => quote,
            });
        }
        if let Some(body) = request.envelope.body {
            self.reassembly.forget(request.payer, body);
        }
        // A request that will be sent again must not be overtaken by the rest of its run.
        if !code.is_some_and(Code::is_temporary) {
            request.pass_turn();
        }
        served
    }

    /// Only `payer` and this agent can make a condition that matches.
    fn prove(&self, incoming: Incoming<'_>, payer: &PublicKey) -> Result<PacketSecret, Reject> {
        let key = self.sender.keys.with(payer).ok();
        let secret = key
            .map(|key| key.packet(incoming.prepare.destination.as_str(), &incoming.prepare.data));
        let secret = secret.filter(|secret| secret.condition() == incoming.prepare.condition);
        secret.ok_or_else(|| {
            Reject::new(
                Code::WRONG_CONDITION,
                "the condition is not the payer's for this destination and data",
            )
        })
    }

    async fn dispatch(
        &self,
        name: &str,
        request: &Request<'_>,
        event: VerifiedEvent,
    ) -> Result<Served, Reject> {
        let name = match name {
            "" if event.kind == kind::QUERY && query::looks_like_one(&event.content) => {
                service::QUERY
            }
            "" if event.kind == kind::AINP || self.workers.has(event.kind) => service::WORK,
            named => named,
        };
        match name {
            service::QUERY => self.answer(request, &event).await,
            service::WORK if event.kind == kind::AINP => {
                Box::pin(self.serve_by_broker(request, event)).await
            }
            service::WORK => Box::pin(self.work(request, event)).await,
            service::GOSSIP => self.take_gossip(request, event).await,
            _ => self.store_paid(request, event).await,
        }
    }

    async fn serve_by_broker(
        &self,
        request: &Request<'_>,
        event: VerifiedEvent,
    ) -> Result<Served, Reject> {
        let broker = self.broker.lock().clone().ok_or_else(|| {
            refusal(RefusalKind::Blocked, "this agent is not running as a broker")
        })?;
        let signed = |answer: Draft| {
            Batch::of(&self.sender.keys.own().sign(answer.tag(["e".into(), event.id.to_string()])))
        };
        let action = match broker.consider(&event, request.payer).await {
            Ok(action) => action,
            Err(refused) => {
                let data = refused.answer.map(|answer| signed(answer).to_array());
                return Err(refusal(RefusalKind::Blocked, refused.reason)
                    .with_data(data.unwrap_or_default()));
            }
        };
        let (mut bill, paid) = self.hold_payment(request, action.price, false, None).await?;
        bill.posting = action
            .posting
            .and(bill.posting)
            .credit(Account::Prepaid(request.payer), paid.excess_over(action.price));
        Ok(bill.served_then(request.fulfill(signed(action.answer).to_array()), action.then))
    }
}
