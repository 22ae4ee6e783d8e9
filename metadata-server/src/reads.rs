//! Answers a read: its extents, and a filter capability if it goes through filters.

use std::ops::Range;

use berth_auth::capability::{Access, Capability, Claims, FilterCapability};
use berth_metadata_state::{
    Action, Answer, Caller, Extent, Found, FoundGroups, Lookup, Principal, State, answer,
};
use berth_protocol::metadata::NodeQuery;
use berth_protocol::metadata::node;
use berth_protocol::read::{Located, LocatedRowGroups, Reading, RowGroupAt, Wanted};
use berth_types::function::Step;
use berth_types::id::{ChainId, PieceId};
use berth_types::key::Permission::FunExe;
use berth_types::limits::{CHAIN_MAX, check_count};
use berth_types::object::ReadPoint;
use berth_types::{ErrorKind, Result};

use crate::capabilities::pace;
use crate::member::Member;

/// How many nodes a filter capability names, for the parts of an object that no node holds.
const SPARE_NODES: usize = 3;

/// What a client asks to read.
pub struct Read {
    pub locker: String,
    pub name: String,
    pub range: Range<u64>,
    pub resume: Option<ReadPoint>,
    pub reading: Reading,
}

fn key_id(who: &Principal) -> Option<String> {
    if let Principal::Key(id) = who { Some(id.clone()) } else { None }
}

impl Member {
    pub async fn locate(&self, who: &Principal, read: Read) -> Result<Located> {
        let Read { locker, name, range, resume, .. } = &read;
        loop {
            let attempt = |state: &State| {
                let caller = state.caller(who)?;
                Ok(match state.locate(&caller, locker, name, range.clone(), *resume)? {
                    Lookup::Found(found) => Ok(self.grant(state, who, &caller, &read, *found)?),
                    Lookup::Hold(layout) => Err(layout),
                })
            };
            match self.read(attempt).await? {
                Ok(located) => {
                    if let Some(info) = &located.info {
                        let bytes = range.end.min(info.size).saturating_sub(range.start);
                        self.accesses.record(locker, name, bytes, self.uptime());
                    }
                    return Ok(located);
                }
                Err(layout) => self.propose::<()>(Action::Hold(layout)).await?,
            }
        }
    }

    pub async fn groups(
        &self,
        who: &Principal,
        table: (&str, &str),
        wanted: Wanted,
        resume: Option<ReadPoint>,
    ) -> Result<LocatedRowGroups> {
        let grant = |state: &State, FoundGroups { locker, table, point, extents }| {
            let at = |extent: Extent| {
                let piece = self.readable(state, &locker, &extent, pace(&locker))?;
                let rows = extent.rows();
                Ok(RowGroupAt {
                    rows,
                    bounds: extent.piece.group.unwrap_or_default().bounds,
                    piece,
                })
            };
            let groups = extents.into_iter().map(at).collect::<Result<_>>()?;
            Ok(LocatedRowGroups { table, point, groups, valid_ms: state.globals.read_ms })
        };
        loop {
            let attempt = |state: &State| {
                let found = state.groups(&state.caller(who)?, table, &wanted, resume)?;
                Ok(found.map(|found| grant(state, found)))
            };
            match self.read(attempt).await? {
                Ok(groups) => return groups,
                Err(layout) => self.propose::<()>(Action::Hold(layout)).await?,
            }
        }
    }

