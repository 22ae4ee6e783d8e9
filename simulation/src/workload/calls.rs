//! Makes each [`Call`] through the client library, and turns its result into an [`Answer`].

use berth_client::s3::{Digest, Entry, Goal, Labels};
use berth_client::{Bytes, Condition, Error, ErrorKind, List, Locker, Object, ObjectInfo, Result};

use crate::history::{Answer, Call, Content, Expected, Payload, WORD_BYTES};

/// Consecutive objects share a list. It stays within one page, so that a read of it is atomic.
const OBJECTS_PER_LIST: u64 = 32;
const OBJECT_PREFIX: &str = "object-";
/// The cluster stores a digest without comparing it with the bytes.
const DIGEST: Digest = Digest { md5: [0; 16], checksums: Vec::new(), upload: None };

/// An object of the workload, and the list that it may be in.
pub struct Target {
    pub object: Object,
    list: List,
}

/// What a call returned.
pub struct Reply {
    pub answer: Answer,
    /// The numbers of the list's members, if the call read them.
    pub members: Vec<u64>,
}

impl Target {
    pub fn new(locker: &Locker, number: u64) -> Self {
        Self {
            object: locker.object(format!("{OBJECT_PREFIX}{number}")),
            list: locker.list(format!("list-{}", number / OBJECTS_PER_LIST)),
        }
    }

    pub async fn perform(&self, call: Call) -> Result<Reply> {
        let object = &self.object;
        let answer = match call {
            Call::Get => self.get().await,
            Call::Put(payload) => object.put(payload.to_bytes()).await.and_then(written),
            Call::PutIf(expected, payload) => self.put_if(expected, payload).await,
            Call::Append(payload) => self.append(payload).await,
            Call::WriteAt { offset, payload } => {
                object.write_at(in_bytes(offset), payload.to_bytes()).await.and_then(written)
            }
            Call::Truncate { size } => object.truncate(in_bytes(size)).await.and_then(written),
            Call::Upload(payload) => self.upload(payload).await,
            Call::AbortUpload(payload) => self.abort_upload(payload).await.map_err(harmless),
            Call::Delete => object.delete().await.map(|()| Answer::Deleted),
            Call::ListInsert => self.insert().await,
            Call::ListRemove => self.remove().await,
            Call::ListMembers => return self.members().await,
        };
        let answer = answer.or_else(|error| match error.kind() {
            ErrorKind::NotFound => Ok(Answer::Absent),
            ErrorKind::AlreadyExists | ErrorKind::VersionMismatch => Ok(Answer::ConditionFailed),
            ErrorKind::OutcomeUnknown => Ok(Answer::Unknown),
            _ => Err(error),
        })?;
        Ok(Reply { answer, members: Vec::new() })
    }

    async fn get(&self) -> Result<Answer> {
        let reader = self.object.open(..).await?;
        let version = reader.info().version;
        let content = Content::parse(&reader.into_bytes().await?).ok_or_else(not_whole_words)?;
        Ok(Answer::Read { version, content })
    }

    async fn put_if(&self, expected: Expected, payload: Payload) -> Result<Answer> {
        let condition = match expected {
            Expected::Absent => Condition::Absent,
            Expected::Version(version) => Condition::Version(version),
        };
        written(self.object.clone().only_if(condition).put(payload.to_bytes()).await?)
    }

    async fn append(&self, payload: Payload) -> Result<Answer> {
        let (offset, info) = self.object.append(payload.to_bytes()).await?;
        if offset + in_bytes(payload.words) != info.size {
            return Err(ErrorKind::Other.because("the append did not land at the end"));
        }
        written(info)
    }

    async fn upload(&self, payload: Payload) -> Result<Answer> {
        let upload = Upload::stage(&self.object, payload.to_bytes()).await.map_err(harmless)?;
        written(upload.complete(&self.object).await?)
    }

    async fn abort_upload(&self, payload: Payload) -> Result<Answer> {
        let upload = Upload::stage(&self.object, payload.to_bytes()).await?;
        Entry(&self.object).abort_upload(upload.id).await?;
        Ok(Answer::Aborted)
    }

