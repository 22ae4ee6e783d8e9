//! Why a request failed.

use std::io;
use std::sync::Arc;

use crate::id::PieceId;

/// The result of an engine's call.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Why a request failed.
#[derive(Clone, Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The disk has too few free blocks.
    #[error(
        "no space: the piece needs {needed_bytes} bytes and the disk has {free_bytes} free; \
         delete objects or add a disk"
    )]
    NoSpace {
        /// What the piece would take.
        needed_bytes: u64,
        /// What is free.
        free_bytes: u64,
    },
    /// The disk holds no such piece.
    #[error("piece {piece} is not on this disk; read another replica")]
    NotFound {
        /// The piece asked for.
        piece: PieceId,
    },
    /// The stored bytes fail their checksum.
    #[error("piece {piece} fails its checksum; read another replica, and put it again to mend it")]
    Corrupt {
        /// The damaged piece.
        piece: PieceId,
    },
    /// The piece exists with other bytes.
    #[error("piece {piece} already holds other bytes; pieces never change, so use a fresh id")]
    Conflict {
        /// The existing piece.
        piece: PieceId,
    },
    /// A length, range or option is out of bounds.
    #[error("{reason}")]
    Invalid {
        /// What is wrong, and what is allowed.
        reason: String,
    },
    /// Too many requests are waiting.
    #[error("too many requests are waiting for the disk; retry once some have been answered")]
    Busy,
    /// Something else has the disk open.
    #[error("{disk} is in use; stop the process that has it open, or unmount it")]
    Locked {
        /// The disk's path.
        disk: String,
    },
    /// The disk holds something other than a Berth store.
    #[error("{disk} holds data that is not Berth's; choose another disk, or allow overwriting it")]
    Foreign {
        /// The disk's path.
        disk: String,
    },
    /// The disk is missing or blank, so there is nothing to open.
    #[error("{disk} holds no Berth store; check the path, or format it")]
    NotFormatted {
        /// The disk's path.
        disk: String,
    },
    /// Formatting would destroy a Berth store.
    #[error("{disk} already holds a Berth store; open it, or allow overwriting it")]
    AlreadyFormatted {
        /// The disk's path.
        disk: String,
    },
    /// A later version of Berth wrote the disk.
    #[error(
        "{disk} has disk format version {found}, and this build reads up to version {supported}; \
         upgrade Berth"
    )]
    NewerFormat {
        /// The disk's path.
        disk: String,
        /// The version on the disk.
        found: u32,
        /// The latest version that this build reads.
        supported: u32,
    },
    /// The store as a whole cannot be read.
    #[error("{disk} is damaged: {reason}; replace it, or overwrite it and let repair refill it")]
    Damaged {
        /// The disk's path.
        disk: String,
        /// What was found.
        reason: String,
    },
    /// The operating system refused a call.
    #[error("cannot {action} {disk}: {cause}")]
    Io {
        /// The disk's path.
        disk: String,
        /// What was tried.
        action: &'static str,
        /// The system's answer.
        cause: Arc<io::Error>,
    },
    /// A write or flush failed, and the engine serves nothing more.
    #[error("the disk is out of service ({cause}); check the device, then restart its osd-node")]
    Failed {
        /// The first failure.
        cause: String,
    },
    /// The engine was closed.
    #[error("the disk has been closed; open it again")]
    Closed,
}

impl Error {
    pub(crate) fn invalid(reason: impl Into<String>) -> Self {
        Self::Invalid { reason: reason.into() }
    }

    pub(crate) fn io(disk: &str, action: &'static str, cause: impl Into<io::Error>) -> Self {
        Self::Io { disk: disk.to_owned(), action, cause: Arc::new(cause.into()) }
    }
}
