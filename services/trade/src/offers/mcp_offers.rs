//! Makes an offer of each tool of an MCP server.

use std::collections::BTreeMap;
use std::sync::Arc;

use rmcp::model::Tool;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use stoa_market::{CapabilityId, MAX_DESCRIPTION_CHARS, Selector};
use stoa_runtime::config::Offer;
use stoa_runtime::{Error, ErrorKind, Result, invalid};
use stoa_settlement::{Posting, Record, Records};

use super::published::Source;
use super::service::OfferHandler;
use super::tariff::Tariff;
use super::{Offers, command};

const MAX_TOOLS: usize = 1000;

/// Which of a server's tools to sell, and on what terms.
#[derive(Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct McpRequest {
    /// Its `name` is the prefix, and its `command` or `url` is the server.
    pub terms: Offer,
    /// By default all, but for those that were withdrawn or excepted before.
    #[serde(default)]
    pub only: Vec<String>,
    #[serde(default)]
    pub except: Vec<String>,
}

/// Says that the operator does not sell the tool that this is named for.
#[derive(Serialize, Deserialize)]
struct Withheld {}

impl Record for Withheld {
    const KIND: &'static str = "withheld tool";
}

/// What became of a server's tools.
#[derive(Serialize, Deserialize, JsonSchema)]
pub struct McpOffers {
    /// As `name@vMAJOR`.
    pub offered: Vec<String>,
    /// Each tool that cannot be sold, and why.
    pub left_out: BTreeMap<String, String>,
}

/// One level of a capability's name: `getSum` and `get-sum` are both `get_sum`.
fn level_for(tool: &str) -> String {
    let mut level = String::new();
    let mut follows_small = false;
    for letter in tool.chars() {
        if letter.is_ascii_uppercase() && follows_small {
            level.push('_');
        }
        level.push(if letter.is_ascii_alphanumeric() { letter.to_ascii_lowercase() } else { '_' });
        follows_small = letter.is_ascii_lowercase() || letter.is_ascii_digit();
    }
    level
}

fn offer_for(tool: &Tool, terms: &Offer, prefix: &str) -> Offer {
    let own_words = tool.description.as_deref().or(tool.title.as_deref());
    let description = own_words.filter(|it| !it.trim().is_empty()).unwrap_or(&terms.description);
    let as_text = |schema: &Arc<_>| Value::Object(Clone::clone(&**schema)).to_string();
    let mut offer = terms.clone();
    offer.name = Some(format!("{prefix}.{}", level_for(&tool.name)));
    offer.description = description.trim().chars().take(MAX_DESCRIPTION_CHARS).collect();
    offer.mcp_tool = Some(tool.name.to_string());
    offer.input_schema = Some(as_text(&tool.input_schema));
    offer.output_schema = tool.output_schema.as_ref().map(as_text);
    offer
}

impl Offers {
    /// Keeps a tool off sale when its server is offered again.
    pub(super) async fn withhold_tool(&self, id: &CapabilityId) -> Result<()> {
        let posting = Records::put(Posting::default(), id.name.as_bytes(), &Withheld {}, None);
        Ok(self.ledger.post(posting).await?)
    }

    /// Why a tool is not to be sold, if it is not. What the request says of it is remembered.
    async fn reason_to_withhold(
        &self,
        tool: &Tool,
        id: &CapabilityId,
        request: &McpRequest,
    ) -> Result<Option<&'static str>> {
        let is_in =
            |names: &[String]| names.iter().any(|it| level_for(it) == level_for(&tool.name));
        let name = id.name.as_bytes();
        if is_in(&request.except) {
            return self.withhold_tool(id).await.map(|()| Some("it is excepted"));
        }
        if is_in(&request.only) {
            self.ledger.post(Records::<Withheld>::erase(Posting::default(), name)).await?;
            return Ok(None);
        }
        if !request.only.is_empty() {
            return Ok(Some("--only does not name it, so it is not on sale"));
        }
        let withheld = self.ledger.records::<Withheld>().get(name).await?;
        Ok(withheld.map(|_| "it was withdrawn before, and only --only sells it again"))
    }

    /// Sells a server's tools, in place of any that were sold under the same name.
    pub async fn offer_mcp(self: &Arc<Self>, request: McpRequest) -> Result<McpOffers> {
        let terms = request.terms.clone();
        let prefix = terms.name.clone().unwrap_or_default();
        let selector = Selector::parse(&prefix).map_err(Error::invalid)?;
        if terms.command.is_empty() == terms.url.is_none() || terms.chat.is_some() {
            return Err(invalid("an MCP server is either a `command` or a `url`"));
        }
        Tariff::of(&terms)?;
        command::check_program(self, &terms)?;
        self.spending.clear_offers(&prefix, std::slice::from_ref(&terms)).await?;
        let server = self.mcp_servers.for_offer(self, &terms)?;
        let tools = server.tools().await.map_err(|it| ErrorKind::Refused.because(it.in_full()))?;
        if tools.len() > MAX_TOOLS {
            return Err(invalid(format_args!("the server has over {MAX_TOOLS} tools")));
        }

        let is_there =
            |name: &&String| tools.iter().any(|it| level_for(&it.name) == level_for(name));
        if let Some(name) = request.only.iter().chain(&request.except).find(|name| !is_there(name))
        {
            return Err(invalid(format_args!("the server has no tool {name:.80}")));
        }

        let mut services = BTreeMap::new();
        let mut left_out = BTreeMap::new();
        for tool in &tools {
            let fault = match OfferHandler::new(self, offer_for(tool, &terms, &prefix), None) {
                Ok(service) if !services.contains_key(&service.id) => {
                    match self.reason_to_withhold(tool, &service.id, &request).await? {
                        Some(reason) => reason.into(),
                        None => {
                            services.insert(service.id.clone(), service);
                            continue;
                        }
                    }
                }
                Ok(twin) => format!("another tool is {}", twin.id),
                Err(error) => error.to_string(),
            };
            left_out.insert(tool.name.to_string(), fault);
        }
        if services.is_empty() {
            let cause = left_out.into_values().next().unwrap_or("it has none".into());
            return Err(invalid(format_args!("no tool of the server can be sold: {cause}")));
        }
        let offers = Vec::from_iter(services.values().map(|service| service.open().offer));
        self.spending.clear_offers(&prefix, &offers).await?;

        let earlier = self.configured_as(&selector)?.into_iter().map(|(_, offer)| offer);
        let is_own_tool = |offer: &Offer| {
            let parent = offer.name.as_deref().and_then(|name| name.rsplit_once('.'));
            offer.mcp_tool.is_some() && parent.is_some_and(|(parent, _)| parent == prefix)
        };
        let mut gone = Vec::from_iter(earlier.filter(is_own_tool).filter_map(|it| it.id().ok()));
        gone.retain(|id| !services.contains_key(id));
        let changes = services.keys().cloned().zip(offers.into_iter().map(Some));
        self.home
            .set_offers(&Vec::from_iter(changes.chain(gone.iter().map(|id| (id.clone(), None)))))?;
        for id in &gone {
            self.close_offer(id).await?;
        }
        let offered = services.keys().map(ToString::to_string).collect();
        self.open_all(Vec::from_iter(services.into_values()), Source::Config).await?;
        Ok(McpOffers { offered, left_out })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_tools_name_becomes_one_level() {
        let tools = ["get-sum", "getSum", "get_sum", "GET.SUM", "get sum"];
        assert_eq!(tools.map(level_for), ["get_sum"; 5]);
    }
}
