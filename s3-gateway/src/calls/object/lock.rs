//! A version's retention and its legal hold.

use berth_client::s3::Entry;
use berth_client::{LockInfo, Retention};
use bytes::Bytes;
use hyper::StatusCode;
use s3s::dto::{ObjectLockLegalHold, ObjectLockLegalHoldStatus as Status};
use s3s::xml::{DeResult, Deserialize, Deserializer};

use crate::context::Context;
use crate::error::{Result, custom, refuse};
use crate::headers::{lock, version};
use crate::http::answer::{self, Answer, AnswerExt};
use crate::http::xml::{self, Document, NAMESPACE};

/// The lock that a write's headers ask for, if any. A bucket that cannot have it refuses the write
/// here, before its bytes are sent.
pub async fn of_write(context: &Context) -> Result<Option<LockInfo>> {
    let asked = lock::asked_for(&context.request)?;
    if asked.is_some() {
        require_object_lock(context).await?;
    }
    Ok(asked)
}

async fn require_object_lock(context: &Context) -> Result<()> {
    if context.locker().info().await?.object_lock.is_none() {
        // Clients recognise this case by S3's exact message.
        refuse!(InvalidRequest, "Bucket is missing Object Lock Configuration");
    }
    Ok(())
}

/// The lock of the version that the request names.
async fn stored(context: &Context) -> Result<LockInfo> {
    let lock = Entry(&context.object()).describe(0, 0).await?.info.lock;
    if lock.is_none() {
        require_object_lock(context).await?;
    }
    Ok(lock.unwrap_or_default())
}

pub async fn get_retention(context: &Context) -> Result<Answer> {
    let Some(retention) = stored(context).await?.retention else {
        let code = "NoSuchObjectLockConfiguration";
        return Err(custom(StatusCode::NOT_FOUND, code, "this version has no retention"));
    };
    Ok(answer::document(&xml::write(|xml| {
        xml.element_with_ns("Retention", NAMESPACE, |xml| {
            xml.content("Mode", &lock::show_mode(retention.mode))?;
            xml.content("RetainUntilDate", &lock::show_until(retention))
        })
    })))
}

/// A body with neither a mode nor a date removes the retention.
pub async fn put_retention(context: &Context, xml: &Bytes) -> Result<Answer> {
    let RetentionText { mode, until } = context.parse(xml).await?;
    let retention = match (lock::parse_mode(&mode), mode.is_empty(), until.is_empty()) {
        (_, true, true) => None,
        (Some(mode), _, false) => {
            Some(Retention::new(mode, lock::parse_until("RetainUntilDate", &until)?))
        }
        _ => refuse!(
            MalformedXML,
            "a retention has a RetainUntilDate, and the Mode GOVERNANCE or COMPLIANCE"
        ),
    };
    require_object_lock(context).await?;
    let object = lock::bypassing_if(lock::asks_bypass(&context.request)?, context.object());
    Ok(answer::ok()?.with_all(version::of(&object.set_retention(retention).await?)))
}

pub async fn get_legal_hold(context: &Context) -> Result<Answer> {
    let status = if stored(context).await?.legal_hold { Status::ON } else { Status::OFF };
    answer::xml(&ObjectLockLegalHold { status: Some(Status::from_static(status)) })
}

pub async fn put_legal_hold(context: &Context, xml: &Bytes) -> Result<Answer> {
    let ObjectLockLegalHold { status } = context.parse(xml).await?;
    let is_held = match status.as_ref().map(Status::as_str) {
        Some(Status::ON) => true,
        Some(Status::OFF) => false,
        _ => refuse!(MalformedXML, "a legal hold's Status is ON or OFF"),
    };
    require_object_lock(context).await?;
    Ok(answer::ok()?.with_all(version::of(&context.object().set_legal_hold(is_held).await?)))
}

impl Document for ObjectLockLegalHold {
    const CHILDREN: &[(&str, &str)] = &[("LegalHold", "Status")];
}

/// The body of PutObjectRetention. Its date stays text, so that it is read as the header's is.
#[derive(Default)]
struct RetentionText {
    mode: String,
    until: String,
}

impl Document for RetentionText {
    const CHILDREN: &[(&str, &str)] = &[("Retention", "Mode RetainUntilDate")];
}

impl<'xml> Deserialize<'xml> for RetentionText {
    fn deserialize(xml: &mut Deserializer<'xml>) -> DeResult<Self> {
        let mut own = Self::default();
        let element = |xml: &mut Deserializer<'xml>, name: &[u8]| {
            let field = if name == b"Mode" { &mut own.mode } else { &mut own.until };
            if !std::mem::replace(field, xml.content()?).is_empty() {
                return Err(s3s::xml::DeError::DuplicateField);
            }
            Ok(())
        };
        xml.named_element("Retention", |xml| xml.for_each_element(element))?;
        Ok(own)
    }
}
