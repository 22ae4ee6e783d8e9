//! An object's tags.

use berth_client::s3::{Entry, Pairs};
use bytes::Bytes;

use crate::context::Context;
use crate::error::Result;
use crate::headers::labels::{OBJECT_TAGS_MAX, from_tagging, to_tagging};
use crate::http::answer::{self, Answer};

pub async fn get(context: &Context) -> Result<Answer> {
    answer::xml(&to_tagging(Entry(&context.object()).describe(0, 0).await?.labels.tags))
}

pub async fn put(context: &Context, xml: &Bytes) -> Result<Answer> {
    let tags = from_tagging(context.parse(xml).await?, OBJECT_TAGS_MAX)?;
    Entry(&context.object()).relabel(None, Some(tags)).await?;
    answer::ok()
}

pub async fn delete(context: &Context) -> Result<Answer> {
    Entry(&context.object()).relabel(None, Some(Pairs::new())).await?;
    answer::no_content()
}
