//! Reads and edits the text of `stoa.toml`. An error names the key and its line.

use std::collections::{BTreeMap, BTreeSet};

use serde_json::Value;
use stoa_market::CapabilityId;
use toml_edit::{Document, DocumentMut, Item, TableLike};

use super::{Config, Offer, amounts};
use crate::error::{Error, Result, invalid};

#[derive(Debug, PartialEq, Eq)]
pub struct Fault {
    line: Option<usize>,
    /// Empty for a fault of syntax.
    pub(super) key: String,
    pub(super) reason: String,
}

impl Fault {
    pub(super) fn at(document: &Document<&str>, key: &str, reason: String) -> Self {
        let item = key.split('.').try_fold(document.as_item(), |item, part| item.get(part));
        let line = item.and_then(|item| line_at(document.raw(), item.span()));
        Self { line, key: key.trim_matches('.').into(), reason }
    }
}

impl std::error::Error for Fault {}

impl std::fmt::Display for Fault {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        if let Some(line) = self.line {
            write!(f, "line {line}: ")?;
        }
        if !self.key.is_empty() {
            write!(f, "{}: ", self.key)?;
        }
        f.write_str(&self.reason)
    }
}

fn line_at(text: &str, span: Option<std::ops::Range<usize>>) -> Option<usize> {
    Some(text.as_bytes().get(..span?.start)?.iter().filter(|byte| **byte == b'\n').count() + 1)
}

const LOOK_ALIKES: [(&[char], &str); 2] =
    [(&['\u{a0}', '\u{202f}'], "a no-break space"), (&['“', '”', '„', '‘', '’'], "a curly quote")];

pub(super) fn syntax_fault(text: &str, error: &toml_edit::TomlError) -> Fault {
    let line = line_at(text, error.span());
    let words = line.and_then(|line| text.lines().nth(line - 1)).unwrap_or_default();
    let key = words.split_once('=').map_or(String::new(), |(key, _)| format!("{:.60}", key.trim()));
    let mut reason = error.message().to_owned();
    // What a web page or a word processor puts in looks the same, so the parser's words are no help.
    if let Some((_, name)) = LOOK_ALIKES.iter().find(|(letters, _)| words.contains(*letters)) {
        reason += &format!("; the line has {name}, in place of a plain one");
    }
    Fault { line, key, reason }
}

pub fn parse(text: &str) -> Result<Config, Fault> {
    let document = Document::parse(text).map_err(|error| syntax_fault(text, &error))?;
    let fault = |key: &str, reason| Fault::at(&document, key, reason);
    let mut in_units = document.clone().into_mut();
    amounts::into_units(&mut in_units).map_err(|(key, reason)| fault(&key, reason))?;
    let text = &in_units.to_string();
    let reader =
        toml::Deserializer::parse(text).map_err(|error| fault("", error.message().into()))?;
    let config: Config = serde_path_to_error::deserialize(reader).map_err(|error| {
        let fault = fault(&error.path().to_string(), in_plain_words(error.inner().message()));
        let spanned = line_at(text, error.inner().span()).filter(|_| !fault.key.is_empty());
        Fault { line: fault.line.or(spanned), ..fault }
    })?;
    config.fault().map_or(Ok(()), |(key, reason)| Err(fault(&key, reason)))?;
    Ok(config)
}

/// The environment variable that stands for a key, such as `STOA_PRICES__STORE`.
pub fn variable_for(key: &str) -> String {
    format!("STOA_{}", key.replace('.', "__").to_uppercase())
}

/// The file, with what these environment variables say in place of its own values. One that names no
/// key is passed over.
pub fn parse_with_variables(
    text: &str,
    variables: impl Iterator<Item = (String, String)>,
) -> Result<Config, Fault> {
    let mut changed = text.to_owned();
    let mut keys = Vec::new();
    for (name, value) in variables {
        let Some(key) = name.strip_prefix("STOA_") else { continue };
        let key = key.replace("__", ".").to_lowercase();
        let is_key =
            example_for(&key).is_ok_and(|it| it.as_object().is_none_or(|it| it.is_empty()));
        if is_key && let Ok(new) = set_unchecked(&changed, &key, &value) {
            changed = new;
            keys.push(key);
        }
    }
    parse(&changed).map_err(|fault| match parse(text) {
        _ if keys.contains(&fault.key) => {
            Fault { line: None, key: variable_for(&fault.key), ..fault }
        }
        Err(own) if own.key == fault.key => own,
        _ => Fault { line: None, ..fault },
    })
}

fn in_plain_words(message: &str) -> String {
    [
        ("unknown field", "unknown key"),
        ("missing field", "missing key"),
        ("unknown variant", "unknown value"),
        ("expected u8", "expected a whole number from 0 to 255"),
        ("expected u32", "expected a whole number from 0 to 4294967295"),
        ("expected u64", "expected a whole number, not negative"),
    ]
    .into_iter()
    .fold(message.into(), |message: String, (old, new)| message.replace(old, new))
}

