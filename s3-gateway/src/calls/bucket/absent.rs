//! Reads of the settings that no bucket has. They are answered as S3 does when none is configured.

use hyper::StatusCode;

use crate::context::Context;
use crate::error::{Result, custom, refuse};
use crate::http::answer::{self, Answer};
use crate::http::xml::NAMESPACE;
use crate::routing::absent_settings::Absence::{Document, Error, List};
use crate::routing::absent_settings::{Setting, asked_for};

pub async fn get(context: &Context) -> Result<Answer> {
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
