//! Keeps what clients write and do not commit within their lockers' overhead allowances.
//!
//! The node counts the bytes written through it under each lease, and takes no more for a locker
//! than the room that the leader last gave it. Only the leases of lockers with an allowance are
//! counted, and their capabilities say so.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use berth_auth::capability::{Claims, CountedLease};
use berth_protocol::heartbeat::{CapabilityRules, FreeOrder, WRITE_LIFE_FACTOR};
use berth_protocol::overhead::{
    LEASE_PIECES, LeaseWrites, Room, WriteRoom, lease_of, padded_bytes,
};
use berth_types::erasure::without_role;
use berth_types::error::overloaded;
use berth_types::id::{ChainId, ClusterTime, LeaseId, LockerId, PieceId};
use berth_types::limits::INLINE_MAX_BYTES;
use berth_types::{Error, ErrorKind, Result};
use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::{Instant, timeout_at};

/// How long a large write waits here for room, which is enough for two heartbeats. Its client then
/// tries again under a new lease, and so lets the garbage in the old one be freed.
const WAIT: Duration = Duration::from_millis(1200);
/// Writes fail for good once their locker has been full for this long.
const FULL_FOR: Duration = Duration::from_secs(3);
/// The leader's word that a locker is full fails writes only while it is this fresh.
const FULL_TRUST: Duration = Duration::from_millis(1500);
/// A lease with no new write is reported again this often.
const REPEAT: Duration = Duration::from_secs(2);
/// The most leases in one report, each of which the leader looks up.
const REPORT_MAX: usize = 2048;

#[derive(Default)]
pub struct WriteRooms {
    counts: Mutex<Counts>,
    learned: Notify,
}

#[derive(Default)]
struct Counts {
    lockers: BTreeMap<LockerId, LockerCount>,
    leases: BTreeMap<LeaseId, LeaseCount>,
    /// The leases of which some piece has been freed, until their capabilities have ended. Such a
    /// lease is closed, or older than any that a client uses. A piece that was written under it now
    /// would be held and never counted.
    spent: BTreeMap<LeaseId, ClusterTime>,
}

#[derive(Default)]
struct LockerCount {
    written_bytes: u64,
    /// What `written_bytes` was at the last report.
    reported_bytes: u64,
    /// Writes are taken while `written_bytes` is below this.
    limit_bytes: u64,
    full_since: Option<Instant>,
    /// When the leader last gave its room.
    heard: Option<Instant>,
}

struct LeaseCount {
    writes: LeaseWrites,
    /// When it was last reported, unless a write has been tried since.
    reported: Option<Instant>,
}

impl WriteRooms {
    /// Counts a client's write of `len` bytes, once its locker has room. A small write does not
    /// wait here, as it would hold up its connection, which the tenant's other lockers share.
    pub async fn admit(&self, claims: &Claims, len: u32) -> Result<()> {
        let Some(counted) = claims.counted else { return Ok(()) };
        let may_wait = len as usize > INLINE_MAX_BYTES;
        let deadline = Instant::now() + WAIT;
        loop {
            let learned = self.learned.notified();
            if self.counts.lock().take(claims, counted, len)? {
                return Ok(());
            }
            if !may_wait || timeout_at(deadline, learned).await.is_err() {
                return Err(self.counts.lock().refusal(claims.locker));
            }
        }
    }

    /// Takes back the count of `len` admitted bytes that functions are about to turn into others.
    pub fn give_back(&self, claims: &Claims, len: u32) {
        if let Some(counted) = claims.counted {
            let mut counts = self.counts.lock();
            let (locker, lease) = counts.of(claims, counted);
            locker.written_bytes = locker.written_bytes.saturating_sub(padded_bytes(len));
            lease.writes.bytes = lease.writes.bytes.saturating_sub(padded_bytes(len));
        }
    }

    /// The last check before a piece of `len` bytes is stored. If functions have made it, it is
    /// counted now.
    pub fn confirm(&self, claims: &Claims, len: u32) -> Result<()> {
        let Some(counted) = claims.counted else { return Ok(()) };
        let mut counts = self.counts.lock();
        counts.require_unspent(claims)?;
        if claims.chain != ChainId::NONE {
            let (locker, lease) = counts.of(claims, counted);
            locker.written_bytes += padded_bytes(len);
            lease.writes.bytes += padded_bytes(len);
        }
        Ok(())
    }

