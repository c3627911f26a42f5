//! A session between a caller that stays nameless and an agent that signs for its key: Noise NN, whose
//! keys are all ephemeral. docs/wire.md has the messages.

use std::sync::atomic::{AtomicU64, Ordering};

use snow::{Builder, HandshakeState, StatelessTransportState};

use crate::{Digest, Keys, PublicKey, Signature};

const PATTERN: &str = "Noise_NN_25519_ChaChaPoly_SHA256";
const LABEL: &[u8] = b"stoa.seal.v1";
const TAG_BYTES: usize = 16;
const NONCE_BYTES: usize = 8;
const MAX_HANDSHAKE_BYTES: usize = 128;

/// Names a session to both of its ends.
pub type SessionId = [u8; 16];

/// The caller's half of a handshake.
pub struct Hello {
    state: HandshakeState,
    to: PublicKey,
}

/// Seals and opens messages, in any order.
pub struct Session {
    id: SessionId,
    keys: StatelessTransportState,
    next_nonce: AtomicU64,
}

fn builder() -> Option<Builder<'static>> {
    Builder::new(PATTERN.parse().ok()?).prologue(LABEL).ok()
}

fn write(state: &mut HandshakeState) -> Option<Vec<u8>> {
    let mut message = [0; MAX_HANDSHAKE_BYTES];
    state.write_message(&[], &mut message).ok().map(|length| message[..length].into())
}

fn transcript(state: &HandshakeState) -> Digest {
    Digest::of(&[LABEL, state.get_handshake_hash()])
}

impl Hello {
    /// With the message to send. `None` if the system gives no random numbers.
    pub fn new(to: PublicKey) -> Option<(Self, Vec<u8>)> {
        let mut state = builder()?.build_initiator().ok()?;
        write(&mut state).map(|message| (Self { state, to }, message))
    }

    /// `None` unless the agent that was called made this answer, to this very hello.
    pub fn finish(mut self, answer: &[u8]) -> Option<Session> {
        let (message, signature) = answer.split_last_chunk()?;
        self.state.read_message(message, &mut []).ok()?;
        let is_signed =
            self.to.signed(&transcript(&self.state), &Signature::from_bytes(*signature));
        is_signed.then(|| Session::new(self.state))?
    }
}

impl Session {
    /// How much longer a message is once it is sealed.
    pub const OVERHEAD: usize = NONCE_BYTES + TAG_BYTES;

    /// With the answer to send. `None` if it is no hello.
    pub fn accept(keys: &Keys, hello: &[u8]) -> Option<(Self, Vec<u8>)> {
        let mut state = builder()?.build_responder().ok()?;
        state.read_message(hello, &mut []).ok()?;
        let mut answer = write(&mut state)?;
        answer.extend(keys.sign_digest(&transcript(&state)).as_bytes());
        Some((Self::new(state)?, answer))
    }

    fn new(state: HandshakeState) -> Option<Self> {
        let id = *state.get_handshake_hash().first_chunk()?;
        Some(Self { id, keys: state.into_stateless_transport_mode().ok()?, next_nonce: 0.into() })
    }

    /// The start of the handshake's hash.
    pub fn id(&self) -> SessionId {
        self.id
    }

    /// A new nonce, and then the ciphertext. `None` past Noise's 64 KiB.
    pub fn seal(&self, message: &[u8]) -> Option<Vec<u8>> {
        let nonce = self.next_nonce.fetch_add(1, Ordering::Relaxed);
        let mut sealed = vec![0; message.len() + Self::OVERHEAD];
        sealed[..NONCE_BYTES].copy_from_slice(&nonce.to_be_bytes());
        self.keys.write_message(nonce, message, &mut sealed[NONCE_BYTES..]).ok().map(|_| sealed)
    }

    /// `None` unless the other end sealed these very bytes.
    pub fn open(&self, sealed: &[u8]) -> Option<Vec<u8>> {
        let (nonce, ciphertext) = sealed.split_first_chunk()?;
        let mut message = vec![0; ciphertext.len()];
        let length =
            self.keys.read_message(u64::from_be_bytes(*nonce), ciphertext, &mut message).ok()?;
        message.truncate(length);
        Some(message)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn with_each_byte_changed(bytes: &[u8]) -> impl Iterator<Item = Vec<u8>> {
        (0..bytes.len()).map(|at| [&bytes[..at], &[bytes[at] ^ 1], &bytes[at + 1..]].concat())
    }

    #[test]
    fn only_the_agent_that_was_called_can_answer_and_no_byte_can_change() {
        let agent = Keys::generate();
        let meet = |answerer: &Keys, changed: Option<usize>| {
            let (hello, message) = Hello::new(agent.public_key()).unwrap();
            let (theirs, answer) = Session::accept(answerer, &message).unwrap();
            let answer = changed
                .map_or(answer.clone(), |at| with_each_byte_changed(&answer).nth(at).unwrap());
            Some((hello.finish(&answer)?, theirs))
        };
        assert!(meet(&Keys::generate(), None).is_none());
        assert!((0..32 + TAG_BYTES + 64).all(|at| meet(&agent, Some(at)).is_none()));

        let (ours, theirs) = meet(&agent, None).unwrap();
        let sealed = ours.seal(b"a query").unwrap();
        assert_eq!(theirs.open(&sealed).unwrap(), b"a query");
        assert!(with_each_byte_changed(&sealed).all(|changed| theirs.open(&changed).is_none()));
        assert!((0..sealed.len()).all(|length| theirs.open(&sealed[..length]).is_none()));
        assert!(ours.open(&sealed).is_none());
    }
}
