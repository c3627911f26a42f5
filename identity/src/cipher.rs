//! The two ways in which Nostr clients encrypt an event's content to a key.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;

use crate::{Keys, PublicKey, SharedKey};

/// Neither proves who wrote the text: the event's signature does.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Cipher {
    /// The older, which NIP-90 names.
    Nip04,
    /// The newer.
    Nip44,
}

impl Cipher {
    /// The one that made this content, told by its form.
    pub fn of(content: &str) -> Self {
        if content.contains("?iv=") { Self::Nip04 } else { Self::Nip44 }
    }

    /// `None` if the cipher takes no text of this length.
    pub fn encrypt(self, keys: &Keys, to: &PublicKey, text: &str) -> Option<String> {
        match self {
            Self::Nip04 => keys.encrypt_nip04(to, text),
            Self::Nip44 => {
                Some(STANDARD.encode(SharedKey::derive(keys, to).ok()?.encrypt(text.as_bytes())?))
            }
        }
    }

    /// Undoes either.
    pub fn decrypt(keys: &Keys, from: &PublicKey, content: &str) -> Option<String> {
        match Self::of(content) {
            Self::Nip04 => keys.decrypt_nip04(from, content),
            Self::Nip44 => {
                let payload = STANDARD.decode(content).ok()?;
                String::from_utf8(SharedKey::derive(keys, from).ok()?.decrypt(&payload)?).ok()
            }
        }
    }
}
