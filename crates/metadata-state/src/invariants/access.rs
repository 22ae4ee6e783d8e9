//! Policies and data keys belong to their lockers, and the audit log's history knows its size.

use std::collections::BTreeMap;

use berth_types::Result;
use berth_types::error::require;

use super::census::Census;
use super::require_equal;
use crate::audit::history;
use crate::keyspace::{AUDIT_CHUNKS, AUDIT_INDEX, DATA_KEYS, LOCKER_ACCESS, POLICY_DOCUMENTS};

/// Each record of access is under the name of a locker that exists, and is not overlooked. Exactly
/// those with a policy have its document.
pub fn policies_have_their_lockers(census: &Census) -> Result<()> {
    let mut with_policy = Vec::new();
    for (key, access) in census.scan(LOCKER_ACCESS.all())? {
        let name = key.text();
        let locker = census.lockers.iter().find(|locker| locker.name == name);
        require_equal(&name, Some(access.locker), locker.map(|locker| locker.id))?;
        require_equal("has_locker_access", census.state.globals().has_locker_access, Some(true))?;
        with_policy.extend((!access.policy.is_empty()).then_some(access.locker.0));
    }
    with_policy.sort_unstable();
    let documents = census.scan(POLICY_DOCUMENTS.all())?.into_iter();
    require_equal("documents", with_policy, documents.map(|(key, _)| key.number()).collect())
}

/// A locker's data key is stored, and one that has none holds no encrypted piece.
pub fn encrypted_pieces_have_their_key(census: &Census) -> Result<()> {
    let stored = census.scan(DATA_KEYS.all())?.into_iter();
    let stored: BTreeMap<_, _> = stored.map(|(locker, key)| (locker.number(), key.id)).collect();
    for locker in &census.lockers {
        require_equal(&locker.name, locker.data_key, stored.get(&locker.id.0).copied())?;
        let objects = census.objects_and_parts_of(locker).into_iter();
        let mut extents = objects.flat_map(|named| census.extents_of(&named.object.extent_map));
        let needs_key =
            locker.settings.encrypts || extents.any(|extent| extent.piece.encrypted_crc.is_some());
        require(locker.data_key.is_some() || !needs_key, || {
            format!("locker {} has no data key", locker.name)
        })?;
    }
    Ok(())
}

/// Each chunk of the history is in the index, and the streams and the total are the sums of that.
pub fn audit_history_sums_its_chunks(census: &Census) -> Result<()> {
    let mut indexed = Vec::new();
    let mut bytes_by_stream = BTreeMap::new();
    for (key, bytes) in census.scan(AUDIT_INDEX.all())? {
        indexed.push((key.rest().number(), key.number()));
        *bytes_by_stream.entry(key.number()).or_default() += bytes;
    }
    indexed.sort_unstable();
    let chunks = census.scan(AUDIT_CHUNKS.all())?.into_iter();
    require_equal(
        "index",
        indexed,
        chunks.map(|(key, _)| (key.number(), key.rest().number())).collect(),
    )?;
    let cluster = census.state.cluster();
    require_equal("total", history::totals(cluster)?.bytes, bytes_by_stream.values().sum())?;
    require_equal(
        "streams",
        history::streams(cluster, 0, usize::MAX)?,
        Vec::from_iter(bytes_by_stream),
    )
}
