//! The `Locker` resource.

use std::collections::BTreeSet;

use berth_client::{LifecycleRule, LockerOptions, Reservation, Trigger};
use berth_policy::BUCKET_POLICY_MAX_BYTES;
use berth_types::limits::{IDENTITIES_MAX, LIFECYCLE_RULES_MAX};
use berth_types::reservation::IOPS_MAX;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::Condition;
use kube::core::Rule;
use kube::{CustomResource, ResourceExt};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::access::ServiceAccountName;
use super::history::{RetentionSpec, ScheduleSpec, Source, SourceSpec, Versioning};
use super::lifecycle::RuleSpec;
use super::quantity::{self, Quantity};
use super::redundancy::{REPLICAS_OR_SCHEME, Scheme};
use super::{KeyRef, built_in_rules, label_rules, rule};
use crate::problem::{Reason, Result};

const BOUND: &str = "has(oldSelf.status) && has(oldSelf.status.lockerName)";
const LOCKED: &str =
    "has(oldSelf.status) && has(oldSelf.status.objectLock) && oldSelf.status.objectLock";
const KEEPS_VERSIONS: &str =
    "a locker with object lock keeps every version: its versioning cannot be suspended";
const NEEDS_LOCK: &str = "a defaultRetention needs objectLock: true";
const NAME: &str = "(has(self.spec.lockerName) ? self.spec.lockerName : self.metadata.name)";
const ONE_FLOOR: &str = "give either a bandwidth, or a size and a deadline, or iops alone";

fn name_rule() -> Rule {
    Rule::new(format!("size({NAME}) <= 63 && {NAME} != 'berth.functions'"))
        .message("a locker's name has at most 63 characters, and berth.functions is the cluster's own: set spec.lockerName")
}

fn fixed_name_rule() -> Rule {
    Rule::new(format!("!({BOUND}) || {NAME} == oldSelf.status.lockerName"))
        .message("spec.lockerName cannot change once the locker exists: make another Locker")
}

fn other_source_rule() -> Rule {
    let named = "has(self.spec.source) && has(self.spec.source.locker)";
    Rule::new(format!("!({named}) || self.spec.source.locker != self.metadata.name"))
        .message("a Locker cannot be its own source")
}

fn fixed_source_rule() -> Rule {
    let same = "has(oldSelf.spec.source) && self.spec.source == oldSelf.spec.source";
    Rule::new(format!("!({BOUND}) || !has(self.spec.source) || ({same})")).message(
        "spec.source fills only a new locker, so it cannot be added or changed now: make another Locker",
    )
}

// The next two go by the status, so a spec that never took effect can be taken back. They refuse
// only a change, as the operator's writes of the status must pass them too.

fn lasting_lock_rule() -> Rule {
    let asks = |it: &str| format!("(has({it}.spec.objectLock) && {it}.spec.objectLock)");
    Rule::new(format!("!({LOCKED}) || !{} || {}", asks("oldSelf"), asks("self")))
        .message("object lock cannot be turned off: keep objectLock: true")
}

fn lasting_versioning_rule() -> Rule {
    let asks =
        |it: &str| format!("(has({it}.spec.versioning) && {it}.spec.versioning == 'Suspended')");
    Rule::new(format!("!({LOCKED}) || {} || !{}", asks("oldSelf"), asks("self")))
        .message(KEEPS_VERSIONS)
}

