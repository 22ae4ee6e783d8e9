//! Takes the place of the C library's `getrandom`, from which hash maps, tokio, openraft and Berth
//! all draw their random numbers. On the simulation's thread it follows the seed.
#![allow(unsafe_code)]

use std::cell::RefCell;
use std::io::Read;

use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};

thread_local! {
    static SEEDED: RefCell<Option<SmallRng>> = const { RefCell::new(None) };
}

pub fn seed(seed: u64) {
    SEEDED.set(Some(SmallRng::seed_from_u64(seed)));
}

/// # Safety
/// `buffer` is writable for `len` bytes.
#[unsafe(no_mangle)]
unsafe extern "C" fn getrandom(buffer: *mut u8, len: usize, _flags: u32) -> isize {
    let mut bytes = vec![0; len];
    let filled = SEEDED.with_borrow_mut(|seeded| match seeded {
        Some(rng) => {
            rng.fill_bytes(&mut bytes);
            true
        }
        None => std::fs::File::open("/dev/urandom")
            .and_then(|mut file| file.read_exact(&mut bytes))
            .is_ok(),
    });
    if len > 0 {
        // SAFETY: the caller vouches for the buffer, and `bytes` is another allocation of that
        // length.
        unsafe { buffer.copy_from_nonoverlapping(bytes.as_ptr(), len) };
    }
    if filled { len as isize } else { -1 }
}
