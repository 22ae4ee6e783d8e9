//! The `If-` headers. The gateway decides those of a read, and the cluster those of a write.

use berth_client::{Condition, ErrorKind, Object, ObjectInfo};
use s3s::S3ErrorCode as Code;

use crate::error::{Refusal, Result, because, refuse, unmet};
use crate::headers::checksum::etag;
use crate::headers::dates;
use crate::http::request::Request;

/// Whether a list of ETags, with or without quotes, or `*`, names the object.
pub fn etag_is_in(list: &str, info: &ObjectInfo) -> bool {
    let own = etag(info);
    list.split(',')
        .map(|one| one.trim().trim_start_matches("W/").trim_matches('"'))
        .any(|one| one == "*" || one == own)
}

/// The names of a read's conditions, as S3 spells them in an error.
pub struct HeaderNames {
    matches: &'static str,
    none_match: &'static str,
    modified: &'static str,
    unmodified: &'static str,
}

pub const OF_READ: HeaderNames = HeaderNames {
    matches: "If-Match",
    none_match: "If-None-Match",
    modified: "If-Modified-Since",
    unmodified: "If-Unmodified-Since",
};

pub const OF_SOURCE: HeaderNames = HeaderNames {
    matches: "x-amz-copy-source-If-Match",
    none_match: "x-amz-copy-source-If-None-Match",
    modified: "x-amz-copy-source-If-Modified-Since",
    unmodified: "x-amz-copy-source-If-Unmodified-Since",
};

pub const OF_RENAMED: HeaderNames = HeaderNames {
    matches: "x-amz-rename-source-If-Match",
    none_match: "x-amz-rename-source-If-None-Match",
    modified: "x-amz-rename-source-If-Modified-Since",
    unmodified: "x-amz-rename-source-If-Unmodified-Since",
};

impl HeaderNames {
    pub fn all(&self) -> [&'static str; 4] {
        [self.matches, self.none_match, self.modified, self.unmodified]
    }
}

/// The time of an object's last change, in the whole seconds in which clients are told it.
pub fn modified_seconds(info: &ObjectInfo) -> i64 {
    (info.modified_unix_ms / 1000) as i64
}

/// Checks a read's conditions. Gives the one by which the client has the object already, if any.
pub fn unchanged_by(
    request: &Request,
    headers: &HeaderNames,
    info: &ObjectInfo,
) -> Result<Option<&'static str>> {
    let changed_since = |name| {
        Result::<_>::Ok(dates::in_header(request, name)?.map(|date| modified_seconds(info) > date))
    };
    match request.header(headers.matches) {
        Some(list) if !etag_is_in(list, info) => return Err(unmet(headers.matches)),
        None if changed_since(headers.unmodified)? == Some(true) => {
            return Err(unmet(headers.unmodified));
        }
        _ => {}
    }
    Ok(match request.filled_header(headers.none_match) {
        Some(list) => etag_is_in(list, info).then_some(headers.none_match),
        None => (changed_since(headers.modified)? == Some(false)).then_some(headers.modified),
    })
}

/// Checks the conditions of a GET or a HEAD. Says whether the client lacks the object.
pub fn is_modified(request: &Request, info: &ObjectInfo) -> Result<bool> {
    Ok(unchanged_by(request, &OF_READ, info)?.is_none())
}

/// Checks the conditions on one end of a rename, against the object that was `found` there. Gives
/// the condition under which the outcome still holds at the commit.
pub fn pin(
    request: &Request,
    headers: &HeaderNames,
    found: Option<&ObjectInfo>,
) -> Result<Condition> {
    if headers.all().iter().all(|name| request.header(name).is_none()) {
        return Ok(Condition::Always);
    }
    let Some(info) = found else {
        dates::in_header(request, headers.unmodified)?;
        return match (request.header(headers.matches), dates::in_header(request, headers.modified)?)
        {
            (Some(_), _) => Err(unmet(headers.matches)),
            (_, Some(_)) => Err(unmet(headers.modified)),
            (None, None) => Ok(Condition::Absent),
        };
    };
    match unchanged_by(request, headers, info)? {
        Some(condition) => Err(unmet(condition)),
        None => Ok(Condition::Version(info.version)),
    }
}

/// Turns a write's conditions into one that the cluster decides at the commit.
pub async fn of_write(request: &Request, object: &Object) -> Result<Condition> {
    match (request.header("if-match"), request.filled_header("if-none-match")) {
        (None, None) => Ok(Condition::Always),
        (None, Some("*")) => Ok(Condition::Absent),
        (Some(list), None) => match object.stat().await? {
            info if etag_is_in(list, &info) => Ok(Condition::Version(info.version)),
            _ => Err(unmet("If-Match")),
        },
        _ => refuse!(
            NotImplemented { Header: "If-None-Match" },
            "a write takes If-Match, or If-None-Match: *"
        ),
    }
}

/// Checks a write's conditions at a step of an upload. Only the completion's decide a race.
pub async fn check_early(request: &Request, object: &Object) -> Result<()> {
    if of_write(request, object).await? != Condition::Absent {
        return Ok(());
    }
    match object.stat().await {
        Ok(_) => Err(unmet("If-None-Match")),
        // A key that may only create cannot look, and is held to this at the completion anyway.
        Err(error) if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::Denied) => Ok(()),
        Err(error) => Err(error.into()),
    }
}

/// The refusal for a write's condition that does not hold.
pub fn broken(condition: Condition) -> Refusal {
    unmet(if condition == Condition::Absent { "If-None-Match" } else { "If-Match" })
}

/// Corrects the refusal of a write with `If-Match`, which the cluster decides by version. If
/// another write came in between and left the same ETag, the condition still holds: that is a
/// conflict, and the write may be sent again.
pub async fn explain_race(request: &Request, object: &Object, refusal: Refusal) -> Refusal {
    if !refusal.is(Code::PreconditionFailed) || request.header("if-match").is_none() {
        return refusal;
    }
    let conflict = || {
        because(Code::ConditionalRequestConflict, "another write came in between: try again")
            .with("Condition", "If-Match")
    };
    of_write(request, object).await.err().unwrap_or_else(conflict)
}
