//! The tools for following, finding, hiring, fetching and the books.

use serde_json::{Value, json};
use stoa_gateway::WebRequest;
use stoa_handlers::wire::is_cut_short;
use stoa_identity::Event;
use stoa_peering::{FollowOptions, FollowRequest, Followed};
use stoa_runtime::{ErrorKind, Result, invalid};
use stoa_settlement::Amount;
use stoa_trade::{FindRequest, Findings, HireRequest, Hired};

use super::arguments::{Fetch, Find, Follow, Hire, Job, Nothing};
use super::clipping::{MAX_CHARS, clipped};
use super::tools::Tools;
use crate::admin_client::Admin;
use crate::brief::{self, toon};
use crate::verbs::{self, Name};
use crate::{Search, Via};

const MAX_OFFERS: usize = 20;
const MAX_DESCRIPTION_CHARS: usize = 500;

fn note_if_cut_short(result: Option<&Event>, said: &mut Value) {
    if result.is_some_and(is_cut_short) {
        said["cut_short"] = "the seller's model ran out of tokens".into();
    }
}

impl Tools {
    pub(super) async fn follow(&self, admin: &Admin, Follow { url }: Follow) -> Result<String> {
        let share = self.budget.up_to(self.allowance.credit).await;
        let request = FollowRequest {
            url,
            untrusted: true,
            options: FollowOptions::default().credit(share.max.units()),
        };
        let followed: Followed = match admin.call(&verbs::network::FOLLOW, &request).await {
            Err(error) if error.kind() != ErrorKind::Stopped => {
                share.spend(Amount::ZERO);
                return Err(error);
            }
            outcome => outcome?,
        };
        let Followed { name, linked, follows_back, credit_limit, .. } = followed;
        toon(&json!({
            "untrusted_name": name, "linked": linked, "follows_back": follows_back, "may_owe": credit_limit.units(),
        }))
    }

    pub(super) async fn find(&self, admin: &Admin, asked: Find) -> Result<String> {
        let mut search = Search::default();
        search.q = asked.words.filter(|words| !words.trim().is_empty());
        search.cap = asked.capability;
        search.limit = Some(MAX_OFFERS);
        let Findings { mut results, nearest, note, .. } = admin
            .call(&verbs::trade::FIND, &FindRequest { agent: None, provider: None, search })
            .await?;
        let room = stoa_market::DEFAULT_FILL.saturating_sub(results.len());
        results.extend(nearest.into_iter().take(room));
        let text =
            |value: &Value| clipped(&stoa_runtime::config::plain(value), MAX_DESCRIPTION_CHARS);
        let rows = results.iter().map(|found| {
            let schema = found.via.map_or(&found.metadata["input_schema"], |_| &found.metadata["web"]["input"]);
            let seller = match found.via {
                None | Some(Via::Ainp) => found.seller().into(),
                Some(_) => found.provider_agent_id.to_string(),
            };
            json!({
                "capability": found.capability(),
                "agent": self.remember(seller),
                "price": found.price.map(Amount::units),
                "weak_match": found.weak,
                "down": found.down,
                "via": found.via.map_or("stoa".into(), |via| via.to_string()),
                "trust": (found.trust_score * 100.0).round() / 100.0,
                "untrusted_description": text(&found.metadata["description"]),
                "untrusted_input_schema": if schema.is_null() { String::new() } else { clipped(&schema.to_string(), MAX_CHARS / 25) },
            })
        });
        let mut found = json!({ "offers": rows.collect::<Vec<_>>() });
        note.into_iter().for_each(|note| found["untrusted_note"] = note.into());
        toon(&found)
    }

    pub(super) async fn hire(
        &self,
        admin: &Admin,
        Hire { capability, input, agent, max }: Hire,
    ) -> Result<String> {
        let share = self.budget.share(max).await?;
        let agent = agent.map(|name| self.in_full(name));
        let request = HireRequest {
            capability,
            input,
            agent,
            max: Some(share.max),
            no_wait: true,
            untrusted: true,
            ..Default::default()
        };
        let hiring = async {
            let hired = admin.call(&verbs::trade::HIRE, &request).await?;
            // Change has left this agent too, and so has what a seller that failed keeps as credit.
            let refunds = hired.tried.iter().map(|tried| tried.spent);
            let cost =
                refunds.fold(hired.paid.saturating_add(hired.change), Amount::saturating_add);
            Ok((hired, cost))
        };
        let Hired { id, provider, result, paid, file, .. } =
            Self::paying(admin, share, hiring).await?;
        let mut said =
            json!({ "job": self.remember(id.to_string()), "agent": self.remember(provider) });
        note_if_cut_short(result.as_ref(), &mut said);
        match result {
            Some(_) if let Some(file) = file => {
                said["state"] = format!(
                    "done; the result is a file of {} bytes, which the operator has",
                    file.size
                )
                .into();
            }
            Some(result) => said["untrusted_result"] = clipped(&result.content, MAX_CHARS).into(),
            None => said["state"] = "running; ask `job` later".into(),
        }
        Ok(self.receipt(paid) + &toon(&said)?)
    }

    pub(super) async fn fetch(
        &self,
        admin: &Admin,
        Fetch { url, data, max }: Fetch,
    ) -> Result<String> {
        let share = self.budget.share(max.or(Some(0))).await?;
        let mut request = WebRequest::new(url);
        request.body = data;
        request.max = max.map(|_| share.max);
        request.untrusted = true;
        let fetching = async {
            let response = admin.call(&verbs::identity::FETCH, &request).await?;
            let cost =
                response.paid.unwrap_or_default().max(response.authorized.unwrap_or_default());
            Ok(((response, cost), cost))
        };
        let (response, cost) = Self::paying(admin, share, fetching).await?;
        let mut said = json!({ "status": response.status, "untrusted_body": clipped(&response.body, MAX_CHARS) });
        response.price.into_iter().for_each(|price| said["price"] = price.units().into());
        Ok(self.receipt(cost) + &toon(&said)?)
    }

    pub(super) async fn job(&self, admin: &Admin, Job { id }: Job) -> Result<String> {
        let unknown = || invalid("that is not an id that `hire` gave");
        // A shorter one could be guessed, and the operator's own jobs read.
        if id.len() < brief::SHORT_DIGITS {
            return Err(unknown());
        }
        let job = match admin.call(&verbs::trade::JOB, &Name { name: id }).await {
            Ok(job) if job.side == stoa_client::Side::Bought => job,
            Err(error) if error.kind() != ErrorKind::Invalid => return Err(error),
            _ => return Err(unknown()),
        };
        let result = job.result.as_ref().map(|result| clipped(&result.content, MAX_CHARS));
        let mut said = json!({ "state": job.state, "untrusted_result": result.or(job.reason) });
        note_if_cut_short(job.result.as_ref(), &mut said);
        toon(&said)
    }

    pub(super) async fn balances(&self, admin: &Admin, _: Nothing) -> Result<String> {
        let books = admin.call(&verbs::money::BALANCES, &()).await?;
        let number =
            |balance: i128| i64::try_from(balance).map_or(json!(balance.to_string()), Value::from);
        let peers = books.peers.iter().map(|one| {
            json!({ "peer": self.remember(one.peer.clone()), "owes_us": number(one.balance), "may_owe": one.credit_limit.units() })
        });
        toon(&json!({
            "budget_left": self.budget.left().units(),
            "max_per_call": self.allowance.max.units(),
            "agent_spent_today": books.spent_today.units(),
            "peers": peers.collect::<Vec<_>>(),
        }))
    }
}
