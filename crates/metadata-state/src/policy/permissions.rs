//! Between a policy's actions and a grant's permissions.

use berth_policy::Action::{self, *};
use berth_types::key::Permission::{
    self, Append, Create, FunExe, GetAttr, ObjMgmt, Query, Read, Remove, SetAttr, Write,
};
use berth_types::key::Permissions;

use crate::cluster::access::{ANY_GRANT, MAY_SEND_BYTES};

/// A key's grants do not allow `action` without one of these. A handler may ask for more.
pub fn needed(action: Action) -> &'static [Permission] {
    match action {
        PutObject | AbortMultipartUpload => MAY_SEND_BYTES,
        DeleteObject | DeleteObjectVersion => &[Remove],
        PutObjectTagging
        | PutObjectVersionTagging
        | DeleteObjectTagging
        | DeleteObjectVersionTagging
        | PutObjectAcl
        | PutObjectVersionAcl
        | PutBucketCors
        | PutBucketTagging => &[SetAttr],
        PutObjectRetention
        | PutObjectLegalHold
        | BypassGovernanceRetention
        | PutBucketVersioning
        | PutBucketObjectLockConfiguration
        | PutEncryptionConfiguration => &[ObjMgmt],
        RunFunction => &[FunExe],
        ListMultipartUploadParts => &[Read, GetAttr, Write, Create],
        _ if action.is_on_contents() => &[Read, GetAttr, Query],
        _ => ANY_GRANT,
    }
}

/// Whether a key's grants allow `action` only if they have every permission.
pub fn needs_all(action: Action) -> bool {
    matches!(
        action,
        PutBucketPolicy | DeleteBucketPolicy | PutBucketAcl | PutBucketPublicAccessBlock
    )
}

/// What the handler of a request asks for, once a policy has allowed it to do `action`.
pub fn implied(action: Action) -> Permissions {
    match action {
        // The locker's own codecs and filters are not the caller's choice.
        GetObject | GetObjectVersion => [Read, FunExe].into(),
        PutObject => [Write, Create, Append, FunExe].into(),
        AbortMultipartUpload => [Write].into(),
        DeleteObject | DeleteObjectVersion => [Remove].into(),
        PutObjectRetention | PutObjectLegalHold | BypassGovernanceRetention => {
            [ObjMgmt, Write, Remove].into()
        }
        RunFunction => [FunExe].into(),
        ReadCollections => [GetAttr, Query].into(),
        _ if action.is_a_read() => [GetAttr].into(),
        _ if action.is_on_an_object() => [SetAttr].into(),
        _ => Permissions::all(),
    }
}
