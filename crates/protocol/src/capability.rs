//! Proofs that pass through a client's hands: a [`Capability`] from the metadata server to a disk,
//! and a [`Receipt`] from a disk back to it.

use minicbor::{Decode, Encode};

use crate::codec::{decode, encode};
use crate::function::Warrant;
use crate::id::{ChainId, ClusterId, ClusterTime, DiskId, LockerId, PieceId};
use crate::secret::{Mac, Secret};
use crate::{ErrorKind, Result};

/// What a capability lets its holder do with its pieces.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Encode, Decode)]
#[cbor(index_only)]
pub enum Access {
    /// Read them.
    #[n(0)]
    Read,
    /// Store them.
    #[n(1)]
    Write,
}

/// How a disk queues a capability's requests.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Encode, Decode)]
#[cbor(index_only)]
pub enum Pace {
    /// As its locker's.
    #[n(0)]
    Locker,
    /// The same, and the locker has a limit: a second replica would be no quicker than the first.
    #[n(1)]
    Limited,
    /// As the cluster's own work, which no locker pays for.
    #[n(2)]
    Background,
}

/// A disk, and the node that serves it.
#[derive(Clone, Debug, PartialEq, Eq, Encode, Decode)]
pub struct Replica {
    /// The disk.
    #[n(0)]
    pub disk: DiskId,
    /// Its node's `host:port`.
    #[n(1)]
    pub address: String,
}

/// What a capability says.
#[derive(Clone, Debug, PartialEq, Eq, Encode, Decode)]
pub struct Claims {
    /// The locker that the pieces belong to.
    #[n(0)]
    pub locker: LockerId,
    /// The locker's policy tag when this was issued. Raising the tag revokes the capability.
    #[n(1)]
    pub policy_tag: u64,
    /// What may be done.
    #[n(2)]
    pub access: Access,
    /// The first piece.
    #[n(3)]
    pub first_piece: PieceId,
    /// How many consecutive pieces it covers.
    #[n(4)]
    pub pieces: u32,
    /// The largest piece that may be written; for a read, the piece's length.
    #[n(5)]
    pub piece_bytes: u32,
    /// Where the pieces are or go, best first.
    #[n(6)]
    pub replicas: Vec<Replica>,
    /// How many replicas a write needs.
    #[n(7)]
    pub quorum: u8,
    /// When it ends.
    #[n(8)]
    pub expires: ClusterTime,
    /// Which generation of the capability key signed it.
    #[n(9)]
    pub key_epoch: u64,
    /// How its requests are queued.
    #[n(10)]
    pub pace: Pace,
    /// The functions that a write goes through, or that a read undoes.
    #[n(11)]
    pub chain: ChainId,
    /// For a read with a chain or a shape: the piece as it is stored, and the CRC32C that it decodes to.
    #[n(12)]
    pub stored: Option<(Fingerprint, u32)>,
    /// For a read of a row group: where its values lie.
    #[n(13)]
    pub shape: Option<minicbor::bytes::ByteVec>,
}

impl Claims {
    /// Whether `piece` is among those named.
    pub fn covers(&self, piece: PieceId) -> bool {
        piece.0.checked_sub(self.first_piece.0).is_some_and(|index| index < self.pieces.into())
    }

    /// The locker whose disk time it uses.
    pub fn payer(&self) -> LockerId {
        if self.pace == Pace::Background { LockerId::BACKGROUND } else { self.locker }
    }

    /// The connection to use, so that reads do not queue behind writes, nor one locker's bytes
    /// behind another's.
    pub fn lane(&self) -> u64 {
        self.payer().0 << 1 | u64::from(self.access == Access::Write)
    }
}

/// Encoded [`Claims`], or a [`Warrant`], and their HMAC.
#[derive(Clone, Debug, Encode, Decode)]
pub struct Capability {
    #[cbor(n(0), with = "minicbor::bytes")]
    claims: Vec<u8>,
    #[cbor(n(1), with = "minicbor::bytes")]
    mac: Mac,
}

