//! Says whether a locker's bursts met their deadline.

use std::time::Duration;

use berth_client::{Burst, Bursts, MissCause};
use serde_json::{Value, json};

use crate::units::{show_duration, show_size, show_time};

/// The counts, and the latest burst that missed, or else the latest of all.
pub fn describe(bursts: &Bursts) -> String {
    let counts = format!("{} met, {} missed", bursts.met, bursts.missed);
    let latest_miss = bursts.latest.iter().rfind(|burst| !burst.met);
    let Some(burst) = latest_miss.or(bursts.latest.last()) else { return counts };
    let size = show_size(burst.bytes);
    let took = show_duration(Duration::from_millis(burst.took_ms / 100 * 100));
    let began = show_time(burst.began_unix_ms);
    let cause = burst.cause.map(|cause| format!(", as {}", cause.explanation()));
    format!("{counts}; at {began}, {size} took {took}{}", cause.unwrap_or_default())
}

pub fn json(bursts: &Bursts) -> Value {
    let one = |burst: &Burst| {
        json!({
            "began_unix_ms": burst.began_unix_ms,
            "bytes": burst.bytes,
            "took_ms": burst.took_ms,
            "met": burst.met,
            "cause": burst.cause.map(MissCause::as_str),
        })
    };
    let latest: Value = bursts.latest.iter().map(one).collect();
    json!({ "met": bursts.met, "missed": bursts.missed, "latest": latest })
}
