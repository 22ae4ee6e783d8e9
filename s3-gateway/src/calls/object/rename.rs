//! RenameObject. The gateway decides its conditions, and the cluster then renames in one step if
//! both objects are still as the gateway saw them.

use aws_lc_rs::digest::{SHA256, digest};
use berth_client::ErrorKind::{AlreadyExists, NotFound, VersionMismatch};
use berth_client::s3::{Described, Entry, RENAME_TOKEN};
use berth_client::{Condition, Object, ObjectInfo};
use hyper::StatusCode;

use crate::context::Context;
use crate::error::{Refusal, Result, bad_argument, custom, refuse};
use crate::headers::conditions::{self, OF_READ, OF_RENAMED};
use crate::headers::version;
use crate::http::answer::{self, Answer, AnswerExt};
use crate::http::request::{Request, check_names, decode};

const SOURCE: &str = "x-amz-rename-source";
const TOKEN_MAX_BYTES: usize = 64;
/// How often the conditions are decided anew because another write came in between.
const ATTEMPTS: usize = 8;

pub async fn rename(context: &Context) -> Result<Answer> {
    let request = &context.request;
    let source = context.locker().object(source_key(request)?);
    let token = Token::of(request)?;
    for _ in 0..ATTEMPTS {
        if let Some(info) = attempt(context, &source, token.as_ref()).await? {
            return Ok(answer::ok()?.with_all(version::of_write(&info)));
        }
    }
    refuse!(ConditionalRequestConflict, "other writes keep coming in between: try again")
}

/// Gives the renamed object, or `None` if either object has changed since it was looked up.
async fn attempt(
    context: &Context,
    source: &Object,
    token: Option<&Token>,
) -> Result<Option<ObjectInfo>> {
    let request = &context.request;
    let target = context.object();
    // In this order, a source that an earlier try of this request has taken is found at the target.
    let original = find(source).await?;
    let replaced = find(&target).await?;
    if let Some((token, replaced)) = token.zip(replaced.as_ref())
        && token.has_made(replaced)?
    {
        return Ok(Some(replaced.info.clone()));
    }
    let Some(original) = original else {
        refuse!(NoSuchKey { Key: source.name() }, "the key to rename does not exist")
    };
    let source_condition = conditions::pin(request, &OF_RENAMED, Some(&original.info))?;
    let target_condition =
        conditions::pin(request, &OF_READ, replaced.as_ref().map(|it| &it.info))?;
    // With a token, a second try that runs beside the first must not take a newer source too.
    let source_condition =
        if token.is_some() { Condition::Version(original.info.version) } else { source_condition };

    let source = source.clone().only_if(source_condition);
    let target = target.only_if(target_condition);
    match Entry(&target).rename_from(&source, token.map(Token::to_text)).await {
        Ok(info) => Ok(Some(info)),
        Err(error) if matches!(error.kind(), NotFound | VersionMismatch | AlreadyExists) => {
            Ok(None)
        }
        Err(error) => Err(error.into()),
    }
}

async fn find(object: &Object) -> Result<Option<Described>> {
    match Entry(object).describe(0, 0).await {
        Err(error) if error.kind() == NotFound => Ok(None),
        outcome => Ok(Some(outcome?)),
    }
}

/// Clients name the source as `KEY` or as `BUCKET/KEY`, with or without a slash before it.
fn source_key(request: &Request) -> Result<String> {
    let text = request.header(SOURCE).unwrap_or_default();
    if text.contains("?versionId=") {
        return Err(bad_argument(SOURCE, text, "names a version, and only a key can be renamed"));
    }
    let path = decode(&text.replace('+', " "))?;
    let path = path.strip_prefix('/').unwrap_or(&path);
    let key = path.strip_prefix(&format!("{}/", request.bucket)).unwrap_or(path);
    if key.is_empty() {
        return Err(bad_argument(SOURCE, text, "is KEY or BUCKET/KEY"));
    }
    check_names(&request.bucket, key)?;
    Ok(key.into())
}

/// Marks the object that a request has renamed, so that the request succeeds if it is sent again.
struct Token {
    /// A hash of the client's token and of the target's key.
    request_hash: String,
    /// A hash of the source and the conditions.
    arguments_hash: String,
}

impl Token {
    fn of(request: &Request) -> Result<Option<Self>> {
        let Some(text) = request.filled_header(RENAME_TOKEN) else { return Ok(None) };
        if text.len() > TOKEN_MAX_BYTES || !text.bytes().all(|byte| byte.is_ascii_graphic()) {
            let problem = format!("has up to {TOKEN_MAX_BYTES} visible ASCII characters");
            return Err(bad_argument(RENAME_TOKEN, text, &problem));
        }
        let names = [SOURCE].into_iter().chain(OF_RENAMED.all()).chain(OF_READ.all());
        let arguments: Vec<_> =
            names.map(|name| request.header(name).unwrap_or_default()).collect();
        Ok(Some(Self {
            request_hash: hash(&[text, &request.key]),
            arguments_hash: hash(&arguments),
        }))
    }

    fn to_text(&self) -> String {
        format!("{}{}", self.request_hash, self.arguments_hash)
    }

    /// Whether a request with this token gave `target` its name.
    fn has_made(&self, target: &Described) -> Result<bool> {
        let kept = target.labels.header(RENAME_TOKEN).unwrap_or_default();
        match kept.strip_prefix(&self.request_hash) {
            None => Ok(false),
            Some(arguments_hash) if arguments_hash == self.arguments_hash => Ok(true),
            Some(_) => Err(token_reused()),
        }
    }
}

fn token_reused() -> Refusal {
    let message = "this client token has been used with another source or other conditions";
    custom(StatusCode::BAD_REQUEST, "IdempotencyParameterMismatch", message)
}

fn hash(lines: &[&str]) -> String {
    hex::encode(&digest(&SHA256, lines.join("\n").as_bytes()).as_ref()[..12])
}