    fn grant(
        &self,
        state: &State,
        who: &Principal,
        caller: &Caller,
        read: &Read,
        mut found: Found,
    ) -> Result<Located> {
        let (steps, raw) =
            (self.steps(state, who, read, &mut found)?, matches!(read.reading, Reading::Raw));
        let Found { locker, info, labels, point, extents, end, .. } = found;
        let has_codec = extents.iter().any(|extent| extent.piece.chain() != ChainId::NONE);
        if !steps.is_empty() || (!raw && has_codec) {
            caller.require(&locker, &[FunExe])?;
            self.require_trust(state, &steps)?;
        }
        let extents = extents.iter().map(|extent| match raw {
            true => self.raw_readable(state, &locker, extent),
            false => self.readable(state, &locker, extent, pace(&locker)),
        });
        let (extents, valid_ms) = (extents.collect::<Result<_>>()?, state.globals.read_ms);
        let filter_capability = || {
            let claims = Claims {
                replicas: self.sightings.some_up(SPARE_NODES),
                pieces: 0,
                piece_bytes: match &read.reading {
                    Reading::Again(earlier) => earlier.filter_capability()?.claims.piece_bytes,
                    _ => locker.info.stripe_bytes,
                },
                ..self.claims(state, &locker, Access::Read, PieceId(0))
            };
            let (key, name, steps) = (key_id(who), read.name.clone(), steps.clone());
            Ok(self.keyring()?.issue_filter_capability(&FilterCapability {
                claims,
                key,
                name,
                point,
                steps,
            }))
        };
        let filter_capability: Option<Result<_>> = (!steps.is_empty()).then(filter_capability);
        Ok(Located {
            info,
            point,
            extents,
            end,
            valid_ms,
            filter_capability: filter_capability.transpose()?,
            labels,
        })
    }

    fn steps(
        &self,
        state: &State,
        who: &Principal,
        read: &Read,
        found: &mut Found,
    ) -> Result<Vec<Step>> {
        match &read.reading {
            Reading::Decoded | Reading::Raw => Ok(Vec::new()),
            Reading::Filtered(calls) => {
                let mut steps = std::mem::replace(&mut found.filters, Ok(Vec::new()))?;
                check_count("functions in one read", steps.len() + calls.len(), CHAIN_MAX)?;
                for call in calls {
                    steps.push(self.step(state, &found.locker, call.clone())?);
                }
                Ok(steps)
            }
            Reading::Again(filter_capability) => {
                let FilterCapability { claims, key, point, steps, .. } =
                    self.keyring()?.open_filter_capability(filter_capability)?;
                let now =
                    (found.locker.id, key_id(who), found.point.extent_map, found.point.version);
                match (claims.locker, key, point.extent_map, point.version) == now {
                    true => Ok(steps),
                    false => Err(ErrorKind::Denied.because("the warrant is for another read")),
                }
            }
        }
    }

    pub async fn answer_node(&self, query: NodeQuery) -> Answer {
        match query {
            NodeQuery::Chain(node::Chain { locker, chain: id }) => {
                self.read(|state| Ok(answer(state.chain(locker, id)?.0))).await
            }
            NodeQuery::Disks(node::Disks { node }) => {
                let disks = self
                    .read(|state| state.disks())
                    .await?
                    .into_iter()
                    .filter(|disk| !disk.is_replaced());
                let entries: Vec<_> =
                    disks.map(|disk| disk.entry).filter(|entry| entry.node == node).collect();
                Ok(answer((self.cluster_id()?, entries)))
            }
            NodeQuery::Code(node::Code { name, hash }) => {
                self.read(|state| self.code_readables(state, &name, hash)).await.map(answer)
            }
            NodeQuery::Extents(node::Extents { filter_capability, range }) => {
                self.locate_for(&filter_capability, range).await.map(answer)
            }
        }
    }

    /// A stream outlasts its filter capability, so what counts is that its key may still read.
    async fn locate_for(
        &self,
        filter_capability: &Capability,
        range: Range<u64>,
    ) -> Result<Located> {
        let FilterCapability { claims, key, name, point, .. } =
            self.keyring()?.open_filter_capability(filter_capability)?;
        let locker = self.read(|state| state.locker_by_id(claims.locker)).await?;
        let locker =
            locker.ok_or_else(|| ErrorKind::NoSuchLocker.because("the locker has been deleted"))?;
        let read = Read {
            locker: locker.info.name,
            name,
            range,
            resume: Some(point),
            reading: Reading::Decoded,
        };
        self.locate(&key.map_or(Principal::Admin, Principal::Key), read).await
    }
}
