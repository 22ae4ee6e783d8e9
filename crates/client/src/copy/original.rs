//! Opens the source of a copy, with the attributes and labels that go with its bytes.

use berth_protocol::read::Reading;
use berth_protocol::write::Subject;
use berth_types::attribute::{AttributeKey, Attributes};
use berth_types::object::{Condition, ObjectInfo};
use berth_types::s3::Labels;
use berth_types::{ErrorKind, Result};

use super::Cause;
use crate::read::IfBusy;
use crate::{Object, ObjectReader};

/// How often a source is opened before its attributes count as never holding still.
const ATTEMPTS: usize = 10;

pub struct Original {
    pub info: ObjectInfo,
    /// Those that users have set.
    pub attributes: Attributes,
    pub labels: Labels,
    pub content: Content,
}

pub enum Content {
    Bytes(Box<ObjectReader>),
    #[cfg(feature = "table")]
    Table(Box<crate::table::TableSession>),
}

impl Content {
    /// The reader of its bytes, unless it is a table.
    pub fn into_reader(self) -> Option<Box<ObjectReader>> {
        match self {
            Self::Bytes(reader) => Some(reader),
            #[cfg(feature = "table")]
            Self::Table(_) => None,
        }
    }
}

impl Original {
    pub async fn open(source: &Object, cause: Cause) -> Result<Self> {
        for _ in 0..ATTEMPTS {
            let (attributes, version) = attributes_of(source, cause).await?;
            let original = Self::open_with(source, attributes).await?;
            // The object may have been replaced between the two calls, or only appended to.
            if version == Some(original.info.version)
                || attributes_of(source, cause).await?.0 == original.attributes
            {
                check_condition(source, original.info.version)?;
                return Ok(original);
            }
        }
        let name = source.name();
        Err(ErrorKind::Changed.because(format!("object {name:?} keeps changing: copy it again")))
    }

    /// The bytes are read as they were written. What a filter on read gives would be another object.
    async fn open_with(source: &Object, attributes: Attributes) -> Result<Self> {
        let Subject { locker, name, .. } = source.to_read();
        let cluster = source.cluster.clone();
        let all = 0..u64::MAX;
        let reader =
            ObjectReader::open_as(cluster, locker, name, all, Reading::Decoded, IfBusy::Wait)
                .await?;
        // The copy is private, and its own locker decides whether it is encrypted.
        let labels = Labels { acl: None, encrypted: None, ..reader.labels().clone() };
        let (info, content) = match reader.info().records {
            None => (reader.info().clone(), Content::Bytes(reader.into())),
            Some(_) => open_table(source).await?,
        };
        Ok(Self { info, attributes, labels, content })
    }
}

#[cfg(feature = "table")]
async fn open_table(source: &Object) -> Result<(ObjectInfo, Content)> {
    let table = crate::table::Table::new(source.cluster.clone(), source.to_read());
    let session = table.open(crate::table::Fields::all()).await?;
    Ok((session.info().clone(), Content::Table(session.into())))
}

#[cfg(not(feature = "table"))]
async fn open_table(source: &Object) -> Result<(ObjectInfo, Content)> {
    Err(ErrorKind::Unsupported.because(format!(
        "{:?} is a table that has to be written anew: that needs berth-client's feature `table`",
        source.name()
    )))
}

/// The attributes that users have set, and the version of the object that had them.
async fn attributes_of(source: &Object, cause: Cause) -> Result<(Attributes, Option<u64>)> {
    let all = match source.attributes().get().await {
        // The cluster would have refused this key's copy of an object that had any.
        Err(error) if error.kind() == ErrorKind::Denied && cause == Cause::Unlike => {
            Attributes::new()
        }
        outcome => outcome?,
    };
    let mut own = Attributes::new();
    for (key, value) in all.iter().filter(|(key, _)| !key.is_read_only()) {
        own.insert(key.clone(), value);
    }
    Ok((own, all.number(&AttributeKey::VERSION)))
}

fn check_condition(source: &Object, found: u64) -> Result<()> {
    let Subject { locker, name, condition } = &source.subject;
    match *condition {
        Condition::Always => Ok(()),
        Condition::Version(wanted) if wanted == found => Ok(()),
        Condition::Version(wanted) => Err(ErrorKind::VersionMismatch
            .because(format!("object {name:?} is at version {found}, not {wanted}"))),
        _ => Err(ErrorKind::AlreadyExists
            .because(format!("object {name:?} already exists in locker {locker}"))),
    }
}