    /// What the next heartbeat says: first the leases with new writes, then those that are due.
    pub fn report(&self) -> Option<Vec<LeaseWrites>> {
        let Counts { lockers, leases, .. } = &mut *self.counts.lock();
        let now = Instant::now();
        let is_due = |lease: &&mut LeaseCount| lease.reported.is_none_or(|at| now >= at + REPEAT);
        let mut due: Vec<_> = leases.values_mut().filter(is_due).collect();
        due.sort_by_key(|lease| lease.reported);
        let mut report = Vec::new();
        for lease in due.into_iter().take(REPORT_MAX) {
            lease.reported = Some(now);
            report.push(lease.writes);
            if let Some(locker) = lockers.get_mut(&lease.writes.locker) {
                locker.reported_bytes = locker.written_bytes;
            }
        }
        (!report.is_empty()).then_some(report)
    }

    /// Follows the leader's response to the last report. This must come before the `orders` are
    /// obeyed, so that no write brings back a piece that they free.
    pub fn learn(&self, room: Option<WriteRoom>, orders: &[FreeOrder], rules: &CapabilityRules) {
        let mut counts = self.counts.lock();
        counts.note_spent(orders, rules);
        let Some(WriteRoom { lockers, closed }) = room else { return };
        for (id, room) in lockers {
            let Some(locker) = counts.lockers.get_mut(&id) else { continue };
            locker.limit_bytes = match room {
                Room::Bytes(bytes) => locker.reported_bytes.saturating_add(bytes),
                Room::Freeing | Room::Full => 0,
            };
            locker.heard = Some(Instant::now());
            let since = locker.full_since.unwrap_or_else(Instant::now);
            locker.full_since = (room == Room::Full).then_some(since);
        }
        for lease in &closed {
            counts.leases.remove(lease);
        }
        let in_use: BTreeSet<_> = counts.leases.values().map(|lease| lease.writes.locker).collect();
        counts.lockers.retain(|id, _| in_use.contains(id));
        drop(counts);
        self.learned.notify_waiters();
    }
}

impl Counts {
    /// The counts that a write belongs to, which the next heartbeat will report.
    fn of(
        &mut self,
        claims: &Claims,
        counted: CountedLease,
    ) -> (&mut LockerCount, &mut LeaseCount) {
        let CountedLease { session, room_bytes } = counted;
        let first = LockerCount { limit_bytes: room_bytes, ..LockerCount::default() };
        let locker = self.lockers.entry(claims.locker).or_insert(first);
        let id = lease_of(claims.first_piece);
        let writes = LeaseWrites { locker: claims.locker, session, lease: id, bytes: 0 };
        let lease = self.leases.entry(id).or_insert(LeaseCount { writes, reported: None });
        lease.reported = None;
        (locker, lease)
    }

    /// Counts a write if its locker has any room left, and says whether it did.
    fn take(&mut self, claims: &Claims, counted: CountedLease, len: u32) -> Result<bool> {
        self.require_unspent(claims)?;
        let (locker, lease) = self.of(claims, counted);
        let has_room = locker.written_bytes < locker.limit_bytes;
        if has_room {
            locker.written_bytes += padded_bytes(len);
            lease.writes.bytes += padded_bytes(len);
        }
        Ok(has_room)
    }

    fn require_unspent(&self, claims: &Claims) -> Result<()> {
        if self.spent.contains_key(&lease_of(without_role(claims.first_piece))) {
            return Err(ErrorKind::Expired.because("the write's lease has ended"));
        }
        Ok(())
    }

    fn note_spent(&mut self, orders: &[FreeOrder], rules: &CapabilityRules) {
        self.spent.retain(|_, until| *until > rules.now);
        let until = rules.now.plus_ms(rules.read_ms * WRITE_LIFE_FACTOR);
        for pieces in orders.iter().flat_map(|order| &order.pieces) {
            let first = lease_of(PieceId(pieces.start)).0;
            for lease in (first..pieces.end).step_by(LEASE_PIECES as usize) {
                self.spent.insert(lease_of(without_role(PieceId(lease))), until);
            }
        }
    }

