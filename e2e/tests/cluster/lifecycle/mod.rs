//! Lifecycle rules, on clusters whose day lasts a second.

mod commands;
mod expiry;
mod transitions;

use berth_client::{LifecycleRule, Locker, When};
use berth_e2e::{Setup, until};

use crate::fixture::{names, short_lived};

fn short_days() -> Setup {
    short_lived().env("BERTH_LIFECYCLE_DAY", "1s")
}

fn expire(prefix: &str, days: u32) -> LifecycleRule {
    let mut rule = LifecycleRule::new(format!("expire {prefix}"));
    rule.filter.prefix = prefix.into();
    rule.expiration = Some(When::Days(days));
    rule
}

async fn until_names(locker: &Locker, wanted: &[&str]) {
    let what = format!("{} has only {wanted:?}", locker.name());
    until(&what, async || names(locker.objects("")).await == wanted).await;
}
