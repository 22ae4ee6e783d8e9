//! Reads a policy's document. What Berth would not enforce is refused here.

use std::collections::BTreeMap;

use berth_types::Result;
use berth_types::error::require;
use berth_types::limits::{check_count, check_label};

use crate::condition::{Condition, invalid};
use crate::json::Json;
use crate::pattern::Pattern;
use crate::statement::Principals;
use crate::{ADMIN, Action, Actions, Effect, Policy, Statement, Target, Truth};

/// The longest document of a bucket's policy.
pub const BUCKET_POLICY_MAX_BYTES: usize = 20 << 10;
/// The longest document of a session's policy. Each request carries it, in its token.
pub const SESSION_POLICY_MAX_BYTES: usize = 4 << 10;
/// This bounds the work of a decision.
const VALUES_MAX: usize = 512;

const RESOURCE_PREFIX: &str = "arn:aws:s3:::";
const PRINCIPAL_PREFIX: &str = "arn:aws:iam::";

type Fields = BTreeMap<String, Json>;

impl Policy {
    /// Reads the policy of the bucket with this name.
    pub fn of_bucket(text: &str, bucket: &str) -> Result<Self> {
        check_count("bytes in a policy", text.len(), BUCKET_POLICY_MAX_BYTES)?;
        document(text, |fields| bucket_statement(fields, bucket))
    }

    /// Reads a policy that narrows what a temporary key may do.
    pub fn of_session(text: &str) -> Result<Self> {
        check_count("bytes in a session's policy", text.len(), SESSION_POLICY_MAX_BYTES)?;
        document(text, session_statement)
    }
}

fn document(text: &str, statement: impl Fn(Fields) -> Result<Statement>) -> Result<Policy> {
    let mut fields = Json::parse(text)?.into_object("a policy")?;
    if let Some(version) = fields.remove("Version") {
        let is_known = matches!(version.text("Version")?, "2012-10-17" | "2008-10-17");
        require(is_known, || "a policy's Version is 2012-10-17".into())?;
    }
    fields.remove("Id").map(|id| id.text("Id").map(drop)).transpose()?;
    let statements = match fields.remove("Statement") {
        Some(Json::List(statements)) => statements,
        one => one.into_iter().collect(),
    };
    require_no_more(&fields)?;
    require(!statements.is_empty(), || "the policy has no Statement".into())?;

    let numbered = |(json, number): (Json, usize)| {
        let read = json.into_object("it").and_then(&statement);
        read.map_err(|error| invalid(format!("in statement {number}, {error}")))
    };
    let policy = Policy(statements.into_iter().zip(1..).map(numbered).collect::<Result<_>>()?);
    check_count("principals, resources and values in a policy", policy.value_count(), VALUES_MAX)?;
    Ok(policy)
}

fn require_no_more(fields: &Fields) -> Result<()> {
    match fields.keys().next() {
        Some(name) => Err(invalid(format!("the element {name:?} is not supported here"))),
        None => Ok(()),
    }
}

/// An element such as `Action`, or its opposite such as `NotAction`.
struct Element {
    value: Json,
    is_negated: bool,
}

fn take_element(fields: &mut Fields, name: &str) -> Result<Element> {
    match (fields.remove(name), fields.remove(&format!("Not{name}"))) {
        (Some(value), None) => Ok(Element { value, is_negated: false }),
        (None, Some(value)) => Ok(Element { value, is_negated: true }),
        _ => Err(invalid(format!("there must be one of {name} and Not{name}"))),
    }
}

/// What both kinds of statement have, with the actions and resources still as they are written.
struct Common {
    effect: Effect,
    actions: Element,
    resources: Element,
    conditions: Vec<Condition>,
}

impl Common {
    fn read(mut fields: Fields) -> Result<Self> {
        fields.remove("Sid").map(|id| id.text("Sid").map(drop)).transpose()?;
        let effect = match fields.remove("Effect").as_ref().map(|effect| effect.text("Effect")) {
            Some(Ok("Allow")) => Effect::Allow,
            Some(Ok("Deny")) => Effect::Deny,
            _ => return Err(invalid("Effect must be Allow or Deny")),
        };
        let actions = take_element(&mut fields, "Action")?;
        let resources = take_element(&mut fields, "Resource")?;
        let conditions =
            fields.remove("Condition").map(conditions).transpose()?.unwrap_or_default();
        require_no_more(&fields)?;
        Ok(Self { effect, actions, resources, conditions })
    }

    fn into_statement(
        self,
        principals: Principals,
        named: Actions,
        resources: Vec<Pattern>,
    ) -> Statement {
        Statement {
            effect: self.effect,
            principals,
            actions: if self.actions.is_negated { named.complement() } else { named },
            resources,
            excepts_resources: self.resources.is_negated,
            conditions: self.conditions,
        }
    }
}

fn bucket_statement(mut fields: Fields, bucket: &str) -> Result<Statement> {
    let principals = principals(take_element(&mut fields, "Principal")?)?;
    let common = Common::read(fields)?;
    let mut named = Actions::NONE;
    for text in common.actions.value.texts("Action")? {
        let actions = actions(text)?;
        let is_beyond_a_policy = actions == Action::CreateBucket.into()
            || actions == Action::ListAllMyBuckets.into()
            || (actions == Action::DeleteBucket.into() && common.effect == Effect::Allow);
        require(common.actions.is_negated || !is_beyond_a_policy, || {
            format!("a bucket's policy has no say in {text}, which a key's own settings decide")
        })?;
        named = named.with(actions);
    }
    let own_resource = |text: &&str| {
        let path = text.strip_prefix(RESOURCE_PREFIX).unwrap_or_default();
        require(path.split('/').next() == Some(bucket), || {
            format!("the resource {text:?} is not {RESOURCE_PREFIX}{bucket}, nor something in that")
        })?;
        Pattern::parse(path)
    };
    let resources = common
        .resources
        .value
        .texts("Resource")?
        .iter()
        .map(own_resource)
        .collect::<Result<_>>()?;
    let statement = common.into_statement(principals, named, resources);
    check_bucket_statement(&statement, bucket)?;
    Ok(statement)
}

