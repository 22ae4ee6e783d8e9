//! Tells a reader where its bytes are: the extents, a capability for each, and a filter capability
//! if the read goes through functions.

use std::sync::Arc;

use berth_auth::capability::{Capability, Claims, FilterCapability};
use berth_metadata_state::State;
use berth_metadata_state::cluster::access::Caller;
use berth_metadata_state::object::read::{self, FoundExtents, Hold, Lookup};
use berth_metadata_state::record::{Action, Extent, Narrowing, Principal, Requester};
use berth_metadata_state::table::row_groups::{self, FoundRowGroups};
use berth_protocol::metadata::query::{Locate, RowGroups};
use berth_protocol::metadata::{Origin, Query};
use berth_protocol::read::{Located, LocatedRowGroups, Reading, RowGroupAt};
use berth_types::codec::{decode, encode};
use berth_types::function::Step;
use berth_types::id::{ChainId, PieceId};
use berth_types::key::Permission::FunExe;
use berth_types::limits::{CHAIN_MAX, check_count};
use berth_types::snapshot::locker_of_view;
use berth_types::{ErrorKind, Result};

use super::asked::Asked;
use crate::accounting::Accounts;
use crate::disks::{Capabilities, Liveness, Reader};
use crate::encryption::Encryption;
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
    pub encryption: Arc<Encryption>,
}

impl Reads {
    /// Finds the extents in a range of an object, and counts the read.
    pub async fn locate(&self, who: Asked<'_>, query: Locate) -> Result<Located> {
        let Locate { locker, name, range, .. } = &query;
        let attempt = |state: &State| {
            let caller = who.caller(state)?;
            match read::locate(state.lockers(), &caller, &query)? {
                Lookup::Found(found) => {
                    self.grant_extents(state, who, &caller, &query, found).map(Lookup::Found)
                }
                Lookup::Hold(hold) => hold_for(&caller, hold),
            }
        };
        let mut located = self.read_holding(attempt).await?;
        if let Some(info) = &mut located.info {
            self.rule_book.add_expiry(info);
            let bytes = range.end.min(info.size).saturating_sub(range.start);
            self.accounts.record_access(locker_of_view(locker), name, bytes);
            self.accounts.traffic.count(locker_of_view(locker), |counts| counts.bytes_out += bytes);
        }
        Ok(located)
    }

    /// Finds row groups of a table.
    pub async fn locate_row_groups(
        &self,
        who: Asked<'_>,
        query: RowGroups,
    ) -> Result<LocatedRowGroups> {
        let attempt = |state: &State| {
            let caller = who.caller(state)?;
            match row_groups::locate(state.lockers(), &caller, &query)? {
                Lookup::Found(found) => {
                    let key = found.locker.data_key.map(|id| (found.locker.id, id));
                    Ok(Lookup::Found((self.grant_row_groups(state, &caller, found)?, key)))
                }
                Lookup::Hold(hold) => hold_for(&caller, hold),
            }
        };
        let (mut located, key) = self.read_holding(attempt).await?;
        if let Some((locker, id)) = key {
            let key = self.encryption.data_key(locker, id).await?;
            for group in &mut located.groups {
                if group.piece.capability.claims()?.data_key.is_some() {
                    // A row group with no bounds is scanned, whatever the query.
                    group.bounds = key.unseal(&group.bounds).unwrap_or_default();
                }
            }
        }
        Ok(located)
    }

    /// Locates more of an object for a node that runs filters over it. Such a stream can outlast its
    /// filter capability, so what counts is that the capability's holder may still read the object.
    pub async fn locate_again(
        &self,
        granted: &FilterCapability,
        locate: Locate,
    ) -> Result<Located> {
        let (principal, origin, narrowing): EncodedRequester = match &granted.requester {
            Some(encoded) => decode(encoded)?,
            None => (granted.key.clone().map_or(Principal::Admin, Principal::Key), None, None),
        };
        let who = Requester {
            principal: &principal,
            origin: origin.as_ref(),
            narrowing: narrowing.as_ref(),
        };
        self.locate(Asked { who, query: &Query::Locate(locate.clone()) }, locate).await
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
        who: Asked<'_>,
        caller: &Caller,
        query: &Locate,
        mut found: FoundExtents,
    ) -> Result<Located> {
        let filters = self.filters(state, who, query, &mut found)?;
        let is_raw = matches!(query.reading, Reading::Raw);
        let has_codec = found.extents.iter().any(|extent| extent.piece.chain() != ChainId::NONE);
        if !filters.is_empty() || (has_codec && !is_raw) {
            caller.under(&query.name).require(&found.locker, &[FunExe])?;
            self.trust.require(state, &filters)?;
        }
        let reader = Reader::of(caller);
        let readable = |extent| {
            if is_raw {
                self.capabilities.raw_readable(state, &found.locker, extent, reader)
            } else {
                self.capabilities.readable(state, &found.locker, extent, reader)
            }
        };
        let extents = found.extents.iter().map(readable).collect::<Result<_>>()?;
        let filter_capability = if filters.is_empty() {
            None
        } else {
            Some(self.filter_capability(state, who, reader, query, &found, filters)?)
        };
        let FoundExtents { info, mut labels, point, end, .. } = found;
        if let Some(labels) = &mut labels {
            who.hide_tags(state, &query.locker, &query.name, labels)?;
        }
        let valid_ms = state.globals().read_ms;
        Ok(Located { info, point, extents, end, valid_ms, filter_capability, labels })
    }

    fn grant_row_groups(
        &self,
        state: &State,
        caller: &Caller,
        found: FoundRowGroups,
    ) -> Result<LocatedRowGroups> {
        let FoundRowGroups { locker, table, point, extents } = found;
        let grant = |extent: Extent| {
            let piece = self.capabilities.readable(state, &locker, &extent, Reader::of(caller))?;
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
        who: Asked<'_>,
        Locate { name, reading, .. }: &Locate,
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
                    && earlier.key == key_id(who.who.principal)
                    && earlier.name == *name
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
        Asked { who, .. }: Asked<'_>,
        reader: Reader,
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
            ..reader.claims(state, &found.locker, PieceId(0))
        };
        let name = query.name.clone();
        let requester = state
            .globals()
            .has_policies()
            .then(|| encode(&(who.principal, who.origin, who.narrowing)).into());
        let granted = FilterCapability {
            claims,
            key: key_id(who.principal),
            name,
            point: found.point,
            steps,
            names_functions: requester.as_ref().map(|_| query.reading.names_functions()),
            requester,
        };
        Ok(self.replicated.keyring()?.issue_filter_capability(&granted))
    }
}

/// What a hold keeps counts against the locker's quota, so the public cannot ask for one.
fn hold_for<T>(caller: &Caller, hold: Hold) -> Result<Lookup<T>> {
    if caller.is_public() {
        let message = "the object changed while it was being read: read it again";
        return Err(ErrorKind::Changed.because(message));
    }
    Ok(Lookup::Hold(hold))
}

/// How a filter capability names its holder. The admin has no key id.
fn key_id(who: &Principal) -> Option<String> {
    match who {
        Principal::Key(id) | Principal::Temporary { id, .. } => Some(id.clone()),
        Principal::Anonymous => Some(berth_types::key::ANONYMOUS_ID.into()),
        Principal::Admin => None,
    }
}

/// A [`Requester`] as a filter capability holds it.
type EncodedRequester = (Principal, Option<Origin>, Option<Narrowing>);
