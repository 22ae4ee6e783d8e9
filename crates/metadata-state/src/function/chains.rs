//! The chains that writes go through. Each piece names its own, so a chain is kept, with the code
//! of its codecs, for as long as its locker.

use berth_protocol::metadata::query;
use berth_types::function::Trigger;
use berth_types::id::{ChainId, LockerId};
use berth_types::limits::{CHAINS_PER_LOCKER_MAX, check_count};
use berth_types::{ErrorKind, Result};

use super::attachments;
use crate::cluster::access::{Caller, MAY_SEND_BYTES};
use crate::keyspace::CHAINS;
use crate::locker::{LockerState, objects};
use crate::record::{Chain, Locker, Object, STEP_RECORDS};

/// The chain that a write to `object`, or to a new object, needs now.
pub(crate) fn for_write(
    state: &LockerState,
    locker: &Locker,
    object: Option<&Object>,
) -> Result<Chain> {
    attachments::triggered(state, locker, object, Trigger::Write).map(Chain::new)
}

pub fn id_for_write(
    state: &LockerState,
    caller: &Caller,
    query::WriteChain { locker, name }: query::WriteChain,
) -> Result<ChainId> {
    let locker = state.authorize_locker(&caller.under(&name), &locker, MAY_SEND_BYTES)?;
    let object = objects::find(state, &locker, &name)?;
    Ok(for_write(state, &locker, object.as_ref())?.id())
}

pub fn get(state: &LockerState, locker: LockerId, id: ChainId) -> Result<Chain> {
    if id == ChainId::NONE {
        return Ok(Chain::default());
    }
    let chain = state.get(&CHAINS.key(locker).number(id.0))?;
    chain.ok_or_else(|| ErrorKind::Expired.because("the locker has been deleted"))
}

/// Stores a chain that is about to be written through, unless the locker has it already.
pub(crate) fn keep(state: &mut LockerState, mut locker: Locker, chain: &Chain) -> Result<()> {
    let key = CHAINS.key(locker.id).number(chain.id().0);
    match state.get(&key)? {
        Some(known) if known == *chain => return Ok(()),
        Some(_) => {
            let message = "two chains have one hash: change an argument of an attached function";
            return Err(ErrorKind::Invalid.because(message));
        }
        None => add(state, &mut locker, chain),
    }
    state.seam().save_usage(&locker);
    let what = "chains of functions that one locker has been written through";
    check_count(what, locker.usage.chains as usize, CHAINS_PER_LOCKER_MAX)
}

/// Stores a chain that is new to the locker, and pins its codecs. The caller saves the locker.
pub(crate) fn add(state: &mut LockerState, locker: &mut Locker, chain: &Chain) {
    state.put(CHAINS.key(locker.id).number(chain.id().0), chain);
    for version in chain.codec_versions() {
        state.seam().pin_codec(&version, locker.id);
    }
    locker.usage.chains += 1;
}

/// One step of removing a deleted locker's chains. Returns how many it found.
pub(crate) fn purge_step(state: &mut LockerState, locker: LockerId) -> Result<usize> {
    let chains = state.take(&CHAINS.key(locker), STEP_RECORDS)?;
    for version in chains.iter().flat_map(|(_, chain)| chain.codec_versions()) {
        state.seam().unpin_codec(&version, locker);
    }
    Ok(chains.len())
}
