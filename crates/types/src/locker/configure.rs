//! Applies options to a locker, and checks them against the limits and against each other.

use berth_units::show_rate;

use crate::erasure::Erasure;
use crate::erasure::stripe_max_bytes;
use crate::reservation::{Reservation, check_iops, check_rate, combined_rate, show_floor};

use super::LockerInfo;
use super::options::{Assign, LockerOptions};
use crate::error::require;
use crate::history::Versioning;
use crate::limits::{CODED_MIN_BYTES, REPLICAS_MAX, STRIPE_MAX_BYTES, STRIPE_MIN_BYTES};
use crate::lock::DefaultRetention;
use crate::snapshot::SnapshotSchedule;

/// `info` with the settings that `options` names, if they are within the limits.
pub fn configure(mut info: LockerInfo, options: &LockerOptions) -> crate::Result<LockerInfo> {
    if let Some(replicas) = options.replicas {
        require((1..=REPLICAS_MAX).contains(&replicas), || {
            format!("a locker has 1 to {REPLICAS_MAX} replicas, not {replicas}")
        })?;
        info.replicas = replicas;
    }
    if let Some(bytes) = options.stripe_bytes {
        let sizes = u64::from(STRIPE_MIN_BYTES)..=u64::from(STRIPE_MAX_BYTES);
        require(sizes.contains(&bytes) && bytes.is_multiple_of(4096), || {
            format!("a stripe is a multiple of 4Ki from 64Ki to 16Mi, which {bytes} bytes is not")
        })?;
        info.stripe_bytes = bytes as u32;
    }
    info.tier = options.tier.map_or(info.tier, |tier| tier.0);
    info.quota_bytes = options.quota_bytes.map_or(info.quota_bytes, |quota| quota.0);
    info.max_objects = options.max_objects.map_or(info.max_objects, |count| count.0);
    info.max_overhead_bytes =
        options.max_overhead_bytes.map_or(info.max_overhead_bytes, |bytes| bytes.0);
    if let Some(Assign(owner)) = &options.owner {
        let valid = |owner: &String| owner.len() <= 320 && owner.find('/').is_some_and(|at| at > 0);
        require(owner.as_ref().is_none_or(valid), || {
            "an owner is TENANT/NAME, in at most 320 bytes".into()
        })?;
        info.owner.clone_from(owner);
    }
    if let Some(window) = options.window {
        require((1..=7 * 86_400).contains(&window.as_secs()), || {
            format!("a window is from 1s to a week, not {window:?}")
        })?;
        info.window_ms = window.as_millis() as u64;
    }
    info.reservation = options.reservation.map_or(info.reservation, |reservation| reservation.0);
    info.reservation.map_or(Ok(()), Reservation::check)?;
    info.iops = options.iops.map_or(info.iops, |iops| iops.0);
    info.iops.map_or(Ok(()), check_iops)?;
    info.limit_bytes_per_s =
        options.limit_bytes_per_s.map_or(info.limit_bytes_per_s, |rate| rate.0);
    info.limit_bytes_per_s.map_or(Ok(()), |limit| check_limit(limit, &info))?;
    let switch = |new: Option<bool>, old: Option<bool>| new.or(old).filter(|is_on| *is_on);
    info.public = switch(options.public, info.public);
    info.encrypt = switch(options.encrypt, info.encrypt);
    info.audit_reads = switch(options.audit_reads, info.audit_reads);
    configure_erasure(&mut info, options)?;
    configure_history(&mut info, options)?;
    Ok(info)
}

fn configure_erasure(info: &mut LockerInfo, options: &LockerOptions) -> crate::Result<()> {
    info.erasure = options.erasure.map_or(info.erasure, |scheme| scheme.0);
    info.cold_erasure = options.cold_erasure.map_or(info.cold_erasure, |scheme| scheme.0);
    for scheme in [info.erasure, info.cold_erasure].into_iter().flatten() {
        // A scheme that has crossed the wire has not been checked yet.
        Erasure::new(scheme.data(), scheme.parity())?;
        require(info.stripe_bytes >= CODED_MIN_BYTES, || {
            format!(
                "only pieces of 256Ki or more are coded, so with a stripe of {} bytes none would \
                 be {scheme}: raise the stripe size, or set erasure to none",
                info.stripe_bytes
            )
        })?;
        let most = stripe_max_bytes(scheme);
        require(info.stripe_bytes <= most, || {
            format!(
                "a stripe has at most 16Mi of parity, so at {scheme} it is at most {most} bytes"
            )
        })?;
    }
    match info.erasure.zip(options.replicas) {
        Some((scheme, replicas)) => Err(crate::ErrorKind::Invalid.because(format!(
            "a locker has either replicas or a scheme: to give it {replicas} replicas in place of \
             {scheme}, set erasure to none"
        ))),
        None => Ok(()),
    }
}

