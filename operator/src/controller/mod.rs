//! The controllers: what they watch, and the frame around each reconcile.

mod context;
mod function;
mod locker;
mod secret;
mod snapshot;
mod status;

use std::fmt::Debug;
use std::sync::Arc;
use std::time::{Duration, Instant};

pub use context::Context;
use futures_util::{StreamExt, stream};
use k8s_openapi::NamespaceResourceScope;
use k8s_openapi::api::core::v1::{ConfigMap, Secret};
use kube::api::ListParams;
use kube::core::PartialObjectMeta;
use kube::runtime::controller::{self, Action, Controller};
use kube::runtime::finalizer::{self, Event, finalizer};
use kube::runtime::reflector::{ObjectRef, Store};
use kube::runtime::watcher;
use kube::{Api, Resource, ResourceExt};
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::problem::{Problem, Reason, Result};
use crate::resource::{FunctionObject, Locker, LockerSnapshot, Source};

const FINALIZER: &str = "berth.dev/release";
const AT_ONCE: u16 = 8;
const DEBOUNCE: Duration = Duration::from_millis(100);
const RETRY_MAX: Duration = Duration::from_secs(30);

/// A resource of ours.
trait Reconciled:
    Resource<DynamicType = (), Scope = NamespaceResourceScope>
    + Clone
    + Debug
    + Serialize
    + DeserializeOwned
    + Send
    + Sync
    + 'static
{
    /// Makes the cluster match, and reports in the status.
    fn provide(&self, context: &Context) -> impl Future<Output = Result<()>> + Send;
    /// Gives up what it holds, before it is deleted.
    fn release(&self, context: &Context) -> impl Future<Output = Result<()>> + Send;
    /// Reports a problem, and leaves the rest of the status.
    fn report(
        &self,
        context: &Context,
        problem: Problem,
    ) -> impl Future<Output = Result<()>> + Send;
}

/// Reconciles the resources of one namespace, or of all.
///
/// Helm installs no definition in an upgrade, so that of LockerSnapshot may come later, or never. A
/// watch that keeps failing would hold back its whole controller. So the controllers watch
/// LockerSnapshots only while those are served, and start again when that changes.
pub async fn run(context: &Arc<Context>, scope: Option<&str>) {
    let mut with_snapshots = snapshots_are_served(context, scope).await.unwrap_or(false);
    loop {
        if !with_snapshots {
            tracing::warn!(
                "LockerSnapshots are not served: apply this release's crds/, and use its chart"
            );
        }
        let has_changed = async {
            loop {
                tokio::time::sleep(context.config.resync).await;
                if snapshots_are_served(context, scope).await == Some(!with_snapshots) {
                    break;
                }
            }
        };
        tokio::select! {
            () = run_controllers(context, scope, with_snapshots) => return,
            () = has_changed => {}
        }
        with_snapshots = !with_snapshots;
    }
}

/// `None` if the API server does not say.
async fn snapshots_are_served(context: &Context, scope: Option<&str>) -> Option<bool> {
    let first = ListParams::default().limit(1);
    match api::<LockerSnapshot>(context, scope).list_metadata(&first).await {
        Ok(_) => Some(true),
        Err(error) => is_not_served(&error).then_some(false),
    }
}

/// Whether a list failed because the resource has no definition, or the operator's role lacks it.
fn is_not_served(error: &kube::Error) -> bool {
    matches!(error, kube::Error::Api(status) if matches!(status.code, 403 | 404))
}

async fn run_controllers(context: &Arc<Context>, scope: Option<&str>, with_snapshots: bool) {
    let all = watcher::Config::default;
    let lockers = Controller::new(api::<Locker>(context, scope), all());
    let functions = Controller::new(api::<FunctionObject>(context, scope), all());
    let known_lockers = lockers.store();
    let known_functions = functions.store();
    let lockers = lockers
        .watches(
            api::<PartialObjectMeta<Secret>>(context, scope),
            all(),
            referrers(&known_lockers, |locker, secret| {
                locker.secret_name() == secret || locker.reads_secret(secret)
            }),
        )
        .watches(
            api::<FunctionObject>(context, scope),
            all(),
            referrers(&known_lockers, Locker::attaches),
        )
        .watches(
            api::<Locker>(context, scope),
            all(),
            referrers(&known_lockers, |locker, other| locker.waits_for(Source::Locker(other))),
        );
    let functions = functions
        .watches(
            api::<PartialObjectMeta<ConfigMap>>(context, scope),
            all(),
            referrers(&known_functions, |function, map| {
                function.spec.source.config_map.as_ref().is_some_and(|at| at.name == map)
            }),
        )
        .watches(
            api::<Locker>(context, scope),
            all(),
            referrers(&known_functions, |function, locker| {
                let reads =
                    function.spec.source.object.as_ref().is_some_and(|at| at.locker == locker);
                reads || function.metadata.deletion_timestamp.is_some()
            }),
        );
    if !with_snapshots {
        tokio::join!(drive(lockers, context), drive(functions, context));
        return;
    }
    let lockers = lockers.watches(
        api::<LockerSnapshot>(context, scope),
        all(),
        referrers(&known_lockers, |locker, snapshot| {
            locker.waits_for(Source::Snapshot(snapshot))
                || locker.metadata.deletion_timestamp.is_some()
        }),
    );
    let snapshots = Controller::new(api::<LockerSnapshot>(context, scope), all());
    let known_snapshots = snapshots.store();
    let snapshots = snapshots.watches(
        api::<Locker>(context, scope),
        all(),
        referrers(&known_snapshots, |snapshot, locker| {
            snapshot.taken_in().is_none() && snapshot.spec.locker == locker
        }),
    );
    tokio::join!(drive(lockers, context), drive(functions, context), drive(snapshots, context));
}

