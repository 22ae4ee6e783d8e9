//! The ACL of a bucket or an object. It is always private, as access keys carry the permissions.

use berth_client::s3::Entry;
use bytes::Bytes;
use s3s::dto::{AccessControlPolicy, Grant, Grantee, Permission, Type};

use crate::context::Context;
use crate::error::{Result, refuse};
use crate::headers::version;
use crate::http::answer::{self, Answer, AnswerExt};

pub async fn get(context: &Context) -> Result<Answer> {
    let version = require_target(context).await?;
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
    let acl = AccessControlPolicy { grants: Some(vec![grant]), owner: answer::owner() };
    Ok(answer::xml(&acl)?.with_all(version))
}

/// Checks an ACL in the body. Routing has already refused any in the headers that is not private.
pub async fn put(context: &Context, xml: &Bytes) -> Result<Answer> {
    let version = require_target(context).await?;
    if !xml.is_empty() && !is_private(context.parse(xml).await?) {
        refuse!(
            NotImplemented,
            "only the private ACL is implemented: access keys carry the permissions"
        );
    }
    Ok(answer::ok()?.with_all(version))
}

/// Fails unless the bucket or the object exists. Gives the header that names the object's version.
async fn require_target(context: &Context) -> Result<version::Header> {
    if context.request.key.is_empty() {
        context.locker().info().await?;
        return Ok(None);
    }
    Ok(version::of(&Entry(&context.object()).describe(0, 0).await?.info))
}

/// Whether an ACL gives full control to the owner, and nothing to anyone else.
fn is_private(acl: AccessControlPolicy) -> bool {
    let owner = answer::owner().and_then(|owner| owner.id);
    let Some([Grant { grantee: Some(grantee), permission: Some(permission) }]) =
        acl.grants.as_deref()
    else {
        return false;
    };
    acl.owner.as_ref().is_none_or(|named| named.id.is_none() || named.id == owner)
        && permission.as_str() == Permission::FULL_CONTROL
        && grantee.id == owner
        && grantee.type_.as_str() == Type::CANONICAL_USER
        && grantee.uri.as_deref().is_none_or(str::is_empty)
        && grantee.email_address.as_deref().is_none_or(str::is_empty)
}
