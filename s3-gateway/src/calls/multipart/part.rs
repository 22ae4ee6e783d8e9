//! UploadPart and UploadPartCopy.

use berth_client::s3::{Algorithm, Checksum, Entry, UploadInfo};
use berth_client::{Object, ObjectInfo};
use s3s::dto;

use super::shared_part;
use super::upload::{as_upload_error, id_of};
use crate::body::incoming::Body;
use crate::calls::object::copy;
use crate::calls::object::copy_source::CopySource;
use crate::calls::object::head::part_number;
use crate::context::Context;
use crate::error::{Result, bad_argument, refuse};
use crate::headers::checksum::{self, base64};
use crate::headers::{conditions, encryption};
use crate::http::answer::{self, Answer, AnswerExt, Done};
use crate::http::error_body::ErrorContext;
use crate::transfer::{Destination, Source, store};

const RANGE: &str = "x-amz-copy-source-range";

pub async fn upload(context: &Context, body: Body<'_>) -> Result<Answer> {
    let target = PartTarget::find(context).await?;
    let sent = body.algorithm();
    let part = target.store(context, Source::Request(body), sent).await?;
    let told = sent.or(target.algorithm());
    let checksums = part.digest.iter().flat_map(|digest| &digest.checksums);
    let headers = checksums
        .filter(|own| Some(own.algorithm) == told)
        .map(|own| (format!("{}{}", checksum::PREFIX, own.algorithm), base64(&own.value)));
    let answer = answer::ok()?.with_all(encryption::header(target.upload.encrypted));
    Ok(answer.with_etag(&checksum::etag(&part)).with_all(headers))
}

pub async fn copy(context: Context) -> Result<Answer> {
    let text = context.request.header(RANGE);
    let range = match text.map(dto::Range::parse) {
        None => None,
        Some(Ok(dto::Range::Int { first, last: Some(last) })) => Some(first..last + 1),
        Some(_) => {
            return Err(bad_argument(RANGE, text.unwrap_or_default(), "is bytes=FIRST-LAST"));
        }
    };
    let witness = context.witness("UploadPartCopy");
    answer::when_done(witness, ErrorContext::of(&context.request), async move {
        let target = PartTarget::find(&context).await?;
        let source = CopySource::open(&context, range.clone().unwrap_or(0..u64::MAX)).await?;
        if range.is_some_and(|range| range != source.reader.range()) {
            let text = context.request.header(RANGE).unwrap_or_default();
            let problem = format!("is not within the source's {} bytes", source.reader.info().size);
            return Err(bad_argument(RANGE, text, &problem));
        }
        let source_version = source.version_header();
        let part = target.copy(&context, source).await?;
        let xml = copy::result("CopyPartResult", &part, |xml| {
            shown_checksums(&target.upload, &part)
                .try_for_each(|own| checksum::write_part(xml, own))
        });
        Ok(Done::new(xml).with(source_version).with(encryption::header(target.upload.encrypted)))
    })
    .await
}

/// The checksums of a part that its writer asked for. In an upload that has no algorithm, each
/// part's first checksum is the default one, which is kept only to give the object one.
pub fn shown_checksums<'a>(
    upload: &UploadInfo,
    part: &'a ObjectInfo,
) -> impl Iterator<Item = &'a Checksum> + use<'a> {
    part.digest.iter().flat_map(|digest| &digest.checksums).skip(upload.checksum.is_none().into())
}

/// The upload and the number under which a part is to be stored.
struct PartTarget {
    object: Object,
    upload: UploadInfo,
    number: u32,
}

impl PartTarget {
    async fn find(context: &Context) -> Result<Self> {
        let Some(number) = part_number(&context.request)? else {
            refuse!(InvalidArgument { ArgumentName: "partNumber" }, "a part has a partNumber")
        };
        let object = context.object();
        let (upload, _) =
            Entry(&object).parts(id_of(context)?, 0, 0).await.map_err(as_upload_error)?;
        conditions::check_early(&context.request, &object).await?;
        if upload.encrypted == Some(true) {
            // Another gateway may have begun it, while this one had a lease from before.
            Box::pin(Entry(&object).prepare_encryption()).await?;
        } else if encryption::is_asked_for(&context.request)? {
            refuse!(InvalidRequest, "a part is encrypted only if its upload was created so");
        }
        Ok(Self { object, upload, number })
    }

    fn algorithm(&self) -> Option<Algorithm> {
        self.upload.checksum.map(|(algorithm, _)| algorithm)
    }

    /// Makes the part of the range that `source` has open. It moves no bytes, if it can share them.
    async fn copy(&self, context: &Context, source: CopySource) -> Result<ObjectInfo> {
        match shared_part::share(context, &source, &self.object, &self.upload, self.number).await? {
            Some(part) => Ok(part),
            None => self.store(context, source.into_bytes(context).await?, None).await,
        }
    }

    /// Stores the part. `sent` is the algorithm of the checksum that its bytes come with.
    async fn store(
        &self,
        context: &Context,
        source: Source<'_>,
        sent: Option<Algorithm>,
    ) -> Result<ObjectInfo> {
        let own = self.algorithm();
        if let Some((own, sent)) = own.zip(sent).filter(|(own, sent)| own != sent) {
            refuse!(InvalidRequest, "the upload's checksum is {own}, and the part's is {sent}");
        }
        let algorithms = [own.unwrap_or(checksum::DEFAULT)].into_iter().chain(sent);
        let destination = Destination::part(self.upload.id, self.number);
        let stored = store(context, &self.object, source, algorithms, destination).await;
        Ok(stored.map_err(as_upload_error)?.info)
    }
}
