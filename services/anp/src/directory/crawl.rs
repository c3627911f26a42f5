//! Walks a domain's directory of agents, and asks to be put in one.

use std::collections::HashSet;
use std::time::Duration;

use futures_util::{StreamExt, stream};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use stoa_runtime::web::{FetchError, Range, typed_url};
use stoa_runtime::{Error, ErrorKind, Result};
use url::Url;

use super::Directory;
use super::description::{MAX_DESCRIPTION_BYTES, REGISTRATION, items};
use crate::{DESCRIPTION_PATH, DIRECTORY_PATH};

const MAX_PAGES: usize = 1000;
const MAX_PAGE_BYTES: usize = 4 * 1024 * 1024;
const MAX_URL_BYTES: usize = 2048;
const READS_AT_ONCE: usize = 16;
const MAX_SLOW_READS: usize = 32;
const TIME_LIMIT: Duration = Duration::from_secs(600);
const MAX_PROBLEMS: usize = 100;

/// What a walk of a directory found.
#[derive(Debug, Clone, Default, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Discovery {
    /// The pages that were read.
    pub pages: usize,
    /// The agents that searches now find.
    pub agents: usize,
    /// How many of them are Stoa agents, whose signatures hold.
    pub verified: usize,
    /// The descriptions that were left out.
    pub skipped: usize,
    /// Why, for the first 100.
    pub problems: Vec<String>,
    /// The skills of an A2A card that searches now find.
    #[serde(default, skip_serializing_if = "is_zero")]
    pub a2a_skills: usize,
    /// The resources of an x402 listing that searches now find.
    #[serde(default, skip_serializing_if = "is_zero")]
    pub x402_resources: usize,
    /// Why the walk ended before the directory did.
    pub cut_off: Option<String>,
}

fn is_zero(count: &usize) -> bool {
    *count == 0
}

/// A URL whose path is `/` stands for its domain's directory.
fn directory_url(domain: &str) -> Result<Url> {
    let url = typed_url(domain).map_err(Error::invalid)?;
    if url.path() == "/" { url.join(DIRECTORY_PATH).map_err(Error::invalid) } else { Ok(url) }
}

fn link(page: &Url, to: &Value) -> Option<Url> {
    let text = [to, &to["@id"], &to["url"]].into_iter().find_map(Value::as_str)?;
    let mut url = page
        .join(text)
        .ok()
        .filter(|url| !text.is_empty() && url.as_str().len() <= MAX_URL_BYTES)?;
    url.set_fragment(None);
    Some(url)
}

/// The descriptions that a page names, and the next page.
async fn read_page(url: &Url, range: &Range) -> Result<(Vec<Url>, Option<Url>)> {
    let failed = |error| ErrorKind::Network.about(url, error);
    let fetched = range.get(url, MAX_PAGE_BYTES).await.map_err(failed)?;
    let base = fetched.url.clone();
    let page = fetched.into_json().map_err(failed)?;
    if !page["items"].is_array() {
        return Err(
            ErrorKind::Network.about(url, "it is no directory of agents, as it has no items")
        );
    }
    let descriptions = items(&page, "items").filter_map(|item| link(&base, item)).collect();
    Ok((descriptions, link(&base, &page["next"])))
}

fn cut_off(cause: impl std::fmt::Display) -> Error {
    ErrorKind::Network.because(cause)
}

impl Directory {
    /// Reads each description in a domain's directory, so that `find` finds those agents.
    pub async fn discover(&self, domain: &str) -> Result<Discovery> {
        let first = directory_url(domain)?;
        let mut found = Discovery::default();
        let walked = tokio::time::timeout(TIME_LIMIT, self.walk(first, &mut found)).await;
        match walked.unwrap_or_else(|_| Err(cut_off(format_args!("it takes over {TIME_LIMIT:?}"))))
        {
            Err(error) if found.pages == 0 => Err(error),
            walked => {
                Ok(Discovery { cut_off: walked.err().map(|error| error.to_string()), ..found })
            }
        }
    }

    async fn walk(&self, first: Url, found: &mut Discovery) -> Result<()> {
        let range = &self.web.range(Some(&first));
        let most = self.config.discovery.max_agents as usize;
        let mut next = Some(first);
        let mut pages = HashSet::new();
        let mut seen = HashSet::new();
        let mut slow = 0;
        while let Some(page) = next {
            if !pages.insert(page.clone()) {
                return Err(cut_off(format_args!("the pages loop back to {page}")));
            }
            if pages.len() > MAX_PAGES {
                return Err(cut_off(format_args!("it has over {MAX_PAGES} pages")));
            }
            let mut urls;
            (urls, next) = read_page(&page, range).await?;
            found.pages += 1;
            let room = most.saturating_sub(seen.len());
            urls.retain(|url| seen.insert(url.clone()));
            let mut reads = stream::iter(urls)
                .take(room)
                .map(|url| self.read_and_remember(url, range))
                .buffer_unordered(READS_AT_ONCE);
            while let Some(read) = reads.next().await {
                match read {
                    Ok(is_verified) => {
                        found.agents += 1;
                        found.verified += usize::from(is_verified);
                    }
                    Err(problem) => {
                        found.skipped += 1;
                        slow += usize::from(matches!(problem.cause(), Some(FetchError::TooSlow)));
                        found
                            .problems
                            .extend((found.skipped <= MAX_PROBLEMS).then(|| problem.to_string()));
                    }
                }
                if slow >= MAX_SLOW_READS {
                    return Err(cut_off(format_args!(
                        "{MAX_SLOW_READS} descriptions were too slow"
                    )));
                }
            }
            if seen.len() > most {
                return Err(cut_off(format_args!(
                    "it has more than discovery.max_agents, which is {most}"
                )));
            }
        }
        Ok(())
    }

    async fn read_and_remember(&self, url: Url, range: &Range) -> Result<bool> {
        let reading = async {
            let described = self.read_description(&url, range).await?;
            let is_verified = described.key.is_some();
            self.remember(&url, range, described, false).await.map(|()| is_verified)
        };
        reading.await.map_err(|cause| ErrorKind::Network.about(&url, cause))
    }

    /// The first description in a domain's directory, which on a Stoa agent is its own.
    async fn first_description(&self, domain: &str) -> Result<(Value, Range)> {
        let first = directory_url(domain)?;
        let range = self.web.range(Some(&first));
        let (descriptions, _) = read_page(&first, &range).await?;
        let url = descriptions.first().ok_or_else(|| cut_off("its directory is empty"))?;
        Ok((self.fetch_description(url, &range).await?, range))
    }

    /// Asks the search agent at a domain to list this one. It reads this agent's description, so the
    /// agent must be running where it can be reached.
    pub async fn register(&self, domain: &str) -> Result<()> {
        let (description, range) = self.first_description(domain).await?;
        let interface = items(&description, "interfaces")
            .find(|interface| interface["protocol"] == REGISTRATION);
        let url = interface.and_then(|interface| interface["url"].as_str()?.parse().ok());
        let url = url.ok_or_else(|| {
            ErrorKind::Refused.because(format_args!("the agent at {domain} takes no registrations"))
        })?;
        let body = json!({ "url": self.identity.web_address(DESCRIPTION_PATH)? }).to_string();
        let answer = self.dids.call(&range, None, &url, Some(body), MAX_DESCRIPTION_BYTES).await?;
        let reason = String::from_utf8_lossy(&answer.body);
        let refusal = || {
            ErrorKind::Refused
                .because(format_args!("{domain} answered {}: {reason:.500}", answer.status))
        };
        answer.status.is_success().then_some(()).ok_or_else(refusal)
    }
}