/// What the locker is to be.
#[derive(Clone, Debug, CustomResource, Serialize, Deserialize, JsonSchema)]
#[kube(group = "berth.dev", version = "v1alpha1", kind = "Locker", namespaced, category = "berth")]
#[kube(doc = "A private namespace of objects in Berth, and a Secret with a key to it alone.")]
#[kube(status = "LockerStatus", validation = name_rule(), validation = fixed_name_rule())]
#[kube(validation = other_source_rule(), validation = fixed_source_rule())]
#[kube(validation = lasting_lock_rule(), validation = lasting_versioning_rule())]
#[kube(
    printcolumn = r#"{"name":"Ready","type":"string","jsonPath":".status.conditions[?(@.type==\"Ready\")].status"}"#
)]
#[kube(
    printcolumn = r#"{"name":"Reason","type":"string","jsonPath":".status.conditions[?(@.type==\"Ready\")].reason"}"#
)]
#[kube(printcolumn = r#"{"name":"Used","type":"string","jsonPath":".status.used"}"#)]
#[kube(printcolumn = r#"{"name":"Objects","type":"integer","jsonPath":".status.objects"}"#)]
#[kube(printcolumn = r#"{"name":"Reserved","type":"string","jsonPath":".status.reserved"}"#)]
#[kube(
    printcolumn = r#"{"name":"Secret","type":"string","jsonPath":".status.secretName","priority":1}"#
)]
#[kube(
    printcolumn = r#"{"name":"Versioning","type":"string","jsonPath":".status.versioning","priority":1}"#
)]
#[kube(
    printcolumn = r#"{"name":"Snapshots","type":"integer","jsonPath":".status.snapshots","priority":1}"#
)]
#[kube(
    printcolumn = r#"{"name":"Erasure","type":"string","jsonPath":".status.erasure","priority":1}"#
)]
#[kube(printcolumn = r#"{"name":"Raw","type":"string","jsonPath":".status.raw","priority":1}"#)]
#[kube(
    printcolumn = r#"{"name":"Converting","type":"string","jsonPath":".status.converting","priority":1}"#
)]
#[kube(printcolumn = r#"{"name":"Age","type":"date","jsonPath":".metadata.creationTimestamp"}"#)]
#[serde(rename_all = "camelCase")]
#[schemars(extend("default" = {}, "x-kubernetes-validations" = [
    rule("!has(self.replicas) || !has(self.erasure) || self.erasure == 'none'", REPLICAS_OR_SCHEME),
    rule("!has(self.defaultRetention) || (has(self.objectLock) && self.objectLock)", NEEDS_LOCK),
    rule("!(has(self.objectLock) && self.objectLock && has(self.versioning) && self.versioning == 'Suspended')", KEEPS_VERSIONS),
    rule(
        "!has(self.reservation) || !has(self.lifecycle) || self.lifecycle.all(it, it.disabled || size(it.transitions) + size(it.noncurrentTransitions) == 0)",
        "a reservation holds only on the disks where it is booked, so its locker can have no transitions",
    ),
]))]
pub struct LockerSpec {
    /// The locker's name in Berth, which all namespaces share. The default is this resource's name.
    /// It cannot change once the locker exists.
    #[schemars(length(max = 253), extend("x-kubernetes-validations" = label_rules()))]
    pub locker_name: Option<String>,
    /// The Secret that gets the locker's variables. The default is this resource's name.
    #[schemars(length(max = 253), extend("x-kubernetes-validations" = [rule("self.matches('^[a-z0-9]([-.a-z0-9]*[a-z0-9])?$')", "use lower-case letters, digits, '-' and '.'")]))]
    pub secret_name: Option<String>,
    /// How many nodes hold each piece, from 1 to 7. It ends any erasure coding. With neither this
    /// nor erasure, a new locker gets the cluster's default, and one that exists stays as it is.
    #[schemars(extend("x-kubernetes-validations" = [rule("self >= 1 && self <= 7", "replicas must be from 1 to 7")]))]
    pub replicas: Option<i32>,
    /// The scheme of erasure coding, such as 4+2 for four data and two parity shards, or none for
    /// replicas. A change converts what is stored. Left out, it stays as it is.
    pub erasure: Option<Scheme>,
    /// The scheme of the objects that a lifecycle transition has moved, or none to store them as the
    /// others are. Left out, it stays as it is.
    pub cold_erasure: Option<Scheme>,
    /// The size that new objects are cut to, from 64Ki to 16Mi. The default is 4Mi.
    #[schemars(transform = quantity::stripe_size)]
    pub stripe_size: Option<Quantity>,
    /// The only class of disk to use. The default is any.
    pub tier: Option<Tier>,
    /// The most that its objects may hold before replication, such as 100Gi.
    #[schemars(transform = quantity::size)]
    pub quota: Option<Quantity>,
    /// The most objects that it may hold.
    #[schemars(extend("x-kubernetes-validations" = [rule("self >= 0", "maxObjects cannot be negative")]))]
    pub max_objects: Option<i64>,
    /// The most in records, padding, and uncommitted and replaced bytes. The default follows the quota.
    #[schemars(transform = quantity::size)]
    pub overhead: Option<Quantity>,
    /// A floor under its speed, whatever other lockers do: a bandwidth, or a size and a deadline.
    /// It may have iops beside those, or alone.
    #[schemars(extend("x-kubernetes-validations" = [
        rule("!has(self.deadline) || has(self.size)", "a deadline needs a size: how much must be moved within it"),
        rule("!has(self.size) || has(self.deadline)", "a size needs a deadline: how soon it must be moved"),
        rule("has(self.bandwidth) ? !has(self.size) && !has(self.deadline) : has(self.size) || has(self.deadline) || has(self.iops)", ONE_FLOOR),
    ]))]
    pub reservation: Option<ReservationSpec>,
    /// A cap on the bytes a second of all its clients together, such as 50MB/s.
    #[schemars(transform = quantity::rate)]
    pub limit: Option<Quantity>,
    /// The functions that each read or write goes through, in order.
    #[serde(default)]
    #[schemars(length(max = 8))]
    pub functions: Vec<AttachedFunction>,
    /// Whether it keeps the versions that writes and deletes replace. It can be suspended, and
    /// never turned off. Left out, it stays as it is.
    pub versioning: Option<Versioning>,
    /// Lets its versions have retentions and legal holds. This turns versioning on, and neither can
    /// be undone. Left out, it stays as it is.
    pub object_lock: Option<bool>,
    /// The retention that each new version gets. Left out, one that S3 or the CLI set stays.
    pub default_retention: Option<RetentionSpec>,
    /// Rules that expire its objects, old versions and uploads, or move them to another tier. They
    /// apply to what it holds already too. Left out, rules that S3 or the CLI set stay.
    #[schemars(length(max = LIFECYCLE_RULES_MAX))]
    #[schemars(extend("x-kubernetes-list-type" = "map", "x-kubernetes-list-map-keys" = ["id"]))]
    pub lifecycle: Option<Vec<RuleSpec>>,
    /// Takes snapshots at regular times. Left out, a schedule that the CLI set stays.
    pub snapshot_schedule: Option<ScheduleSpec>,
    /// What a new locker is cloned from. It gets the contents, and takes its settings and functions
    /// from this spec.
    pub source: Option<SourceSpec>,
    /// The service accounts of this namespace whose pods may use it through S3 with no Secret. They
    /// assume status.roleArn with a token, and can do all that the Secret's key can.
    #[schemars(length(max = IDENTITIES_MAX), extend("x-kubernetes-list-type" = "set"))]
    pub service_accounts: Option<Vec<ServiceAccountName>>,
    /// With true, anybody who reaches the cluster may read and list it. With false, no policy or
    /// ACL can make it public. Left out, it stays as S3 or the CLI set it.
    pub public: Option<bool>,
    /// Its bucket policy, as JSON. An empty one keeps it without any. Left out, a policy that S3 or
    /// the CLI set stays.
    #[schemars(length(max = BUCKET_POLICY_MAX_BYTES))]
    pub policy: Option<String>,
    /// Whether what is written from now on is encrypted on the disks, as by SSE-S3. Left out, it
    /// stays as S3 or the CLI set it.
    pub encrypt: Option<bool>,
    /// Whether the audit log has its reads too. An audit that the admin began cannot be ended here.
    pub audit_reads: Option<bool>,
    /// What becomes of the data when this resource is deleted. Retain keeps it for a later Locker
    /// of this namespace. Delete destroys it, once no version is locked and no LockerSnapshot
    /// needs it.
    #[serde(default)]
    pub deletion_policy: DeletionPolicy,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum Tier {
    Nvme,
    Ssd,
    Hdd,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
pub enum DeletionPolicy {
    #[default]
    Retain,
    Delete,
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct ReservationSpec {
    /// Bytes a second, read and written together, such as 200MB/s.
    #[schemars(transform = quantity::rate)]
    bandwidth: Option<Quantity>,
    /// The size of a burst, such as a checkpoint of 10Gi.
    #[schemars(transform = quantity::size)]
    size: Option<Quantity>,
    /// The time that such a burst may take, such as 30s.
    #[schemars(transform = quantity::time("1s", "168h"))]
    deadline: Option<Quantity>,
    /// Small requests a second: puts and gets of 4Ki, and metadata calls.
    #[schemars(extend("x-kubernetes-validations" = [rule(&format!("self >= 1 && self <= {IOPS_MAX}"), &format!("iops must be from 1 to {IOPS_MAX}"))]))]
    iops: Option<i64>,
}

/// A function, and when it runs.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
#[schemars(extend("x-kubernetes-validations" = [rule("has(self.name) != has(self.builtIn)", "give either name, for a FunctionObject, or builtIn")]))]
pub struct AttachedFunction {
    /// A FunctionObject in this namespace.
    pub name: Option<String>,
    /// A built-in function, such as zstd or aes-256-gcm.
    #[schemars(length(max = 63), extend("x-kubernetes-validations" = built_in_rules()))]
    pub built_in: Option<String>,
    /// Whether it runs on each read or each write. A codec that runs on write is undone on read.
    pub trigger: When,
    /// Its arguments.
    #[serde(default)]
    #[schemars(length(max = 64))]
    pub args: Vec<String>,
    /// Arguments that come from Secrets. They follow args, and no key can read them back.
    #[serde(default)]
    #[schemars(length(max = 64))]
    pub secret_args: Vec<SecretArg>,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum When {
    Read,
    Write,
}

/// One argument.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct SecretArg {
    /// Text that goes before the value, such as key=.
    #[serde(default)]
    pub prefix: String,
    /// The value, less any white space around it.
    pub secret_key_ref: KeyRef,
}

/// What the operator last saw.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct LockerStatus {
    /// Ready; Reserved, if the spec has a reservation; and FunctionsAttached, if it has functions.
    #[serde(default)]
    #[schemars(extend("x-kubernetes-list-type" = "map", "x-kubernetes-list-map-keys" = ["type"]))]
    pub conditions: Vec<Condition>,
    /// The generation of the spec that this describes.
    pub observed_generation: Option<i64>,
    /// The locker that this resource holds.
    pub locker_name: Option<String>,
    /// The Secret with its variables.
    pub secret_name: Option<String>,
    /// The role of its key: what its service accounts assume, and how a policy names it.
    pub role_arn: Option<String>,
    /// How many nodes hold each piece that is not coded.
    pub replicas: Option<i32>,
    /// Its scheme of erasure coding, if it has one, whoever set that.
    pub erasure: Option<String>,
    /// The scheme of the objects that a transition has moved, if they have their own.
    pub cold_erasure: Option<String>,
    /// The bytes a second that are booked for it.
    pub reserved_bytes_per_second: Option<i64>,
    /// The small requests a second that are booked for it.
    pub reserved_iops: Option<i64>,
    /// What is booked, for people.
    pub reserved: Option<String>,
    /// How many objects it holds.
    pub objects: Option<i64>,
    /// The bytes in them, in old versions and in snapshots, before replication.
    pub used_bytes: Option<i64>,
    /// The same, for people.
    pub used: Option<String>,
    /// What usedBytes take on the disks, with replicas, parity and padding. After deletes it is an
    /// estimate, for up to an hour.
    pub raw_bytes: Option<i64>,
    /// The same, for people, with its ratio to usedBytes.
    pub raw: Option<String>,
    /// The bytes that have yet to follow a change of scheme. It is absent while they are counted.
    pub converting_bytes: Option<i64>,
    /// How far that change has come, for people, while any bytes are left.
    pub converting: Option<String>,
    /// Its versioning, whoever set that, unless it has never had any.
    pub versioning: Option<Versioning>,
    /// True if it has object lock, whoever set that.
    pub object_lock: Option<bool>,
    /// How many lifecycle rules it has, whoever set them.
    pub lifecycle_rules: Option<i64>,
    /// How many versions are not current, with delete markers.
    pub old_versions: Option<i64>,
    /// The part of usedBytes that is in those.
    pub old_version_bytes: Option<i64>,
    /// How many snapshots it has.
    pub snapshots: Option<i64>,
    /// The part of usedBytes that snapshots hold, and the current objects no longer do.
    pub snapshot_bytes: Option<i64>,
    /// The settings that came from the spec, and so are cleared if they are taken out of it.
    #[serde(default)]
    #[schemars(with = "Vec<Setting>")]
    pub managed_settings: BTreeSet<Setting>,
}

// A setting that others can make too, and that can be cleared.
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, JsonSchema,
)]
#[serde(rename_all = "camelCase")]
pub enum Setting {
    DefaultRetention,
    Lifecycle,
    SnapshotSchedule,
    Public,
    PublicAccessBlock,
    Policy,
    Encrypt,
    AuditReads,
}

