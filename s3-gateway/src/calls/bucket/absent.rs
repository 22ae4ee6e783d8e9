//! Reads of the settings that no bucket has. They are answered as S3 does when none is configured.

use hyper::StatusCode;

use self::Absence::{Document, Error, List};
use crate::error::{Result, custom, refuse};
use crate::gateway::Context;
use crate::http::answer::{self, Answer};
use crate::http::request::Request;
use crate::http::xml::NAMESPACE;

pub struct Setting {
    pub parameter: &'static str,
    absence: Absence,
}

enum Absence {
    /// A 404 with this code.
    Error(&'static str),
    /// A root element and its content.
    Document(&'static str, &'static str),
    /// The root element of a list. One of its members is asked for by `id`.
    List(&'static str),
}

const fn setting(parameter: &'static str, absence: Absence) -> Setting {
    Setting { parameter, absence }
}

#[rustfmt::skip]
const SETTINGS: &[Setting] = &[
    setting("abac", Document("AbacStatus", "<Status>Disabled</Status>")),
    setting("accelerate", Document("AccelerateConfiguration", "")),
    setting("analytics", List("ListBucketAnalyticsConfigurationResult")),
    setting("default-storage-class", Document("DefaultStorageClassConfiguration", "<DefaultStorageClass>STANDARD</DefaultStorageClass>")),
    setting("encryption", Error("ServerSideEncryptionConfigurationNotFoundError")),
    setting("intelligent-tiering", List("ListBucketIntelligentTieringConfigurationsOutput")),
    setting("inventory", List("ListInventoryConfigurationsResult")),
    setting("lifecycle", Error("NoSuchLifecycleConfiguration")),
    setting("logging", Document("BucketLoggingStatus", "")),
    setting("metadataConfiguration", Error("MetadataConfigurationNotFound")),
    setting("metadataTable", Error("MetadataTableConfigurationNotFound")),
    setting("metrics", List("ListMetricsConfigurationsResult")),
    setting("notification", Document("NotificationConfiguration", "")),
    setting("object-lock", Error("ObjectLockConfigurationNotFoundError")),
    setting("ownershipControls", Error("OwnershipControlsNotFoundError")),
    setting("policy", Error("NoSuchBucketPolicy")),
    setting("policyStatus", Error("NoSuchBucketPolicy")),
    setting("publicAccessBlock", Error("NoSuchPublicAccessBlockConfiguration")),
    setting("replication", Error("ReplicationConfigurationNotFoundError")),
    setting("requestPayment", Document("RequestPaymentConfiguration", "<Payer>BucketOwner</Payer>")),
    setting("website", Error("NoSuchWebsiteConfiguration")),
];

pub fn asked_for(request: &Request) -> Option<&'static Setting> {
    SETTINGS.iter().find(|setting| request.parameter(setting.parameter).is_some())
}

pub async fn of_bucket(context: &Context) -> Result<Answer> {
    context.locker().info().await?;
    let Some(Setting { parameter, absence }) = asked_for(&context.request) else {
        refuse!(InternalError, "the request names no setting")
    };
    let missing = |code| {
        custom(StatusCode::NOT_FOUND, code, format!("the bucket has no {parameter} configuration"))
    };
    let (root, content) = match *absence {
        Error(code) => return Err(missing(code)),
        List(_) if context.request.filled_parameter("id").is_some() => {
            return Err(missing("NoSuchConfiguration"));
        }
        List(root) => (root, "<IsTruncated>false</IsTruncated>"),
        Document(root, content) => (root, content),
    };
    Ok(answer::document(format!(r#"<{root} xmlns="{NAMESPACE}">{content}</{root}>"#).as_bytes()))
}

/// An object's retention or legal hold.
pub async fn of_object(context: &Context) -> Result<Answer> {
    context.object().stat().await?;
    // Clients know this case by S3's very words.
    refuse!(InvalidRequest, "Bucket is missing Object Lock Configuration")
}
