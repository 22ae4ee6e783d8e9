//! The fields of a `Locker` that say who may reach it without its Secret.

use berth_policy::Policy;
use berth_types::limits::{IDENTITIES_MAX, check_count};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{Locker, rule};
use crate::problem::{Reason, Result};

const NAME_MAX_BYTES: usize = 253;
const OWN_NAMESPACE: &str = "give the name of a service account in this namespace, in lower-case letters, digits, '-' and '.'";

/// The name of a service account in this namespace.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[schemars(extend("x-kubernetes-validations" = [rule("self.matches('^[a-z0-9]([-.a-z0-9]*[a-z0-9])?$')", OWN_NAMESPACE)]))]
pub struct ServiceAccountName(#[schemars(length(max = NAME_MAX_BYTES))] String);

impl ServiceAccountName {
    /// Checks what the schema does, for a resource that has not been through an API server.
    fn checked(&self) -> Result<&str> {
        let name = &self.0;
        let is_plain = |c: char| c.is_ascii_lowercase() || c.is_ascii_digit();
        let is_a_name = name.len() <= NAME_MAX_BYTES
            && name.starts_with(is_plain)
            && name.ends_with(is_plain)
            && name.chars().all(|c| is_plain(c) || c == '-' || c == '.');
        if !is_a_name {
            let message = format!("serviceAccounts has {name:?}: {OWN_NAMESPACE}");
            return Err(Reason::InvalidSpec.because(message));
        }
        Ok(name)
    }
}

impl Locker {
    /// What the identity of each service account in its namespace starts with.
    pub fn identity_prefix(&self) -> String {
        format!("kubernetes:system:serviceaccount:{}:", self.tenant())
    }

    /// The web identities of its service accounts.
    pub fn identities(&self) -> Result<Vec<String>> {
        let names = self.spec.service_accounts.as_deref().unwrap_or_default();
        check_count("serviceAccounts", names.len(), IDENTITIES_MAX)?;
        names.iter().map(|name| Ok(self.identity_prefix() + name.checked()?)).collect()
    }

    /// Checks all of its policy but the names of keys, which only the cluster knows.
    pub(super) fn check_policy(&self) -> Result<()> {
        let document = self.spec.policy.as_deref().filter(|document| !document.is_empty());
        let Some(document) = document else { return Ok(()) };
        let policy = Policy::of_bucket(document, &self.locker_name())
            .map_err(|error| Reason::InvalidSpec.because(format!("policy: {error}")))?;
        if policy.is_public() && self.spec.public == Some(false) {
            return Err(Reason::InvalidSpec
                .because("the policy lets everyone in, and public: false forbids that"));
        }
        Ok(())
    }
}
