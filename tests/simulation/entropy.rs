//! Replaces the system's randomness, from which every key, nonce and hash seed is drawn, so that a
//! seed decides them all. The linker takes this `getrandom` in place of the C library's.

#![allow(unsafe_code, reason = "only a C symbol reaches into std and other people's crates")]

use std::ffi::{c_uint, c_void};
use std::sync::Mutex;

use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};

static SOURCE: Mutex<Option<StdRng>> = Mutex::new(None);

/// A thread keeps what it has drawn, so only threads that start afterwards are wholly seeded.
pub(crate) fn reseed(seed: u64) {
    *SOURCE.lock().unwrap() = Some(StdRng::seed_from_u64(seed));
}

/// # Safety
///
/// `buffer` has room for `length` bytes.
#[unsafe(no_mangle)]
unsafe extern "C" fn getrandom(buffer: *mut c_void, length: usize, _flags: c_uint) -> isize {
    let mut bytes = vec![0; length];
    SOURCE.lock().unwrap().get_or_insert_with(|| StdRng::seed_from_u64(0)).fill_bytes(&mut bytes);
    // Callers probe for the function with no buffer at all.
    if length > 0 {
        // SAFETY: the caller gives room for `length` bytes, and `bytes` is this function's own.
        unsafe { std::ptr::copy_nonoverlapping(bytes.as_ptr(), buffer.cast(), length) };
    }
    length.cast_signed()
}
