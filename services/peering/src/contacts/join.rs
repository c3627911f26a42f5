//! `join`: follows the agent that an invite names, and has it follow back.

use std::sync::Arc;

use serde::{Deserialize, Serialize};
use stoa_connector::Code;
use stoa_identity::{Digest, Keys, PeerId, PublicKey, Signature};
use stoa_routing::Address;
use stoa_runtime::{Error, ErrorKind, Result, config, invalid};
use stoa_settlement::Amount;

use super::follow::{FollowOptions, Followed, add};
use crate::Peering;

pub const PROTOCOL: &str = "peer.stoa.join.v1";
const PREFIX: &str = "stoa1";
const CHECK_BYTES: usize = 4;
const MAX_WORD_BYTES: usize = 4096;

/// What an invite says.
pub(super) struct InviteWord {
    pub(super) inviter: PublicKey,
    pub(super) secret: Keys,
    pub(super) url: String,
}

fn check_of(bytes: &[u8]) -> Vec<u8> {
    Digest::of(&[bytes]).as_bytes()[..CHECK_BYTES].into()
}

impl InviteWord {
    /// Letters and digits alone, which no shell, URL or chat program changes.
    pub(super) fn encode(&self) -> String {
        let secret = hex::decode(self.secret.reveal_secret_hex()).unwrap_or_default();
        let bytes = [self.inviter.as_bytes(), &secret[..], self.url.as_bytes()].concat();
        format!("{PREFIX}{}", bs58::encode([check_of(&bytes), bytes].concat()).into_string())
    }

    /// Passes over the spaces and line breaks that mail adds.
    pub(super) fn decode(word: &str) -> Option<Self> {
        let word: String = word.trim_start_matches('\u{feff}').split_whitespace().collect();
        let digits = word.strip_prefix(PREFIX).filter(|digits| digits.len() <= MAX_WORD_BYTES)?;
        let bytes = bs58::decode(digits).into_vec().ok()?;
        let (check, bytes) = bytes.split_at_checked(CHECK_BYTES)?;
        let (inviter, rest) = bytes.split_first_chunk().filter(|_| check_of(bytes) == check)?;
        let (secret, url) = rest.split_first_chunk::<32>()?;
        Some(Self {
            inviter: PublicKey::from_bytes(*inviter),
            secret: hex::encode(secret).parse().ok()?,
            url: String::from_utf8(url.into()).ok()?,
        })
    }
}

/// What a joiner sends.
#[derive(Serialize, Deserialize)]
pub(super) struct JoinRequest {
    /// The public half of the invite's key.
    pub(super) invite: PublicKey,
    signature: Signature,
    pub(super) name: String,
    pub(super) address: Address,
}

#[derive(Default, Serialize, Deserialize)]
pub(super) struct JoinAnswer {
    /// How much the joiner may owe.
    pub(super) credit: Option<Amount>,
}

fn digest(inviter: PublicKey, joiner: PublicKey) -> Digest {
    Digest::of(&[format!("stoa.join.v1 {inviter} {joiner}").as_bytes()])
}

impl JoinRequest {
    pub(super) fn is_signed_for(&self, inviter: PublicKey, joiner: PublicKey) -> bool {
        self.invite.signed(&digest(inviter, joiner), &self.signature)
    }
}

impl Peering {
    /// Follows the agent that made the invite, which follows back. This agent needs no address at which
    /// it can be reached. `credit` is how much the other may owe, if not `credit.follow`.
    pub async fn join(self: &Arc<Self>, invite: &str, credit: Option<Amount>) -> Result<Followed> {
        let word = InviteWord::decode(invite).ok_or_else(|| {
            invalid("that is no invite, or not all of one")
                .hint(format_args!("`stoa invite` gives a word that begins with {PREFIX}"))
        })?;
        let url = config::socket_url(&word.url).map_err(Error::invalid)?;
        let range = self.web.range(Some(&config::web_url(&url)));
        let follow = self.look_at(url, Some(word.inviter), &range).await?;
        let options = self.clear_credit(&follow, FollowOptions { petname: None, credit }).await?;

        // A link needs a follow. It gives no credit until the invite has proved good.
        let is_new = !self.contacts().follows.contains_key(&follow.key);
        let on_trial = FollowOptions { petname: None, credit: is_new.then_some(Amount::ZERO) };
        let first = follow.clone();
        self.edit_contacts(None, move |contacts| add(contacts, first, on_trial)).await?;
        let key = follow.key;
        let answer = self.present(word).await;
        if answer.is_err() && is_new {
            self.unfollow(&key.to_string()).await?;
        }
        let JoinAnswer { credit: credit_given } = answer?;
        let settle = move |contacts: &mut super::Contacts| {
            if is_new {
                contacts.follows.remove(&key);
            }
            add(contacts, follow, options)
        };
        self.edit_contacts(None, settle).await?;
        self.meet_within_patience(key).await;
        Ok(Followed { credit_given, ..self.followed(key)? })
    }

    async fn present(&self, word: InviteWord) -> Result<JoinAnswer> {
        self.meet_within_patience(word.inviter).await;
        let id = PeerId::Agent(word.inviter);
        let link = self.connector.link(&id).ok_or_else(|| {
            let cause = self.connector.dial_error(&id).unwrap_or("it has not answered".into());
            ErrorKind::Network.because(format_args!("there is no link to {}: {cause}", word.url))
        })?;
        let request = JoinRequest {
            invite: word.secret.public_key(),
            signature: word.secret.sign_digest(&digest(word.inviter, self.identity.pubkey)),
            name: self.identity.name.clone(),
            address: self.identity.address.clone(),
        };
        let answer =
            link.ask(PROTOCOL, serde_json::to_vec(&request).map_err(Error::invalid)?).await;
        answer.map(|json| serde_json::from_slice(&json).unwrap_or_default()).map_err(|reject| {
            match reject.code {
                Code::APPLICATION => {
                    ErrorKind::Refused.because(&reject.message).hint("ask for a new one")
                }
                _ => Error::rejected(&reject)
                    .hint("the same invite can be tried again from this agent"),
            }
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_word_outlasts_line_breaks_and_no_other_change() {
        let inviter = Keys::generate().public_key();
        let url = "wss://bob.example.com/ü".to_owned();
        let word = InviteWord { inviter, secret: Keys::generate(), url: url.clone() }.encode();
        assert!(word.chars().all(|letter| letter.is_ascii_alphanumeric()));
        let read = InviteWord::decode(&format!(" {}\r\n{}\n", &word[..70], &word[70..])).unwrap();
        assert_eq!((read.inviter, read.url), (inviter, url));
        for place in 0..word.len() {
            let shorter = [&word[..place], &word[place + 1..]].concat();
            assert!(InviteWord::decode(&shorter).is_none());
            assert!(InviteWord::decode(&word[..place]).is_none());
        }
    }
}