    fn refusal(&self, locker: LockerId) -> Error {
        let is_fresh =
            |locker: &&LockerCount| locker.heard.is_some_and(|at| at.elapsed() < FULL_TRUST);
        let full_since =
            self.lockers.get(&locker).filter(is_fresh).and_then(|locker| locker.full_since);
        if full_since.is_some_and(|since| since.elapsed() >= FULL_FOR) {
            return ErrorKind::QuotaExceeded.because(
                "the locker has used up its overhead allowance, which counts the bytes of writes \
                 that are not yet committed: finish or end other writes, delete objects, or raise \
                 its quota or its --overhead",
            );
        }
        let message = "the locker is at its overhead allowance, until writes are committed or \
                       replaced bytes are freed";
        overloaded(None, message.into())
    }
}

#[cfg(test)]
mod tests {
    use berth_auth::capability::{Access, Pace};
    use berth_types::error::is_overloaded;
    use berth_types::id::{DiskId, SessionId};

    use super::*;

    const LOCKER: LockerId = LockerId(1);
    const LEASE: LeaseId = LeaseId(LEASE_PIECES);

    fn claims(room_bytes: u64) -> Claims {
        Claims {
            locker: LOCKER,
            revocation_tag: 0,
            access: Access::Write,
            first_piece: PieceId(LEASE.0 + 512),
            pieces: 512,
            piece_bytes: 1,
            replicas: vec![],
            quorum: 1,
            expires: ClusterTime(100),
            key_epoch: 0,
            pace: Pace::Locker,
            chain: ChainId::NONE,
            stored: None,
            shape: None,
            owner: None,
            counted: Some(CountedLease { session: SessionId(1), room_bytes }),
            has_own_lanes: None,
            data_key: None,
            is_public: None,
            shards: None,
        }
    }

    fn tell(rooms: &WriteRooms, room: Room) {
        let room = WriteRoom { lockers: vec![(LOCKER, room)], closed: Vec::new() };
        rooms.learn(Some(room), &[], &CapabilityRules::default());
    }

    #[tokio::test(start_paused = true)]
    async fn writes_stop_at_the_room_given_and_what_came_after_a_report_counts_against_the_next() {
        let rooms = WriteRooms::default();
        let claims = claims(8192);
        rooms.admit(&claims, 1).await.unwrap();
        assert_eq!(rooms.report().unwrap()[0].bytes, 4096);
        rooms.admit(&claims, 1).await.unwrap();
        let before = Instant::now();
        assert!(is_overloaded(&rooms.admit(&claims, 1).await.unwrap_err()));
        assert_eq!(Instant::now(), before, "a small write held up its connection");

        tell(&rooms, Room::Bytes(4096));
        assert!(rooms.admit(&claims, 1).await.is_err());
        tell(&rooms, Room::Bytes(4097));
        rooms.admit(&claims, 1).await.unwrap();
    }

    #[tokio::test(start_paused = true)]
    async fn only_a_locker_that_stays_full_fails_its_writes_for_good() {
        for (room, kind) in
            [(Room::Full, ErrorKind::QuotaExceeded), (Room::Freeing, ErrorKind::Unavailable)]
        {
            let rooms = WriteRooms::default();
            let mut kinds = Vec::new();
            for _ in 0..4 {
                kinds.push(rooms.admit(&claims(0), 1 << 20).await.unwrap_err().kind());
                tell(&rooms, room);
            }
            assert_eq!([kinds[1], kinds[3]], [ErrorKind::Unavailable, kind]);
        }
    }

    #[tokio::test]
    async fn no_write_is_taken_under_a_lease_whose_pieces_have_been_freed() {
        let rooms = WriteRooms::default();
        let claims = claims(u64::MAX);
        rooms.admit(&claims, 1).await.unwrap();
        let order = FreeOrder { disk: DiskId(1), serial: 1, pieces: vec![0..1, 9..LEASE.0 + 1] };
        let closed = WriteRoom { lockers: Vec::new(), closed: vec![LEASE] };
        rooms.learn(Some(closed), &[order], &CapabilityRules::default());
        assert_eq!(rooms.confirm(&claims, 1).unwrap_err().kind(), ErrorKind::Expired);
        assert_eq!(rooms.admit(&claims, 1).await.unwrap_err().kind(), ErrorKind::Expired);
        assert_eq!(rooms.report(), None);
    }
}
