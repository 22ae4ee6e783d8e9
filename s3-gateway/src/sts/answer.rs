//! STS's XML, which differs from S3's.

use berth_client::TemporaryKey;
use berth_policy::ADMIN;
use chrono::DateTime;
use hyper::StatusCode;
use s3s::xml::SerResult;

use super::web_identity::Identity;
use crate::auth::keys::Key;
use crate::error::Refusal;
use crate::http::answer::{self, Answer, AnswerExt};
use crate::http::error_body::{iso_time, legal_text};
use crate::http::xml::{self, Writer};

const NAMESPACE: &str = "https://sts.amazonaws.com/doc/2011-06-15/";
/// A cluster is one account.
const ACCOUNT: &str = "000000000000";

fn response(call: &str, request_id: &str, result: impl FnOnce(&mut Writer) -> SerResult) -> Answer {
    answer::document(&xml::write(|xml| {
        xml.element_with_ns(&format!("{call}Response"), NAMESPACE, |xml| {
            xml.element(&format!("{call}Result"), result)?;
            xml.element("ResponseMetadata", |xml| xml.content("RequestId", request_id))
        })
    }))
}

fn session_arn(parent: &str, session: &str) -> String {
    format!(
        "arn:aws:sts::{ACCOUNT}:assumed-role/{}/{session}",
        if parent == ADMIN { "root" } else { parent }
    )
}

pub fn credentials(
    call: &str,
    key: &TemporaryKey,
    session: &str,
    identity: Option<&Identity>,
    request_id: &str,
) -> Answer {
    let expiration =
        DateTime::from_timestamp_millis(key.expires_unix_ms as i64).unwrap_or_default();
    response(call, request_id, |xml| {
        xml.element("Credentials", |xml| {
            xml.content("AccessKeyId", key.key.id())?;
            xml.content("SecretAccessKey", key.key.secret())?;
            xml.content("SessionToken", &key.token)?;
            xml.content("Expiration", &iso_time(expiration))
        })?;
        xml.element("AssumedRoleUser", |xml| {
            xml.content("Arn", &session_arn(&key.parent, session))?;
            xml.content("AssumedRoleId", &format!("{}:{session}", key.key.id()))
        })?;
        let Some(identity) = identity else { return Ok(()) };
        xml.content("SubjectFromWebIdentityToken", &legal_text(&identity.subject))?;
        xml.content("Provider", &identity.issuer)
    })
}

pub fn caller_identity(key: &Key, request_id: &str) -> Answer {
    let arn = match &key.temporary {
        Some(temporary) => session_arn(&key.name, &temporary.session),
        None if key.name == ADMIN => format!("arn:aws:iam::{ACCOUNT}:root"),
        None => format!("arn:aws:iam::{ACCOUNT}:user/{}", key.name),
    };
    response("GetCallerIdentity", request_id, |xml| {
        xml.content("Arn", &arn)?;
        xml.content("UserId", key.access.id())?;
        xml.content("Account", ACCOUNT)
    })
}

pub fn refusal(refusal: &Refusal, request_id: &str) -> Answer {
    let status = refusal.error.status_code().unwrap_or(StatusCode::BAD_REQUEST);
    let document = xml::write(|xml| {
        xml.element_with_ns("ErrorResponse", NAMESPACE, |xml| {
            xml.element("Error", |xml| {
                xml.content("Type", if status.is_server_error() { "Receiver" } else { "Sender" })?;
                xml.content("Code", refusal.error.code().as_str())?;
                xml.content("Message", &legal_text(refusal.error.message().unwrap_or_default()))
            })?;
            xml.content("RequestId", request_id)
        })
    });
    answer::document(&document).with_status(status)
}
