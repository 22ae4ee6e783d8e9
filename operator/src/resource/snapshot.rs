//! The `LockerSnapshot` resource.

use k8s_openapi::apimachinery::pkg::apis::meta::v1::{Condition, MicroTime};
use kube::core::Rule;
use kube::{CustomResource, ResourceExt};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{DeletionPolicy, label_rules};

const NAME: &str = "(has(self.spec.snapshotName) ? self.spec.snapshotName : self.metadata.name)";

fn name_rule() -> Rule {
    Rule::new(format!("size({NAME}) <= 63"))
        .message("a snapshot's name has at most 63 characters: set spec.snapshotName")
}

fn fixed_rule() -> Rule {
    let taken = "has(oldSelf.status) && has(oldSelf.status.snapshotName)";
    let same_name = format!("{NAME} == oldSelf.status.snapshotName");
    Rule::new(format!("!({taken}) || (self.spec.locker == oldSelf.spec.locker && {same_name})"))
        .message("only deletionPolicy can change once the snapshot is taken: make another LockerSnapshot")
}

/// What to take a snapshot of.
#[derive(Clone, Debug, CustomResource, Serialize, Deserialize, JsonSchema)]
#[kube(group = "berth.dev", version = "v1alpha1", kind = "LockerSnapshot", namespaced)]
#[kube(doc = "A Locker's contents at one moment, which can be read, restored and cloned.")]
#[kube(status = "LockerSnapshotStatus", category = "berth")]
#[kube(validation = name_rule(), validation = fixed_rule())]
#[kube(
    printcolumn = r#"{"name":"Ready","type":"string","jsonPath":".status.conditions[?(@.type==\"Ready\")].status"}"#
)]
#[kube(
    printcolumn = r#"{"name":"Reason","type":"string","jsonPath":".status.conditions[?(@.type==\"Ready\")].reason"}"#
)]
#[kube(printcolumn = r#"{"name":"Locker","type":"string","jsonPath":".spec.locker"}"#)]
#[kube(printcolumn = r#"{"name":"Size","type":"string","jsonPath":".status.size"}"#)]
#[kube(printcolumn = r#"{"name":"Objects","type":"integer","jsonPath":".status.objects"}"#)]
#[kube(printcolumn = r#"{"name":"Taken","type":"date","jsonPath":".status.creationTime"}"#)]
#[kube(printcolumn = r#"{"name":"Age","type":"date","jsonPath":".metadata.creationTimestamp"}"#)]
#[serde(rename_all = "camelCase")]
pub struct LockerSnapshotSpec {
    /// A Locker in this namespace.
    #[schemars(length(min = 1, max = 253))]
    pub locker: String,
    /// The snapshot's name within its locker. The default is this resource's name. If the locker
    /// has a snapshot of that name, such as one from its schedule, this resource holds that one.
    #[schemars(length(max = 253), extend("x-kubernetes-validations" = label_rules()))]
    pub snapshot_name: Option<String>,
    /// What becomes of the snapshot when this resource is deleted. Retain leaves it in its locker;
    /// Delete destroys it.
    #[serde(default)]
    pub deletion_policy: DeletionPolicy,
}

/// What the operator last saw.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct LockerSnapshotStatus {
    /// Ready, or why there is no snapshot.
    #[serde(default)]
    #[schemars(extend("x-kubernetes-list-type" = "map", "x-kubernetes-list-map-keys" = ["type"]))]
    pub conditions: Vec<Condition>,
    /// The generation of the spec that this describes.
    pub observed_generation: Option<i64>,
    /// The locker in Berth that has the snapshot.
    pub locker_name: Option<String>,
    /// Its name there. Clients read it as LOCKER@SNAPSHOT.
    pub snapshot_name: Option<String>,
    /// When it was taken.
    pub creation_time: Option<MicroTime>,
    /// How many objects it has.
    pub objects: Option<i64>,
    /// The bytes in them, which it shares with its locker.
    pub size_bytes: Option<i64>,
    /// The same, for people.
    pub size: Option<String>,
}

impl LockerSnapshot {
    pub fn tenant(&self) -> String {
        self.namespace().unwrap_or_default()
    }

    pub fn snapshot_name(&self) -> String {
        self.spec.snapshot_name.clone().unwrap_or_else(|| self.name_any())
    }

    /// The name of the locker that has its snapshot, once that has been taken.
    pub fn taken_in(&self) -> Option<&str> {
        self.status.as_ref()?.locker_name.as_deref()
    }

    /// When its snapshot was taken. That tells it from a later one of the same name.
    pub fn taken_at(&self) -> Option<&MicroTime> {
        self.status.as_ref()?.creation_time.as_ref()
    }
}
