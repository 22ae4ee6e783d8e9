//! Computes the MD5 and the checksums of an object's or a part's bytes.

use std::hash::Hasher as _;

use aws_lc_rs::digest;
use berth_client::s3::{Algorithm, Checksum, Digest};
use bytes::Bytes;
use crc_fast::CrcAlgorithm;
use md5::{Digest as _, Md5};
use md5_many::Md5State;
use twox_hash::{XxHash3_64, XxHash3_128, XxHash64};

use super::md5_lanes::Md5Lane;
use crate::headers::checksum::width;

/// Computes the [`Digest`] that is stored with some bytes.
pub struct Digester {
    md5: Md5State,
    hashers: Vec<(Algorithm, Hasher)>,
}

impl Digester {
    pub fn new(algorithms: impl IntoIterator<Item = Algorithm>) -> Self {
        let mut algorithms: Vec<_> = algorithms.into_iter().collect();
        algorithms.dedup();
        Self {
            md5: Md5State::new(),
            hashers: algorithms.into_iter().map(|one| (one, Hasher::new(one))).collect(),
        }
    }

    pub fn update(&mut self, bytes: &[u8]) {
        self.md5.update(bytes);
        self.update_checksums(bytes);
    }

    /// One half of [`update`](Self::update). The same bytes must then go to the other half.
    pub fn update_checksums(&mut self, bytes: &[u8]) {
        self.hashers.iter_mut().for_each(|(_, hasher)| hasher.update(bytes));
    }

    /// The other half, together with that of other writes.
    pub async fn update_md5(&mut self, lane: &Md5Lane, bytes: Bytes) {
        self.md5 = lane.update(self.md5, bytes).await;
    }

    pub fn finish(self) -> Digest {
        let finish = |(algorithm, hasher): (_, Hasher)| Checksum {
            algorithm,
            value: hasher.finish().into(),
            composite: false,
        };
        Digest {
            md5: self.md5.finalize(),
            checksums: self.hashers.into_iter().map(finish).collect(),
            upload: None,
        }
    }
}

/// Computes one checksum.
pub enum Hasher {
    /// A CRC, and its width in bytes.
    Crc(Box<crc_fast::Digest>, usize),
    Sha(digest::Context),
    Md5(Md5),
    XxHash64(XxHash64),
    XxHash3(Box<XxHash3_64>),
    XxHash128(Box<XxHash3_128>),
}

fn crc(algorithm: Algorithm) -> Option<CrcAlgorithm> {
    match algorithm {
        Algorithm::Crc32 => Some(CrcAlgorithm::Crc32IsoHdlc),
        Algorithm::Crc32c => Some(CrcAlgorithm::Crc32Iscsi),
        Algorithm::Crc64Nvme => Some(CrcAlgorithm::Crc64Nvme),
        _ => None,
    }
}

impl Hasher {
    pub fn new(algorithm: Algorithm) -> Self {
        let sha = |algorithm| Self::Sha(digest::Context::new(algorithm));
        match (crc(algorithm), algorithm) {
            (Some(crc), _) => Self::Crc(crc_fast::Digest::new(crc).into(), width(algorithm)),
            (_, Algorithm::Md5) => Self::Md5(Md5::new()),
            (_, Algorithm::XxHash64) => Self::XxHash64(XxHash64::with_seed(0)),
            (_, Algorithm::XxHash3) => Self::XxHash3(XxHash3_64::new().into()),
            (_, Algorithm::XxHash128) => Self::XxHash128(XxHash3_128::new().into()),
            (_, Algorithm::Sha1) => sha(&digest::SHA1_FOR_LEGACY_USE_ONLY),
            (_, Algorithm::Sha512) => sha(&digest::SHA512),
            _ => sha(&digest::SHA256),
        }
    }

    pub fn update(&mut self, bytes: &[u8]) {
        match self {
            Self::Crc(crc, _) => crc.update(bytes),
            Self::Sha(sha) => sha.update(bytes),
            Self::Md5(md5) => md5.update(bytes),
            Self::XxHash64(hash) => hash.write(bytes),
            Self::XxHash3(hash) => hash.write(bytes),
            Self::XxHash128(hash) => hash.write(bytes),
        }
    }

    pub fn finish(self) -> Vec<u8> {
        match self {
            Self::Crc(crc, width) => crc.finalize().to_be_bytes()[8 - width..].to_vec(),
            Self::Sha(sha) => sha.finish().as_ref().to_vec(),
            Self::Md5(md5) => md5.finalize().to_vec(),
            Self::XxHash64(hash) => hash.finish().to_be_bytes().to_vec(),
            Self::XxHash3(hash) => hash.finish().to_be_bytes().to_vec(),
            Self::XxHash128(hash) => hash.finish_128().to_be_bytes().to_vec(),
        }
    }
}

/// The checksum of a whole upload, from each part's checksum and size.
pub fn combine<'a>(
    algorithm: Algorithm,
    composite: bool,
    parts: impl Iterator<Item = (&'a [u8], u64)>,
) -> Checksum {
    let value = match crc(algorithm).filter(|_| !composite) {
        Some(crc) => {
            let number =
                |bytes: &[u8]| bytes.iter().fold(0, |number, byte| number << 8 | u64::from(*byte));
            let join = |front, (back, size)| match size {
                0 => front,
                _ => crc_fast::checksum_combine(crc, front, number(back), size),
            };
            parts.fold(0, join).to_be_bytes()[8 - width(algorithm)..].to_vec()
        }
        None => {
            let mut hasher = Hasher::new(algorithm);
            parts.for_each(|(checksum, _)| hasher.update(checksum));
            hasher.finish()
        }
    };
    Checksum { algorithm, value: value.into(), composite }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn sum(algorithm: Algorithm, bytes: &[u8]) -> Vec<u8> {
        let mut hasher = Hasher::new(algorithm);
        hasher.update(bytes);
        hasher.finish()
    }

    #[test]
    fn crcs_give_their_check_values_whole_and_from_parts() {
        let checks = [
            (Algorithm::Crc32, "cbf43926"),
            (Algorithm::Crc32c, "e3069283"),
            (Algorithm::Crc64Nvme, "ae8b14860a799888"),
        ];
        for (algorithm, check) in checks {
            assert_eq!(hex::encode(sum(algorithm, b"123456789")), check);
            let parts = ["1234", "56789", ""]
                .map(|part| (sum(algorithm, part.as_bytes()), part.len() as u64));
            let whole = combine(algorithm, false, parts.iter().map(|(sum, len)| (&sum[..], *len)));
            assert_eq!(hex::encode(&*whole.value), check);
        }
    }
}
