//! The cluster's keys, which sign and check capabilities and receipts.

use berth_types::codec::encode;
use berth_types::erasure::Erasure;
use berth_types::id::{ClusterId, DiskId};
use berth_types::key::AccessKey;
use berth_types::{ErrorKind, Result};

use crate::capability::{Capability, Claims, FilterCapability};
use crate::encryption::MasterKey;
use crate::receipt::ShardSums;
use crate::receipt::{Fingerprint, Plain, Receipt};
use crate::secret::{Mac, Secret};

/// This word is signed with each filter capability, so servers of every release must use the same.
const FILTER_PURPOSE: &str = "warrant";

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

    /// Signs `filter capability`.
    pub fn issue_filter_capability(&self, filter_capability: &FilterCapability) -> Capability {
        let encoded = encode(filter_capability);
        let mac =
            self.capability_key(filter_capability.claims.key_epoch).sign(FILTER_PURPOSE, &encoded);
        Capability { claims: encoded, mac }
    }

    /// The filter capability, if this cluster signed it.
    pub fn open_filter_capability(&self, capability: &Capability) -> Result<FilterCapability> {
        let signed = |filter_capability: &FilterCapability| {
            let key = self.capability_key(filter_capability.claims.key_epoch);
            key.verify(FILTER_PURPOSE, &capability.claims, &capability.mac)
        };
        let filter_capability = capability.filter_capability().ok().filter(signed);
        filter_capability.ok_or_else(|| {
            ErrorKind::Denied.because("this cluster did not issue the filter capability")
        })
    }

    /// Vouches that `piece` decodes to `len` bytes with this `crc`.
    pub fn plain(&self, piece: Fingerprint, len: u32, crc: u32) -> Plain {
        Plain { len, crc, mac: self.0.sign("plain", &encode(&(piece, len, crc))).to_vec() }
    }

    /// Whether a node of this cluster gave `plain` for `piece`.
    pub fn vouches_plain(&self, piece: Fingerprint, plain: &Plain) -> bool {
        self.0.verify("plain", &encode(&(piece, plain.len, plain.crc)), &plain.mac)
    }

    /// Vouches that the shards of `piece` under `scheme` have these `crcs`.
    pub fn shard_sums(&self, piece: Fingerprint, scheme: Erasure, crcs: Vec<u32>) -> ShardSums {
        let mac = self.0.sign("shards", &encode(&(piece, scheme, &crcs))).to_vec();
        ShardSums { scheme, crcs, mac }
    }

    /// Whether a node of this cluster gave `sums` for `piece`.
    pub fn vouches_shards(&self, piece: Fingerprint, sums: &ShardSums) -> bool {
        self.0.verify("shards", &encode(&(piece, sums.scheme, &sums.crcs)), &sums.mac)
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

    /// Hides an imported key's secret from all but this cluster's servers.
    pub fn seal_key(&self, key: &AccessKey) -> Vec<u8> {
        self.0.seal_key(key)
    }

    /// The key whose secret [`seal_key`](Self::seal_key) hid.
    pub fn unseal_key(&self, id: &str, sealed: &[u8]) -> Result<AccessKey> {
        self.0.unseal_key(id, sealed)
    }

    /// Vouches that `disk` holds `piece`.
    pub fn receipt(&self, piece: Fingerprint, disk: DiskId) -> Receipt {
        Receipt { disk, mac: self.0.sign("receipt", &encode(&(piece, disk))).to_vec() }
    }

    /// Vouches that `disk` holds `piece` encrypted, as bytes with this `crc`.
    pub fn encrypted_receipt(&self, piece: Fingerprint, disk: DiskId, crc: u32) -> Receipt {
        let mac = self.0.sign("encrypted receipt", &encode(&(piece, disk, crc)));
        Receipt { disk, mac: [&mac[..], &crc.to_be_bytes()].concat() }
    }

    /// Whether a disk of this cluster gave `receipt` for `piece`.
    pub fn vouches(&self, piece: Fingerprint, receipt: &Receipt) -> bool {
        let Receipt { disk, mac } = receipt;
        match receipt.encrypted_crc() {
            None => self.0.verify("receipt", &encode(&(piece, disk)), mac),
            Some(crc) => {
                let mac = &mac[..size_of::<Mac>()];
                self.0.verify("encrypted receipt", &encode(&(piece, disk, crc)), mac)
            }
        }
    }

    /// The master key of a cluster that has been given none. It also wraps a data key on its way
    /// to an osd-node.
    pub fn master_key(&self) -> MasterKey {
        MasterKey::of_cluster(self.0.derive("master key", &[]))
    }

    /// The tag of what a temporary key's token says.
    pub fn sign_token(&self, claims: &[u8]) -> Mac {
        self.0.sign("token", claims)
    }

    /// Whether this cluster gave `mac` as the tag of `claims`.
    pub fn has_signed_token(&self, claims: &[u8], mac: &[u8]) -> bool {
        self.0.verify("token", claims, mac)
    }

    /// The secret of an access key. It is derived, so no log or snapshot holds it.
    pub fn access_secret(&self, key_id: &str) -> Mac {
        self.0.sign("access key", key_id.as_bytes())
    }
}

#[cfg(test)]
mod tests {
    use berth_types::id::{ChainId, ClusterTime, LockerId, PieceId};
    use berth_types::tenant::TenantId;

    use super::*;
    use crate::capability::{Access, Pace, Replica};

    fn keyring(cluster: u128) -> Keyring {
        Keyring::new(&Secret::parse("it", "0123456789abcdef").unwrap(), cluster.into())
    }

    fn claims() -> Claims {
        Claims {
            locker: LockerId(1),
            revocation_tag: 0,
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
            owner: None,
            counted: None,
            has_own_lanes: None,
            data_key: None,
            is_public: None,
            shards: None,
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
    fn a_reserved_locker_has_its_own_connections_but_its_owners_share_of_functions() {
        let owner = TenantId::of_owner("a");
        let shared = Claims { owner: Some(owner), ..claims() };
        let reserved = Claims { has_own_lanes: Some(true), ..shared.clone() };
        assert_eq!([shared.tenant(), shared.lane().tenant, reserved.tenant()], [owner; 3]);
        assert_eq!(reserved.lane().tenant, TenantId::of_locker(reserved.locker));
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
