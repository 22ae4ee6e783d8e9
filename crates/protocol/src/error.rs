//! The one error type, which crosses the wire.

use minicbor::{Decode, Encode};

/// The result of any Berth call.
pub type Result<T, E = Error> = std::result::Result<T, E>;

coded_enum! {
    /// What a program can tell about an [`Error`].
    ErrorKind, "a kind of error" {
        /// A fault with no kind of its own, or with one that only a newer version knows.
        Other = 0 "other",
        /// An argument or setting is malformed or past a limit.
        Invalid = 1 "invalid",
        /// The locker does not exist, or this key may not know of it.
        NoSuchLocker = 2 "no-such-locker",
        /// The object, list, map or key does not exist.
        NotFound = 3 "not-found",
        /// The name is taken.
        AlreadyExists = 4 "already-exists",
        /// The object is not at the version that the call required.
        VersionMismatch = 5 "version-mismatch",
        /// The locker still holds something.
        NotEmpty = 6 "not-empty",
        /// The access key is unknown or revoked, its secret is wrong, or the server is not trusted.
        Unauthenticated = 7 "unauthenticated",
        /// The key or capability does not allow this.
        Denied = 8 "denied",
        /// The disks are full.
        NoSpace = 9 "no-space",
        /// The locker's quota is used up.
        QuotaExceeded = 10 "quota-exceeded",
        /// No replica holds the right bytes.
        Corrupt = 11 "corrupt",
        /// Too few servers or disks answer. A change that fails so was not made.
        Unavailable = 12 "unavailable",
        /// A change was sent but its answer never came: it was made either whole or not at all.
        OutcomeUnknown = 13 "outcome-unknown",
        /// The bytes were overwritten while they were being read.
        Changed = 14 "changed",
        /// The caller's own reader or writer failed.
        Io = 15 "io",
        /// The server is too old for this request.
        Unsupported = 16 "unsupported",
        /// The request was cancelled before it started.
        Cancelled = 17 "cancelled",
        /// A queue is full or earlier work is unfinished. Nothing was done: try again.
        Busy = 18 "busy",
        /// A capability or lease has ended. The client renews these itself.
        Expired = 19 "expired",
        /// The client was silent for so long that the cluster gave up its unfinished writes.
        SessionLost = 20 "session-lost",
        /// The server does not lead. The client follows the leader itself.
        NotLeader = 21 "not-leader",
        /// The connection broke with the request on it. The client retries these itself.
        Disconnected = 22 "disconnected",
        /// The cluster has too few disks, of the locker's tier, for a majority of its replicas.
        TooFewDisks = 23 "too-few-disks",
        /// The disks have too few free slots for the reservation. Nothing was changed.
        NoFreeSlots = 24 "no-free-slots",
        /// A function ended with an error, or met a limit. Its output is incomplete, and a write
        /// through it stored nothing.
        FunctionFailed = 25 "function-failed",
    }
}

impl ErrorKind {
    /// An error of this kind. `message` names the cause and, where there is one, the way out.
    pub fn because(self, message: impl Into<String>) -> Error {
        Error { code: self as u32, message: message.into(), leader: None }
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
    pub(crate) leader: Option<String>,
}

impl Error {
    /// What went wrong.
    pub fn kind(&self) -> ErrorKind {
        let known = ErrorKind::ALL.iter().find(|kind| **kind as u32 == self.code);
        known.copied().unwrap_or(ErrorKind::Other)
    }
}

/// Sends a caller on to `leader`.
pub fn not_leader(leader: Option<String>) -> Error {
    Error { leader, ..ErrorKind::NotLeader.because("the metadata servers have no leader") }
}

/// Tells a caller to try `leader` again shortly.
pub fn try_again(leader: &str, message: String) -> Error {
    Error { leader: Some(leader.to_owned()), ..ErrorKind::Unavailable.because(message) }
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
        let sent = Error { code: 9999, message: "new".into(), leader: None };
        let received: Error = crate::codec::decode(&crate::codec::encode(&sent)).unwrap();
        assert_eq!((received.kind(), received.to_string()), (ErrorKind::Other, "new".into()));
    }
}