impl Capability {
    /// The claims, unchecked: for a client, which cannot check them.
    pub fn claims(&self) -> Result<Claims> {
        decode(&self.claims)
    }

    /// The warrant, unchecked.
    pub fn warrant(&self) -> Result<Warrant> {
        decode(&self.claims)
    }
}

/// The bytes that a disk was asked to store.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Encode, Decode)]
pub struct Fingerprint {
    /// The piece.
    #[n(0)]
    pub id: PieceId,
    /// Its length.
    #[n(1)]
    pub len: u32,
    /// Its CRC32C.
    #[n(2)]
    pub crc: u32,
}

/// A disk's word that it holds a piece durably.
#[derive(Clone, Debug, Encode, Decode)]
pub struct Receipt {
    /// The disk.
    #[n(0)]
    pub disk: DiskId,
    /// Emptied once checked, to keep the Raft log small.
    #[cbor(n(1), with = "minicbor::bytes")]
    pub mac: Vec<u8>,
}

/// What a stored piece decodes to, on the word of the node that encoded it.
#[derive(Clone, Debug, Encode, Decode)]
pub struct Plain {
    /// Its length.
    #[n(0)]
    pub len: u32,
    /// Its CRC32C.
    #[n(1)]
    pub crc: u32,
    /// Emptied once checked.
    #[cbor(n(2), with = "minicbor::bytes")]
    pub mac: Vec<u8>,
}

/// Signs and checks capabilities and receipts. Every server derives the same one.
#[derive(Clone, Debug)]
pub struct Keyring(Secret);

impl Keyring {
    /// The keys of `cluster`. Two clusters that share a secret still share no key.
    pub fn new(cluster_secret: &Secret, cluster: ClusterId) -> Self {
        Self(cluster_secret.derive("keyring", &u128::from(cluster).to_be_bytes()))
    }

    /// Disks derive each generation themselves, so a rotation has no key to deliver first.
    fn capability_key(&self, epoch: u64) -> Secret {
        self.0.derive("capability key", &epoch.to_be_bytes())
    }

    /// Signs `claims`.
    pub fn issue(&self, claims: &Claims) -> Capability {
        let encoded = encode(claims);
        let mac = self.capability_key(claims.key_epoch).sign("capability", &encoded);
        Capability { claims: encoded, mac }
    }

    /// The claims, if this cluster signed them. Whether they still hold is the caller's question.
    pub fn open(&self, capability: &Capability) -> Result<Claims> {
        let signed = |claims: &Claims| {
            let key = self.capability_key(claims.key_epoch);
            key.verify("capability", &capability.claims, &capability.mac)
        };
        let claims = capability.claims().ok().filter(signed);
        claims.ok_or_else(|| ErrorKind::Denied.because("this cluster did not issue the capability"))
    }

    /// Signs `warrant`.
    pub fn issue_warrant(&self, warrant: &Warrant) -> Capability {
        let encoded = encode(warrant);
        let mac = self.capability_key(warrant.claims.key_epoch).sign("warrant", &encoded);
        Capability { claims: encoded, mac }
    }

    /// The warrant, if this cluster signed it.
    pub fn open_warrant(&self, capability: &Capability) -> Result<Warrant> {
        let signed = |warrant: &Warrant| {
            let key = self.capability_key(warrant.claims.key_epoch);
            key.verify("warrant", &capability.claims, &capability.mac)
        };
        let warrant = capability.warrant().ok().filter(signed);
        warrant.ok_or_else(|| ErrorKind::Denied.because("this cluster did not issue the warrant"))
    }

    /// Vouches that `piece` decodes to `len` bytes with this `crc`.
    pub fn plain(&self, piece: Fingerprint, len: u32, crc: u32) -> Plain {
        Plain { len, crc, mac: self.0.sign("plain", &encode(&(piece, len, crc))).to_vec() }
    }

