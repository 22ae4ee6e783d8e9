//! Version ids, as a request names them and as an answer gives them.

use berth_client::{ObjectInfo, VersionId};

use crate::error::{Result, bad_argument};

pub const HEADER: &str = "x-amz-version-id";
pub const MARKER_HEADER: &str = "x-amz-delete-marker";

/// A header of an answer, if it has one.
pub type Header = Option<(&'static str, String)>;

/// The version in the parameter or element `argument`. An empty one names none.
pub fn parse(argument: &str, text: Option<&str>) -> Result<Option<VersionId>> {
    let read = |text: &str| {
        let id = text.parse().ok().filter(|id: &VersionId| id.to_string() == text);
        id.ok_or_else(|| bad_argument(argument, text, "is no version's id"))
    };
    text.filter(|text| !text.is_empty()).map(read).transpose()
}

/// The header that names an existing version. A bucket without versioning gives none.
pub fn of(info: &ObjectInfo) -> Header {
    info.version_id.map(|id| (HEADER, id.to_string()))
}

/// The header that names the version that a write has made. As in S3, it is left out for `null`.
pub fn of_write(info: &ObjectInfo) -> Header {
    of(info).filter(|_| info.version_id != Some(VersionId::NULL))
}

/// The headers that name a delete marker.
pub fn of_marker(id: VersionId) -> [(&'static str, String); 2] {
    [(MARKER_HEADER, "true".into()), (HEADER, id.to_string())]
}
