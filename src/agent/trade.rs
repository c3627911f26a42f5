//! Selling, finding and hiring work, and intents.

use serde_json::Value;
use stoa_ainp::{IntentStatus, Party};
use stoa_client::{JobStatus, Outcome};
use stoa_handlers::{HandlerError, Job};
use stoa_identity::PublicKey;
use stoa_market::negotiation::Strategy;
use stoa_market::{Embedding, Marks, Search, Trust};
use stoa_runtime::Result;
use stoa_runtime::config::Offer;
use stoa_trade::{Agreement, Findings, Hire, Hiring};

use super::Agent;

impl Agent {
    /// The last 1,000 jobs that it gave and the last 1,000 that it took, newest first.
    pub async fn jobs(&self) -> Result<Vec<JobStatus>> {
        self.services.buyer.jobs().await
    }

    /// Any job, by its id or the start of it, with its result. The provider is asked if need be.
    pub async fn job(&self, id: &str) -> Result<JobStatus> {
        self.services.buyer.job(id).await
    }

    /// Searches the capabilities that this agent knows of. The first search in words downloads the
    /// model. With no model at hand, it goes by keyword and says so. If nothing fits, it waits a
    /// moment for news.
    pub async fn find(&self, search: Search) -> Result<Findings> {
        self.local().find(search).await
    }

    /// Has a capability's work done by its most trusted provider that asks at most `max` with the
    /// path's fee. The input is text, or JSON where the capability's schema wants that.
    ///
    /// ```no_run
    /// # async fn example(alice: stoa::Agent) -> stoa::Result<()> {
    /// let outcome = alice.hire("text.shout", "hello", 100).await?;
    /// println!("{} (paid {})", outcome.result.content, outcome.paid);
    /// # Ok(()) }
    /// ```
    pub async fn hire(&self, capability: &str, input: &str, max: u64) -> Result<Outcome> {
        self.services.market.hire(capability, input, max, None).await
    }

    /// [`Agent::hire`] with a request id, which is any text. For 30 days and through restarts, the same
    /// call again gives the first outcome and is charged once. Another call with that id is refused.
    pub async fn hire_once(
        &self,
        request_id: &str,
        capability: &str,
        input: &str,
        max: u64,
    ) -> Result<Outcome> {
        self.services.market.hire(capability, input, max, Some(request_id)).await
    }

    /// Begins a hire with files, or with its output as it comes.
    ///
    /// ```no_run
    /// # async fn example(alice: stoa::Agent) -> stoa::Result<()> {
    /// let mut hire = stoa::Hire::new("chat.small", "Tell me a story");
    /// hire.stream = true;
    /// let mut hiring = alice.begin_hire(hire);
    /// while let Some(progress) = hiring.next().await {
    ///     if let stoa::Progress::Delta(text) = progress {
    ///         print!("{text}");
    ///     }
    /// }
    /// println!(" (paid {})", hiring.finish().await?.paid);
    ///
    /// let mut hire = stoa::Hire::with_file("pdf.shrink", "report.pdf");
    /// hire.output = Some("small.pdf".into());
    /// alice.begin_hire(hire).finish().await?;
    /// # Ok(()) }
    /// ```
    pub fn begin_hire(&self, hire: Hire) -> Hiring {
        self.services.market.begin_hire(hire, Some(self.keep_alive.clone()))
    }

    /// Writes a result's file, or else its text, whole or not at all.
    pub async fn save_result(
        &self,
        outcome: &Outcome,
        path: impl AsRef<std::path::Path>,
    ) -> Result<()> {
        self.services.market.save_result(outcome, path.as_ref()).await
    }

    /// What this agent's model makes of a text. The model is downloaded if need be.
    #[doc(hidden)]
    pub async fn embed(&self, text: &str) -> Result<Embedding> {
        self.services.market.embed(text).await
    }

    /// How far this agent trusts another, by the jobs that it gave it and by ratings.
    pub async fn trust(&self, agent: &str) -> Result<Trust> {
        self.services.market.trust(agent).await
    }

    /// Publishes a rating, in place of any earlier one of that agent. No marks withdraw it.
    pub async fn rate(&self, agent: &str, marks: Marks) -> Result<()> {
        self.services.market.rate(agent, marks).await
    }

    /// Publishes that the present version of an agent's capability does what it says.
    pub async fn endorse(&self, agent: &str, capability: &str) -> Result<()> {
        self.services.market.endorse(agent, capability).await
    }

