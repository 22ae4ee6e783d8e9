//! Encrypts pieces on the disks.
//!
//! A locker has one random *data key*, which is stored only wrapped under a *master key*. So the
//! master key can be replaced without rewriting a piece.
//!
//! Each piece has an AES-256 key of its own, derived from the data key and the piece's id, which is
//! never used twice. Counter mode keeps every byte at its offset, so a ranged read and a scan read
//! no more than they would in the clear. It hides the bytes, and does not authenticate them.

use aws_lc_rs::cipher::{AES_256, EncryptingKey, EncryptionContext, UnboundCipherKey};
use berth_types::id::{DataKeyId, MasterKeyId, PieceId};
use berth_types::{ErrorKind, Result};

use crate::secret::{Secret, random};

const BLOCK_BYTES: usize = 16;

/// The key of one locker's pieces. It does not print.
#[derive(Clone)]
pub struct DataKey {
    id: DataKeyId,
    bytes: Vec<u8>,
    secret: Secret,
}

impl DataKey {
    /// A new, random key.
    pub fn generate() -> Self {
        Self::new(DataKeyId(u64::from_be_bytes(random())), random::<32>().into())
    }

    fn new(id: DataKeyId, bytes: Vec<u8>) -> Self {
        Self { id, secret: Secret::from_bytes(&bytes), bytes }
    }

    /// Its id.
    pub fn id(&self) -> DataKeyId {
        self.id
    }

    /// Encrypts or decrypts `bytes`, which start at `offset` in `piece`.
    pub fn apply(&self, piece: PieceId, offset: u32, bytes: &mut [u8]) {
        let key =
            UnboundCipherKey::new(&AES_256, &self.secret.sign("piece", &piece.0.to_be_bytes()));
        let key = key.and_then(EncryptingKey::ctr).expect("a tag is as long as an AES-256 key");
        let apply_from = |block: usize, bytes: &mut [u8]| {
            let counter = EncryptionContext::Iv128((block as u128).to_be_bytes().into());
            key.less_safe_encrypt(bytes, counter).expect("counter mode takes any length");
        };
        // The bytes before the next block's start go through a whole block of their own.
        let offset = offset as usize;
        let skipped = offset % BLOCK_BYTES;
        let (head, rest) =
            bytes.split_at_mut(bytes.len().min(offset.next_multiple_of(BLOCK_BYTES) - offset));
        if !head.is_empty() {
            let mut block = [0; BLOCK_BYTES];
            block[skipped..][..head.len()].copy_from_slice(head);
            apply_from(offset / BLOCK_BYTES, &mut block);
            head.copy_from_slice(&block[skipped..][..head.len()]);
        }
        apply_from(offset.div_ceil(BLOCK_BYTES), rest);
    }

    /// Hides values of the locker's objects that the metadata has to hold.
    pub fn seal(&self, values: &[u8]) -> Vec<u8> {
        self.secret.seal("values", values)
    }

    /// What [`seal`](Self::seal) hid.
    pub fn unseal(&self, sealed: &[u8]) -> Option<Vec<u8>> {
        self.secret.unseal("values", sealed)
    }
}

/// A key under which data keys are stored.
#[derive(Clone, Debug)]
pub struct MasterKey {
    id: MasterKeyId,
    secret: Secret,
}

impl MasterKey {
    /// The master key that an admin has given.
    pub fn new(secret: Secret) -> Self {
        let fingerprint =
            secret.sign("master key id", &[]).first_chunk().copied().unwrap_or_default();
        Self { id: MasterKeyId(u64::from_be_bytes(fingerprint).max(1)), secret }
    }

    pub(crate) fn of_cluster(secret: Secret) -> Self {
        Self { id: MasterKeyId::CLUSTER_SECRET, secret }
    }

    /// Its id.
    pub fn id(&self) -> MasterKeyId {
        self.id
    }

    /// Encrypts `key`, so that it opens only under this master key and its own id.
    pub fn wrap(&self, key: &DataKey) -> Vec<u8> {
        self.for_key(key.id).seal("wrapped", &key.bytes)
    }

    /// The key that [`wrap`](Self::wrap) hid.
    pub fn unwrap(&self, id: DataKeyId, wrapped: &[u8]) -> Result<DataKey> {
        let bytes = self.for_key(id).unseal("wrapped", wrapped).ok_or_else(|| {
            ErrorKind::Unavailable
                .because("the locker's key was wrapped under another cluster secret: restore that")
        })?;
        Ok(DataKey::new(id, bytes))
    }

    fn for_key(&self, id: DataKeyId) -> Secret {
        self.secret.derive("data key", &id.0.to_be_bytes())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn fixed_key() -> DataKey {
        DataKey::new(DataKeyId(1), (0..32).collect())
    }

    /// The bytes are what OpenSSL gives for this key and piece, so they pin the stored format.
    #[test]
    fn a_piece_is_encrypted_as_the_format_says() {
        let mut bytes = *b"twenty bytes of text";
        fixed_key().apply(PieceId(7), 0, &mut bytes);
        assert_eq!(
            bytes.map(|byte| format!("{byte:02x}")).concat(),
            "78fd032561fe72393d285b1ed798fcca95596b93"
        );
    }

    #[test]
    fn any_range_of_a_piece_decrypts_by_itself() {
        let key = fixed_key();
        let plain: Vec<u8> = (0..70).collect();
        let mut stored = plain.clone();
        key.apply(PieceId(7), 0, &mut stored);
        for start in 0..plain.len() {
            for end in start..=plain.len() {
                let mut range = stored[start..end].to_vec();
                key.apply(PieceId(7), start as u32, &mut range);
                assert_eq!(range, plain[start..end]);
            }
        }
    }

    #[test]
    fn a_wrapped_key_opens_only_under_its_master_key_and_its_id() {
        let [master, other] = [b"one", b"two"].map(|text| MasterKey::new(Secret::from_bytes(text)));
        let wrapped = master.wrap(&fixed_key());
        assert!(
            master.unwrap(DataKeyId(1), &wrapped).is_ok_and(|key| key.bytes == fixed_key().bytes)
        );
        assert!(master.unwrap(DataKeyId(2), &wrapped).is_err());
        assert!(other.unwrap(DataKeyId(1), &wrapped).is_err());
    }
}
