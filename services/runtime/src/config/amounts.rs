//! Amounts as people write and read them: whole units, or money such as `$0.01`.

use stoa_connector::Asset;
use stoa_settlement::Amount;
use toml_edit::{DocumentMut, Item, TableLike, Value};

use super::AssetConfig;
use crate::error::{Result, invalid};

/// The keys of `stoa.toml` that take an amount. `*` is any name.
const KEYS: [&str; 24] = [
    "prices.*",
    "credit.*",
    "limits.spend_per_day",
    "limits.pending",
    "limits.max_packet_amount",
    "settlement.threshold",
    "settlement.advance",
    "approval.over",
    "admin.chat_max",
    "x402.least_price",
    "x402.unsettled_each",
    "x402.unsettled_all",
    "ainp.intent",
    "ainp.round",
    "ainp.discovery",
    "ainp.queue",
    "ainp.storage",
    "ainp.bid_scale",
    "chains.*.redeem_at",
    "chains.*.coin_price",
    "offers.*.price",
    "offers.*.floor",
    "offers.*.cap",
    "offers.*.max_per_session",
];

pub fn is_amount(key: &str) -> bool {
    KEYS.iter().any(|pattern| match pattern.split_once('*') {
        Some((head, tail)) => key.starts_with(head) && key.ends_with(tail),
        None => key == *pattern,
    })
}

impl AssetConfig {
    /// Reads whole units, such as `25`, or money, such as `0.01USD` or `$0.01`.
    ///
    /// ```
    /// # use stoa_runtime::config::AssetConfig;
    /// let dollars = AssetConfig::default();
    /// assert_eq!(dollars.read("$0.01")?.units(), 10_000);
    /// assert_eq!(dollars.show(25.into()), "$0.000025");
    /// assert!(dollars.read("0.01").is_err());
    /// # Ok::<(), stoa_runtime::Error>(())
    /// ```
    pub fn read(&self, text: &str) -> Result<Amount> {
        let text = text.trim();
        if let Ok(units) = text.parse() {
            return Ok(units);
        }
        let code = &self.code;
        let Some(number) = self.without_currency(text) else {
            let number =
                if self.units_of(text).is_ok() && text.contains('.') { text } else { "0.01" };
            let dollars =
                if self.is_dollars() { format!(" or '${number}'") } else { String::new() };
            return Err(invalid(format_args!(
                "an amount is whole units, from 0 to {}, or money, such as {number}{code}{dollars}; a unit is {}",
                Amount::MAX,
                self.show(1.into())
            )));
        };
        self.units_of(number.trim())
    }

    /// As money, with no digit lost.
    pub fn show(&self, amount: Amount) -> String {
        self.show_sum(amount.into())
    }

    /// The same for a sum, which may be negative.
    #[doc(hidden)]
    pub fn show_sum(&self, units: i128) -> String {
        Asset { code: self.code.clone(), scale: self.scale }.show(units)
    }

    fn is_dollars(&self) -> bool {
        self.code.eq_ignore_ascii_case("USD")
    }

    fn without_currency<'a>(&self, text: &'a str) -> Option<&'a str> {
        let after_sign = text.strip_prefix('$').filter(|_| self.is_dollars());
        let (number, code) = text.split_at_checked(text.len().saturating_sub(self.code.len()))?;
        after_sign.or(code.eq_ignore_ascii_case(&self.code).then_some(number))
    }

    fn units_of(&self, number: &str) -> Result<Amount> {
        let (whole, fraction) = number.split_once('.').unwrap_or((number, ""));
        let mut digits = whole.chars().chain(fraction.chars()).peekable();
        if digits.peek().is_none() || !digits.all(|digit| digit.is_ascii_digit()) {
            return Err(invalid("money has only digits and a point, as in 1500.25"));
        }
        let scale = usize::from(self.scale);
        let fraction = fraction.trim_end_matches('0');
        if fraction.len() > scale {
            return Err(invalid(format_args!("the smallest amount is {}", self.show(1.into()))));
        }
        let units = format!("0{whole}{fraction:0<scale$}").parse();
        units.map_err(|_| invalid(format_args!("the largest amount is {}", self.show(Amount::MAX))))
    }
}

