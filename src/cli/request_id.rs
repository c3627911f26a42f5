//! `--request-id`, for the commands that spend. Each makes one if it is given none, so that it can
//! say how to go on when it ends without knowing the outcome.

use clap::Args;
use stoa_runtime::{Error, ErrorKind, Result};
use tokio::sync::watch;

use super::Signals;

#[derive(Args)]
#[group(skip)]
pub(super) struct RequestId {
    /// Any text. The same command with it again gives the first outcome, and is charged once
    #[arg(long, value_name = "ID", allow_hyphen_values = true)]
    request_id: Option<String>,
}

impl RequestId {
    /// Does the work under the id, until it ends or the command is interrupted.
    pub(super) async fn spend<T>(self, work: impl AsyncFnOnce(String) -> Result<T>) -> Result<T> {
        self.spend_sharing(&watch::Sender::new(()), work).await
    }

    /// The same, but while `interrupts` has a receiver, an interruption is left to that.
    pub(super) async fn spend_sharing<T>(
        self,
        interrupts: &watch::Sender<()>,
        work: impl AsyncFnOnce(String) -> Result<T>,
    ) -> Result<T> {
        let (id, flag) = match self.request_id {
            Some(id) => (id, "the same --request-id".to_owned()),
            None => {
                let id = stoa_identity::random_nonce();
                let flag = format!("--request-id {id}");
                (id, flag)
            }
        };
        let mut signals = Signals::catch()?;
        let interrupted = async {
            signals.next().await;
            while interrupts.send(()).is_ok() {
                signals.next().await;
            }
        };
        let outcome = tokio::select! {
            outcome = work(id) => outcome,
            () = interrupted => Err(ErrorKind::Stopped.because("interrupted, and it may go on")),
        };
        outcome.map_err(|error| match is_unknown(&error) {
            true => error.hint(format_args!(
                "to pick it up without paying twice, run this again with {flag}"
            )),
            false => error,
        })
    }
}

/// Whether money may have left.
fn is_unknown(error: &Error) -> bool {
    error.code() == Some("R00") || matches!(error.kind(), ErrorKind::Stopped | ErrorKind::Network)
}
