//! `pay` and `ping`.

use stoa_client::{Paid, Payment, Ping};
use stoa_runtime::Result;

use super::Context;
use super::args::Pay;
use crate::verbs::{self, Name};

impl Context {
    pub(super) async fn pay(
        &self,
        Pay { to, amount, max, their_units, prepay, key }: Pay,
    ) -> Result<()> {
        let own_key = if prepay { Some(self.home()?.keys()?.public_key()) } else { None };
        let mut payment = Payment::new(to, amount.units());
        payment.max = Some(max);
        payment.in_their_units = their_units;
        payment.prepaid_for = key.or(own_key);
        let paid = self.ask(&verbs::money::PAY, &payment).await?;
        let unit = paid.asset_code.as_ref().zip(paid.asset_scale);
        let unit =
            unit.map_or(String::new(), |(code, scale)| format!(" ({code} at scale {scale})"));
        self.out
            .result(&paid, format_args!("paid {}, and {}{unit} arrived", paid.paid, paid.delivered))
    }

    pub(super) async fn ping(&self, name: String) -> Result<()> {
        let request = Name { name };
        let ping = self.ask(&verbs::network::PING, &request).await?;
        let fee = ping.fee.map_or("unknown".into(), |fee| fee.to_string());
        let ms = ping.round_trip_us / 1000;
        let us = ping.round_trip_us % 1000;
        self.out.result(
            &ping,
            format_args!("{}: round trip {ms}.{us:03} ms; path fee {fee}", request.name),
        )
    }
}
