//! Conditions, and the one place where a status is written and an Event sent.

use k8s_openapi::apimachinery::pkg::apis::meta::v1::{Condition, Time};
use k8s_openapi::jiff::Timestamp;
use kube::ResourceExt;
use kube::api::{Patch, PatchParams};
use kube::runtime::events::{Event, EventType};
use serde::Serialize;
use serde_json::json;

use super::{Context, Reconciled};
use crate::problem::Result;

pub const READY: &str = "Ready";
/// The API server refuses a longer note.
const NOTE_MAX_BYTES: usize = 1024;

/// A resource's conditions as they were, and as they are to be.
pub struct Conditions<'a> {
    old: &'a [Condition],
    pub new: Vec<Condition>,
    generation: Option<i64>,
}

impl<'a> Conditions<'a> {
    pub fn new(old: &'a [Condition], generation: Option<i64>) -> Self {
        Self { old, new: Vec::new(), generation }
    }

    /// A true condition's reason is its own type.
    pub fn set(&mut self, kind: &str, outcome: Result<String>) {
        let (status, reason, message) = match outcome {
            Ok(message) => ("True", kind.to_owned(), message),
            Err(problem) => ("False", format!("{:?}", problem.reason), problem.message),
        };
        let same = self.old.iter().find(|old| old.type_ == kind && old.status == status);
        self.new.push(Condition {
            type_: kind.into(),
            status: status.into(),
            reason,
            message,
            observed_generation: self.generation,
            last_transition_time: same
                .map_or_else(|| Time(Timestamp::now()), |old| old.last_transition_time.clone()),
        });
    }

    /// Keeps those that have not been set.
    pub fn keep_others(&mut self) {
        let others =
            self.old.iter().filter(|old| self.new.iter().all(|new| new.type_ != old.type_));
        self.new.extend(others.cloned().collect::<Vec<_>>());
    }
}

/// Writes `new` if it differs from `old`, and sends an Event when the reason for readiness changes.
pub async fn save<K: Reconciled, S: Serialize + PartialEq>(
    context: &Context,
    resource: &K,
    old: &S,
    new: &S,
    conditions: &Conditions<'_>,
) -> Result<()> {
    let namespace = resource.namespace().unwrap_or_default();
    let name = resource.name_any();
    let ready = |all: &[Condition]| all.iter().find(|one| one.type_ == READY).cloned();
    let Some(now) = ready(&conditions.new) else { return Ok(()) };
    let is_ready = now.status == "True";
    context
        .metrics
        .ready
        .with_label_values(&[&*K::kind(&()), &namespace, &name])
        .set(is_ready.into());
    if old == new {
        return Ok(());
    }
    // The uid keeps this from landing on a later resource of the same name.
    let patch = Patch::Merge(json!({ "metadata": { "uid": resource.uid() }, "status": new }));
    context
        .namespace(namespace)
        .api::<K>()
        .patch_status(&name, &PatchParams::default(), &patch)
        .await?;
    if ready(conditions.old).is_none_or(|before| before.reason != now.reason) {
        let kind = if is_ready { EventType::Normal } else { EventType::Warning };
        announce(context, resource, kind, &now.reason, &now.message).await;
    }
    Ok(())
}

pub async fn announce<K: Reconciled>(
    context: &Context,
    resource: &K,
    kind: EventType,
    reason: &str,
    note: &str,
) {
    let note = Some(note[..note.floor_char_boundary(NOTE_MAX_BYTES)].to_owned());
    let event = Event {
        type_: kind,
        reason: reason.into(),
        note,
        action: "Reconcile".into(),
        secondary: None,
    };
    // A namespace that is being deleted takes no Events.
    if let Err(error) = context.recorder.publish(&event, &resource.object_ref(&())).await {
        tracing::debug!(%error, "an Event was not sent");
    }
}
