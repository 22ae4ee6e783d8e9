//! Keeps the extent map of a replaced or deleted object for the reads that are under way.

use berth_types::Result;
use berth_types::id::{ExtentMapId, LockerId};

use super::{extents, overwritten, release};
use crate::keyspace::RETIRED_MAPS;
use crate::locker::LockerState;
use crate::record::{Object, RetiredMap};

/// Gives up the map of `object`. Reads of `name` may go on in it for a while.
pub fn retire(
    state: &mut LockerState,
    locker: LockerId,
    name: &str,
    object: &Object,
) -> Result<()> {
    let mut map = object.extent_map.clone();
    let rewritten = object.rewritten;
    // An inline map would go with the object's record.
    if overwritten::may_have_long_reads(state, object)? {
        extents::spill(state, &mut map);
    }
    if map.inline.is_none() {
        let keep_until = state.globals().reads_end();
        let retired = RetiredMap {
            locker,
            rewritten,
            keep_until,
            row_index: map.row_index.take(),
            storage: map.storage,
            name: state.globals().has_key_settings().then(|| name.to_owned()),
        };
        state.put(RETIRED_MAPS.key(map.id), &retired);
    }
    release::free_map(state, Some(locker), map)
}

/// A map's id can be guessed, so it is given only to a read of the name that it had.
pub fn find(
    state: &LockerState,
    locker: LockerId,
    name: &str,
    map: ExtentMapId,
) -> Result<Option<RetiredMap>> {
    let was_named = |retired: &RetiredMap| {
        retired.locker == locker && retired.name.as_ref().is_none_or(|own| own == name)
    };
    Ok(state.get(&RETIRED_MAPS.key(map))?.filter(was_named))
}

/// Whether its pieces would be freed before a capability that is issued now has ended.
pub fn needs_holding(state: &LockerState, retired: &RetiredMap) -> bool {
    retired.keep_until < state.globals().reads_end()
}

/// Keeps a retired map for the life of two read capabilities, so one hold serves many requests.
pub fn hold(state: &mut LockerState, map: ExtentMapId) -> Result<()> {
    if let Some(retired) = state.get(&RETIRED_MAPS.key(map))? {
        let keep_until = state.globals().reads_end().plus_ms(state.globals().read_ms);
        state.put(RETIRED_MAPS.key(map), &RetiredMap { keep_until, ..retired });
    }
    Ok(())
}
