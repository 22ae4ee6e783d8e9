//! The parameters of an STS call, from its query and its body.

use std::collections::BTreeMap;
use std::time::Duration;

use berth_client::TemporaryKeyOptions;
use berth_policy::Policy;
use hyper::StatusCode;

use super::invalid;
use crate::error::{Result, custom};
use crate::http::request::{Request, pairs};
use crate::routing::route::listed;

const PARAMETERS_MAX: usize = 32;
/// The name of a session for which none is given.
const DEFAULT_SESSION: &str = "session";

#[derive(Clone, Copy, PartialEq, strum::EnumString, strum::IntoStaticStr)]
pub enum Action {
    AssumeRole,
    AssumeRoleWithWebIdentity,
    GetCallerIdentity,
}

impl Action {
    /// As in AWS, an `ExternalId` has no effect on a role that asks for none.
    fn parameters(self) -> &'static str {
        match self {
            Self::AssumeRole => "Version RoleArn RoleSessionName DurationSeconds Policy ExternalId",
            Self::AssumeRoleWithWebIdentity => {
                "Version RoleArn RoleSessionName DurationSeconds Policy WebIdentityToken"
            }
            Self::GetCallerIdentity => "Version",
        }
    }
}

pub struct Parameters {
    pub action: Action,
    /// Those that have a value.
    values: BTreeMap<String, String>,
}

impl Parameters {
    pub fn parse(request: &Request, body: &[u8]) -> Result<Self> {
        let body =
            str::from_utf8(body).ok().filter(|body| body.split('&').count() <= PARAMETERS_MAX);
        let in_body =
            pairs(body.ok_or_else(|| invalid("the body is not a form of a few parameters"))?)?;
        let mut values = BTreeMap::new();
        for (name, value) in
            request.query.iter().cloned().chain(in_body).filter(|(_, value)| !value.is_empty())
        {
            if values.insert(name.clone(), value).is_some() {
                return Err(invalid(format!("{name} is given twice")));
            }
        }
        let action: Action =
            values.remove("Action").and_then(|name| name.parse().ok()).ok_or_else(|| {
                let message =
                    "Action is AssumeRole, AssumeRoleWithWebIdentity or GetCallerIdentity";
                custom(StatusCode::BAD_REQUEST, "InvalidAction", message)
            })?;
        match values.keys().find(|name| !listed(action.parameters(), name)) {
            Some(name) => Err(invalid(format!("the parameter {name} is not implemented"))),
            None => Ok(Self { action, values }),
        }
    }

    fn get(&self, name: &str) -> Option<&str> {
        self.values.get(name).map(String::as_str)
    }

    pub fn session(&self) -> &str {
        self.get("RoleSessionName").unwrap_or(DEFAULT_SESSION)
    }

    /// A token's file may end with a line feed.
    pub fn token(&self) -> Result<&str> {
        self.get("WebIdentityToken")
            .map(str::trim)
            .ok_or_else(|| invalid("WebIdentityToken is missing"))
    }

    /// A role is a key, by its name.
    pub fn role(&self) -> Option<&str> {
        Some(self.get("RoleArn")?.split_once(":role/")?.1)
    }

    /// The temporary key that is asked for.
    pub fn options(&self) -> Result<TemporaryKeyOptions> {
        let mut options = TemporaryKeyOptions::new(self.session());
        // Some clients must send an ARN, and send one that names no role.
        match self.role() {
            Some(name) => options = options.parent(name),
            None if self.action == Action::AssumeRoleWithWebIdentity => {
                return Err(invalid(
                    "RoleArn is arn:aws:iam::000000000000:role/NAME, with a key's name",
                ));
            }
            None => {}
        }
        if let Some(text) = self.get("DurationSeconds") {
            let seconds = text.parse().map_err(|_| invalid("DurationSeconds is a whole number"))?;
            options = options.life(Duration::from_secs(seconds));
        }
        if let Some(document) = self.get("Policy") {
            // The leader reads it too, but STS has a code of its own for this.
            Policy::of_session(document).map_err(|error| {
                custom(StatusCode::BAD_REQUEST, "MalformedPolicyDocument", error.to_string())
            })?;
            options = options.policy(document);
        }
        Ok(options)
    }
}
