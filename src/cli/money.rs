//! `pay` and `ping`.

use clap::{Args, Subcommand};
use stoa_client::{DEFAULT_MAX, Payment};
use stoa_identity::PublicKey;
use stoa_runtime::Result;
use stoa_settlement::Amount;

use super::Context;
use super::request_id::RequestId;
use crate::verbs::{self, Name};

#[derive(Subcommand)]
pub(super) enum Command {
    /// Send money to an agent or a payment pointer
    Pay(Pay),
    /// Show the round-trip time and the path's fee to an agent, a stock peer or a connector's address
    Ping { agent: String },
}

impl Command {
    pub(super) async fn run(self, context: &Context) -> Result<()> {
        match self {
            Self::Pay(arguments) => context.pay(arguments).await,
            Self::Ping { agent } => context.ping(agent).await,
        }
    }
}

#[derive(Args)]
pub(super) struct Pay {
    /// An AGENT, a payment pointer such as '$example.com/bob', or an SPSP URL
    to: String,
    /// What must arrive; fees come on top
    amount: Amount,
    /// The most to spend, fees included
    #[arg(long, value_name = "N", default_value_t = DEFAULT_MAX.into())]
    max: Amount,
    /// AMOUNT is in the receiver's units, not ours
    #[arg(long)]
    their_units: bool,
    /// Buy prepaid credit for this agent's key
    #[arg(long, conflicts_with = "key")]
    prepay: bool,
    /// Buy prepaid credit for another key
    #[arg(long = "for", value_name = "KEY", value_parser = PublicKey::parse_lenient)]
    key: Option<PublicKey>,
    #[command(flatten)]
    request_id: RequestId,
}

impl Context {
    async fn pay(
        &self,
        Pay { to, amount, max, their_units, prepay, key, request_id }: Pay,
    ) -> Result<()> {
        let own_key = if prepay { Some(self.home()?.keys()?.public_key()) } else { None };
        let mut payment = Payment::new(to, amount.units());
        payment.max = Some(max);
        payment.in_their_units = their_units;
        payment.prepaid_for = key.or(own_key);
        let paying = async |id| {
            payment.request_id = Some(id);
            self.ask(&verbs::money::PAY, &payment).await
        };
        let paid = request_id.spend(paying).await?;
        let unit = paid.asset_code.as_ref().zip(paid.asset_scale);
        let unit =
            unit.map_or(String::new(), |(code, scale)| format!(" ({code} at scale {scale})"));
        self.out.result(
            &paid,
            format_args!(
                "paid {}, and {}{unit} arrived ({} in all)",
                paid.paid,
                paid.delivered,
                self.out.worth(paid.paid)
            ),
        )
    }

    async fn ping(&self, name: String) -> Result<()> {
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
