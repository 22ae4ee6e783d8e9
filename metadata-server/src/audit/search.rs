//! Reads a page of the history, for the admin or for a tenant.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use berth_metadata_state::State;
use berth_metadata_state::audit::history;
use berth_metadata_state::cluster::access::{self, ANY_GRANT, Caller};
use berth_metadata_state::cluster::lockers;
use berth_metadata_state::policy::{self, Request};
use berth_metadata_state::record::{AuditChunk, Locker, Requester};
use berth_protocol::metadata::query::{Audit, AuditPage};
use berth_types::audit::AuditEvent;
use berth_types::codec::decode;
use berth_types::{ErrorKind, Result};
use tokio::task::yield_now;

use super::AuditLog;
use super::streams::{self, Kind};

/// A page ends with the batch that takes it past either of these.
const PAGE_BYTES: usize = 256 << 10;
const PAGE_BATCHES: usize = 256;
/// How far a page looks ahead in each of a tenant's streams.
const BATCHES_PER_STREAM: usize = 32;

/// The chunks of the batches that a page has.
#[derive(Default)]
struct Found {
    batches: Vec<Vec<AuditChunk>>,
    bytes: usize,
    next: Option<u64>,
}

impl Found {
    fn add(&mut self, chunks: Vec<AuditChunk>) {
        self.bytes += chunks.iter().map(|chunk| chunk.unpacked_bytes as usize).sum::<usize>();
        self.batches.push(chunks);
    }

    fn is_full(&self) -> bool {
        self.bytes >= PAGE_BYTES || self.batches.len() >= PAGE_BATCHES
    }
}

impl AuditLog {
    /// The admin sees all. A key sees all of a locker in which it has every permission, and its own
    /// events in the others that its grants name.
    pub async fn search(
        &self,
        who: Requester<'_>,
        caller: &Caller,
        query: Audit,
    ) -> Result<AuditPage> {
        if !self.has_history {
            let message = "this cluster keeps no history of its audit log: see --audit-history";
            return Err(ErrorKind::Unsupported.because(message));
        }
        if query.cursor.is_none() {
            self.flush().await;
        }
        // A batch's number is no earlier than the time of any of its events.
        let from = query.cursor.unwrap_or(query.since_unix_ms);
        let lockers = self.lockers_of(who, caller, &query).await?;
        let found = match &lockers {
            Some(lockers) => self.of_tenants(lockers.values(), from).await?,
            None => self.of_all(from).await?,
        };
        let is_shown = |event: &AuditEvent| {
            let Some((key, lockers)) = caller.key().zip(lockers.as_ref()) else { return true };
            let locker = event.locker.as_ref().and_then(|name| lockers.get(name));
            let is_own = event.key == key.name && event.unix_ms >= key.created_unix_ms;
            locker.is_some_and(|locker| {
                streams::is_in(event, locker) && (is_own || caller.holds_all(locker.id))
            })
        };
        let is_wanted = |event: &AuditEvent| {
            event.unix_ms >= query.since_unix_ms
                && query.locker.as_ref().is_none_or(|locker| event.locker.as_ref() == Some(locker))
                && query.key.as_ref().is_none_or(|key| *key == event.key)
        };
        let mut page = AuditPage { events: Vec::new(), next: found.next };
        for chunk in found.batches.iter().flatten() {
            page.events.extend(
                unpack(chunk)?.into_iter().filter(|event| is_wanted(event) && is_shown(event)),
            );
            yield_now().await;
        }
        page.events.sort_by_key(|event| (event.unix_ms, event.change));
        Ok(page)
    }

    /// The lockers whose events a key may see some of, by name. For the admin it is `None`.
    async fn lockers_of(
        &self,
        who: Requester<'_>,
        caller: &Caller,
        query: &Audit,
    ) -> Result<Option<HashMap<String, Locker>>> {
        let Some(key) = caller.key() else {
            let is_narrowed = who.narrowing.is_some_and(|narrowing| narrowing.policy.is_some());
            let message =
                "a temporary key of the admin's that has a policy cannot read the audit log";
            return if is_narrowed { Err(ErrorKind::Denied.because(message)) } else { Ok(None) };
        };
        let find = |state: &State| match (
            &query.locker,
            key.all_grants().map(|(id, _)| id).collect::<Option<BTreeSet<_>>>(),
        ) {
            (Some(name), _) => {
                Ok(vec![access::authorize_locker(state.cluster(), caller, name, ANY_GRANT)?])
            }
            (None, Some(ids)) => ids
                .into_iter()
                .filter_map(|id| lockers::by_id(state.cluster(), id).transpose())
                .collect(),
            (None, None) => Err(ErrorKind::Invalid
                .because("this key has a grant in every locker: name the one to look at")),
        };
        let mut shown = HashMap::new();
        for locker in self.replicated.read_stale(find)? {
            let request = Request::Events(&locker.name);
            let decide =
                |state: &State| policy::decide(state.lockers(), who, caller.clone(), request);
            match self.replicated.read_stale(decide) {
                Ok(_) => _ = shown.insert(locker.name.clone(), locker),
                Err(error) if error.kind() == ErrorKind::Denied && query.locker.is_none() => {}
                Err(error) => return Err(error),
            }
            tokio::task::consume_budget().await;
        }
        Ok(Some(shown))
    }

    async fn of_all(&self, mut from: u64) -> Result<Found> {
        let mut found = Found::default();
        while let Some((number, chunks)) =
            self.replicated.read_stale(|state| history::next_batch(state.cluster(), from))?
        {
            found.add(chunks);
            from = number + 1;
            if found.is_full() {
                found.next = Some(from);
                break;
            }
            yield_now().await;
        }
        Ok(found)
    }

    async fn of_tenants(&self, lockers: impl Iterator<Item = &Locker>, from: u64) -> Result<Found> {
        let own: BTreeSet<_> = lockers
            .flat_map(|locker| Kind::ALL.map(|kind| streams::of_locker(kind, locker)))
            .collect();
        let mut batches: BTreeMap<u64, Vec<u64>> = BTreeMap::new();
        // Up to this batch, every stream has been looked through.
        let mut horizon = u64::MAX;
        for stream in own {
            let numbers = self.replicated.read_stale(|state| {
                history::batches_of(state.cluster(), stream, from, BATCHES_PER_STREAM)
            })?;
            horizon =
                numbers.get(BATCHES_PER_STREAM - 1).map_or(horizon, |last| horizon.min(*last));
            for number in numbers {
                batches.entry(number).or_default().push(stream);
            }
            yield_now().await;
        }
        let mut found = Found { next: horizon.checked_add(1), ..Found::default() };
        for (number, streams) in batches.range(..=horizon) {
            let read = |state: &State| {
                streams
                    .iter()
                    .filter_map(|stream| {
                        history::chunk(state.cluster(), *number, *stream).transpose()
                    })
                    .collect()
            };
            found.add(self.replicated.read_stale(read)?);
            if found.is_full() {
                found.next = Some(number + 1);
                break;
            }
            yield_now().await;
        }
        Ok(found)
    }
}

fn unpack(chunk: &AuditChunk) -> Result<Vec<AuditEvent>> {
    let encoded = zstd::bulk::decompress(&chunk.packed, chunk.unpacked_bytes as usize);
    decode(&encoded.map_err(|error| {
        ErrorKind::Corrupt.because(format!("the audit log's history is damaged: {error}"))
    })?)
}
