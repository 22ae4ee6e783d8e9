//! Tells a reader where its bytes are: the extents, a capability for each, and a filter capability
//! if the read goes through functions.

use std::sync::Arc;

use berth_auth::capability::{Access, Capability, Claims, FilterCapability};
use berth_metadata_state::State;
use berth_metadata_state::cluster::access::{self, Caller};
use berth_metadata_state::object::read::{self, FoundExtents, Lookup};
use berth_metadata_state::record::{Action, Extent, Principal};
use berth_metadata_state::table::row_groups::{self, FoundRowGroups};
use berth_protocol::metadata::query::{Locate, RowGroups};
use berth_protocol::read::{Located, LocatedRowGroups, Reading, RowGroupAt};
use berth_types::function::Step;
use berth_types::id::{ChainId, PieceId};
use berth_types::key::Permission::FunExe;
use berth_types::limits::{CHAIN_MAX, check_count};
use berth_types::snapshot::locker_of_view;
use berth_types::{ErrorKind, Result};

use crate::accounting::Accounts;
use crate::disks::{Capabilities, Liveness, base_claims, client_pace};
use crate::functions::{Trust, resolve_read_call};
use crate::replicated::ReplicatedState;
use crate::rule_book::RuleBook;

/// How many nodes a filter capability names, to run the filters over parts that no node holds.
const SPARE_NODES: usize = 3;

#[derive(Clone)]
pub struct Reads {
    pub replicated: Arc<ReplicatedState>,
    pub liveness: Arc<Liveness>,
    pub capabilities: Capabilities,
    pub trust: Trust,
    pub accounts: Arc<Accounts>,
    pub rule_book: Arc<RuleBook>,
}

impl Reads {
    /// Finds the extents in a range of an object, and counts the read.
    pub async fn locate(&self, who: &Principal, query: Locate) -> Result<Located> {
        let Locate { locker, name, range, .. } = &query;
        let attempt = |state: &State| {
            let caller = access::caller(state.cluster(), who)?;
            match read::locate(state.lockers(), &caller, &query)? {
                Lookup::Found(found) => {
                    self.grant_extents(state, who, &caller, &query, found).map(Lookup::Found)
                }
                Lookup::Hold(hold) => Ok(Lookup::Hold(hold)),
            }
        };
        let mut located = self.read_holding(attempt).await?;
        if let Some(info) = &mut located.info {
            self.rule_book.add_expiry(info);
            let bytes = range.end.min(info.size).saturating_sub(range.start);
            self.accounts.record_access(locker_of_view(locker), name, bytes);
        }
        Ok(located)
    }

    /// Finds row groups of a table.
    pub async fn locate_row_groups(
        &self,
        who: &Principal,
        query: RowGroups,
    ) -> Result<LocatedRowGroups> {
        let attempt = |state: &State| {
            let caller = access::caller(state.cluster(), who)?;
            match row_groups::locate(state.lockers(), &caller, &query)? {
                Lookup::Found(found) => self.grant_row_groups(state, found).map(Lookup::Found),
                Lookup::Hold(hold) => Ok(Lookup::Hold(hold)),
            }
        };
        self.read_holding(attempt).await
    }

    /// Makes `attempt` on the current state. A read that resumes in a changed object may find that
    /// its old pieces would be freed before new capabilities end. The leader then commits a hold on
    /// them, and tries again.
    async fn read_holding<T>(&self, attempt: impl Fn(&State) -> Result<Lookup<T>>) -> Result<T> {
        loop {
            let hold = match self.replicated.read_linearizable(&attempt).await? {
                Lookup::Found(granted) => return Ok(granted),
                Lookup::Hold(hold) => hold,
            };
            self.replicated.propose::<()>(Action::from(hold)).await?;
        }
    }

