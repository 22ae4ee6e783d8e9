//! The same resources from files, for a cluster without Kubernetes.

use std::collections::BTreeMap;
use std::time::Duration;

use berth_client::Client;
use k8s_openapi::api::core::v1::{ConfigMap, Secret};
use kube::{Resource, ResourceExt};
use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::Value;

use crate::problem::{Problem, Reason, Result};
use crate::provision::{self, Namespace};
use crate::resource::{FunctionObject, KeyRef, Locker, LockerSnapshot};

/// How often a locker that is being filled is looked at.
const FILL_POLL: Duration = Duration::from_millis(200);

/// Resources that have been read and checked.
#[derive(Default)]
pub struct Manifests {
    lockers: Vec<Locker>,
    snapshots: Vec<LockerSnapshot>,
    functions: Vec<FunctionObject>,
    secrets: Vec<Secret>,
    config_maps: Vec<ConfigMap>,
}

/// What became of one resource.
pub struct Applied {
    /// As `locker/NAME`.
    pub resource: String,
    /// Its namespace.
    pub namespace: String,
    /// A few words on what it now is, or why it is not ready.
    pub outcome: Result<String>,
    /// The name and the variables of a Locker's Secret.
    pub secret: Option<(String, BTreeMap<String, String>)>,
}

impl Applied {
    fn failed_for(&self, reason: Reason) -> bool {
        self.outcome.as_ref().is_err_and(|problem| problem.reason == reason)
    }
}

/// A resource that can be the source of another.
#[derive(Clone, Copy)]
enum Data<'a> {
    Locker(&'a Locker),
    Snapshot(&'a LockerSnapshot),
}

fn invalid(message: impl ToString) -> Problem {
    Reason::InvalidSpec.because(message)
}

/// Unknown fields are refused, as `kubectl apply` refuses them.
fn parse<K: Resource + DeserializeOwned>(document: Value, all: &mut Vec<K>) -> Result<()> {
    let mut unknown = None;
    let mut note =
        |path: serde_ignored::Path| _ = unknown.get_or_insert(path.to_string().replace(".?", ""));
    let parsed =
        serde_path_to_error::deserialize(serde_ignored::Deserializer::new(document, &mut note));
    let mut resource: K = parsed.map_err(invalid)?;
    if let Some(path) = unknown {
        return Err(invalid(format!("unknown field {path}")));
    }
    let meta = resource.meta_mut();
    let namespace = meta.namespace.get_or_insert_with(|| "default".into());
    let name = meta.name.as_ref().ok_or_else(|| invalid("metadata.name is missing"))?;
    berth_types::limits::check_label("a namespace", namespace)?;
    if namespace.contains('.') || name.contains('/') {
        return Err(invalid("a namespace has no '.', and a name no '/'"));
    }
    if find(all, namespace, name).is_some() {
        return Err(invalid(format!("{name} is given twice")));
    }
    all.push(resource);
    Ok(())
}

fn find<'a, K: Resource>(all: &'a [K], namespace: &str, name: &str) -> Option<&'a K> {
    all.iter().find(|one| one.namespace().as_deref() == Some(namespace) && one.name_any() == name)
}

impl Manifests {
    /// Adds the YAML documents in `text`: Lockers, LockerSnapshots, FunctionObjects, and the
    /// Secrets and ConfigMaps that they name.
    pub fn read(&mut self, text: &str) -> Result<()> {
        for (number, document) in (1..).zip(serde_yaml::Deserializer::from_str(text)) {
            let added =
                Value::deserialize(document).map_err(invalid).and_then(|value| self.add(value));
            added.map_err(|problem| invalid(format!("document {number}: {problem}")))?;
        }
        Ok(())
    }

    fn add(&mut self, mut document: Value) -> Result<()> {
        let Some(fields) = document.as_object_mut() else {
            return document.is_null().then_some(()).ok_or_else(|| invalid("it is not a resource"));
        };
        let mut take = |field| {
            fields
                .remove(field)
                .and_then(|text| text.as_str().map(str::to_owned))
                .unwrap_or_default()
        };
        let version = take("apiVersion");
        let kind = take("kind");
        match (version.as_str(), kind.as_str()) {
            ("berth.dev/v1alpha1", "Locker") => {
                fields.entry("spec").or_insert_with(|| serde_json::json!({}));
                parse(document, &mut self.lockers)?;
                self.lockers.last().map_or(Ok(()), |locker| {
                    berth_types::limits::check_label("a Secret", &locker.secret_name())?;
                    locker.options().map(drop)
                })
            }
            ("berth.dev/v1alpha1", "LockerSnapshot") => {
                parse(document, &mut self.snapshots)?;
                self.snapshots.last().map_or(Ok(()), |snapshot| {
                    Ok(berth_types::limits::check_label("a snapshot", &snapshot.snapshot_name())?)
                })
            }
            ("berth.dev/v1alpha1", "FunctionObject") => {
                parse(document, &mut self.functions)?;
                self.functions.last().map_or(Ok(()), |function| function.options().map(drop))
            }
            ("v1", "Secret") => parse(document, &mut self.secrets),
            ("v1", "ConfigMap") => parse(document, &mut self.config_maps),
            _ => Err(invalid(format!(
                "kind {kind:?} of apiVersion {version:?} is not one of Locker, LockerSnapshot and \
                 FunctionObject (berth.dev/v1alpha1), or Secret and ConfigMap (v1)"
            ))),
        }
    }

