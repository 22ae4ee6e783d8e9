//! How a [`Locker`] is laid out in its record.

use std::borrow::Cow;

use berth_types::erasure::Erasure;
use berth_types::history::Versioning;
use berth_types::id::{DataKeyId, LockerId};
use berth_types::lock::ObjectLock;
use berth_types::locker::Tier;
use berth_types::reservation::Reservation;
use berth_types::snapshot::SnapshotSchedule;
use minicbor::encode::Write;
use minicbor::{Decode, Decoder, Encode, Encoder};

use super::{
    History, InheritedOverhead, Locker, LockerSettings, LockerUsage, Overhead, RulesInForce,
};

/// The order in which a [`Locker`] is stored.
#[derive(Encode, Decode)]
#[rustfmt::skip]
struct StoredLocker<'a> {
    #[n(0)] id: LockerId,
    #[n(1)] details: StoredDetails<'a>,
    #[n(2)] revocation_tag: u64,
    #[n(3)] last_version: u64,
    #[n(4)] has_attachments: bool,
    #[n(5)] chains_vary: bool,
    #[n(6)] chains: u32,
    #[n(7)] overhead: Option<Overhead>,
    #[n(8)] max_overhead_bytes: Option<u64>,
    #[n(9)] inherited: Option<InheritedOverhead>,
    #[n(10)] history: Option<History>,
    #[n(11)] versioning: Option<Versioning>,
    #[n(12)] object_lock: Option<ObjectLock>,
    #[n(13)] snapshot_schedule: Option<SnapshotSchedule>,
    #[n(14)] lifecycle: Option<RulesInForce>,
    #[n(15)] data_key: Option<DataKeyId>,
    #[n(16)] is_public: Option<bool>,
    #[n(17)] encrypts: Option<bool>,
    #[n(18)] audits_reads: Option<bool>,
    #[n(19)] erasure: Option<Erasure>,
    #[n(20)] cold_erasure: Option<Erasure>,
}

#[derive(Encode, Decode)]
#[rustfmt::skip]
struct StoredDetails<'a> {
    #[n(0)] name: Cow<'a, str>,
    #[n(1)] replicas: u8,
    #[n(2)] stripe_bytes: u32,
    #[n(3)] tier: Option<Tier>,
    #[n(4)] quota_bytes: Option<u64>,
    #[n(5)] objects: u64,
    #[n(6)] used_bytes: u64,
    #[n(7)] lists: u64,
    #[n(8)] maps: u64,
    #[n(9)] created_unix_ms: u64,
    #[n(10)] reservation: Option<Reservation>,
    #[n(11)] reserved_bytes_per_s: u64,
    #[n(12)] degraded: Option<Cow<'a, str>>,
    #[n(13)] limit_bytes_per_s: Option<u64>,
    #[n(14)] window_ms: u64,
    /// The format has two numbers here, which are always 0.
    #[n(15)] unused_15: u64,
    #[n(16)] unused_16: u64,
    #[n(17)] owner: Option<Cow<'a, str>>,
    #[n(18)] iops: Option<u64>,
    #[n(19)] reserved_iops: Option<u64>,
    #[n(20)] max_objects: Option<u64>,
}

impl<C> Encode<C> for Locker {
    fn encode<W: Write>(
        &self,
        encoder: &mut Encoder<W>,
        context: &mut C,
    ) -> Result<(), minicbor::encode::Error<W::Error>> {
        let Self { settings, usage, .. } = self;
        let details = StoredDetails {
            name: Cow::Borrowed(&self.name),
            replicas: settings.replicas,
            stripe_bytes: settings.stripe_bytes,
            tier: settings.tier,
            quota_bytes: settings.quota_bytes,
            objects: usage.objects,
            used_bytes: usage.used_bytes,
            lists: usage.lists,
            maps: usage.maps,
            created_unix_ms: self.created_unix_ms,
            reservation: settings.reservation,
            reserved_bytes_per_s: self.reserved_bytes_per_s,
            degraded: self.degraded.as_deref().map(Cow::Borrowed),
            limit_bytes_per_s: settings.limit_bytes_per_s,
            window_ms: settings.window_ms,
            unused_15: 0,
            unused_16: 0,
            owner: settings.owner.as_deref().map(Cow::Borrowed),
            iops: settings.iops,
            reserved_iops: settings.iops.map(|_| self.reserved_iops),
            max_objects: settings.max_objects,
        };
        let stored = StoredLocker {
            id: self.id,
            details,
            revocation_tag: self.revocation_tag,
            last_version: usage.last_version,
            has_attachments: usage.has_attachments,
            chains_vary: usage.chains_vary,
            chains: usage.chains,
            overhead: usage.overhead,
            inherited: usage.inherited,
            max_overhead_bytes: settings.max_overhead_bytes,
            history: (usage.history != History::default()).then_some(usage.history),
            versioning: settings.versioning,
            object_lock: settings.object_lock,
            snapshot_schedule: settings.snapshot_schedule,
            lifecycle: usage.lifecycle,
            data_key: self.data_key,
            is_public: settings.is_public.then_some(true),
            encrypts: settings.encrypts.then_some(true),
            audits_reads: settings.audits_reads.then_some(true),
            erasure: settings.erasure,
            cold_erasure: settings.cold_erasure,
        };
        stored.encode(encoder, context)
    }
}

impl<'b, C> Decode<'b, C> for Locker {
    fn decode(decoder: &mut Decoder<'b>, context: &mut C) -> Result<Self, minicbor::decode::Error> {
        let stored = StoredLocker::decode(decoder, context)?;
        let details = stored.details;
        Ok(Self {
            id: stored.id,
            name: details.name.into_owned(),
            created_unix_ms: details.created_unix_ms,
            settings: LockerSettings {
                replicas: details.replicas,
                erasure: stored.erasure,
                cold_erasure: stored.cold_erasure,
                stripe_bytes: details.stripe_bytes,
                tier: details.tier,
                quota_bytes: details.quota_bytes,
                max_objects: details.max_objects,
                reservation: details.reservation,
                iops: details.iops,
                limit_bytes_per_s: details.limit_bytes_per_s,
                window_ms: details.window_ms,
                owner: details.owner.map(Cow::into_owned),
                max_overhead_bytes: stored.max_overhead_bytes,
                versioning: stored.versioning,
                object_lock: stored.object_lock,
                snapshot_schedule: stored.snapshot_schedule,
                is_public: stored.is_public == Some(true),
                encrypts: stored.encrypts == Some(true),
                audits_reads: stored.audits_reads == Some(true),
            },
            reserved_bytes_per_s: details.reserved_bytes_per_s,
            reserved_iops: details.reserved_iops.unwrap_or(0),
            degraded: details.degraded.map(Cow::into_owned),
            revocation_tag: stored.revocation_tag,
            data_key: stored.data_key,
            usage: LockerUsage {
                objects: details.objects,
                used_bytes: details.used_bytes,
                lists: details.lists,
                maps: details.maps,
                last_version: stored.last_version,
                has_attachments: stored.has_attachments,
                chains_vary: stored.chains_vary,
                chains: stored.chains,
                overhead: stored.overhead,
                inherited: stored.inherited,
                history: stored.history.unwrap_or_default(),
                lifecycle: stored.lifecycle,
            },
        })
    }
}