    async fn insert(&self) -> Result<Answer> {
        self.list.get_or_create().await.map_err(harmless)?;
        let inserted = self.list.insert([self.object.name()]).await?;
        Ok(if inserted == 0 { Answer::AlreadyMember } else { Answer::Inserted })
    }

    async fn remove(&self) -> Result<Answer> {
        let removed = empty_if_no_list(self.list.remove([self.object.name()]).await)?;
        Ok(if removed == 0 { Answer::NotMember } else { Answer::Removed })
    }

    async fn members(&self) -> Result<Reply> {
        let members = empty_if_no_list(self.list.members().collect().await)?;
        let answer = match members.iter().find(|member| member.name == self.object.name()) {
            Some(member) => Answer::Member { version: member.version },
            None => Answer::NotMember,
        };
        let number = |member: &ObjectInfo| member.name.strip_prefix(OBJECT_PREFIX)?.parse().ok();
        let members = members.iter().map(number).collect::<Option<_>>();
        let members = members.ok_or_else(|| ErrorKind::Other.because("an unknown member"))?;
        Ok(Reply { answer, members })
    }
}

/// A multipart upload whose parts are stored.
pub struct Upload {
    id: u64,
    /// The number and version of each part that belongs in the object.
    parts: Vec<(u32, u64)>,
}

impl Upload {
    /// Stores `bytes` as two parts, the second first. A third part repeats the first and is left
    /// out of the completion, so the cluster has to free it.
    pub async fn stage(object: &Object, bytes: Bytes) -> Result<Self> {
        let entry = Entry(object);
        let id = entry.begin_upload(Labels::default(), None).await?;
        let store = |number, bytes| entry.write(Goal::Part(id, number, DIGEST), bytes);
        let head = bytes.slice(..bytes.len() / 3);
        let second = store(2, bytes.slice(head.len()..)).await?;
        let (first, left_out) = tokio::join!(store(1, head.clone()), store(3, head));
        left_out?;
        Ok(Self { id, parts: vec![(1, first?.version), (2, second.version)] })
    }

    /// Makes two parts that share the pieces of `source`, which must not change. The cut between
    /// them is seldom at the end of a piece. Gives `None` if the two objects cannot share.
    pub async fn share(object: &Object, source: &Object) -> Result<Option<Self>> {
        let ObjectInfo { size, version, .. } = source.stat().await?;
        let source = source.clone().only_if(Condition::Version(version));
        let entry = Entry(object);
        let id = entry.begin_upload(Labels::default(), None).await?;
        let mut parts = Vec::new();
        for (number, range) in [(1, 0..size / 3), (2, size / 3..size)] {
            let Some(part) = entry.share_part(&source, range, id, number, DIGEST).await? else {
                return Ok(None);
            };
            parts.push((number, part.version));
        }
        Ok(Some(Self { id, parts }))
    }

    pub async fn complete(&self, object: &Object) -> Result<ObjectInfo> {
        Entry(object).complete_upload(self.id, &self.parts, &DIGEST).await
    }
}

/// Turns an unknown outcome into a plain failure, for a step that cannot have changed the object.
fn harmless(error: Error) -> Error {
    match error.kind() {
        ErrorKind::OutcomeUnknown => ErrorKind::Unavailable.because(error.to_string()),
        _ => error,
    }
}

/// A list is created by its first insertion, and has no members before that.
fn empty_if_no_list<T: Default>(result: Result<T>) -> Result<T> {
    match result {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(T::default()),
        result => result,
    }
}

fn written(info: ObjectInfo) -> Result<Answer> {
    if !info.size.is_multiple_of(WORD_BYTES) {
        return Err(not_whole_words());
    }
    Ok(Answer::Written { version: info.version, size: (info.size / WORD_BYTES) as u32 })
}

fn in_bytes(words: u32) -> u64 {
    u64::from(words) * WORD_BYTES
}

fn not_whole_words() -> Error {
    ErrorKind::Other.because("the object has a size that no write gave it")
}