/// Writes each amount of a `stoa.toml` as whole units, on its own line. An error has its key and cause.
pub(super) fn into_units(document: &mut DocumentMut) -> Result<(), (String, String)> {
    let field = |name| document.get("asset")?.get(name);
    let usual = AssetConfig::default();
    let asset = AssetConfig {
        code: field("code").and_then(Item::as_str).map_or(usual.code, String::from),
        scale: field("scale")
            .and_then(|it| it.as_integer()?.try_into().ok())
            .unwrap_or(usual.scale),
    };
    convert(document.as_table_mut(), "", &asset)
}

fn convert(
    table: &mut dyn TableLike,
    prefix: &str,
    asset: &AssetConfig,
) -> Result<(), (String, String)> {
    for (name, item) in table.iter_mut() {
        let key = format!("{prefix}{}", name.get());
        if let Some(inner) = item.as_table_like_mut() {
            convert(inner, &format!("{key}."), asset)?;
        } else if let Some(value) = item.as_value_mut().filter(|_| is_amount(&key)) {
            let text = match &*value {
                Value::String(text) => text.value().clone(),
                Value::Float(number) => format!("{:?}", number.value()),
                _ => continue,
            };
            let units = asset.read(&text).map_err(|error| (key, error.to_string()))?;
            let decor = value.decor().clone();
            *value = units.to_string().into();
            *value.decor_mut() = decor;
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Config;
    use crate::config::parse;

    fn asset(code: &str, scale: u8) -> AssetConfig {
        AssetConfig { code: code.into(), scale }
    }

    #[test]
    fn money_is_read_exactly_or_refused_with_the_cause() {
        let dollars = AssetConfig::default();
        for text in ["10000", "0.01USD", "0.01 usd", "$0.01", " $.010000000 ", "$ 0.01"] {
            assert_eq!(dollars.read(text).unwrap().units(), 10_000, "{text}");
        }
        for (text, cause) in [
            ("0.25", "0.25USD or '$0.25'"),
            ("$0.0000001", "smallest amount is $0.000001"),
            ("$99999999999999", "largest amount"),
            ("1EUR", "such as 0.01USD"),
            ("$1,000", "only digits"),
            ("$-1", "only digits"),
            ("$", "only digits"),
            ("é€", "whole units"),
        ] {
            let error = dollars.read(text).unwrap_err().to_string();
            assert!(error.contains(cause), "{text}: {error}");
        }
        assert!(asset("EUR", 2).read("$1").is_err());
    }

    #[test]
    fn what_is_shown_reads_back() {
        for asset in [asset("USD", 6), asset("JPY", 0), asset("XRP", 1), asset("ETH", 30)] {
            for units in [0, 1, 10, 25, 1_000_000, 1_234_500, u64::MAX].map(Amount::new) {
                assert_eq!(asset.read(&asset.show(units)).unwrap(), units);
            }
        }
        assert_eq!(asset("USD", 6).show_sum(-1_500_000), "-$1.50");
    }

    #[test]
    fn every_key_with_an_amount_takes_money_in_the_files_own_asset() {
        let mut config = Config::new("alice");
        config.chains.entry("base".into()).or_default();
        for (key, value) in config.entries() {
            let is_number = value.as_str().is_some_and(|text| text.parse::<u64>().is_ok());
            let is_other = ["ledger.cluster", "chains.base.rate"].contains(&&*key);
            assert!(is_amount(&key) || !is_number || is_other, "{key}");
        }
        let text = "name = 'a'\nprices.store = '1.5 eur'\n[asset]\ncode = 'EUR'\nscale = 2\n";
        assert_eq!(parse(text).unwrap().prices.store.units(), 150);
        let fault = parse("name = 'a'\n\n[prices]\nstore = 0.01").unwrap_err().to_string();
        assert!(fault.starts_with("line 4: prices.store:") && fault.contains("0.01USD"), "{fault}");
    }
}
