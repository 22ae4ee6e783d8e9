//! The chains that writes go through. Each piece names its own, so a chain is kept, with the code
//! of its codecs, for as long as its locker.

use berth_auth::code::hash;
use berth_types::codec::encode;
use berth_types::function::{Scope, Step, Trigger};
use berth_types::id::{ChainId, LockerId};
use berth_types::limits::{CHAINS_PER_LOCKER_MAX, check_count};
use berth_types::{ErrorKind, Result};

use super::access::{Caller, WRITERS};
use super::function::version_name;
use super::garbage::STEP;
use super::object::Object;
use super::{Locker, State, table};

/// The functions of a write: its filters, and then its codecs.
pub struct Chain(pub Vec<Step>);

fn is_codec(step: &Step) -> bool {
    step.scope == Scope::Piece
}

impl Chain {
    pub fn id(&self) -> ChainId {
        if self.0.is_empty() {
            return ChainId::NONE;
        }
        let first = hash(&encode(&self.0)).first_chunk().copied().unwrap_or_default();
        ChainId(u64::from_be_bytes(first).max(1))
    }

    pub fn filters(&self) -> &[Step] {
        &self.0[..self.0.partition_point(|step| !is_codec(step))]
    }

    pub fn has_codec(&self) -> bool {
        self.0.iter().any(is_codec)
    }

    /// The added functions that reads of its pieces need.
    fn versions(&self) -> impl Iterator<Item = String> {
        let codecs = self.0.iter().filter(|step| is_codec(step));
        codecs.filter_map(|step| Some(version_name(&step.name, step.code?)))
    }
}

impl State<'_> {
    /// The chain that a write to `object` needs now.
    pub(super) fn write_chain(&self, locker: &Locker, object: Option<&Object>) -> Result<Chain> {
        let mut steps = self.triggered(locker, object, Trigger::Write)?;
        steps.sort_by_key(is_codec);
        Ok(Chain(steps))
    }

    pub fn write_chain_id(&self, caller: &Caller, locker: &str, name: &str) -> Result<ChainId> {
        let locker = self.enter(caller, locker, WRITERS)?;
        Ok(self.write_chain(&locker, self.object(&locker, name)?.as_ref())?.id())
    }

    pub fn chain(&self, locker: LockerId, id: ChainId) -> Result<Chain> {
        if id == ChainId::NONE {
            return Ok(Chain(Vec::new()));
        }
        let steps = self.store.get(&table::chains(locker).number(id.0))?;
        steps.map(Chain).ok_or_else(|| ErrorKind::Expired.because("the locker has been deleted"))
    }

    pub(super) fn keep_chain(&mut self, mut locker: Locker, chain: &Chain) -> Result<()> {
        let key = table::chains(locker.id).number(chain.id().0);
        match self.store.get(&key)? {
            Some(known) if known == chain.0 => return Ok(()),
            Some(_) => {
                let message =
                    "two chains have one hash: change an argument of an attached function";
                return Err(ErrorKind::Invalid.because(message));
            }
            None => self.store.put(key, &chain.0),
        }
        for version in chain.versions() {
            self.store.put(table::pins(&version).number(locker.id.0), &());
        }
        locker.chains += 1;
        self.save_locker(&locker);
        let what = "chains of functions that one locker has been written through";
        check_count(what, locker.chains as usize, CHAINS_PER_LOCKER_MAX)
    }

    /// One step of forgetting a deleted locker's. Returns how many it found.
    pub(super) fn purge_chains(&mut self, locker: LockerId) -> Result<usize> {
        let chains = self.store.take(&table::chains(locker), STEP)?;
        let found = chains.len();
        for (_, steps) in chains {
            for version in Chain(steps).versions() {
                self.store.delete(table::pins(&version).number(locker.0));
            }
        }
        Ok(found)
    }
}
