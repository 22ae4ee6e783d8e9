//! The key that SigV4 derives from a secret for one day, region and service.

use aws_lc_rs::hmac;
use parking_lot::Mutex;

/// A key for a longer scope is not kept, so that a cached access key has a known size.
const CACHED_SCOPE_MAX_BYTES: usize = 128;

#[derive(Clone, Copy)]
pub struct SigningKey(hmac::Tag);

impl SigningKey {
    /// `scope` is `DATE/REGION/SERVICE/aws4_request`.
    pub fn derive(secret: &str, scope: &str) -> Self {
        let sign = |key: &[u8], part: &str| {
            hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, key), part.as_bytes())
        };
        let mut parts = scope.split('/');
        let first = sign(format!("AWS4{secret}").as_bytes(), parts.next().unwrap_or_default());
        Self(parts.fold(first, |key, part| sign(key.as_ref(), part)))
    }

    /// Whether `signature`, in hexadecimal, is that of `text`. The comparison takes constant time.
    pub fn has_signed(&self, text: &str, signature: &str) -> bool {
        let key = hmac::Key::new(hmac::HMAC_SHA256, self.0.as_ref());
        hex_simd::decode_to_vec(signature)
            .is_ok_and(|tag| hmac::verify(&key, text.as_bytes(), &tag).is_ok())
    }
}

/// The signing key of an access key's last good signature, with its scope. To derive it again would
/// cost more than the rest of the check.
#[derive(Default)]
pub struct LastSigningKey(Mutex<Option<(String, SigningKey)>>);

impl LastSigningKey {
    /// As [`SigningKey::has_signed`]. Only a good signature changes what is kept.
    pub fn has_signed(&self, secret: &str, scope: &str, text: &str, signature: &str) -> bool {
        let kept = self.0.lock().as_ref().filter(|(own, _)| own == scope).map(|(_, key)| *key);
        let key = kept.unwrap_or_else(|| SigningKey::derive(secret, scope));
        let holds = key.has_signed(text, signature);
        if holds && kept.is_none() && scope.len() <= CACHED_SCOPE_MAX_BYTES {
            *self.0.lock() = Some((scope.to_owned(), key));
        }
        holds
    }
}