impl Setting {
    /// Records in `managed` whether its value came from the spec.
    pub fn mark(self, managed: &mut BTreeSet<Self>, is_from_spec: bool) {
        if is_from_spec {
            managed.insert(self);
        } else {
            managed.remove(&self);
        }
    }
}

impl From<When> for Trigger {
    fn from(when: When) -> Self {
        match when {
            When::Read => Self::Read,
            When::Write => Self::Write,
        }
    }
}

impl ReservationSpec {
    /// Its floor in bytes, which it may lack if it has one in iops.
    fn in_bytes(&self) -> Result<Option<Reservation>> {
        match self {
            Self { bandwidth: Some(rate), size: None, deadline: None, .. } => {
                Ok(Some(Reservation::Bandwidth(rate.rate("reservation.bandwidth")?)))
            }
            Self { bandwidth: None, size: Some(size), deadline: Some(deadline), .. } => {
                Ok(Some(Reservation::Burst(
                    size.bytes("reservation.size")?,
                    deadline.time("reservation.deadline")?,
                )))
            }
            Self { bandwidth: None, size: None, deadline: None, iops: Some(_) } => Ok(None),
            _ => Err(Reason::InvalidSpec.because(format!("reservation: {ONE_FLOOR}"))),
        }
    }
}

/// A spec's settings, in three sets that each include the one before. The cluster may refuse what a
/// set adds, and the one before can then still be applied.
pub struct SpecOptions {
    /// The owner and the caps.
    pub basic: LockerOptions,
    /// It adds the reservation, which needs free slots.
    pub with_reservation: LockerOptions,
    /// It adds the tier, the stripe size, and the replicas or schemes, which need enough disks.
    pub all: LockerOptions,
}