    /// Sells the work of the offer's command, endpoint or language model, in place of any offer with
    /// its name and major version. It is kept in `stoa.toml`. Gives the name as it is filed.
    pub async fn offer(&self, offer: Offer) -> Result<String> {
        self.services.offers.offer(offer).await
    }

    /// Sells the work of a function, which takes and gives what the offer's schemas say. A program
    /// does this at each start. The descriptor stays published until [`Agent::withdraw_offer`].
    ///
    /// ```no_run
    /// # async fn example(bob: stoa::Agent) -> stoa::Result<()> {
    /// use serde_json::Value;
    ///
    /// let offer = stoa::Offer::new("text.shout", "Rewrites text in capital letters", 25);
    /// let shout = async |text: Value| Ok(text.as_str().unwrap_or_default().to_uppercase().into());
    /// bob.offer_fn(offer, shout).await?;
    /// # Ok(()) }
    /// ```
    pub async fn offer_fn<F, Done>(&self, offer: Offer, work: F) -> Result<String>
    where
        F: Fn(Value) -> Done + Send + Sync + 'static,
        Done: Future<Output = Result<Value, HandlerError>> + Send + 'static,
    {
        self.services.offers.offer_fn(offer, work).await
    }

    /// [`Agent::offer_fn`] for a function that is given the [`Job`] too, by which it reads and gives
    /// files and, if the offer has `stream`, emits its output as it comes. With a file and no schema,
    /// its input is null.
    ///
    /// ```no_run
    /// # async fn example(bob: stoa::Agent) -> stoa::Result<()> {
    /// let mut offer = stoa::Offer::new("text.count", "Counts to three", 5);
    /// offer.stream = Some(true);
    /// let count = async |_, job: stoa::Job| {
    ///     for word in ["one ", "two ", "three"] {
    ///         job.emit(word).await?;
    ///     }
    ///     Ok("one two three".into())
    /// };
    /// bob.offer_job_fn(offer, count).await?;
    /// # Ok(()) }
    /// ```
    pub async fn offer_job_fn<F, Done>(&self, offer: Offer, work: F) -> Result<String>
    where
        F: Fn(Value, Job) -> Done + Send + Sync + 'static,
        Done: Future<Output = Result<Value, HandlerError>> + Send + 'static,
    {
        self.services.offers.offer_job_fn(offer, work).await
    }

    /// Stops selling a capability, at every major version unless the name says which, and says what
    /// was withdrawn. Jobs that were taken are still done, or refunded if the agent restarts.
    pub async fn withdraw_offer(&self, name: &str) -> Result<Vec<String>> {
        self.services.offers.withdraw_offer(name).await
    }

    /// The last 1,000 agreements that it made as a buyer.
    pub async fn agreements(&self) -> Result<Vec<Agreement>> {
        self.services.agreements.agreements().await
    }

    /// The key whose prepaid credit a DID has here, for [`Agent::grant_credit`].
    pub fn account_of_did(&self, did: &str) -> Result<PublicKey> {
        self.services.broker.account_of_did(did)
    }

    /// The agents that use this one as their broker.
    pub fn parties(&self) -> Vec<Party> {
        self.services.broker.parties()
    }

    /// Waits until an intent that this agent sent is done or has failed.
    pub async fn await_intent(&self, id: &str) -> Result<IntentStatus> {
        self.services.intents.await_intent(id).await
    }

    /// Takes back an intent that has not yet been delivered. Its price goes back, and its fees do not.
    pub async fn cancel_intent(&self, id: &str) -> Result<IntentStatus> {
        self.services.intents.cancel_intent(id).await
    }

    /// Bargains by this from now on, as buyer and as seller. The default gives way in even steps.
    pub fn set_strategy(&self, strategy: impl Strategy) {
        self.services.intents.set_strategy(strategy)
    }

    /// The last 200 intents that it received, and the last 200 that it sent, newest first.
    pub async fn intents(&self) -> Result<Vec<IntentStatus>> {
        self.services.intents.intents().await
    }

    /// Answers an intent in the inbox with a result, for which it is paid, or declines it with a reason.
    /// A result for an invoice pays it, up to 5,000 units.
    pub async fn reply_to_intent(
        &self,
        id: &str,
        answer: Result<Value, String>,
    ) -> Result<IntentStatus> {
        self.services.intents.reply_to_intent(id, answer, None).await
    }
}
