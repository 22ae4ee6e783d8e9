//! The tags of an object, or of one of its versions.

use berth_client::s3::{Described, Entry, Pairs};
use bytes::Bytes;

use crate::context::Context;
use crate::error::Result;
use crate::headers::labels::{OBJECT_TAGS_MAX, from_tagging, to_tagging};
use crate::headers::version;
use crate::http::answer::{self, Answer, AnswerExt};

pub async fn get(context: &Context) -> Result<Answer> {
    let Described { info, labels, .. } = Entry(&context.object()).describe(0, 0).await?;
    Ok(answer::xml(&to_tagging(labels.tags))?.with_all(version::of(&info)))
}

pub async fn put(context: &Context, xml: &Bytes) -> Result<Answer> {
    let tags = from_tagging(context.parse(xml).await?, OBJECT_TAGS_MAX)?;
    let info = Entry(&context.object()).set_tags(tags).await?;
    Ok(answer::ok()?.with_all(version::of(&info)))
}

pub async fn delete(context: &Context) -> Result<Answer> {
    let info = Entry(&context.object()).set_tags(Pairs::new()).await?;
    Ok(answer::no_content()?.with_all(version::of(&info)))
}