fn configure_history(info: &mut LockerInfo, options: &LockerOptions) -> crate::Result<()> {
    if options.object_lock == Some(true) {
        info.object_lock.get_or_insert_default();
        info.versioning = Some(Versioning::On);
    }
    info.versioning = options.versioning.or(info.versioning);
    require(info.object_lock.is_none() || info.versioning == Some(Versioning::On), || {
        "a locker with object lock keeps every version: its versioning cannot be suspended".into()
    })?;
    if let Some(Assign(retention)) = options.default_retention {
        retention.map_or(Ok(()), DefaultRetention::check)?;
        match &mut info.object_lock {
            Some(lock) => lock.default_retention = retention,
            None => require(retention.is_none(), || {
                "a default retention needs object lock: turn that on too".into()
            })?,
        }
    }
    if let Some(Assign(schedule)) = options.snapshot_schedule {
        schedule.map_or(Ok(()), SnapshotSchedule::check)?;
        info.snapshot_schedule = schedule;
    }
    Ok(())
}

/// A limit must leave room for all the bytes of the locker's floor.
fn check_limit(limit: u64, info: &LockerInfo) -> crate::Result<()> {
    check_rate("a limit", limit)?;
    let bandwidth = info.reservation.map(Reservation::bytes_per_s);
    let needed = combined_rate(bandwidth.unwrap_or(0), info.iops.unwrap_or(0));
    crate::error::require(limit >= needed, || {
        let limit = show_rate(limit);
        let mut floor = show_floor(bandwidth, info.iops);
        if info.iops.is_some() {
            floor += &format!(", which moves {needed} bytes a second at 4Ki a request");
        }
        format!("a limit of {limit} is below the reservation of {floor}: change one of them")
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::codec::{decode, encode};
    use crate::locker::{Tier, setting_of_version_2};

    #[test]
    fn clearing_a_setting_differs_from_leaving_it_out() {
        let info = LockerInfo { quota_bytes: Some(1), tier: Some(Tier::Hdd), ..Default::default() };
        let sent: LockerOptions = decode(&encode(&LockerOptions::new().quota_bytes(None))).unwrap();
        let info = configure(info, &sent).unwrap();
        assert_eq!((info.quota_bytes, info.tier), (None, Some(Tier::Hdd)));
    }

    #[test]
    fn only_a_value_for_a_new_setting_needs_version_2() {
        let cleared = LockerOptions::new().quota_bytes(Some(1)).iops(None).max_objects(None);
        assert_eq!(setting_of_version_2(&cleared), None);
        assert!(setting_of_version_2(&cleared.clone().iops(Some(1))).is_some());
        assert!(setting_of_version_2(&cleared.max_objects(Some(0))).is_some());
    }

    #[test]
    fn a_limit_leaves_room_for_the_bandwidth_and_the_iops_together() {
        let floor =
            LockerOptions::new().reservation(Some(Reservation::Bandwidth(100_000))).iops(Some(100));
        let limited =
            |limit| configure(LockerInfo::default(), &floor.clone().limit_bytes_per_s(Some(limit)));
        limited(509_600).unwrap();
        let refusal = limited(509_599).unwrap_err().to_string();
        assert!(refusal.contains("100 iops, which moves 509600 bytes a second"), "{refusal}");
    }

    #[test]
    fn settings_past_the_limits_are_refused() {
        let new = LockerOptions::new;
        let stripes = [0, 4096, 65_537, 32 << 20, 1 << 32 | 1 << 20].map(|b| new().stripe_bytes(b));
        let replicas = [0, 8].map(|replicas| new().replicas(replicas));
        let iops = [0, crate::reservation::IOPS_MAX + 1].map(|iops| new().iops(Some(iops)));
        for options in stripes.into_iter().chain(replicas).chain(iops) {
            assert!(configure(LockerInfo::default(), &options).is_err(), "{options:?}");
        }
    }
}