/// The count in `field`. Kubernetes has only signed integers.
fn count(value: Option<i64>, field: &str) -> Result<Option<u64>> {
    let negative = |_| Reason::InvalidSpec.because(format!("{field} cannot be negative"));
    value.map(u64::try_from).transpose().map_err(negative)
}

impl Locker {
    pub fn locker_name(&self) -> String {
        self.spec.locker_name.clone().unwrap_or_else(|| self.name_any())
    }

    pub fn secret_name(&self) -> String {
        self.spec.secret_name.clone().unwrap_or_else(|| self.name_any())
    }

    pub fn tenant(&self) -> String {
        self.namespace().unwrap_or_default()
    }

    /// As the cluster records it.
    pub fn owner(&self) -> String {
        format!("{}/{}", self.tenant(), self.name_any())
    }

    /// Whether it has come to hold a locker.
    pub fn is_bound(&self) -> bool {
        self.status.as_ref().is_some_and(|status| status.locker_name.is_some())
    }

    pub fn source(&self) -> Result<Option<Source<'_>>> {
        self.spec.source.as_ref().map(SourceSpec::source).transpose()
    }

    /// Whether it has yet to be cloned from `source`.
    pub fn waits_for(&self, source: Source) -> bool {
        !self.is_bound() && self.source().is_ok_and(|own| own == Some(source))
    }

    pub fn attaches(&self, function: &str) -> bool {
        self.spec.functions.iter().any(|attached| attached.name.as_deref() == Some(function))
    }

    pub fn reads_secret(&self, secret: &str) -> bool {
        let mut args = self.spec.functions.iter().flat_map(|attached| &attached.secret_args);
        args.any(|arg| arg.secret_key_ref.name == secret)
    }

    /// Its lifecycle rules, unless the spec leaves those to others.
    pub fn lifecycle(&self) -> Result<Option<Vec<LifecycleRule>>> {
        let Some(specs) = &self.spec.lifecycle else { return Ok(None) };
        let rules = specs.iter().map(RuleSpec::rule).collect::<Result<Vec<_>>>()?;
        berth_types::lifecycle::check_rules(&rules)?;
        Ok(Some(rules))
    }

    /// The settings whose values may have come from the spec, as it is now or was before. To name
    /// an audit of reads is not enough, as the admin may have begun that.
    pub fn settings_from_spec(&self) -> BTreeSet<Setting> {
        let spec = &self.spec;
        let named = [
            spec.default_retention.is_some().then_some(Setting::DefaultRetention),
            spec.snapshot_schedule.is_some().then_some(Setting::SnapshotSchedule),
            spec.lifecycle.is_some().then_some(Setting::Lifecycle),
            (spec.public == Some(true)).then_some(Setting::Public),
            (spec.public == Some(false)).then_some(Setting::PublicAccessBlock),
            spec.policy.is_some().then_some(Setting::Policy),
            (spec.encrypt == Some(true)).then_some(Setting::Encrypt),
        ];
        let managed = self.status.iter().flat_map(|status| status.managed_settings.clone());
        managed.chain(named.into_iter().flatten()).collect()
    }

    /// `options`, with what the spec says of versioning, object lock and a schedule.
    pub fn history_options(&self, mut options: LockerOptions) -> Result<LockerOptions> {
        let spec = &self.spec;
        if let Some(versioning) = spec.versioning {
            options = options.versioning(versioning.into());
        }
        if spec.object_lock == Some(true) {
            options = options.object_lock();
        }
        if let Some(default) = &spec.default_retention {
            if spec.object_lock != Some(true) {
                return Err(Reason::InvalidSpec.because(NEEDS_LOCK));
            }
            options = options.default_retention(Some(default.retention()?));
        }
        if let Some(schedule) = &spec.snapshot_schedule {
            options = options.snapshot_schedule(Some(schedule.schedule()?));
        }
        Ok(options)
    }

    /// Checks the whole spec. Gives its settings, but for the
    /// [`history_options`](Self::history_options) and the settings of access.
    pub fn options(&self) -> Result<SpecOptions> {
        let spec = &self.spec;
        let quota = spec.quota.as_ref().map(|quota| quota.bytes("quota")).transpose()?;
        let limit = spec.limit.as_ref().map(|limit| limit.rate("limit")).transpose()?;
        let overhead = spec.overhead.as_ref().map(|size| size.bytes("overhead")).transpose()?;
        let basic = LockerOptions::new()
            .owner(Some(self.owner()))
            .quota_bytes(quota)
            .max_overhead_bytes(overhead)
            .max_objects(count(spec.max_objects, "maxObjects")?)
            .limit_bytes_per_s(limit);
        let stripe = spec.stripe_size.as_ref().map(|size| size.bytes("stripeSize")).transpose()?;
        let tier = spec.tier.map(|tier| match tier {
            Tier::Nvme => berth_client::Tier::Nvme,
            Tier::Ssd => berth_client::Tier::Ssd,
            Tier::Hdd => berth_client::Tier::Hdd,
        });
        let floor = spec.reservation.as_ref();
        let with_reservation = basic
            .clone()
            .reservation(floor.map_or(Ok(None), ReservationSpec::in_bytes)?)
            .iops(count(floor.and_then(|floor| floor.iops), "reservation.iops")?);
        let all = self
            .redundancy_options(with_reservation.clone())?
            .tier(tier)
            .stripe_bytes(stripe.unwrap_or(berth_types::limits::STRIPE_DEFAULT_BYTES.into()));
        berth_types::locker::configure(Default::default(), &self.history_options(all.clone())?)?;
        self.lifecycle()?;
        self.source()?;
        self.identities()?;
        self.check_policy()?;
        Ok(SpecOptions { basic, with_reservation, all })
    }
}