    /// Signs a capability for each extent. A read that runs any function, a codec included, needs
    /// the permission for that too.
    fn grant_extents(
        &self,
        state: &State,
        who: &Principal,
        caller: &Caller,
        query: &Locate,
        mut found: FoundExtents,
    ) -> Result<Located> {
        let filters = self.filters(state, who, &query.reading, &mut found)?;
        let is_raw = matches!(query.reading, Reading::Raw);
        let has_codec = found.extents.iter().any(|extent| extent.piece.chain() != ChainId::NONE);
        if !filters.is_empty() || (has_codec && !is_raw) {
            caller.under(&query.name).require(&found.locker, &[FunExe])?;
            self.trust.require(state, &filters)?;
        }
        let pace = client_pace(&found.locker);
        let readable = |extent| {
            if is_raw {
                self.capabilities.raw_readable(state, &found.locker, extent)
            } else {
                self.capabilities.readable(state, &found.locker, extent, pace)
            }
        };
        let extents = found.extents.iter().map(readable).collect::<Result<_>>()?;
        let filter_capability = if filters.is_empty() {
            None
        } else {
            Some(self.filter_capability(state, who, query, &found, filters)?)
        };
        let FoundExtents { info, labels, point, end, .. } = found;
        let valid_ms = state.globals().read_ms;
        Ok(Located { info, point, extents, end, valid_ms, filter_capability, labels })
    }

    fn grant_row_groups(&self, state: &State, found: FoundRowGroups) -> Result<LocatedRowGroups> {
        let FoundRowGroups { locker, table, point, extents } = found;
        let grant = |extent: Extent| {
            let piece =
                self.capabilities.readable(state, &locker, &extent, client_pace(&locker))?;
            let rows = extent.rows();
            Ok(RowGroupAt {
                rows,
                bounds: extent.piece.row_group.unwrap_or_default().bounds,
                piece,
            })
        };
        let groups = extents.into_iter().map(grant).collect::<Result<_>>()?;
        Ok(LocatedRowGroups { table, point, groups, valid_ms: state.globals().read_ms })
    }

    /// The functions that the read goes through, in order. The attached ones are taken from
    /// `found`.
    fn filters(
        &self,
        state: &State,
        who: &Principal,
        reading: &Reading,
        found: &mut FoundExtents,
    ) -> Result<Vec<Step>> {
        match reading {
            Reading::Decoded | Reading::Raw => Ok(Vec::new()),
            Reading::Filtered(calls) => {
                let mut steps = std::mem::replace(&mut found.filters, Ok(Vec::new()))?;
                check_count("functions in one read", steps.len() + calls.len(), CHAIN_MAX)?;
                for call in calls {
                    steps.push(resolve_read_call(state, &found.locker, call.clone())?);
                }
                Ok(steps)
            }
            Reading::Again(earlier) => {
                let earlier = self.replicated.keyring()?.open_filter_capability(earlier)?;
                let is_same_read = earlier.claims.locker == found.locker.id
                    && earlier.key == key_id(who)
                    && earlier.point.extent_map == found.point.extent_map
                    && earlier.point.version == found.point.version;
                if !is_same_read {
                    return Err(
                        ErrorKind::Denied.because("the filter capability is for another read")
                    );
                }
                Ok(earlier.steps)
            }
        }
    }

    /// Signs the right to have osd-nodes run `steps` over the object.
    fn filter_capability(
        &self,
        state: &State,
        who: &Principal,
        query: &Locate,
        found: &FoundExtents,
        steps: Vec<Step>,
    ) -> Result<Capability> {
        // A read that resumes must be cut as it was, even if the locker's stripe has changed.
        let stripe_bytes = match &query.reading {
            Reading::Again(earlier) => earlier.filter_capability()?.claims.piece_bytes,
            _ => found.locker.settings.stripe_bytes,
        };
        let claims = Claims {
            replicas: self.liveness.some_up(SPARE_NODES),
            pieces: 0,
            piece_bytes: stripe_bytes,
            ..base_claims(state, &found.locker, Access::Read, PieceId(0))
        };
        let name = query.name.clone();
        let granted =
            FilterCapability { claims, key: key_id(who), name, point: found.point, steps };
        Ok(self.replicated.keyring()?.issue_filter_capability(&granted))
    }
}

/// How a filter capability names its holder. The admin has no key id.
fn key_id(who: &Principal) -> Option<String> {
    match who {
        Principal::Key(id) => Some(id.clone()),
        Principal::Admin => None,
    }
}
