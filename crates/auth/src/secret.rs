//! Shared secrets, and the proofs made from them.

use std::fmt;

use aws_lc_rs::aead::{AES_256_GCM, Aad, LessSafeKey, Nonce, UnboundKey};
use aws_lc_rs::hmac;
use berth_types::error::require;
use berth_types::key::AccessKey;
use berth_types::{ErrorKind, Result};
use rand::TryRng;
use rand::rngs::SysRng;

/// An HMAC-SHA256 tag.
pub type Mac = [u8; 32];

/// An access key's secret, hidden by [`Secret::mask`] from all but the caller who asked for it.
pub type MaskedSecret = minicbor::bytes::ByteArray<32>;

/// The shortest secret with which a client connects.
pub const SECRET_MIN_BYTES: usize = 16;
const SALT_BYTES: usize = 24;

/// A key for HMAC-SHA256. It does not print.
#[derive(Clone)]
pub struct Secret(hmac::Key);

impl Secret {
    /// A secret that an admin chose, less the white space and byte-order mark that editors add.
    pub fn parse(what: &str, text: &str) -> Result<Self> {
        let text = text.trim_start_matches('\u{feff}').trim();
        require(text.len() >= SECRET_MIN_BYTES, || {
            format!("{what} has {} characters, and needs at least {SECRET_MIN_BYTES}", text.len())
        })?;
        Ok(Self::from_bytes(text.as_bytes()))
    }

    /// A secret of these bytes.
    pub fn from_bytes(bytes: &[u8]) -> Self {
        Self(hmac::Key::new(hmac::HMAC_SHA256, bytes))
    }

    /// The tag of `message`. A tag made for one `purpose` is no use for another.
    pub fn sign(&self, purpose: &str, message: &[u8]) -> Mac {
        let mut context = hmac::Context::with_key(&self.0);
        context.update(purpose.as_bytes());
        context.update(&[0]);
        context.update(message);
        let mut mac = Mac::default();
        mac.copy_from_slice(context.sign().as_ref());
        mac
    }

    /// Whether `mac` is the tag of `message`, found in constant time.
    pub fn verify(&self, purpose: &str, message: &[u8], mac: &[u8]) -> bool {
        hmac::verify(&self.0, &[purpose.as_bytes(), &[0], message].concat(), mac).is_ok()
    }

    /// A secret that reveals nothing of this one.
    pub fn derive(&self, purpose: &str, context: &[u8]) -> Self {
        Self::from_bytes(&self.sign(purpose, context))
    }

    /// Makes the cipher for one message. Each message has a key of its own, so the nonce is fixed
    /// and their number has no limit.
    fn cipher(&self, purpose: &str, salt: &[u8]) -> (LessSafeKey, Nonce) {
        let key = UnboundKey::new(&AES_256_GCM, &self.sign(purpose, salt));
        let key = LessSafeKey::new(key.expect("a tag is as long as an AES-256 key"));
        (key, Nonce::assume_unique_for_key([0; 12]))
    }

    /// Encrypts with AES-256-GCM, to a salt, the ciphertext and its tag. The salt is a keyed hash
    /// of the message, so sealing the same again changes nothing.
    pub fn seal(&self, purpose: &str, message: &[u8]) -> Vec<u8> {
        let mut sealed = Vec::with_capacity(SALT_BYTES + message.len() + AES_256_GCM.tag_len());
        sealed
            .extend(&self.derive("salt", purpose.as_bytes()).sign(purpose, message)[..SALT_BYTES]);
        let (key, nonce) = self.cipher(purpose, &sealed);
        sealed.extend_from_slice(message);
        let tag = key.seal_in_place_separate_tag(nonce, Aad::empty(), &mut sealed[SALT_BYTES..]);
        sealed.extend_from_slice(tag.expect("no message is too long for AES-GCM").as_ref());
        sealed
    }

    /// The message, if this secret sealed it for `purpose` and nothing has changed it.
    pub fn unseal(&self, purpose: &str, sealed: &[u8]) -> Option<Vec<u8>> {
        let (salt, rest) = sealed.split_at_checked(SALT_BYTES)?;
        let (key, nonce) = self.cipher(purpose, salt);
        let mut message = rest.to_vec();
        let len = key.open_in_place(nonce, Aad::empty(), &mut message).ok()?.len();
        message.truncate(len);
        Some(message)
    }

    /// Seals the secret of an imported key. It opens only for that key's id.
    pub fn seal_key(&self, key: &AccessKey) -> Vec<u8> {
        self.derive("imported key", key.id().as_bytes()).seal("secret", key.secret().as_bytes())
    }

    /// The key whose secret [`seal_key`](Self::seal_key) has sealed.
    pub fn unseal_key(&self, id: &str, sealed: &[u8]) -> Result<AccessKey> {
        let secret = self.derive("imported key", id.as_bytes()).unseal("secret", sealed);
        let secret = secret.and_then(|secret| String::from_utf8(secret).ok());
        secret.map(|secret| AccessKey::new(id, secret)).ok_or_else(|| {
            ErrorKind::Invalid.because(format!(
                "the secret of key {id} was sealed under another secret: import it again"
            ))
        })
    }

    /// Hides a key's secret from all but the holder of this one, or reveals it again.
    /// A `key_id` has one secret, so a pad hides one text.
    pub fn mask(&self, key_id: &str, secret: Mac) -> Mac {
        let pad = self.sign("mask", key_id.as_bytes());
        std::array::from_fn(|index| secret[index] ^ pad[index])
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Secret(..)")
    }
}

/// Bytes from the system's secure generator.
pub fn random<const N: usize>() -> [u8; N] {
    let mut bytes = [0; N];
    SysRng.try_fill_bytes(&mut bytes).expect("the system has a random number generator");
    bytes
}

#[cfg(test)]
mod tests {
    use super::*;

    const TEXT: &str = "0123456789abcdef";

    #[test]
    fn a_secret_saved_by_an_editor_is_the_same_secret() {
        let mac = Secret::parse("it", TEXT).unwrap().sign("p", b"m");
        let saved = Secret::parse("it", &format!("\u{feff}{TEXT}\r\n")).unwrap();
        assert!(saved.verify("p", b"m", &mac));
        assert!(!saved.verify("q", b"m", &mac));
        assert!(!saved.verify("p", b"m", &[]));
    }

    #[test]
    fn a_short_secret_is_refused() {
        assert!(Secret::parse("it", "short").is_err());
    }
}
