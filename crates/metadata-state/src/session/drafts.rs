//! Drafts: a large put or part hands over its pieces in batches, so that no commit grows with its
//! size. A small one has a single batch, and its draft is never stored.

use berth_protocol::metadata::change;
use berth_protocol::write::Written;
use berth_types::error::other_chain;
use berth_types::id::{ChainId, ExtentMapId, SessionId};
use berth_types::{ErrorKind, Result};

use super::leases::Committed;
use super::sessions::Client;
use super::{leases, sessions};
use crate::extent::{extents, release, row_index};
use crate::keyspace::DRAFTS;
use crate::locker::{LockerState, edits};
use crate::record::{Draft, ExtentMap, Locker, Piece};

/// A batch of pieces for the end of a draft.
pub struct Batch<'a> {
    /// The draft that has the earlier batches, if there were any.
    pub draft: Option<ExtentMapId>,
    pub pieces: &'a [Written],
    /// The chain that all the pieces must have gone through.
    pub chain: ChainId,
    /// Whether they all must be encrypted, as those of the earlier batches must.
    pub must_encrypt: bool,
}

/// Adds a batch that is not the last, and gives the draft's id. The draft will take the place of
/// `replaced_bytes`, so it needs room in the quota only for the rest.
pub fn stage(
    state: &mut LockerState,
    session: SessionId,
    locker: &Locker,
    batch: Batch,
    replaced_bytes: u64,
) -> Result<ExtentMapId> {
    let draft = extend(state, session, locker, batch)?;
    locker.check_quota(replaced_bytes, draft.extent_map.used_bytes)?;
    state.put(DRAFTS.key(session).number(draft.extent_map.id.0), &draft);
    sessions::count_open(state, session, 1)?;
    Ok(draft.extent_map.id)
}

/// All that a draft had.
pub struct Finished {
    pub extent_map: ExtentMap,
    /// Some pieces may need repair, so the caller has to leave a note of the object.
    pub needs_note: bool,
}

/// Adds the last batch, and gives the whole extent map for the caller to make an object of.
pub fn finish(
    state: &mut LockerState,
    session: SessionId,
    locker: &Locker,
    batch: Batch,
) -> Result<Finished> {
    let draft = extend(state, session, locker, batch)?;
    let was_hidden_from_survey = draft.repair_causes != state.globals().repair_causes();
    let mut needs_note = draft.needs_repair == Some(true);
    if state.globals().keeps_repair_notes() {
        needs_note |= was_hidden_from_survey;
    } else if was_hidden_from_survey {
        state.seam().repeat_repair_request();
    }
    Ok(Finished { extent_map: draft.extent_map, needs_note })
}

/// Frees a draft. One that is gone may have been committed, so that is no error.
pub fn abandon(state: &mut LockerState, client: Client, request: change::Abandon) -> Result<()> {
    free(state, client.session, request.draft)
}

pub(super) fn free(state: &mut LockerState, session: SessionId, id: ExtentMapId) -> Result<()> {
    match take(state, session, id)? {
        Some(draft) => release::free_map(state, Some(draft.locker), draft.extent_map),
        None => Ok(()),
    }
}

/// Takes the batch's draft out of the session, or starts one, and adds the pieces to it.
fn extend(
    state: &mut LockerState,
    session: SessionId,
    locker: &Locker,
    batch: Batch,
) -> Result<Draft> {
    let mut draft = match batch.draft {
        None => Draft {
            locker: locker.id,
            extent_map: extents::new_map(state),
            chain: batch.chain,
            repair_causes: state.globals().repair_causes(),
            needs_repair: None,
            is_encrypted: None,
        },
        Some(id) => {
            let gone = "the first part of the put has been given up: write it again";
            let draft = take(state, session, id)?.filter(|draft| draft.locker == locker.id);
            draft.ok_or_else(|| ErrorKind::Expired.because(gone))?
        }
    };
    if draft.chain != batch.chain {
        return Err(other_chain());
    }
    let Committed { pieces, needs_note } =
        leases::commit(state, session, locker.id, batch.chain, batch.pieces)?;
    if needs_note {
        draft.needs_repair = Some(true);
    }
    let was_empty = draft.extent_map.used_bytes == 0 && draft.extent_map.row_index.is_none();
    let are_encrypted =
        (was_empty || draft.is_encrypted == Some(true)) && pieces.iter().all(Piece::is_encrypted);
    leases::require_encrypted(are_encrypted || !batch.must_encrypt)?;
    if !pieces.is_empty() {
        draft.is_encrypted = are_encrypted.then_some(true);
    }
    let map = &mut draft.extent_map;
    let end = map.used_bytes;
    if end == 0 && pieces.first().is_some_and(|first| first.row_group.is_some()) {
        // It is a table. Its extents are never inline, so that they can outlive a replaced table
        // for the readers that still have it open.
        extents::spill(state, map);
        map.row_index = Some(Vec::new());
    }
    if let Some(rows) = map.rows() {
        row_index::insert(state, map, rows, pieces)?;
    } else {
        edits::require_no_row_groups(&pieces)?;
        extents::lay(state, map, end, pieces);
    }
    Ok(draft)
}

fn take(state: &mut LockerState, session: SessionId, id: ExtentMapId) -> Result<Option<Draft>> {
    let key = DRAFTS.key(session).number(id.0);
    let draft = state.get(&key)?;
    if draft.is_some() {
        state.delete(key);
        sessions::count_open(state, session, -1)?;
    }
    Ok(draft)
}
