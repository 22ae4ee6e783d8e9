//! Which settings some options name, and so which format version and which rights they need.

use std::fmt::Debug;

use crate::erasure::Erasure;

use super::options::{Assign, LockerOptions};
use crate::history::Versioning;
use crate::key::Permission;

/// Names a setting of format version 2 to which `options` gives a value, if there is one.
///
/// Clearing such a setting does not count. A server of version 1 ignores that, which is right, as
/// no locker of its cluster has the setting.
pub fn setting_of_version_2(options: &LockerOptions) -> Option<&'static str> {
    fn has_value<T>(setting: Option<Assign<T>>) -> bool {
        matches!(setting, Some(Assign(Some(_))))
    }
    let settings = [
        ("a floor in iops", has_value(options.iops)),
        ("a cap on a locker's objects", has_value(options.max_objects)),
        ("an overhead allowance", has_value(options.max_overhead_bytes)),
        ("versioning", options.versioning.is_some()),
        ("object lock", options.object_lock == Some(true) || has_value(options.default_retention)),
        ("a schedule of snapshots", has_value(options.snapshot_schedule)),
        ("public access", options.public == Some(true)),
        ("encryption", options.encrypt == Some(true)),
        ("an audit of reads", options.audit_reads == Some(true)),
        ("erasure coding", has_value(options.erasure) || has_value(options.cold_erasure)),
    ];
    settings.into_iter().find(|(_, is_given)| *is_given).map(|(name, _)| name)
}

/// Whether `options` choose between replicas and a scheme, so that the cluster's default does not.
pub fn names_redundancy(options: &LockerOptions) -> bool {
    options.replicas.is_some() || options.erasure.is_some()
}

/// The kinds of setting that some options name. Each kind takes rights of its own.
#[allow(missing_docs, reason = "the fields are named for the options")]
pub struct NamedSettings {
    pub versioning: bool,
    /// Object lock, or a default retention.
    pub object_lock: bool,
    pub public: Option<bool>,
    pub encrypt: Option<bool>,
    /// A quota, or a cap on objects.
    pub caps: bool,
    /// Any other. Those are the admin's alone.
    pub others: bool,
}

impl NamedSettings {
    /// Those that `options` names.
    pub fn of(options: &LockerOptions) -> Self {
        let mut rest = options.clone();
        Self {
            versioning: rest.versioning.take().is_some(),
            object_lock: rest.object_lock.take().is_some()
                | rest.default_retention.take().is_some(),
            public: rest.public.take(),
            encrypt: rest.encrypt.take(),
            caps: rest.quota_bytes.take().is_some() | rest.max_objects.take().is_some(),
            others: rest != LockerOptions::new(),
        }
    }
}

/// The permissions that a key needs, all of them, to set what `options` names. It is `None` if they
/// name what only the admin's key, or the one that created the locker, may set.
pub fn permissions_to_set(options: &LockerOptions) -> Option<&'static [Permission]> {
    use Permission::{ObjMgmt, Remove, Write};

    let named = NamedSettings::of(options);
    if named.caps || named.others || *options == LockerOptions::new() {
        return None;
    }
    let may_weaken = options.versioning == Some(Versioning::Suspended)
        || options.default_retention.is_some()
        || named.encrypt == Some(false);
    Some(match (named.public, may_weaken) {
        (Some(_), _) => Permission::ALL,
        (None, true) => &[ObjMgmt, Write, Remove],
        (None, false) => &[ObjMgmt, Write],
    })
}

/// What `options` sets, for the audit log.
pub fn describe_options(options: &LockerOptions) -> String {
    fn plain<T: Debug>(value: Option<T>) -> Option<String> {
        value.map(|value| format!("{value:?}"))
    }
    fn or_none<T: Debug>(value: &Option<Assign<T>>) -> Option<String> {
        value.as_ref().map(|value| plain(value.0.as_ref()).unwrap_or_else(|| "none".into()))
    }
    let scheme = |value: Option<Assign<Erasure>>| {
        value.map(|value| value.0.map_or_else(|| "none".into(), |scheme| scheme.to_string()))
    };
    let settings = [
        ("replicas", plain(options.replicas)),
        ("erasure", scheme(options.erasure)),
        ("cold-erasure", scheme(options.cold_erasure)),
        ("stripe-size", plain(options.stripe_bytes)),
        ("tier", or_none(&options.tier)),
        ("quota", or_none(&options.quota_bytes)),
        ("reservation", or_none(&options.reservation)),
        ("limit", or_none(&options.limit_bytes_per_s)),
        ("window", plain(options.window)),
        ("owner", or_none(&options.owner)),
        ("iops", or_none(&options.iops)),
        ("max-objects", or_none(&options.max_objects)),
        ("max-overhead", or_none(&options.max_overhead_bytes)),
        ("versioning", plain(options.versioning)),
        ("object-lock", plain(options.object_lock)),
        ("default-retention", or_none(&options.default_retention)),
        ("snapshot-schedule", or_none(&options.snapshot_schedule)),
        ("public", plain(options.public)),
        ("encrypt", plain(options.encrypt)),
        ("audit-reads", plain(options.audit_reads)),
    ];
    let named = settings.into_iter().filter_map(|(name, value)| Some(format!("{name}={}", value?)));
    named.collect::<Vec<_>>().join(" ")
}
