//! What a write's pieces become, and the change that commits them as that.

use berth_protocol::metadata::change;
use berth_protocol::write::{Subject, Written};
use berth_rpc::backoff::Backoff;
use berth_types::attribute::Attributes;
use berth_types::error::require;
use berth_types::id::ExtentMapId;
use berth_types::lock::LockInfo;
use berth_types::object::ObjectInfo;
use berth_types::s3::{Digest, Labels};
use berth_types::{ErrorKind, Result};

use super::draft::Staging;
use crate::connection::{Cluster, Session};

/// What a write's bytes become.
#[derive(Clone)]
pub enum Goal {
    /// The whole object, with its attributes. An S3 object has labels and a digest too.
    Put(Attributes, Option<(Labels, Digest)>),
    /// The whole of an S3 object, as a version that has this lock.
    Locked(Labels, Digest, LockInfo),
    /// A part of a multipart upload: the upload's id, the part's number, and its digest.
    Part(u64, u32, Digest),
    /// The object's bytes from this offset on.
    WriteAt(u64),
    /// New bytes at the object's end.
    Append,
    /// The whole table, with its attributes.
    #[cfg(feature = "table")]
    Table(Box<berth_types::table::Schema>, Attributes),
    /// Some records of a table.
    #[cfg(feature = "table")]
    Rows(berth_protocol::write::RowSplice),
}

impl Goal {
    /// How a write with this goal stages its pieces.
    pub fn staging(&self) -> Staging {
        match *self {
            Self::Put(..) | Self::Locked(..) => Staging::Object,
            Self::Part(upload, number, _) => Staging::Part { upload, number },
            Self::WriteAt(_) | Self::Append => Staging::Never,
            #[cfg(feature = "table")]
            Self::Table(..) => Staging::Object,
            #[cfg(feature = "table")]
            Self::Rows(_) => Staging::Never,
        }
    }
}

/// The result of a write.
pub struct Committed {
    /// Where the bytes of an append or a write at an offset went. It is 0 for other goals.
    pub offset: u64,
    /// The object afterwards.
    pub info: ObjectInfo,
}

/// Makes the pieces of `draft`, followed by `pieces`, into `goal`. The write takes effect here.
pub async fn commit(
    cluster: &Cluster,
    session: &Session,
    subject: Subject,
    draft: Option<ExtentMapId>,
    pieces: Vec<Written>,
    goal: Goal,
) -> Result<Committed> {
    require(draft.is_none() || goal.staging() != Staging::Never, || {
        "pieces that were staged cannot be spliced into an object".into()
    })?;
    let info = match goal {
        Goal::Put(attributes, s3) => {
            let put = change::Put { subject, draft, pieces, attributes, s3, schema: None };
            cluster.change_in(session, put).await?
        }
        Goal::Locked(labels, digest, lock) => {
            let attributes = Attributes::new();
            let s3 = Some((labels, digest));
            let put = change::Put { subject, draft, pieces, attributes, s3, schema: None };
            cluster.change_in(session, change::PutLocked { put, lock }).await?
        }
        Goal::Part(upload, number, digest) => {
            cluster
                .change_in(
                    session,
                    change::PutPart { subject, upload, number, draft, pieces, digest },
                )
                .await?
        }
        Goal::WriteAt(offset) => {
            let change = change::Splice { subject, offset: Some(offset), pieces };
            return splice(cluster, session, change).await;
        }
        Goal::Append => {
            let change = change::Splice { subject, offset: None, pieces };
            return splice(cluster, session, change).await;
        }
        #[cfg(feature = "table")]
        Goal::Table(schema, attributes) => {
            let schema = Some(schema);
            cluster
                .change_in(
                    session,
                    change::Put { subject, draft, pieces, attributes, s3: None, schema },
                )
                .await?
        }
        #[cfg(feature = "table")]
        Goal::Rows(splice) => {
            cluster.change_in(session, change::SpliceRows { subject, splice, pieces }).await?
        }
    };
    Ok(Committed { offset: 0, info })
}

async fn splice(cluster: &Cluster, session: &Session, change: change::Splice) -> Result<Committed> {
    let (offset, info) =
        retry_while_busy(cluster, || cluster.change_in(session, change.clone())).await?;
    Ok(Committed { offset, info })
}

/// Repeats a change while the cluster is still trimming the object after a large truncation.
pub async fn retry_while_busy<T, F: Future<Output = Result<T>>>(
    cluster: &Cluster,
    change: impl Fn() -> F,
) -> Result<T> {
    let mut backoff = Backoff::new(cluster.timeout);
    loop {
        match change().await {
            Err(error) if error.kind() == ErrorKind::Busy => backoff.wait(error).await?,
            outcome => return outcome,
        }
    }
}
