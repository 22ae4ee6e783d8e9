//! Reads an upload from a browser's form, and holds it to its policy. There is no I/O here, and no
//! signature is checked.
//!
//! - `decoder` takes a `multipart/form-data` body as it arrives. It cuts that at each `delimiter`,
//!   and reads each part's `head`, whose headers have `parameters`.
//! - `fields` are what comes before the file. The file itself is passed on, and never held.
//! - `policy` says which fields and which sizes of file the form's signer allows. It is read
//!   from a JSON `document`.

mod decoder;
mod delimiter;
mod document;
mod error;
mod fields;
mod head;
mod parameters;
mod policy;
#[cfg(test)]
mod tests;

pub use decoder::Decoder;
pub use error::Error;
pub use fields::Fields;
pub use policy::Policy;

/// The most that a form has beside its file's bytes and its last delimiter, as in S3.
pub const FIELDS_MAX_BYTES: usize = 20 << 10;
