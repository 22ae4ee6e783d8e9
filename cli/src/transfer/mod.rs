//! The local end of `put` and `get`: files, pipes and trees of files.
//!
//! `put` reads a [`Source`], and with `-r` finds its files by [`walk()`]. `get` writes [`Content`]
//! to a [`Destination`], or with `-r` into a [`Folder`]. A [`Batch`] keeps a recursive command's
//! totals.

mod batch;
mod content;
mod destination;
mod folder;
mod listing;
mod partial_file;
mod progress;
mod source;
mod walk;

pub use batch::{Batch, FILES_IN_FLIGHT};
pub use content::Content;
pub use destination::Destination;
pub use folder::{Folder, PathClaims, check_component};
pub use listing::objects_under;
pub use progress::Progress;
pub use source::{Source, open_input};
pub use walk::{Found, walk};

/// Lets a pipe hold more than its usual 64 KiB, which spares most wake-ups. Other files refuse.
fn widen_pipe(file: &std::fs::File) {
    const PIPE_BYTES: usize = 1 << 20;
    _ = rustix::pipe::fcntl_setpipe_size(file, PIPE_BYTES);
}
