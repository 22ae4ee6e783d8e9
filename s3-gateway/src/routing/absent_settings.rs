//! The settings of a bucket that are not built, and how S3 answers a read of each when none is
//! configured.

use self::Absence::{Document, Error, List};
use crate::http::request::Request;

pub struct Setting {
    pub parameter: &'static str,
    pub absence: Absence,
}

pub enum Absence {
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

const SETTINGS: &[Setting] = &[
    setting("abac", Document("AbacStatus", "<Status>Disabled</Status>")),
    setting("accelerate", Document("AccelerateConfiguration", "")),
    setting("analytics", List("ListBucketAnalyticsConfigurationResult")),
    setting(
        "default-storage-class",
        Document(
            "DefaultStorageClassConfiguration",
            "<DefaultStorageClass>STANDARD</DefaultStorageClass>",
        ),
    ),
    setting("intelligent-tiering", List("ListBucketIntelligentTieringConfigurationsOutput")),
    setting("inventory", List("ListInventoryConfigurationsResult")),
    setting("logging", Document("BucketLoggingStatus", "")),
    setting("metadataConfiguration", Error("MetadataConfigurationNotFound")),
    setting("metadataTable", Error("MetadataTableConfigurationNotFound")),
    setting("metrics", List("ListMetricsConfigurationsResult")),
    setting("notification", Document("NotificationConfiguration", "")),
    setting("ownershipControls", Error("OwnershipControlsNotFoundError")),
    setting("replication", Error("ReplicationConfigurationNotFoundError")),
    setting(
        "requestPayment",
        Document("RequestPaymentConfiguration", "<Payer>BucketOwner</Payer>"),
    ),
    setting("website", Error("NoSuchWebsiteConfiguration")),
];

/// The setting that a request names, if any.
pub fn asked_for(request: &Request) -> Option<&'static Setting> {
    SETTINGS.iter().find(|setting| request.parameter(setting.parameter).is_some())
}
