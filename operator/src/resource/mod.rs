//! The custom resources. Their doc comments are what `kubectl explain` shows.

mod access;
mod function;
mod history;
mod lifecycle;
mod locker;
mod quantity;
mod redundancy;
mod snapshot;

use std::collections::BTreeMap;

pub use function::{FunctionObject, FunctionObjectStatus};
pub use history::Source;
use k8s_openapi::ByteString;
use k8s_openapi::api::core::v1::{ConfigMap, Secret};
use kube::CustomResourceExt;
pub use locker::{AttachedFunction, DeletionPolicy, Locker, LockerStatus, Setting, SpecOptions};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
pub use snapshot::{LockerSnapshot, LockerSnapshotStatus};

use crate::problem::{Reason, Result};

/// One key of a Secret or ConfigMap in the resource's own namespace.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct KeyRef {
    /// The name of the Secret or ConfigMap.
    pub name: String,
    /// The key in it.
    pub key: String,
}

impl KeyRef {
    fn find(
        &self,
        text: &Option<BTreeMap<String, String>>,
        binary: &Option<BTreeMap<String, ByteString>>,
    ) -> Option<Vec<u8>> {
        let text =
            text.as_ref().and_then(|all| all.get(&self.key)).map(|text| text.clone().into_bytes());
        text.or_else(|| Some(binary.as_ref()?.get(&self.key)?.0.clone()))
    }

    pub fn in_secret(&self, secret: &Secret) -> Option<Vec<u8>> {
        self.find(&secret.string_data, &secret.data)
    }

    pub fn in_config_map(&self, map: &ConfigMap) -> Option<Vec<u8>> {
        self.find(&map.data, &map.binary_data)
    }
}

/// Each CustomResourceDefinition's file name and YAML.
pub fn definitions() -> [(String, String); 3] {
    [Locker::crd(), LockerSnapshot::crd(), FunctionObject::crd()].map(|definition| {
        let yaml = serde_yaml::to_string(&definition).expect("a definition is plain data");
        let head = "# Generated from operator/src/resource: BERTH_REGENERATE=1 cargo test --workspace generated";
        (format!("{}.yaml", definition.spec.names.plural), format!("{head}\n{yaml}"))
    })
}

/// A CEL rule for a field's schema.
fn rule(rule: &str, message: &str) -> serde_json::Value {
    serde_json::json!({ "rule": rule, "message": message })
}

/// For the name of a locker or of a snapshot.
fn label_rules() -> [serde_json::Value; 1] {
    let holds = "self.matches('^[a-z0-9]([-.a-z0-9]{0,61}[a-z0-9])?$')";
    [rule(holds, "use 1 to 63 lower-case letters, digits, '-' and '.'")]
}

fn range_rules(field: &str, least: u64, most: u64) -> [serde_json::Value; 1] {
    [rule(&format!("self >= {least} && self <= {most}"), &range_message(field, least, most))]
}

/// Checks what [`range_rules`] does, for a resource that has not been through an API server.
fn within(field: &str, value: i32, least: u64, most: u64) -> Result<u32> {
    let fits = u32::try_from(value).ok().filter(|value| (least..=most).contains(&(*value).into()));
    fits.ok_or_else(|| Reason::InvalidSpec.because(range_message(field, least, most)))
}

fn range_message(field: &str, least: u64, most: u64) -> String {
    format!("{field} must be from {least} to {most}")
}

fn built_in_rules() -> [serde_json::Value; 1] {
    let names = berth_types::function::BUILT_INS;
    [rule(&format!("self in {names:?}"), &format!("the built-ins are {}", names.join(", ")))]
}

#[cfg(test)]
mod tests {
    use std::fs;
    use std::path::Path;

    #[test]
    fn the_generated_definitions_are_current() {
        for (name, yaml) in super::definitions() {
            for dir in ["../crds", "../charts/berth/crds"] {
                let path = Path::new(env!("CARGO_MANIFEST_DIR")).join(dir).join(&name);
                if std::env::var_os("BERTH_REGENERATE").is_some() {
                    fs::write(&path, &yaml).unwrap();
                }
                assert!(
                    fs::read_to_string(&path).unwrap() == yaml,
                    "{path:?} is stale: see its first line"
                );
            }
        }
    }
}
