//! Lasting tokens for the admin API. Only a token's hash is kept.

use std::collections::BTreeMap;
use std::sync::Arc;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use stoa_identity::{Digest, random_nonce};
use stoa_runtime::{ErrorKind, Result, invalid};
use stoa_seams::{Clock, Timestamp};
use stoa_settlement::{Amount, Ledger, Posting, Record, Records};
use tokio::sync::{Mutex, MutexGuard};
use tokio_util::sync::CancellationToken;

use crate::{Allowance, Spending};

/// Lets a scanner of secrets know one.
const PREFIX: &str = "stoa_";
const MAX_TOKENS: usize = 10_000;
const MAX_NAME_CHARS: usize = 100;

/// A token that lasts until it is revoked.
#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
#[schemars(rename = "Token")]
#[non_exhaustive]
pub struct TokenStatus {
    /// The secret for `Authorization: Bearer`. It is given only when it is made.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub token: Option<String>,
    /// What the operator calls it.
    pub name: String,
    /// All that it may ever spend. Without a budget it can do all that the operator can.
    pub budget: Option<Amount>,
    /// What has left under that budget, with any payment whose outcome was not heard.
    pub spent: Amount,
    /// In seconds since 1970.
    pub created_at: u64,
}

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct StoredToken {
    hash: Digest,
    pub(crate) name: String,
    pub(crate) budget: Option<Amount>,
    pub(crate) spent: Amount,
    created_at: Timestamp,
}

impl Record for StoredToken {
    const KIND: &'static str = "token";
}

impl StoredToken {
    pub(crate) fn write(&self) -> Posting {
        Records::put(Posting::default(), self.hash.as_bytes(), self, None)
    }

    fn shown(self) -> TokenStatus {
        let Self { name, budget, spent, created_at, .. } = self;
        TokenStatus { token: None, name, budget, spent, created_at: created_at.seconds() }
    }
}

/// A token that a caller has shown.
pub struct Token {
    pub(crate) hash: Digest,
    name: String,
    has_budget: bool,
    pub(crate) ledger: Arc<dyn Ledger>,
    /// Is locked until a change is on disk.
    pub(crate) stored: Mutex<StoredToken>,
    pub(crate) revoked: CancellationToken,
}

impl Token {
    fn new(stored: StoredToken, ledger: &Arc<dyn Ledger>) -> Arc<Self> {
        Arc::new(Self {
            hash: stored.hash,
            name: stored.name.clone(),
            has_budget: stored.budget.is_some(),
            ledger: ledger.clone(),
            stored: Mutex::new(stored),
            revoked: CancellationToken::new(),
        })
    }

    /// `None` if it has no budget, and so may do everything.
    pub fn allowance(self: &Arc<Self>) -> Option<Allowance> {
        self.has_budget.then(|| Allowance(self.clone()))
    }

    /// Ends when it is revoked.
    pub fn revocation(&self) -> impl Future<Output = ()> + Send + use<> {
        self.revoked.clone().cancelled_owned()
    }
}

type ByHash = BTreeMap<Digest, Arc<Token>>;

/// They are read from the ledger when they are first needed.
#[derive(Default)]
pub(crate) struct Tokens(tokio::sync::OnceCell<Mutex<ByHash>>);

impl Spending {
    async fn tokens_by_hash(&self) -> Result<MutexGuard<'_, ByHash>> {
        let load = async || {
            let stored = self.ledger.records::<StoredToken>().all().await?;
            let all = stored.into_iter().map(|it| (it.hash, Token::new(it, &self.ledger)));
            Result::<_>::Ok(Mutex::new(all.collect()))
        };
        Ok(self.tokens.0.get_or_try_init(load).await?.lock().await)
    }

    /// `None` if there is no such token, or no longer.
    pub async fn token_for(&self, secret: &str) -> Result<Option<Arc<Token>>> {
        Ok(self.tokens_by_hash().await?.get(&Digest::of(&[secret.as_bytes()])).cloned())
    }

    /// The budget with this [`Allowance::id`], unless its token has been revoked.
    pub async fn allowance_with_id(&self, id: Digest) -> Result<Option<Allowance>> {
        Ok(self.tokens_by_hash().await?.get(&id).and_then(Token::allowance))
    }

    /// Oldest first, and without their secrets.
    pub async fn tokens(&self) -> Result<Vec<TokenStatus>> {
        let mut stored = self.ledger.records::<StoredToken>().all().await?;
        stored.sort_by_cached_key(|token| (token.created_at, token.name.clone()));
        Ok(stored.into_iter().map(StoredToken::shown).collect())
    }

    pub async fn new_token(
        self: &Arc<Self>,
        name: String,
        budget: Option<Amount>,
    ) -> Result<TokenStatus> {
        if !(1..=MAX_NAME_CHARS).contains(&name.chars().count()) {
            return Err(invalid(format_args!(
                "a token's name has 1 to {MAX_NAME_CHARS} characters"
            )));
        }
        check_room(&*self.tokens_by_hash().await?, &name)?;
        let reach =
            budget.map_or("do all that its operator can".into(), |it| format!("spend {it}"));
        self.authorize(format!("make the token {name:?}, which can {reach}"), String::new())
            .await?;

        let spending = self.clone();
        let making = async move {
            let secret = format!("{PREFIX}{}{}", random_nonce(), random_nonce());
            let hash = Digest::of(&[secret.as_bytes()]);
            let stored =
                StoredToken { hash, name, budget, spent: Amount::ZERO, created_at: Clock::now() };
            let mut tokens = spending.tokens_by_hash().await?;
            check_room(&tokens, &stored.name)?;
            spending.ledger.post(stored.write()).await?;
            tokens.insert(hash, Token::new(stored.clone(), &spending.ledger));
            Ok(TokenStatus { token: Some(secret), ..stored.shown() })
        };
        self.tasks.run("make a token", making).await?
    }

    /// Its open streams end too. What it has already paid for goes on.
    pub async fn revoke_token(self: &Arc<Self>, name: String) -> Result<TokenStatus> {
        let spending = self.clone();
        let revoking = async move {
            let mut tokens = spending.tokens_by_hash().await?;
            let token = tokens.values().find(|token| token.name == name).cloned();
            let token = token.ok_or_else(|| {
                invalid(format_args!("there is no token {name:.100}"))
                    .hint("`stoa token list` shows those that there are")
            })?;
            // Locked first, so that no payment writes it again.
            let stored = token.stored.lock().await;
            let erasing = Records::<StoredToken>::erase(Posting::default(), token.hash.as_bytes());
            spending.ledger.post(erasing).await?;
            token.revoked.cancel();
            tokens.remove(&token.hash);
            Ok(stored.clone().shown())
        };
        self.tasks.run("revoke a token", revoking).await?
    }
}

fn check_room(tokens: &ByHash, name: &str) -> Result<()> {
    let error = if tokens.values().any(|token| token.name == name) {
        invalid(format_args!("there is a token {name} already"))
    } else if tokens.len() >= MAX_TOKENS {
        ErrorKind::OverLimit.because(format_args!("there are {MAX_TOKENS} tokens"))
    } else {
        return Ok(());
    };
    Err(error.hint("`stoa token revoke NAME` ends one"))
}
