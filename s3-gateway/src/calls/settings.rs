//! Tags, CORS rules, and the one ACL that there is.

use berth_client::Attributes;
use berth_client::s3::{CORS_ATTRIBUTE, Entry, Pairs, TAGS_ATTRIBUTE};
use s3s::dto::{AccessControlPolicy, Grant, Grantee, Permission, Type};

use crate::cors;
use crate::error::{Result, refuse};
use crate::gateway::Context;
use crate::headers::labels::{OBJECT_TAGS_MAX, from_tagging, to_tagging};
use crate::http::answer::{self, Answer};
use crate::http::xml::{parse_xml, to_xml};

pub const BUCKET_TAGS_MAX: usize = 50;

async fn require_target(context: &Context) -> Result<()> {
    match context.request.key.is_empty() {
        true => _ = context.locker().info().await?,
        false => _ = context.object().stat().await?,
    }
    Ok(())
}

pub async fn get_acl(context: &Context) -> Result<Answer> {
    require_target(context).await?;
    let owner = answer::owner().unwrap_or_default();
    let grantee = Grantee {
        display_name: owner.display_name,
        id: owner.id,
        email_address: None,
        type_: Type::from_static(Type::CANONICAL_USER),
        uri: None,
    };
    let grant = Grant {
        grantee: Some(grantee),
        permission: Some(Permission::from_static(Permission::FULL_CONTROL)),
    };
    answer::xml(&AccessControlPolicy { grants: Some(vec![grant]), owner: answer::owner() })
}

/// Routing has refused any canned ACL that is not private.
pub async fn put_acl(context: &Context, xml: &[u8]) -> Result<Answer> {
    require_target(context).await?;
    if !xml.is_empty() {
        let owner = answer::owner().and_then(|owner| owner.id);
        let is_the_owner = |grantee: &Grantee| {
            grantee.id == owner
                && grantee.type_.as_str() == Type::CANONICAL_USER
                && grantee.uri.as_deref().is_none_or(str::is_empty)
                && grantee.email_address.as_deref().is_none_or(str::is_empty)
        };
        let private = |grant: &Grant| {
            grant.grantee.as_ref().is_some_and(is_the_owner)
                && grant
                    .permission
                    .as_ref()
                    .is_some_and(|permission| permission.as_str() == Permission::FULL_CONTROL)
        };
        let policy = parse_xml::<AccessControlPolicy>(xml)?;
        let has_another_owner =
            policy.owner.is_some_and(|named| named.id.is_some() && named.id != owner);
        if has_another_owner || !matches!(policy.grants.as_deref(), Some([grant]) if private(grant))
        {
            refuse!(
                NotImplemented,
                "only the private ACL is implemented: access keys carry the permissions"
            );
        }
    }
    answer::ok()
}

async fn stored(context: &Context, attribute: &str) -> Result<Option<Answer>> {
    Ok(context.locker().attributes().get().await?.get(&attribute.into()).map(answer::document))
}

async fn store(context: &Context, attribute: &str, xml: Option<Vec<u8>>) -> Result<()> {
    let set = xml.map_or_else(Attributes::new, |xml| Attributes::new().with(attribute, xml));
    Ok(context.locker().attributes().edit([attribute.into()], set).await?)
}

pub async fn get_cors(context: &Context) -> Result<Answer> {
    match stored(context, CORS_ATTRIBUTE).await? {
        Some(answer) => Ok(answer),
        None => refuse!(NoSuchCORSConfiguration, "the bucket has no CORS rules"),
    }
}

pub async fn set_cors(context: &Context, xml: Option<&[u8]>) -> Result<Answer> {
    let rules = xml.map(parse_xml).transpose()?;
    rules.iter().try_for_each(cors::check)?;
    store(context, CORS_ATTRIBUTE, rules.as_ref().map(to_xml)).await?;
    context.gateway.cors.forget(&context.request.bucket);
    if xml.is_some() { answer::ok() } else { answer::no_content() }
}

pub async fn get_bucket_tags(context: &Context) -> Result<Answer> {
    match stored(context, TAGS_ATTRIBUTE).await? {
        Some(answer) => Ok(answer),
        None => refuse!(NoSuchTagSet, "the bucket has no tags"),
    }
}

pub async fn set_bucket_tags(context: &Context, xml: Option<&[u8]>) -> Result<Answer> {
    let tags = xml.map(|xml| from_tagging(parse_xml(xml)?, BUCKET_TAGS_MAX)).transpose()?;
    store(context, TAGS_ATTRIBUTE, tags.map(|tags| to_xml(&to_tagging(tags)))).await?;
    answer::no_content()
}

/// Gives a bucket the tags that it is created with. A repeat of that request finds it with none, or
/// with the same.
pub async fn set_first_tags(context: &Context, tags: Pairs) -> Result<()> {
    let xml = to_xml(&to_tagging(tags));
    let attributes = context.locker().attributes().get().await?;
    match attributes.get(&TAGS_ATTRIBUTE.into()) {
        None => store(context, TAGS_ATTRIBUTE, Some(xml)).await,
        Some(stored) if stored == xml => Ok(()),
        Some(_) => refuse!(BucketAlreadyOwnedByYou, "the bucket exists, and has other tags"),
    }
}

pub async fn get_object_tags(context: &Context) -> Result<Answer> {
    answer::xml(&to_tagging(Entry(&context.object()).describe(0, 0).await?.labels.tags))
}

pub async fn set_object_tags(context: &Context, xml: Option<&[u8]>) -> Result<Answer> {
    let tags = xml.map(|xml| from_tagging(parse_xml(xml)?, OBJECT_TAGS_MAX)).transpose()?;
    Entry(&context.object()).relabel(None, Some(tags.unwrap_or_default())).await?;
    if xml.is_some() { answer::ok() } else { answer::no_content() }
}