fn api<K>(context: &Context, scope: Option<&str>) -> Api<K>
where
    K: Resource<DynamicType = (), Scope = NamespaceResourceScope>,
{
    let kube = context.kube.clone();
    match scope {
        Some(namespace) => Api::namespaced(kube, namespace),
        None => Api::all(kube),
    }
}

/// Maps a changed thing to the resources of its namespace that refer to it by name.
fn referrers<K: Reconciled, Other: Resource>(
    known: &Store<K>,
    refers: fn(&K, &str) -> bool,
) -> impl Fn(Other) -> Vec<ObjectRef<K>> + use<K, Other> {
    let known = known.clone();
    move |other| {
        let namespace = other.namespace();
        let name = other.name_any();
        let found = known
            .state()
            .into_iter()
            .filter(|one| one.meta().namespace == namespace && refers(one, &name));
        found.map(|one| ObjectRef::from_obj(&*one)).collect()
    }
}

async fn drive<K: Reconciled>(controller: Controller<K>, context: &Arc<Context>) {
    let access_changes = stream::unfold(context.access.clone(), async |mut access| {
        access.changed().await.ok().map(|()| ((), access))
    });
    let retry = |resource: Arc<K>, _: &Problem, context: Arc<Context>| {
        let failures = context.count_failure(resource.uid());
        Action::requeue((Duration::from_millis(250) * (1 << failures.min(8))).min(RETRY_MAX))
    };
    let config = controller::Config::default().concurrency(AT_ONCE).debounce(DEBOUNCE);
    let outcomes = controller.with_config(config).reconcile_all_on(access_changes).run(
        reconcile,
        retry,
        context.clone(),
    );
    outcomes
        .for_each(async |outcome| {
            if let Err(controller::Error::QueueError(error)) = outcome {
                tracing::warn!(%error, "a watch failed");
            }
        })
        .await;
}

/// Says that `problem` holds up a deletion. A wait for a lock or for another resource names its own
/// way out, which leaves no key behind.
fn of_deletion(problem: Problem) -> Problem {
    let way_out = match problem.reason {
        Reason::Locked | Reason::InUse => String::new(),
        _ => format!(". To give up and leave what is in Berth, remove the finalizer {FINALIZER}"),
    };
    problem.reason.because(format!("cannot finish deleting: {problem}{way_out}"))
}

async fn reconcile<K: Reconciled>(resource: Arc<K>, context: Arc<Context>) -> Result<Action> {
    let started = Instant::now();
    let kind = K::kind(&());
    let namespace = resource.namespace().unwrap_or_default();
    let name = resource.name_any();
    let forget = |resource: &K| {
        context.forget(resource.uid());
        _ = context.metrics.ready.remove_label_values(&[&*kind, &namespace, &name]);
    };
    // The cache may be old, and an operator that is cut off from the API server may have lost the
    // Lease.
    let api = api::<K>(&context, Some(&namespace));
    let Some(resource) = api.get_opt(&name).await?.map(Arc::new) else {
        forget(&resource);
        return Ok(Action::await_change());
    };
    let step = |event| async {
        match event {
            Event::Apply(resource) => K::provide(&resource, &context).await,
            Event::Cleanup(resource) => K::release(&resource, &context).await.map_err(of_deletion),
        }
        .map(|()| Action::requeue(context.config.resync))
    };
    let outcome = finalizer(&api, FINALIZER, resource.clone(), step).await;
    context.metrics.seconds.with_label_values(&[&kind]).observe(started.elapsed().as_secs_f64());
    let count = |reason: &str| context.metrics.reconciles.with_label_values(&[&kind, reason]).inc();
    let problem = match outcome {
        Ok(action) => {
            count("Reconciled");
            context.forget_failures(resource.uid());
            if resource.meta().deletion_timestamp.is_some() {
                forget(&resource);
            }
            return Ok(action);
        }
        Err(finalizer::Error::ApplyFailed(problem) | finalizer::Error::CleanupFailed(problem)) => {
            problem
        }
        // The resource has just changed or gone.
        Err(error) => return Err(Reason::KubernetesError.because(error)),
    };
    count(&format!("{:?}", problem.reason));
    tracing::info!(%kind, namespace, name, reason = ?problem.reason, %problem, "not ready");
    // The step may have written a status, which a report on the old one would undo.
    let is_same = |latest: &K| {
        latest.uid() == resource.uid() && latest.meta().generation == resource.meta().generation
    };
    if let Some(latest) = api.get_opt(&name).await?.filter(is_same) {
        latest.report(&context, problem.clone()).await?;
    }
    if problem.reason.is_transient() {
        Err(problem)
    } else {
        Ok(Action::requeue(context.config.resync))
    }
}
