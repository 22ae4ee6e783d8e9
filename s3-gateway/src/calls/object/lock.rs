//! GetObjectRetention and GetObjectLegalHold. No bucket has object lock, so no object has either.

use crate::context::Context;
use crate::error::{Result, refuse};
use crate::http::answer::Answer;

pub async fn get(context: &Context) -> Result<Answer> {
    context.object().stat().await?;
    // Clients recognise this case by S3's exact message.
    refuse!(InvalidRequest, "Bucket is missing Object Lock Configuration")
}
