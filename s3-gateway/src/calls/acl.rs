//! The ACL of a bucket or an object. It is one of the canned ones.

use berth_client::ErrorKind;
use berth_client::s3::{self, AccessEdit, AccessPart, Acl, Entry};
use bytes::Bytes;
use s3s::dto::{AccessControlPolicy, Grant, Grantee, Permission, Type};

use crate::context::Context;
use crate::error::{Result, refuse};
use crate::headers::{acl, version};
use crate::http::answer::{self, Answer, AnswerExt};

/// Each ACL that opens something, and the group that it opens that to.
const GROUPS: [(Acl, &str); 2] = [
    (Acl::PublicRead, "http://acs.amazonaws.com/groups/global/AllUsers"),
    (Acl::AuthenticatedRead, "http://acs.amazonaws.com/groups/global/AuthenticatedUsers"),
];

pub async fn get(context: &Context) -> Result<Answer> {
    let (acl, version) = if context.request.key.is_empty() {
        (s3::access(&context.locker(), AccessPart::Acl).await?.acl, None)
    } else {
        let described = Entry(&context.object()).describe(0, 0).await?;
        (described.labels.acl, version::of(&described.info))
    };
    let owner = answer::owner().unwrap_or_default();
    let owner =
        Grantee { display_name: owner.display_name, id: owner.id, ..grantee(Type::CANONICAL_USER) };
    let group = GROUPS.iter().find(|(own, _)| Some(*own) == acl);
    let group = group.map(|(_, uri)| Grantee { uri: Some((*uri).into()), ..grantee(Type::GROUP) });
    let grants = [(Some(owner), Permission::FULL_CONTROL), (group, Permission::READ)].into_iter();
    let grants = grants.filter(|(grantee, _)| grantee.is_some());
    let grants = grants.map(|(grantee, permission)| Grant {
        grantee,
        permission: Some(Permission::from_static(permission)),
    });
    let policy = AccessControlPolicy { grants: Some(grants.collect()), owner: answer::owner() };
    Ok(answer::xml(&policy)?.with_all(version))
}

fn grantee(kind: &'static str) -> Grantee {
    Grantee {
        display_name: None,
        email_address: None,
        id: None,
        type_: Type::from_static(kind),
        uri: None,
    }
}

pub async fn put(context: &Context, xml: &Bytes) -> Result<Answer> {
    let request = &context.request;
    let acl = match (xml.is_empty(), request.filled_header(acl::HEADER)) {
        (true, _) => acl::asked_for(request)?,
        (false, None) => canned(context.parse(xml).await?)?,
        (false, Some(_)) => {
            refuse!(UnexpectedContent, "an ACL is in the headers or in the body, not both")
        }
    };
    if request.key.is_empty() {
        return set_of_bucket(context, acl).await.and(answer::ok());
    }
    let object = context.object();
    let info = match Entry(&object).set_acl(acl).await {
        Err(error) if acl.is_none() && error.kind() == ErrorKind::Denied => {
            let described = Entry(&object).describe(0, 0).await;
            described.ok().filter(|described| described.labels.acl.is_none()).ok_or(error)?.info
        }
        outcome => outcome?,
    };
    Ok(answer::ok()?.with_all(version::of(&info)))
}

/// Tools set the private ACL unasked, so that takes no permission where it changes nothing.
pub async fn set_of_bucket(context: &Context, acl: Option<Acl>) -> Result<()> {
    let locker = context.locker();
    if acl.is_none()
        && s3::access(&locker, AccessPart::Acl).await.is_ok_and(|own| own.acl.is_none())
    {
        return Ok(());
    }
    Ok(s3::edit_access(&locker, AccessEdit::Acl(acl)).await?)
}

/// The canned ACL that has just these grants.
fn canned(policy: AccessControlPolicy) -> Result<Option<Acl>> {
    let owner = answer::owner().and_then(|owner| owner.id);
    let is_empty = |text: &Option<String>| text.as_deref().is_none_or(str::is_empty);
    let is_the_owners = |grant: &Grant| {
        let Grant { grantee: Some(grantee), permission: Some(permission) } = grant else {
            return false;
        };
        permission.as_str() == Permission::FULL_CONTROL
            && grantee.id == owner
            && grantee.type_.as_str() == Type::CANONICAL_USER
            && is_empty(&grantee.uri)
            && is_empty(&grantee.email_address)
    };
    let of_group = |grant: &Grant| {
        let Grant { grantee: Some(grantee), permission: Some(permission) } = grant else {
            return None;
        };
        let reads = permission.as_str() == Permission::READ
            && is_empty(&grantee.id)
            && is_empty(&grantee.email_address);
        GROUPS
            .iter()
            .find(|(_, uri)| reads && grantee.uri.as_deref() == Some(uri))
            .map(|(acl, _)| *acl)
    };
    let keeps_owner =
        policy.owner.as_ref().is_none_or(|named| named.id.is_none() || named.id == owner);
    let (owners, others): (Vec<_>, Vec<_>) =
        policy.grants.unwrap_or_default().into_iter().partition(is_the_owners);
    match (&others[..], keeps_owner && owners.len() == 1) {
        ([], true) => Ok(None),
        ([grant], true) if of_group(grant).is_some() => Ok(of_group(grant)),
        _ => refuse!(
            NotImplemented,
            "only the ACLs private, public-read and authenticated-read are implemented: use a bucket policy"
        ),
    }
}
