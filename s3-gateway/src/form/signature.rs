//! Checks who signed a form's policy, by SigV4 or SigV2.

use std::sync::Arc;

use berth_s3_form::Fields;
use s3s::S3ErrorCode as Code;

use crate::auth::keys::{Key, Keys};
use crate::auth::refusal::{self, SignedText};
use crate::auth::sigv2;
use crate::auth::sigv4::ALGORITHM;
use crate::auth::sigv4::credential::Credential;
use crate::error::{Result, bad_argument, refuse};
use crate::http::request::{Request, SESSION_TOKEN};

const MISMATCH: &str = "the signature does not match the policy: check the secret";

/// Refuses a form that is signed in its head too. Such a signature would not be checked.
pub fn require_none_in_head(request: &Request) -> Result<()> {
    if request.access_key_id().is_some() {
        return Err(bad_argument(
            "Authorization",
            "",
            "of a form is in its fields, and nowhere else",
        ));
    }
    Ok(())
}

/// Gives the key that signed, and the policy as it was signed.
///
/// The time of signing may lie any way back, as the policy says when the form expires.
pub async fn verify<'a>(fields: &'a Fields, keys: &Keys) -> Result<(Arc<Key>, &'a str)> {
    let required = |name: &str| {
        fields.filled(name).ok_or_else(|| bad_argument(name, "", "must be a field before the file"))
    };
    let (key_id, signature, credential) =
        match (fields.filled("x-amz-signature"), fields.filled("signature")) {
            (None, None) => refuse!(AccessDenied, "the form has no signature before its file"),
            (None, Some(signature)) => (required("awsaccesskeyid")?, signature, None),
            (Some(signature), None) => {
                let algorithm = required("x-amz-algorithm")?;
                if algorithm != ALGORITHM {
                    return Err(bad_argument(
                        "x-amz-algorithm",
                        algorithm,
                        &format!("is {ALGORITHM}"),
                    ));
                }
                let credential = required("x-amz-credential")?;
                let credential = Credential::parse(
                    credential,
                    required("x-amz-date")?,
                    "s3",
                    Code::InvalidArgument,
                )?;
                (credential.key_id, signature, Some(credential))
            }
            (Some(_), Some(second)) => {
                return Err(bad_argument("signature", second, "cannot come with x-amz-signature"));
            }
        };
    let policy = required("policy")?;
    let key = keys
        .get(key_id, fields.filled(SESSION_TOKEN))
        .await
        .map_err(|refusal| refusal.with("AWSAccessKeyId", key_id))?;
    let holds = match credential {
        Some(credential) => credential.holds(&key, policy, signature),
        None => sigv2::holds(key.access.secret(), policy, signature),
    };
    if !holds {
        keys.doubt(key_id).await;
        let text = SignedText::StringToSign(policy.to_owned());
        return Err(refusal::mismatch(MISMATCH, signature, text).with("AWSAccessKeyId", key_id));
    }
    Ok((key, policy))
}
