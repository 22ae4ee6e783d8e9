//! The `FunctionObject` resource.

use berth_client::FunctionOptions;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::Condition;
use kube::{CustomResource, ResourceExt};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::quantity::{self, Quantity};
use super::{KeyRef, built_in_rules, rule};
use crate::problem::{Reason, Result};

const SCOPE: &str = "self.matches('^(object|piece|records(:(csv|[1-9][0-9]{0,4}))?)$')";

/// What the function is to be.
#[derive(Clone, Debug, CustomResource, Serialize, Deserialize, JsonSchema)]
#[kube(group = "berth.dev", version = "v1alpha1", kind = "FunctionObject", namespaced)]
#[kube(doc = "Code that Berth runs at the disks, for the Lockers of this namespace.")]
#[kube(status = "FunctionObjectStatus", category = "berth")]
#[kube(
    printcolumn = r#"{"name":"Ready","type":"string","jsonPath":".status.conditions[?(@.type==\"Ready\")].status"}"#
)]
#[kube(
    printcolumn = r#"{"name":"Reason","type":"string","jsonPath":".status.conditions[?(@.type==\"Ready\")].reason"}"#
)]
#[kube(printcolumn = r#"{"name":"Function","type":"string","jsonPath":".status.function"}"#)]
#[kube(printcolumn = r#"{"name":"Hash","type":"string","jsonPath":".status.hash","priority":1}"#)]
#[kube(printcolumn = r#"{"name":"Age","type":"date","jsonPath":".metadata.creationTimestamp"}"#)]
#[schemars(extend("x-kubernetes-validations" = [rule(
    "!has(self.source.builtIn) || !(has(self.scope) || has(self.limits) || has(self.signature))",
    "a built-in has its own scope and its node's limits, and needs no signature: leave those out",
)]))]
pub struct FunctionObjectSpec {
    /// Where the code comes from.
    #[schemars(extend("x-kubernetes-validations" = [rule(
        "[has(self.builtIn), has(self.configMap), has(self.object)].exists_one(given, given)",
        "give exactly one of builtIn, configMap and object",
    )]))]
    pub source: Source,
    /// How its input may be split: object (not at all, the default), records (lines), records:csv,
    /// records:WIDTH, or piece (a codec, which -d undoes).
    #[schemars(length(max = 32), extend("x-kubernetes-validations" = [rule(SCOPE, "the scope is object, piece, records, records:csv or records:WIDTH")]))]
    pub scope: Option<String>,
    /// What one run may take, where that is less than the osd-nodes allow.
    pub limits: Option<Limits>,
    /// The code's Ed25519 signature by a trusted key, as `berth function sign` writes it.
    #[schemars(length(max = 256), extend("x-kubernetes-validations" = [rule("self.trim().matches('^[0-9a-fA-F]{128}$')", "a signature is 128 hexadecimal digits")]))]
    pub signature: Option<String>,
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Source {
    /// A built-in function, such as zstd.
    #[schemars(length(max = 63), extend("x-kubernetes-validations" = built_in_rules()))]
    pub built_in: Option<String>,
    /// A WASI command in a ConfigMap's binaryData, which holds 1 MiB at most.
    pub config_map: Option<KeyRef>,
    /// A WASI command of up to 16 MiB, stored in Berth.
    pub object: Option<ObjectSource>,
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct ObjectSource {
    /// A Locker in this namespace.
    pub locker: String,
    /// The object's name.
    pub name: String,
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Limits {
    /// Its memory, such as 32Mi.
    #[schemars(transform = quantity::size)]
    memory: Option<Quantity>,
    /// Its processor time, such as 500ms. It earns a fifth as much again with each MiB read.
    #[schemars(transform = quantity::time("1ms", "1h"))]
    cpu_time: Option<Quantity>,
    /// Its output beyond eight times its input, such as 1Mi.
    #[schemars(transform = quantity::size)]
    output: Option<Quantity>,
}

/// What the operator last saw.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct FunctionObjectStatus {
    /// Ready, or why the code was refused.
    #[serde(default)]
    #[schemars(extend("x-kubernetes-list-type" = "map", "x-kubernetes-list-map-keys" = ["type"]))]
    pub conditions: Vec<Condition>,
    /// The generation of the spec that this describes.
    pub observed_generation: Option<i64>,
    /// Its name in Berth.
    pub function: Option<String>,
    /// The SHA-256 of the code that runs. Refused code leaves the last accepted in place.
    pub hash: Option<String>,
    /// The trusted key that signed that code.
    pub signer: Option<String>,
    /// The locker, name and version of the object that the code was read from.
    pub source_version: Option<String>,
}

impl FunctionObject {
    pub fn tenant(&self) -> String {
        self.namespace().unwrap_or_default()
    }

    /// The name of its own code in Berth. A namespace has no dot, so no two of these are alike.
    pub fn added_name(&self) -> String {
        format!("{}.{}", self.tenant(), self.name_any())
    }

    pub fn options(&self) -> Result<FunctionOptions> {
        let spec = &self.spec;
        let mut options = FunctionOptions::default();
        options.tenant = Some(self.tenant());
        options.scope = spec.scope.as_deref().map(str::parse).transpose()?.unwrap_or_default();
        if let Some(digits) = &spec.signature {
            let bytes = hex::decode(digits.trim()).ok().and_then(|bytes| bytes.try_into().ok());
            let wrong = || Reason::InvalidSpec.because("a signature is 128 hexadecimal digits");
            options.signature = Some(bytes.ok_or_else(wrong)?);
        }
        if let Some(Limits { memory, cpu_time, output }) = &spec.limits {
            let bytes = |size: &Option<Quantity>, field| {
                size.as_ref().map(|size| size.bytes(field)).transpose()
            };
            let cpu = cpu_time.as_ref().map(|time| time.time("limits.cpuTime")).transpose()?;
            options.limits.cpu_ms = cpu.map(|time| time.as_millis() as u64);
            options.limits.memory_bytes = bytes(memory, "limits.memory")?;
            options.limits.output_bytes = bytes(output, "limits.output")?;
        }
        Ok(options)
    }
}