fn check_bucket_statement(statement: &Statement, bucket: &str) -> Result<()> {
    let has_a_resource = |action: &Action| {
        let target = if action.is_on_an_object() { Target::Objects } else { Target::Bucket };
        statement.covers(bucket, target) != Truth::No
    };
    let mut in_effect = statement.actions.iter().filter(has_a_resource).peekable();
    require(in_effect.peek().is_some(), || {
        format!(
            "no action applies to any resource: those on objects take {RESOURCE_PREFIX}{bucket}/*, \
             and those on the bucket {RESOURCE_PREFIX}{bucket}"
        )
    })?;
    match (statement.effect, &statement.principals) {
        (Effect::Allow, Principals::AllBut(_)) => Err(invalid("NotPrincipal goes only with Deny")),
        (Effect::Allow, Principals::Everyone) => match in_effect.find(|action| !action.is_a_read())
        {
            Some(change) => Err(invalid(format!(
                "{}:{} is allowed to everyone, who may only read and list: name a key as the \
                 principal, or take uploads by presigned URLs or forms",
                change.service(),
                change.name()
            ))),
            None => Ok(()),
        },
        _ => Ok(()),
    }
}

/// Catalogs write one policy for several services. A temporary key has no rights in any but this
/// one, so what is said of the others narrows nothing, and is left out.
fn session_statement(fields: Fields) -> Result<Statement> {
    let common = Common::read(fields)?;
    let mut named = Actions::NONE;
    for text in common.actions.value.texts("Action")? {
        if !text.starts_with("kms:") {
            named = named.with(actions(text)?);
        }
    }
    let mut resources = Vec::new();
    for text in common.resources.value.texts("Resource")? {
        match text.strip_prefix(RESOURCE_PREFIX) {
            Some(path) => resources.push(Pattern::parse(path)?),
            None if text == "*" => resources.push(Pattern::parse(text)?),
            None if text.starts_with("arn:aws:kms:") => {}
            None => {
                return Err(invalid(format!(
                    "the resource {text:?} does not start with {RESOURCE_PREFIX}"
                )));
            }
        }
    }
    Ok(common.into_statement(Principals::Everyone, named, resources))
}

/// The actions that `text` names. `s3:*` has Berth's own too, so that a Deny of it leaves no door.
fn actions(text: &str) -> Result<Actions> {
    let lower = text.to_ascii_lowercase();
    if lower == "*" || lower == "s3:*" {
        return Ok(Actions::ALL);
    }
    let pattern = Pattern::parse(&lower)?;
    let is_named = |action: &Action| {
        pattern.matches(&format!("{}:{}", action.service(), action.name()).to_ascii_lowercase())
    };
    let named: Actions = Actions::ALL.iter().filter(is_named).collect();
    require(named != Actions::NONE, || format!("the action {text:?} is not supported"))?;
    Ok(named)
}

fn principals(Element { value, is_negated }: Element) -> Result<Principals> {
    let form = "Principal must be \"*\", or have the one element AWS";
    let listed = match value {
        Json::Text(text) if text == "*" => Json::Text(text),
        Json::Object(mut fields) if fields.len() == 1 => {
            fields.remove("AWS").ok_or_else(|| invalid(form))?
        }
        _ => return Err(invalid(form)),
    };
    let texts = listed.texts("Principal")?;
    let names = || texts.iter().map(|text| key_name(text)).collect::<Result<_>>();
    match (texts.contains(&"*"), is_negated) {
        (true, true) => Err(invalid("a NotPrincipal of * is about nobody")),
        (true, false) => Ok(Principals::Everyone),
        (false, true) => names().map(Principals::AllBut),
        (false, false) => names().map(Principals::Only),
    }
}

/// A cluster is one account, so the account in an ARN does not matter.
fn key_name(principal: &str) -> Result<String> {
    let in_account = principal.strip_prefix(PRINCIPAL_PREFIX).and_then(|rest| rest.split_once(':'));
    let name = match in_account {
        Some((_, "root")) => return Ok(ADMIN.into()),
        Some((_, path)) => path.strip_prefix("user/").or(path.strip_prefix("role/")),
        None => Some(principal),
    };
    name.filter(|name| check_label("a key", name).is_ok()).map(Into::into).ok_or_else(|| {
        invalid(format!(
            "the principal {principal:?} is not {PRINCIPAL_PREFIX}:user/NAME, with a key's name"
        ))
    })
}

fn conditions(element: Json) -> Result<Vec<Condition>> {
    let mut all = Vec::new();
    for (operator, keys) in element.into_object("Condition")? {
        let keys = keys.into_object("what follows an operator")?;
        require(!keys.is_empty(), || format!("the operator {operator:?} has no key"))?;
        for (key, values) in keys {
            all.push(Condition::parse(&operator, &key, &values.texts("a condition's value")?)?);
        }
    }
    Ok(all)
}
