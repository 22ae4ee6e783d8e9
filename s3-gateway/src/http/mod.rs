//! The forms that every call shares: a request's head, an answer, XML, and the body of an error.

pub mod answer;
pub mod error_body;
pub mod long_document;
pub mod request;
pub mod sender;
pub mod xml;