/// The tables down to a key. In a table of routes, a key has dots of its own.
fn path_of(key: &str) -> Vec<&str> {
    let levels = if key.starts_with("prices.") { 4 } else { 3 };
    key.splitn(levels, '.').collect()
}

/// A value of the type that the key takes.
fn example_for(key: &str) -> Result<Value> {
    let mut config = Config::new("");
    match path_of(key)[..] {
        ["retention", "kinds", _] | ["routing", "static", _] | ["market", "canonical", _] => {
            return Ok(Value::Null);
        }
        ["chains", name, ..] => drop(config.chains.entry(name.into()).or_default()),
        ["engines", name, ..] => drop(config.engines.entry(name.into()).or_default()),
        ["prices", "kinds", _, _] => return Ok(0.into()),
        // It has no default, and would be taken for text.
        ["offers", _, "stream"] => return Ok(false.into()),
        ["offers", label, ..] => drop(config.offers.entry(label.into()).or_default()),
        _ => {}
    }
    config.get(key)
}

fn typed(value: &str, example: &Value) -> toml_edit::Value {
    let is_text =
        example.is_null() || example.as_str().is_some_and(|text| text.parse::<u64>().is_err());
    match value.parse::<toml_edit::Value>().ok().filter(|_| !is_text) {
        Some(literal) if literal.is_array() || !example.is_array() => literal,
        _ if example.is_array() => value.split(',').map(str::trim).collect(),
        _ => value.into(),
    }
}

fn document_of(text: &str) -> Result<DocumentMut> {
    text.parse().map_err(|error| invalid(syntax_fault(text, &error)))
}

fn set_unchecked(text: &str, key: &str, value: &str) -> Result<String> {
    let mut document = document_of(text)?;
    set_in(&mut document, key, value)?;
    Ok(document.to_string())
}

fn set_in(document: &mut DocumentMut, key: &str, value: &str) -> Result<()> {
    let mut new = typed(value, &example_for(key)?);
    let path = path_of(key);
    let mut table: &mut dyn TableLike = document.as_table_mut();
    let name = path[path.len() - 1];
    for part in &path[..path.len() - 1] {
        let mut empty = toml_edit::Table::new();
        empty.set_implicit(true);
        let inner = table.entry(part).or_insert(Item::Table(empty)).as_table_like_mut();
        table = inner.ok_or_else(|| invalid(format_args!("{part} is not a table")))?;
    }
    match table.get_mut(name).and_then(Item::as_value_mut) {
        _ if value.is_empty() => drop(table.remove(name)),
        Some(old) => {
            *new.decor_mut() = old.decor().clone();
            *old = new;
        }
        None => drop(table.insert(name, Item::Value(new))),
    }
    Ok(())
}

/// The text with one key set, and its comments kept. An empty value restores the default.
pub fn with_value(text: &str, key: &str, value: &str) -> Result<String> {
    let changed = set_unchecked(text, key, value)?;
    // A fault that was there before, elsewhere, must not keep this key from being mended.
    match (parse(&changed), parse(text)) {
        (Err(fault), before)
            if before.is_ok() || fault.key.starts_with(key) || fault.key.is_empty() =>
        {
            Err(invalid(Fault { line: None, ..fault }))
        }
        _ => Ok(changed),
    }
}

/// The text with several keys set, which are checked together.
pub fn with_values(text: &str, values: &[(String, String)]) -> Result<String> {
    let mut document = document_of(text)?;
    for (key, value) in values {
        set_in(&mut document, key, value)?;
    }
    let changed = document.to_string();
    parse(&changed).map_err(|fault| invalid(Fault { line: None, ..fault }))?;
    Ok(changed)
}

/// The keys to set, for the offer under a label to become another. An empty value removes its key.
pub fn changes_of_offer(label: &str, old: &Offer, new: &Offer) -> Vec<(String, String)> {
    let [usual, old, new] =
        [&Offer::default(), old, new].map(|offer| serde_json::to_value(offer).unwrap_or_default());
    let changed = new.as_object().into_iter().flatten().filter(|(key, value)| old[key] != **value);
    let entry = |(key, value): (&String, &Value)| {
        let value = if usual[key] == *value { String::new() } else { plain(value) };
        (format!("offers.{label}.{key}"), value)
    };
    changed.map(entry).collect()
}

/// The text with the offers of some capabilities replaced, or with `None` removed.
pub fn with_offers(text: &str, offers: &[(CapabilityId, Option<Offer>)]) -> Result<String> {
    let config = parse(text).map_err(Error::invalid)?;
    let named = config.named_offers().filter_map(|(label, offer)| Some((offer.id().ok()?, label)));
    let labels: BTreeMap<_, _> = named.collect();
    let mut taken: BTreeSet<_> = config.offers.keys().cloned().collect();
    let blank = Offer::default();
    let mut values = Vec::new();
    for (id, offer) in offers {
        match (labels.get(id), offer) {
            (Some(label), Some(offer)) => {
                values.extend(changes_of_offer(label, &config.offers[*label], offer));
            }
            (Some(label), None) => values.push((format!("offers.{label}"), String::new())),
            (None, Some(offer)) => {
                let stem = id.name.replace('.', "_");
                let numbered = (2..).map(|number| format!("{stem}_{number}"));
                let mut choices = std::iter::once(stem.clone()).chain(numbered);
                let label = choices.find(|label| taken.insert(label.clone())).unwrap_or_default();
                values.extend(changes_of_offer(&label, &blank, offer));
            }
            (None, None) => {}
        }
    }
    with_values(text, &values)
}

