//! The one error type, which crosses the wire.

use minicbor::{Decode, Encode};

use crate::history::DeleteMarker;

/// The result of any Berth call.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// What a program can tell about an [`Error`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Encode, Decode)]
#[cbor(index_only)]
#[derive(strum::Display, strum::IntoStaticStr, strum::VariantArray)]
#[strum(serialize_all = "kebab-case")]
#[non_exhaustive]
pub enum ErrorKind {
    /// A fault with no kind of its own, or with one that only a newer version knows.
    #[n(0)]
    Other = 0,
    /// An argument or setting is malformed or past a limit.
    #[n(1)]
    Invalid = 1,
    /// The locker does not exist, or this key may not know of it.
    #[n(2)]
    NoSuchLocker = 2,
    /// The object, list, map or key does not exist.
    #[n(3)]
    NotFound = 3,
    /// The name is taken.
    #[n(4)]
    AlreadyExists = 4,
    /// The object is not at the version that the call required.
    #[n(5)]
    VersionMismatch = 5,
    /// The locker still holds something.
    #[n(6)]
    NotEmpty = 6,
    /// The access key is unknown or revoked, its secret is wrong, or the server is not trusted.
    #[n(7)]
    Unauthenticated = 7,
    /// The key or capability does not allow this.
    #[n(8)]
    Denied = 8,
    /// The disks are full.
    #[n(9)]
    NoSpace = 9,
    /// The locker's quota is used up.
    #[n(10)]
    QuotaExceeded = 10,
    /// No replica holds the right bytes.
    #[n(11)]
    Corrupt = 11,
    /// Too few servers or disks answer. A change that fails so was not made.
    #[n(12)]
    Unavailable = 12,
    /// A change was sent but its answer never came: it was made either whole or not at all.
    #[n(13)]
    OutcomeUnknown = 13,
    /// The bytes were overwritten while they were being read.
    #[n(14)]
    Changed = 14,
    /// The caller's own reader or writer failed.
    #[n(15)]
    Io = 15,
    /// The server is too old for this request.
    #[n(16)]
    Unsupported = 16,
    /// The request was cancelled before it started.
    #[n(17)]
    Cancelled = 17,
    /// A queue is full or earlier work is unfinished. Nothing was done: try again.
    #[n(18)]
    Busy = 18,
    /// A capability or lease has ended. The client renews these itself.
    #[n(19)]
    Expired = 19,
    /// The client was silent for so long that the cluster gave up its unfinished writes.
    #[n(20)]
    SessionLost = 20,
    /// The server does not lead. The client follows the leader itself.
    #[n(21)]
    NotLeader = 21,
    /// The connection broke with the request on it. The client retries these itself.
    #[n(22)]
    Disconnected = 22,
    /// The cluster has too few disks, of the locker's tier, for a majority of its replicas.
    #[n(23)]
    TooFewDisks = 23,
    /// The disks or the metadata servers have too little free for the reservation. Nothing was
    /// changed.
    #[n(24)]
    NoFreeSlots = 24,
    /// A function ended with an error, or met a limit. Its output is incomplete, and a write
    /// through it stored nothing.
    #[n(25)]
    FunctionFailed = 25,
    /// A retention or a legal hold forbids this.
    #[n(26)]
    Locked = 26,
}

impl_words!(ErrorKind, "a kind of error");

impl ErrorKind {
    /// An error of this kind. `message` names the cause and, where there is one, the way out.
    pub fn because(self, message: impl Into<String>) -> Error {
        Error {
            code: self as u32,
            message: message.into(),
            leader: None,
            overloaded: None,
            no_quorum: None,
            marker: None,
        }
    }
}

/// Why a call failed. Its text is for people, and its [`kind`](Self::kind) for programs.
#[derive(Clone, Debug, PartialEq, Eq, Encode, Decode, thiserror::Error)]
#[error("{message}")]
pub struct Error {
    /// A number, so that a kind from a newer server still decodes.
    #[n(0)]
    code: u32,
    #[n(1)]
    message: String,
    #[n(2)]
    leader: Option<String>,
    /// Set if a server shed the request. No such error is ever stored.
    #[n(3)]
    overloaded: Option<bool>,
    /// Set if the cause is a lost quorum. No such error is ever stored.
    #[n(4)]
    no_quorum: Option<bool>,
    /// Set if a delete marker stands where an object was looked for. From format version 2.
    #[n(5)]
    marker: Option<Box<DeleteMarker>>,
}

impl Error {
    /// What went wrong.
    pub fn kind(&self) -> ErrorKind {
        let known = ErrorKind::ALL.iter().find(|kind| **kind as u32 == self.code);
        known.copied().unwrap_or(ErrorKind::Other)
    }
}

/// The member that `error` sends its caller on to, if it names one.
pub fn leader_hint(error: &Error) -> Option<&str> {
    error.leader.as_deref()
}

/// Sends a caller on to `leader`.
pub fn not_leader(leader: Option<String>) -> Error {
    Error { leader, ..ErrorKind::NotLeader.because("the metadata servers have no leader") }
}

/// Tells a caller to try `leader` again shortly.
pub fn try_again(leader: &str, message: String) -> Error {
    Error { leader: Some(leader.to_owned()), ..ErrorKind::Unavailable.because(message) }
}

/// Sheds a request that its tenant has no room for. Every release retries it, at `server` if that
/// is given.
pub fn overloaded(server: Option<&str>, message: String) -> Error {
    let leader = server.map(str::to_owned);
    Error { leader, overloaded: Some(true), ..ErrorKind::Unavailable.because(message) }
}

/// Whether a server shed the request, because its tenant asks for more than its share.
pub fn is_overloaded(error: &Error) -> bool {
    error.overloaded == Some(true)
}

/// An error whose cause is a lost quorum. It sends its caller on to `leader`, if that is given.
pub fn no_quorum(kind: ErrorKind, leader: Option<String>, message: String) -> Error {
    Error { leader, no_quorum: Some(true), ..kind.because(message) }
}

/// Whether a call failed because too few metadata servers reach each other.
pub fn is_no_quorum(error: &Error) -> bool {
    error.no_quorum == Some(true)
}

/// `error`, with the delete marker that stands where its object was looked for.
pub fn at_marker(error: Error, marker: DeleteMarker) -> Error {
    Error { marker: Some(marker.into()), ..error }
}

/// The delete marker that a call met in place of an object, if it did.
pub fn marker_met(error: &Error) -> Option<DeleteMarker> {
    error.marker.as_deref().copied()
}

/// A write went through other functions than its object now has.
pub fn other_chain() -> Error {
    ErrorKind::Expired.because("the object's functions changed during the write: write again")
}

/// Fails with [`ErrorKind::Invalid`] unless `holds`.
pub fn require(holds: bool, message: impl FnOnce() -> String) -> Result<()> {
    if holds { Ok(()) } else { Err(ErrorKind::Invalid.because(message())) }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_kind_from_a_newer_server_keeps_its_message() {
        let sent = Error { code: 9999, ..ErrorKind::Other.because("new") };
        let received: Error = crate::codec::decode(&crate::codec::encode(&sent)).unwrap();
        assert_eq!((received.kind(), received.to_string()), (ErrorKind::Other, "new".into()));
    }
}
