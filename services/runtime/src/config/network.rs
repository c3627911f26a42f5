//! The file of `stoa net up`: for each agent, whom it follows, and any keys of its `stoa.toml`.

use serde_json::Value;
use toml_edit::{Document, DocumentMut, Item, Table, TableLike};

use super::file::{Fault, parse, syntax_fault};
use super::{check_name, socket_url};

const MAX_AGENTS: usize = 200;

pub struct Member {
    pub name: String,
    /// Other members' names, or URLs.
    pub follows: Vec<String>,
    settings: Table,
}

/// Tables are merged key by key, and anything else is replaced.
fn merge(into: &mut dyn TableLike, from: &dyn TableLike) {
    for (key, new) in from.iter() {
        let Some(inner) = new.as_table_like() else {
            into.insert(key, new.clone());
            continue;
        };
        let mut empty = Table::new();
        empty.set_implicit(true);
        if let Some(old) = into.entry(key).or_insert(Item::Table(empty)).as_table_like_mut() {
            merge(old, inner);
        } else {
            into.insert(key, new.clone());
        }
    }
}

impl Member {
    /// The text of a `stoa.toml`, with this member's keys set.
    pub fn applied_to(&self, text: &str) -> Result<String, Fault> {
        let mut document: DocumentMut = text.parse().map_err(|error| syntax_fault(text, &error))?;
        merge(document.as_table_mut(), &self.settings);
        let changed = document.to_string();
        parse(&changed).map(|_| changed)
    }
}

pub fn parse_network(text: &str) -> Result<Vec<Member>, Fault> {
    let document = Document::parse(text).map_err(|error| syntax_fault(text, &error))?;
    let fault = |key: &str, reason: &str| Fault::at(&document, key, reason.into());
    if let Some((key, _)) = document.iter().find(|(key, _)| *key != "agents") {
        return Err(fault(key, "unknown key; the file has only tables such as [agents.alice]"));
    }
    let whole = document.clone().into_mut();
    let agents = whole.get("agents").and_then(Item::as_table_like);
    let agents =
        agents.filter(|agents| (1..=MAX_AGENTS).contains(&agents.len())).ok_or_else(|| {
            fault("agents", &format!("give from 1 to {MAX_AGENTS} tables such as [agents.alice]"))
        })?;
    let member = |(name, item): (&str, &Item)| {
        let wrong = |key: &str, reason: &str| {
            fault(format!("agents.{name}.{key}").trim_end_matches('.'), reason)
        };
        check_name(name).map_err(|rule| wrong("", &rule.to_string()))?;
        let mut settings = item.clone().into_table().map_err(|_| wrong("", "expected a table"))?;
        if settings.contains_key("name") {
            return Err(wrong("name", "an agent's name is that of its table"));
        }
        let follows = settings.remove("follows").map_or(Some(Vec::new()), |list| {
            list.as_array()?.iter().map(|one| one.as_str().map(String::from)).collect()
        });
        let follows = follows.ok_or_else(|| wrong("follows", "expected a list of names"))?;
        let is_other = |one: &str| match one.contains("://") {
            true => socket_url(one).is_ok(),
            false => one != name && agents.contains_key(one),
        };
        if let Some(one) = follows.iter().find(|one| !is_other(one)) {
            return Err(wrong(
                "follows",
                &format!("{one:.80} is no other agent of this file, nor a URL"),
            ));
        }
        let member = Member { name: name.into(), follows, settings };
        let checked = member.applied_to(&format!("name = {}\n", Value::from(name)));
        checked.map_err(|inner| wrong(&inner.key, &inner.reason)).map(|_| member)
    };
    agents.iter().map(member).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_wrong_network_is_named_with_its_line() {
        for (text, expected) in [
            ("", "agents: give from 1"),
            ("[agent.a]", "agent: unknown key"),
            ("[agents.a]\nfollows = [\"b\"]", "line 2: agents.a.follows: b is no other agent"),
            ("[agents.a]\nfollows = \"b\"", "line 2: agents.a.follows: expected a list"),
            ("[agents.a]\n\nprices.stor = 1", "line 3: agents.a.prices.stor: unknown key"),
            ("[agents.\"../a\"]", "a name has from 1"),
        ] {
            let fault = parse_network(text).err().unwrap().to_string();
            assert!(fault.contains(expected), "{fault}");
        }
    }

    #[test]
    fn a_members_keys_leave_the_rest_of_its_config_alone() {
        let members = parse_network("agents.a = { prices = { store = 3 }, relay.read = \"open\" }");
        let text = members.unwrap()[0].applied_to("name = \"a\"\n[prices]\nquery = 9\n").unwrap();
        let config = parse(&text).unwrap();
        assert_eq!([config.prices.store, config.prices.query], [3.into(), 9.into()]);
        assert_eq!(config.relay.read, crate::config::Access::Open);
    }
}