/// A value as `stoa config set` takes it.
pub fn plain(value: &Value) -> String {
    match value {
        Value::Null => String::new(),
        Value::String(text) => text.clone(),
        Value::Object(table) => {
            let entries: Vec<_> =
                table.iter().map(|(key, value)| format!("{key:?} = {value}")).collect();
            format!("{{{}}}", entries.join(", "))
        }
        other => other.to_string(),
    }
}

impl Config {
    /// Every key by its dotted name, with its value.
    #[doc(hidden)]
    pub fn entries(&self) -> Vec<(String, Value)> {
        fn add(name: String, value: Value, entries: &mut Vec<(String, Value)>) {
            match value {
                Value::Object(table) if !table.is_empty() => {
                    table.into_iter().for_each(|(key, value)| {
                        add(
                            format!("{name}{}{key}", if name.is_empty() { "" } else { "." }),
                            value,
                            entries,
                        )
                    });
                }
                value => entries.push((name, value)),
            }
        }
        let mut entries = Vec::new();
        add(String::new(), serde_json::to_value(self).unwrap_or_default(), &mut entries);
        entries
    }

    #[doc(hidden)]
    pub fn get(&self, key: &str) -> Result<Value> {
        let whole = serde_json::to_value(self).unwrap_or_default();
        let found = path_of(key).into_iter().try_fold(&whole, |table, part| table.get(part));
        found.cloned().ok_or_else(|| {
            invalid(format_args!("there is no key {key}; `stoa config get` lists them all"))
        })
    }

    /// A file that gives the name, the port, and whatever else is not the default.
    #[doc(hidden)]
    pub fn to_toml(&self) -> Result<String> {
        if let Some((key, reason)) = self.fault() {
            return Err(invalid(format_args!("{key}: {reason}")));
        }
        let defaults = Self::new("").entries();
        let mut text = String::new();
        // A check of one key against another can fail until both are written, so `poll` goes first.
        let mut entries = self.entries();
        entries.sort_by_key(|(key, _)| key.ends_with(".challenge"));
        for entry @ (key, value) in &entries {
            if key == "listen" || !(defaults.contains(entry) || value.is_null()) {
                text = with_value(&text, key, &plain(value))?;
            }
        }
        Ok(format!("# `stoa config get` lists every key.\n{text}"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_wrong_key_or_value_is_named_with_its_line() {
        for (rest, expected) in [
            ("[prices]\nstor = 3", "line 3: prices.stor: unknown key `stor`"),
            ("[prices]\n\nstore = -3", "line 4: prices.store: an amount is a whole number"),
            ("prices.store = 1.5", "line 2: prices.store: an amount is whole units"),
            ("[prises]\nstore = 3", "line 2: prises: unknown key"),
            ("[relay]\nread = \"all\"", "line 3: relay.read: unknown value `all`"),
            ("[relay]\nread = open", "line 3: read: "),
            ("[routing]\nmax_hops = 0", "line 3: routing.max_hops: it must be from 1"),
            ("listen = \"7700\"", "line 2: listen: write HOST:PORT"),
            ("address = \"g.agent.key\"", "line 2: address: an agent cannot take"),
        ] {
            let fault = parse(&format!("name = \"a\"\n{rest}")).unwrap_err().to_string();
            assert!(fault.starts_with(expected), "{fault}");
        }
    }

    #[test]
    fn setting_a_key_keeps_comments_and_refuses_a_wrong_value() {
        let text = "name = \"a\"\n[prices]\n# cheap\nstore = 1 # for now\n";
        let set = |key, value| with_value(text, key, value);
        assert_eq!(set("prices.store", "7").unwrap(), text.replace("= 1", "= 7"));
        assert_eq!(parse(&set("name", "12").unwrap()).unwrap().name, "12");
        assert_eq!(parse(&set("prices.store", "").unwrap()).unwrap(), Config::new("a"));
        for (key, value) in [("prices.store", "x"), ("prices", "1"), ("name", ""), ("nam", "b")] {
            assert!(set(key, value).is_err(), "{key}");
        }
    }

    #[test]
    fn a_written_config_reads_back() {
        let mut config = Config::new("a");
        config.limits.rate = 0;
        config.credit.follow = u64::MAX.into();
        config.url = Some("wss://example.com".into());
        config.retention.kinds.insert(7, "2d".parse().unwrap());
        config.relay.admins.push(stoa_identity::Keys::generate().public_key());
        config.allow_private_urls = true;
        assert_eq!(parse(&config.to_toml().unwrap()), Ok(config));
    }
}
