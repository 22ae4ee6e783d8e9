//! The operator's part in an upgrade: it restarts the osd-nodes of several DaemonSets one at a
//! time, and can finish the upgrade once every pod is new.

mod osd_nodes;

use std::fmt::Debug;
use std::time::Duration;

use k8s_openapi::NamespaceResourceScope;
use k8s_openapi::api::apps::v1::{DaemonSet, Deployment, StatefulSet};
use kube::api::ListParams;
use kube::{Api, Resource};
use serde::de::DeserializeOwned;

use crate::controller::Context;
use crate::problem::Result;

const INTERVAL: Duration = Duration::from_secs(2);

/// What the operator does for the workloads of its own release.
#[derive(Clone)]
pub struct Rollout {
    /// The label selector that picks them, in the operator's namespace.
    pub selector: String,
    /// Restarts the outdated pods of the DaemonSets that leave that to it.
    pub restarts_osd_nodes: bool,
    /// Activates a new version once all are rolled out.
    pub finishes_upgrades: bool,
}

/// What came of one look.
#[derive(PartialEq)]
enum Step {
    Idle,
    Waiting(String),
}

/// Runs for as long as the operator leads.
pub async fn run(context: &Context) {
    let Some(rollout) = &context.config.rollout else { return };
    let mut last = Step::Idle;
    loop {
        let step = look(context, rollout).await;
        let step = step.unwrap_or_else(|problem| Step::Waiting(problem.to_string()));
        if let Step::Waiting(reason) = &step
            && step != last
        {
            tracing::info!(reason, "the rollout waits");
        }
        last = step;
        tokio::time::sleep(INTERVAL).await;
    }
}

async fn look(context: &Context, rollout: &Rollout) -> Result<Step> {
    if rollout.restarts_osd_nodes {
        let step = osd_nodes::restart_next(context, rollout).await?;
        if step != Step::Idle {
            return Ok(step);
        }
    }
    if rollout.finishes_upgrades { finish_upgrade(context, rollout).await } else { Ok(Step::Idle) }
}

async fn finish_upgrade(context: &Context, rollout: &Rollout) -> Result<Step> {
    let berth = context.berth().await?;
    let status = berth.upgrade_status().await?;
    if status.active == status.target() {
        return Ok(Step::Idle);
    }
    // The cluster does not wait for gateways, but one that fails to start may call for a rollback.
    let is_rolled_out = list(context, rollout).await?.iter().all(stateful_set_is_rolled_out)
        && list(context, rollout).await?.iter().all(daemon_set_is_rolled_out)
        && list(context, rollout).await?.iter().all(deployment_is_rolled_out);
    if !is_rolled_out {
        return Ok(Step::Waiting("the upgrade is finished once every pod is new and ready".into()));
    }
    let version = berth.finish_upgrade().await?.active;
    tracing::info!(version, "finished the upgrade");
    Ok(Step::Idle)
}

/// The release's objects of one kind.
async fn list<K>(context: &Context, rollout: &Rollout) -> Result<Vec<K>>
where
    K: Resource<DynamicType = (), Scope = NamespaceResourceScope>
        + Clone
        + Debug
        + DeserializeOwned,
{
    let api = Api::default_namespaced(context.kube.clone());
    Ok(api.list(&ListParams::default().labels(&rollout.selector)).await?.items)
}

fn all_are(wanted: i32, counts: [Option<i32>; 3]) -> bool {
    counts.iter().all(|count| count.unwrap_or(0) == wanted)
}

fn stateful_set_is_rolled_out(set: &StatefulSet) -> bool {
    set.spec.as_ref().zip(set.status.as_ref()).is_some_and(|(spec, status)| {
        let counts = [Some(status.replicas), status.updated_replicas, status.available_replicas];
        status.observed_generation == set.metadata.generation
            && all_are(spec.replicas.unwrap_or(1), counts)
    })
}

fn daemon_set_is_rolled_out(set: &DaemonSet) -> bool {
    set.status.as_ref().is_some_and(|status| {
        let scheduled = Some(status.current_number_scheduled);
        let counts = [scheduled, status.updated_number_scheduled, status.number_available];
        status.observed_generation == set.metadata.generation
            && all_are(status.desired_number_scheduled, counts)
    })
}

fn deployment_is_rolled_out(deployment: &Deployment) -> bool {
    deployment.spec.as_ref().zip(deployment.status.as_ref()).is_some_and(|(spec, status)| {
        let counts = [status.replicas, status.updated_replicas, status.available_replicas];
        status.observed_generation == deployment.metadata.generation
            && all_are(spec.replicas.unwrap_or(1), counts)
    })
}
