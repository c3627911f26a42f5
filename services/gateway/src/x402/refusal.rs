//! Why a payment was not taken.

use stoa_channels::{ChainError, EvmAddress, U256};
use stoa_settlement::LedgerError;

/// The payment will not do. Its payer is told why, and is asked for another.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub(crate) enum Refusal {
    #[error("the payment cannot be read: {0}")]
    Unreadable(&'static str),
    #[error("x402Version is 1 or 2")]
    Version,
    #[error("only the scheme exact is taken")]
    Scheme,
    #[error("the payment is for another chain than {0}")]
    Chain(u64),
    #[error("the payment is in another token than {0}")]
    Token(EvmAddress),
    #[error("the payment goes to another recipient than {0}")]
    Recipient(EvmAddress),
    #[error("the signature is not that of the payer's key, for this token on this chain")]
    Signature,
    #[error("the amount is {given}, and the price is {asked}")]
    Amount { given: U256, asked: U256 },
    #[error("the authorization is not valid yet")]
    Early,
    #[error("the authorization has expired, or is about to")]
    Expired,
    #[error("the authorization has been used")]
    Used,
    #[error(
        "the authorization has been used; its tokens are the wallet's credit here, which a new one spends"
    )]
    UsedAsCredit,
    #[error(
        "the authorization has been used for another request, or with another payment-identifier"
    )]
    UsedOtherwise,
    #[error("the authorization became the wallet's credit here, and that has been spent")]
    CreditSpent,
    #[error("the wallet has {0} of the token, which is too little")]
    Funds(U256),
    #[error("the transfer does not go through: {0:.200}")]
    Transfer(String),
}

impl Refusal {
    /// With the specification's name for it in front.
    pub(crate) fn message(&self) -> String {
        let code = match self {
            Self::Unreadable(_) => "invalid_payload",
            Self::Version => "invalid_x402_version",
            Self::Scheme => "invalid_scheme",
            Self::Chain(_) => "invalid_network",
            Self::Token(_) => "invalid_payment_requirements",
            Self::Recipient(_) => "invalid_exact_evm_payload_recipient_mismatch",
            Self::Signature => "invalid_exact_evm_payload_signature",
            Self::Amount { .. } => "invalid_exact_evm_payload_authorization_value_mismatch",
            Self::Early => "invalid_exact_evm_payload_authorization_valid_after",
            Self::Expired => "invalid_exact_evm_payload_authorization_valid_before",
            Self::Funds(_) => "insufficient_funds",
            Self::Used
            | Self::UsedAsCredit
            | Self::UsedOtherwise
            | Self::CreditSpent
            | Self::Transfer(_) => "invalid_transaction_state",
        };
        format!("{code}: {self}")
    }
}

/// A payment was not taken, or not yet.
#[derive(Debug, thiserror::Error)]
pub(crate) enum NotTaken {
    #[error(transparent)]
    Refused(#[from] Refusal),
    /// Nothing has left. The cause is for the operator's log.
    #[error("{0}")]
    Unavailable(Box<dyn std::error::Error + Send + Sync>),
    /// The transfer may have been made, or may yet be. The cause is for the log.
    #[error("{0}")]
    OutcomeUnknown(Box<dyn std::error::Error + Send + Sync>),
}

impl NotTaken {
    pub(crate) fn unknown(cause: impl Into<Box<dyn std::error::Error + Send + Sync>>) -> Self {
        Self::OutcomeUnknown(cause.into())
    }
}

impl From<ChainError> for NotTaken {
    fn from(error: ChainError) -> Self {
        Self::Unavailable(error.into())
    }
}

impl From<LedgerError> for NotTaken {
    fn from(error: LedgerError) -> Self {
        Self::Unavailable(error.into())
    }
}
