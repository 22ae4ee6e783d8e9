//! The same resources from files, for a cluster without Kubernetes.

use std::collections::BTreeMap;

use berth_client::Client;
use k8s_openapi::api::core::v1::{ConfigMap, Secret};
use kube::{Resource, ResourceExt};
use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::Value;

use crate::problem::{Problem, Reason, Result};
use crate::provision::{self, Namespace};
use crate::resource::{FunctionObject, KeyRef, Locker};

/// Resources that have been read and checked.
#[derive(Default)]
pub struct Manifests {
    lockers: Vec<Locker>,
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
    /// Adds the YAML documents in `text`: Lockers, FunctionObjects, and the Secrets and ConfigMaps
    /// that they name.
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
            ("berth.dev/v1alpha1", "FunctionObject") => {
                parse(document, &mut self.functions)?;
                self.functions.last().map_or(Ok(()), |function| function.options().map(drop))
            }
            ("v1", "Secret") => parse(document, &mut self.secrets),
            ("v1", "ConfigMap") => parse(document, &mut self.config_maps),
            _ => Err(invalid(format!(
                "kind {kind:?} of apiVersion {version:?} is not one of Locker and FunctionObject \
                 (berth.dev/v1alpha1), or Secret and ConfigMap (v1)"
            ))),
        }
    }

    /// Whether there is no Locker and no FunctionObject.
    pub fn is_empty(&self) -> bool {
        self.lockers.is_empty() && self.functions.is_empty()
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
        for locker in &self.lockers {
            let namespace = locker.tenant();
            let provided =
                provision::locker::provide(client, &Files(self, &namespace), locker).await;
            let key = provided.as_ref().ok().and_then(|provided| provided.key.as_ref());
            let secret = key.map(|key| {
                (
                    locker.secret_name(),
                    provision::locker::variables(shared, &locker.locker_name(), key),
                )
            });
            let outcome = provided.and_then(|provided| {
                provided
                    .attached
                    .and(provided.reserved)
                    .map(|()| if provided.created { "created" } else { "configured" }.into())
            });
            all.push(Applied {
                resource: format!("locker/{}", locker.name_any()),
                namespace,
                outcome,
                secret,
            });
        }
        all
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
}
