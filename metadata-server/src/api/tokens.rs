//! Makes and opens the tokens of temporary keys.
//!
//! A token is a tag and what it says, in base64. The key's id is the start of the tag, and its secret
//! follows from that id as any key's does. So nothing is stored, and a token alone proves nothing.

use berth_auth::keyring::Keyring;
use berth_auth::secret::{Mac, Secret, random};
use berth_metadata_state::record::{Deadline, Narrowing, Principal};
use berth_types::codec::{decode, encode};
use berth_types::key::TEMPORARY_ID_PREFIX;
use berth_types::{ErrorKind, Result};
use minicbor::{Decode, Encode};

/// No token with a policy of the largest size is longer.
const TOKEN_MAX_BYTES: usize = 8 << 10;
const ID_TAG_BYTES: usize = 12;
const BASE64: base64_simd::Base64 = base64_simd::URL_SAFE_NO_PAD;

/// What a token says.
#[derive(Encode, Decode)]
#[rustfmt::skip]
struct Claims {
    #[n(0)] parent: Option<String>,
    #[n(1)] expires: Deadline,
    #[n(2)] narrowing: Narrowing,
    /// No two keys are the same, however alike their requests.
    #[n(3)] nonce: u64,
}

/// A temporary key whose token this cluster made. It may have ended since.
pub struct Opened {
    pub id: String,
    pub principal: Principal,
    pub expires: Deadline,
    pub narrowing: Narrowing,
}

pub struct Tokens<'a> {
    pub keyring: &'a Keyring,
    pub admin_secret: &'a Secret,
}

impl Tokens<'_> {
    pub fn make(&self, parent: Option<String>, expires: Deadline, narrowing: Narrowing) -> String {
        let claims = Claims { parent, expires, narrowing, nonce: u64::from_be_bytes(random()) };
        let encoded = encode(&claims);
        let tag = self.keyring.sign_token(&self.signed_text(&claims, &encoded));
        BASE64.encode_to_string([&tag[..], &encoded].concat())
    }

    pub fn open(&self, token: &str) -> Result<Opened> {
        let opened =
            (token.len() <= TOKEN_MAX_BYTES).then(|| self.open_if_genuine(token)).flatten();
        opened.ok_or_else(|| {
            ErrorKind::Unauthenticated.because("this cluster did not issue that session token")
        })
    }

    fn open_if_genuine(&self, token: &str) -> Option<Opened> {
        let bytes = BASE64.decode_to_vec(token).ok()?;
        let (tag, encoded) = bytes.split_at_checked(size_of::<Mac>())?;
        let claims: Claims = decode(encoded).ok()?;
        if !self.keyring.has_signed_token(&self.signed_text(&claims, encoded), tag) {
            return None;
        }
        let Claims { parent, expires, narrowing, .. } = claims;
        let id = format!("{TEMPORARY_ID_PREFIX}{}", hex::encode_upper(&tag[..ID_TAG_BYTES]));
        Some(Opened {
            principal: Principal::Temporary { parent, id: id.clone(), expires },
            id,
            expires,
            narrowing,
        })
    }

    /// The admin's key has no record whose end would end the token, so its secret is signed too.
    fn signed_text(&self, claims: &Claims, encoded: &[u8]) -> Vec<u8> {
        let parent = match claims.parent {
            Some(_) => Mac::default(),
            None => self.admin_secret.sign("parent", &[]),
        };
        [&parent[..], encoded].concat()
    }
}
