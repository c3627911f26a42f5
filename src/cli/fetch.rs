//! `fetch`.

use clap::{Args, Subcommand};
use stoa_gateway::{WebRequest, WebResponse};
use stoa_runtime::{Error, ErrorKind, Result};
use stoa_settlement::Amount;

use super::Context;
use super::output::note;
use super::request_id::RequestId;
use crate::verbs::identity::FETCH;

const PAYMENT_REQUIRED: u16 = 402;

#[derive(Subcommand)]
pub(super) enum Command {
    /// Request a URL, logged in by a DID or paid by x402
    Fetch(Fetch),
}

#[derive(Args)]
pub(super) struct Fetch {
    url: String,
    /// JSON to post
    #[arg(long, value_name = "JSON")]
    data: Option<String>,
    /// The most to pay by x402; without it, nothing is paid
    #[arg(long, value_name = "N")]
    max: Option<Amount>,
    /// The identity to log in as; with --max and without this, only if the server asks [default: main]
    #[arg(long = "as", value_name = "PURPOSE")]
    purpose: Option<String>,
    #[command(flatten)]
    request_id: RequestId,
}

impl Command {
    pub(super) async fn run(self, context: &Context) -> Result<()> {
        let Self::Fetch(Fetch { url, data, max, purpose, request_id }) = self;
        let mut request = WebRequest::new(url);
        request.body = data;
        request.purpose = purpose;
        request.max = max;
        let response = match max {
            None => context.ask(&FETCH, &request).await?,
            Some(_) => {
                let paying = async |id| {
                    request.request_id = Some(id);
                    context.ask(&FETCH, &request).await
                };
                request_id.spend(paying).await?
            }
        };
        if let Some(paid) = response.paid.filter(|paid| !paid.is_zero()) {
            note(format_args!("paid {paid} ({})", context.out.worth(paid)));
        }
        context.out.json(&response)?;
        context.out.document(&response.body)?;
        if response.status < 300 { Ok(()) } else { Err(context.failure_of(&response)) }
    }
}

impl Context {
    fn failure_of(&self, response: &WebResponse) -> Error {
        let error = ErrorKind::Refused.because(format_args!("it answered {}", response.status));
        match (response.authorized, response.price) {
            (Some(open), _) => error.hint(format_args!(
                "{open} was authorized, and counts as spent until it has expired unused; the same request again reuses it"
            )),
            (None, Some(price)) => error.hint(format_args!("it asks {}, which `--max {price}` pays", self.out.worth(price))),
            (None, None) if response.status == PAYMENT_REQUIRED && response.paid.is_none() => {
                error.hint("`--max AMOUNT` pays by x402, if `stoa chain` shows that it is on, and in that token")
            }
            (None, None) => error,
        }
    }
}
