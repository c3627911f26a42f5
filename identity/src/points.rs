//! Keeps the curve points of the keys that signed lately. Finding one takes a square root, which is a
//! tenth of checking a signature.

use parking_lot::Mutex;
use secp256k1::XOnlyPublicKey;

use crate::PublicKey;

/// A key has one place, by its last bytes, and pushes out whichever was there.
const PLACES: usize = 8192;

static POINTS: [Mutex<Option<(PublicKey, XOnlyPublicKey)>>; PLACES] =
    [const { Mutex::new(None) }; PLACES];

/// `None` if the key is not on the curve.
pub(crate) fn of(key: &PublicKey) -> Option<XOnlyPublicKey> {
    let [.., high, low] = *key.as_bytes();
    let place = &POINTS[usize::from(u16::from_be_bytes([high, low])) % PLACES];
    if let Some((_, point)) = place.lock().filter(|(kept, _)| kept == key) {
        return Some(point);
    }
    let point = XOnlyPublicKey::from_byte_array(key.as_bytes()).ok()?;
    *place.lock() = Some((*key, point));
    Some(point)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Keys;

    #[test]
    fn keys_that_share_a_place_keep_their_own_points() {
        let key = Keys::generate().public_key();
        for first_byte in (0..=u8::MAX).chain(0..=u8::MAX) {
            let mut bytes = *key.as_bytes();
            bytes[0] = first_byte;
            let expected = XOnlyPublicKey::from_byte_array(&bytes).ok();
            assert_eq!(of(&PublicKey::from_bytes(bytes)), expected);
        }
    }
}
