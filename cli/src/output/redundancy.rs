//! How a locker's replicas or scheme, and what they cost, are shown.

use berth_client::{Erasure, LockerInfo};

use crate::units::{count, show_size};

/// Such as `3 replicas`, or `4+2 coding`.
pub fn show_redundancy(replicas: u8, erasure: Option<Erasure>) -> String {
    match erasure {
        Some(scheme) => format!("{scheme} coding"),
        None => count(replicas.into(), "replica"),
    }
}

/// What the disks hold, against the bytes that users have stored.
pub fn show_raw(raw_bytes: u64, stored_bytes: u64) -> String {
    let raw = show_size(raw_bytes);
    match stored_bytes {
        0 => raw,
        _ => format!("{raw}, {:.2}x what is stored", raw_bytes as f64 / stored_bytes as f64),
    }
}

pub fn erasure(locker: &LockerInfo) -> String {
    let own = locker.erasure.map_or("none".into(), |scheme| scheme.to_string());
    locker.cold_erasure.map_or(own.clone(), |cold| format!("{own}, and {cold} after a transition"))
}

/// How far a change of scheme has come.
pub fn converting(locker: &LockerInfo) -> String {
    match locker.converting_bytes {
        None => "-".into(),
        Some(0) => "nothing".into(),
        Some(left) => {
            let done =
                100 - (left as f64 * 100.0 / locker.used_bytes.max(left) as f64).ceil() as u64;
            format!("{} left, {done}% done", show_size(left))
        }
    }
}
