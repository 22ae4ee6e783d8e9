//! The fields of a `Locker` that choose between replicas and erasure coding.

use berth_client::{Erasure, LockerOptions};
use berth_types::erasure::parse_or_none;
use berth_types::limits::SHARDS_MAX;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{Locker, rule};
use crate::problem::{Reason, Result};

pub(super) const REPLICAS_OR_SCHEME: &str =
    "give either replicas or a scheme in erasure: take one of them out";
const PATTERN: &str = "^(none|[1-9][0-9]?[+][1-9][0-9]?)$";
/// The API server needs a bound to estimate what the rule costs.
const TEXT_MAX_BYTES: usize = 64;

/// A scheme of erasure coding as K+M, or none.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[schemars(extend("pattern" = PATTERN, "x-kubernetes-validations" = scheme_rules()))]
pub struct Scheme(#[schemars(length(max = TEXT_MAX_BYTES))] String);

fn scheme_rules() -> [serde_json::Value; 1] {
    let shards = "int(self.split('+')[0]) + int(self.split('+')[1])";
    let holds =
        format!("self == 'none' || (self.matches('{PATTERN}') && {shards} <= {SHARDS_MAX})");
    let message = format!(
        "write none, or the data and the parity shards as K+M, such as 4+2: at least one of each, \
         and at most {SHARDS_MAX} in all"
    );
    [rule(&holds, &message)]
}

impl Scheme {
    fn parse(&self, field: &str) -> Result<Option<Erasure>> {
        parse_or_none(&self.0)
            .map_err(|error| Reason::InvalidSpec.because(format!("{field}: {error}")))
    }
}

impl Locker {
    /// `options`, with the replicas and the schemes that the spec names.
    ///
    /// What it does not name is left as it is, even if it did before. A field that is dropped from
    /// a manifest must not rewrite all the data into a form that takes twice the room.
    pub(super) fn redundancy_options(&self, mut options: LockerOptions) -> Result<LockerOptions> {
        let spec = &self.spec;
        let erasure = spec.erasure.as_ref().map(|scheme| scheme.parse("erasure")).transpose()?;
        match (spec.replicas, erasure) {
            (Some(_), Some(Some(_))) => return Err(Reason::InvalidSpec.because(REPLICAS_OR_SCHEME)),
            (Some(replicas), _) => {
                let wrong = |_| Reason::InvalidSpec.because("replicas must be from 1 to 7");
                // A coded locker takes replicas only this way. Format version 1 allows it too.
                options = options.replicas(replicas.try_into().map_err(wrong)?).erasure(None);
            }
            (None, Some(scheme)) => options = options.erasure(scheme),
            (None, None) => {}
        }
        if let Some(scheme) = &spec.cold_erasure {
            options = options.cold_erasure(scheme.parse("coldErasure")?);
        }
        Ok(options)
    }
}

#[cfg(test)]
mod tests {
    use berth_client::LockerInfo;
    use berth_types::locker::{configure, names_redundancy, setting_of_version_2};
    use serde_json::{Value, json};

    use super::*;

    fn options(spec: Value) -> Result<LockerOptions> {
        let locker = Locker::new("a", serde_json::from_value(spec).unwrap());
        locker.redundancy_options(LockerOptions::new())
    }

    /// The scheme and the cold scheme that `spec` gives a locker with 4+2 and 8+2.
    fn schemes_after(spec: Value) -> [String; 2] {
        let coded = options(json!({ "erasure": "4+2", "coldErasure": "8+2" })).unwrap();
        let before = configure(LockerInfo::default(), &coded.stripe_bytes(4 << 20)).unwrap();
        let after = configure(before, &options(spec).unwrap()).unwrap();
        [after.erasure, after.cold_erasure].map(|it| it.map_or("none".into(), |it| it.to_string()))
    }

    #[test]
    fn a_scheme_changes_only_when_the_spec_names_another_or_replicas() {
        assert_eq!(schemes_after(json!({})), ["4+2", "8+2"]);
        assert_eq!(schemes_after(json!({ "erasure": "2+1" })), ["2+1", "8+2"]);
        assert_eq!(schemes_after(json!({ "erasure": "none" })), ["none", "8+2"]);
        assert_eq!(schemes_after(json!({ "replicas": 3 })), ["none", "8+2"]);
        assert_eq!(schemes_after(json!({ "coldErasure": "none" })), ["4+2", "none"]);
    }

    #[test]
    fn replicas_need_no_new_format_and_only_a_silent_spec_takes_the_default() {
        for spec in [json!({ "replicas": 2 }), json!({ "erasure": "none", "coldErasure": "none" })]
        {
            let options = options(spec).unwrap();
            assert_eq!(setting_of_version_2(&options), None);
            assert!(names_redundancy(&options));
        }
        assert!(!names_redundancy(&options(json!({ "coldErasure": "4+2" })).unwrap()));
    }

    #[test]
    fn a_spec_from_a_file_is_refused_as_the_api_server_would_refuse_it() {
        for (spec, words) in [
            (json!({ "replicas": 3, "erasure": "4+2" }), REPLICAS_OR_SCHEME),
            (json!({ "erasure": "15+2" }), "erasure: "),
            (json!({ "coldErasure": "4" }), "coldErasure: "),
        ] {
            let problem = options(spec).unwrap_err();
            assert_eq!(problem.reason, Reason::InvalidSpec);
            assert!(problem.message.starts_with(words), "{problem}");
        }
    }
}
