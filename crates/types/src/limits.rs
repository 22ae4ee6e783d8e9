//! Every cap that a client can meet, and the checks on names.

use crate::Result;
use crate::error::require;

/// The longest name of an object, list, map or map key.
pub const NAME_MAX_BYTES: usize = 1024;
/// The smallest stripe.
pub const STRIPE_MIN_BYTES: u32 = 64 << 10;
/// A locker's stripe unless it names another.
pub const STRIPE_DEFAULT_BYTES: u32 = 4 << 20;
/// The largest stripe, and so the largest piece and the largest payload of a frame.
pub const STRIPE_MAX_BYTES: u32 = 16 << 20;
/// The most copies of a piece.
pub const REPLICAS_MAX: u8 = 7;
/// The data and parity shards of a piece, together.
pub const SHARDS_MAX: u8 = 16;
/// A shorter piece is replicated, as its shards would each cost a disk more than their bytes.
pub const CODED_MIN_BYTES: u32 = 256 << 10;
/// The largest object, holes included.
pub const OBJECT_MAX_BYTES: u64 = i64::MAX as u64;
/// The most pieces in one commit, and so in one append or write at an offset.
pub const COMMIT_MAX_PIECES: usize = 4096;
/// The most extents that one write at an offset replaces.
pub const SPLICE_MAX_EXTENTS: usize = 4 * COMMIT_MAX_PIECES;
/// The most items in a page, and names in one insert or removal.
pub const PAGE_MAX_ITEMS: usize = 1000;
/// The most bytes in the attributes of one thing, names included.
pub const ATTRIBUTES_MAX_BYTES: usize = 32 << 10;
/// The most attributes of one thing.
pub const ATTRIBUTES_MAX: usize = 256;
/// The most criteria in a query.
pub const CRITERIA_MAX: usize = 32;
/// The most lists that hold one object.
pub const LISTS_PER_OBJECT_MAX: usize = 256;
/// The most map entries that hold one list.
pub const ENTRIES_PER_LIST_MAX: usize = 256;
/// The most lockers in a cluster.
pub const LOCKERS_MAX: u64 = 10_000;
/// The most snapshots that are taken of a locker on request, and the most that its schedule keeps.
pub const SNAPSHOTS_MAX: usize = 1024;
/// The most other lockers whose pieces one locker may share, directly or through others.
pub const LENDERS_MAX: usize = 1024;
/// The most lifecycle rules of a locker.
pub const LIFECYCLE_RULES_MAX: usize = 1000;
/// The most bytes in those, as they are stored.
pub const LIFECYCLE_MAX_BYTES: usize = 1 << 20;
/// The most lockers with a reservation.
pub const RESERVATIONS_MAX: usize = 1024;
/// The largest payload that is sent without waiting for credit.
pub const INLINE_MAX_BYTES: usize = 64 << 10;
/// The most access keys in a cluster.
pub const KEYS_MAX: u64 = 100_000;
/// The most grants in one key.
pub const GRANTS_MAX: usize = 256;
/// The most bytes in the prefixes of one key's grants, together.
pub const KEY_PREFIXES_MAX_BYTES: usize = 16 << 10;
/// The longest name or id of an access key.
pub const KEY_ID_MAX_BYTES: usize = 63;
/// The most web identities that one key trusts.
pub const IDENTITIES_MAX: usize = 64;
/// The longest of those, with its issuer's name.
pub const IDENTITY_MAX_BYTES: usize = 384;
/// The longest life of a temporary key.
pub const TEMPORARY_LIFE_MAX_MS: u64 = 12 * 3_600_000;
/// The most lockers that one key may be allowed to create.
pub const OWN_LOCKERS_MAX: usize = 256;
/// The most changes that one client has in flight.
pub const SESSION_SLOTS: u16 = 512;
/// The largest module of a function.
pub const MODULE_MAX_BYTES: usize = 16 << 20;
/// The most functions attached to one thing, and in one chain.
pub const CHAIN_MAX: usize = 8;
/// The most distinct chains that a locker has ever been written through.
pub const CHAINS_PER_LOCKER_MAX: usize = 65_536;
/// The longest piece that a chain is given, which leaves room for what it adds.
pub const CHAIN_INPUT_MAX_BYTES: u32 = STRIPE_MAX_BYTES / 2;
/// The most output of a monitor function.
pub const MONITOR_OUTPUT_MAX_BYTES: usize = 4 << 10;
/// The most trusted signers.
pub const SIGNERS_MAX: usize = 64;
/// The most arguments of a function.
pub const ARGUMENTS_MAX: usize = 64;
/// The most bytes in those.
pub const ARGUMENTS_MAX_BYTES: usize = 4 << 10;
/// The widest fixed-width record.
pub const RECORD_WIDTH_MAX: u32 = 64 << 10;

/// Checks the name of an object, list, map or map key: any text of 1 to 1,024 bytes.
pub fn check_name(name: &str) -> Result<()> {
    require((1..=NAME_MAX_BYTES).contains(&name.len()), || {
        format!("a name has 1 to {NAME_MAX_BYTES} bytes, and this one has {}", name.len())
    })
}

/// Checks the name of a locker or access key. These are safe in DNS names, paths and labels.
pub fn check_label(what: &str, name: &str) -> Result<()> {
    let plain = |c: char| c.is_ascii_lowercase() || c.is_ascii_digit();
    let valid = name.len() <= 63
        && name.starts_with(plain)
        && name.ends_with(plain)
        && name.chars().all(|c| plain(c) || c == '-' || c == '.');
    require(valid, || {
        let shown: String = name.chars().take(80).collect();
        format!(
            "{shown:?} cannot name {what}: use 1 to 63 lower-case letters, digits, '-' and '.', \
             with a letter or digit at each end"
        )
    })
}

/// Checks that a request holds at most `max` of something.
pub fn check_count(what: &str, count: usize, max: usize) -> Result<()> {
    require(count <= max, || format!("{count} {what} are more than the limit of {max}"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_are_limited_in_bytes_not_characters() {
        assert!(check_name(&"é".repeat(512)).is_ok());
        assert!(check_name(&"é".repeat(513)).is_err());
        assert!(check_name("").is_err());
    }

    #[test]
    fn labels_are_lower_case_dns_names() {
        for good in ["a", "docs", "a.b-1", &"x".repeat(63)] {
            assert!(check_label("a locker", good).is_ok(), "{good}");
        }
        for bad in ["", "A", "-a", "a.", "a/b", "a b", "é", &"x".repeat(64)] {
            assert!(check_label("a locker", bad).is_err(), "{bad}");
        }
    }
}