    /// Whether there is none of Berth's own resources.
    pub fn is_empty(&self) -> bool {
        self.lockers.is_empty() && self.snapshots.is_empty() && self.functions.is_empty()
    }

    /// Makes the cluster match, functions first. `shared` has the variables that tell where it is.
    pub async fn apply(&self, client: &Client, shared: &BTreeMap<String, String>) -> Vec<Applied> {
        let mut all = Vec::new();
        for function in &self.functions {
            let namespace = function.tenant();
            let status =
                provision::function::provide(client, &Files(self, &namespace), function).await;
            let outcome = status.map(|status| {
                let hash = status.hash.map(|hash| format!("@{hash:.12}")).unwrap_or_default();
                format!("is {}{hash}", status.function.unwrap_or_default())
            });
            let resource = format!("functionobject/{}", function.name_any());
            all.push(Applied { resource, namespace, outcome, secret: None });
        }
        // One that lacks its source is tried again, for as long as a round gets others done.
        let lockers = self.lockers.iter().map(Data::Locker);
        let mut waiting: Vec<_> =
            lockers.chain(self.snapshots.iter().map(Data::Snapshot)).collect();
        loop {
            let mut unmet = Vec::new();
            for data in &waiting {
                let applied = self.apply_when_filled(client, shared, *data).await;
                if applied.failed_for(Reason::SourceMissing) {
                    unmet.push((*data, applied));
                } else {
                    all.push(applied);
                }
            }
            if unmet.len() == waiting.len() {
                all.extend(unmet.into_iter().map(|(_, applied)| applied));
                return all;
            }
            waiting = unmet.into_iter().map(|(data, _)| data).collect();
        }
    }

    async fn apply_when_filled(
        &self,
        client: &Client,
        shared: &BTreeMap<String, String>,
        data: Data<'_>,
    ) -> Applied {
        let mut created = false;
        loop {
            let applied = match data {
                Data::Locker(locker) => {
                    self.apply_locker(client, shared, locker, &mut created).await
                }
                Data::Snapshot(snapshot) => self.apply_snapshot(client, snapshot).await,
            };
            if !applied.failed_for(Reason::Filling) {
                return applied;
            }
            tokio::time::sleep(FILL_POLL).await;
        }
    }

    /// `created` is set by the attempt that creates the locker, which need not be the last.
    async fn apply_locker(
        &self,
        client: &Client,
        shared: &BTreeMap<String, String>,
        locker: &Locker,
        created: &mut bool,
    ) -> Applied {
        let namespace = locker.tenant();
        let provided = provision::locker::provide(client, &Files(self, &namespace), locker).await;
        let key = provided.as_ref().ok().and_then(|provided| provided.key.as_ref());
        let secret = key.map(|key| {
            (locker.secret_name(), provision::locker::variables(shared, &locker.locker_name(), key))
        });
        let outcome = provided.and_then(|provided| {
            *created |= provided.created;
            provided.carried?;
            provided.history.and(provided.attached).and(provided.access).and(provided.reserved)?;
            let done = if *created { "created" } else { "configured" };
            Ok(match locker.spec.service_accounts {
                Some(_) => format!("{done}, with the role {}", provided.role_arn),
                None => done.into(),
            })
        });
        Applied { resource: format!("locker/{}", locker.name_any()), namespace, outcome, secret }
    }

    async fn apply_snapshot(&self, client: &Client, snapshot: &LockerSnapshot) -> Applied {
        let namespace = snapshot.tenant();
        let provided =
            provision::snapshot::provide(client, &Files(self, &namespace), snapshot).await;
        let outcome =
            provided.map(|provided| if provided.created { "created" } else { "exists" }.into());
        let resource = format!("lockersnapshot/{}", snapshot.name_any());
        Applied { resource, namespace, outcome, secret: None }
    }
}

/// The resources of one namespace.
struct Files<'a>(&'a Manifests, &'a str);

impl Namespace for Files<'_> {
    async fn secret(&self, at: &KeyRef) -> Result<Option<Vec<u8>>> {
        Ok(find(&self.0.secrets, self.1, &at.name).and_then(|secret| at.in_secret(secret)))
    }

    async fn config_map(&self, at: &KeyRef) -> Result<Option<Vec<u8>>> {
        Ok(find(&self.0.config_maps, self.1, &at.name).and_then(|map| at.in_config_map(map)))
    }

    async fn locker(&self, name: &str) -> Result<Option<Locker>> {
        Ok(find(&self.0.lockers, self.1, name).cloned())
    }

    async fn function(&self, name: &str) -> Result<Option<FunctionObject>> {
        Ok(find(&self.0.functions, self.1, name).cloned())
    }

    async fn snapshot(&self, name: &str) -> Result<Option<LockerSnapshot>> {
        Ok(find(&self.0.snapshots, self.1, name).cloned())
    }
}