    /// Whether a node of this cluster gave `plain` for `piece`.
    pub fn vouches_plain(&self, piece: Fingerprint, plain: &Plain) -> bool {
        self.0.verify("plain", &encode(&(piece, plain.len, plain.crc)), &plain.mac)
    }

    /// Hides a function's secret arguments, which hold no NUL, from all but this cluster's servers.
    pub fn seal(&self, args: &[String]) -> Vec<u8> {
        self.0.seal("function key", args.join("\0").as_bytes())
    }

    /// What [`seal`](Self::seal) hid.
    pub fn unseal(&self, sealed: &[u8]) -> Result<Vec<String>> {
        let secret = self.0.unseal("function key", sealed);
        let args = secret.and_then(|secret| String::from_utf8(secret).ok());
        args.map(|args| args.split('\0').map(str::to_owned).collect()).ok_or_else(|| {
            ErrorKind::FunctionFailed
                .because("a function's key was sealed under another cluster secret: restore that")
        })
    }

    /// Vouches that `disk` holds `piece`.
    pub fn receipt(&self, piece: Fingerprint, disk: DiskId) -> Receipt {
        Receipt { disk, mac: self.0.sign("receipt", &encode(&(piece, disk))).to_vec() }
    }

    /// Whether a disk of this cluster gave `receipt` for `piece`.
    pub fn vouches(&self, piece: Fingerprint, receipt: &Receipt) -> bool {
        self.0.verify("receipt", &encode(&(piece, receipt.disk)), &receipt.mac)
    }

    /// The secret of an access key. It is derived, so no log or snapshot holds it.
    pub fn access_secret(&self, key_id: &str) -> Mac {
        self.0.sign("access key", key_id.as_bytes())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn keyring(cluster: u128) -> Keyring {
        Keyring::new(&Secret::parse("it", "0123456789abcdef").unwrap(), cluster.into())
    }

    fn claims() -> Claims {
        Claims {
            locker: LockerId(1),
            policy_tag: 0,
            access: Access::Read,
            first_piece: PieceId(10),
            pieces: 2,
            piece_bytes: 4096,
            replicas: vec![Replica { disk: DiskId(3), address: "a:1".into() }],
            quorum: 1,
            expires: ClusterTime(5),
            key_epoch: 7,
            pace: Pace::Locker,
            chain: ChainId::NONE,
            stored: None,
            shape: None,
        }
    }

    #[test]
    fn a_capability_with_any_bit_changed_is_refused() {
        let capability = keyring(1).issue(&claims());
        assert_eq!(keyring(1).open(&capability), Ok(claims()));
        for bit in 0..capability.claims.len() * 8 {
            let mut changed = capability.clone();
            changed.claims[bit / 8] ^= 1 << (bit % 8);
            assert_eq!(keyring(1).open(&changed).unwrap_err().kind(), ErrorKind::Denied);
        }
    }

    #[test]
    fn another_clusters_capability_is_refused() {
        assert!(keyring(2).open(&keyring(1).issue(&claims())).is_err());
    }

    #[test]
    fn claims_cover_their_pieces_only() {
        let covered: Vec<_> = (0..20).filter(|id| claims().covers(PieceId(*id))).collect();
        assert_eq!(covered, [10, 11]);
    }

    #[test]
    fn a_receipt_holds_for_one_piece_on_one_disk() {
        let piece = Fingerprint { id: PieceId(1), len: 2, crc: 3 };
        let receipt = keyring(1).receipt(piece, DiskId(4));
        assert!(keyring(1).vouches(piece, &receipt));
        assert!(!keyring(1).vouches(Fingerprint { crc: 4, ..piece }, &receipt));
        assert!(!keyring(1).vouches(piece, &Receipt { disk: DiskId(5), ..receipt }));
    }
}
