//! Shares the places to run: by tenant, and then by locker.

use std::collections::HashMap;
use std::convert::Infallible;
use std::hash::Hash;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Weak};
use std::time::Duration;

use berth_fair::{FloorPrice, Queue, Turn};
use berth_types::error::overloaded;
use berth_types::id::LockerId;
use berth_types::tenant::{Payer, TenantId};
use berth_types::{Error, ErrorKind, Result};
use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::sleep;

use crate::Memory;
use crate::holders::{END_INTERVAL, Holders};

/// The longest wait for a place, for memory or for the compiler.
pub const PATIENCE: Duration = Duration::from_secs(10);
/// A tenant that holds no place waits this long before another's paused stream ends for it.
const WAIT_BEFORE_ENDING: Duration = Duration::from_secs(3);
/// How many of a locker's requests of one kind may run or wait. Its tenant may have twice as many.
const REQUESTS_MAX: usize = 1024;

/// A kind of work, with permits of its own. A filter waits for the codecs of its input, so if both
/// drew on the same permits, filters could hold them all and wait for ever.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum RunKind {
    /// Filters over what is read.
    Read,
    /// Work on one piece.
    Piece,
    /// Decoding a stored piece. It shares the permits of `Piece`, but is never refused for the
    /// budget.
    Decode,
    /// Work on a small input, such as a write that holds up its connection while it waits. The
    /// bytes of a write that has a `Piece` permit may be behind it there, so it must not wait for
    /// those permits.
    Inline,
}

/// The right to run one chain.
pub struct RunPermit {
    /// What the chain's runs and buffers count against.
    pub memory: Memory,
    pub(crate) place: Place,
}

impl RunPermit {
    /// Waits for a stream's `reader` to take some output. It fails if the stream must give up its
    /// place, and the permit is then to be dropped.
    pub async fn wait_for_reader<T>(&self, reader: impl Future<Output = T>) -> Result<T> {
        self.place.wait_for_reader(reader).await
    }
}

/// One of the places of a kind of work.
pub struct Place {
    _of_tenant: OwnedSemaphorePermit,
    _of_locker: OwnedSemaphorePermit,
    _turn: Turn,
    tenant: TenantId,
    holders: Arc<Mutex<Holders>>,
}

impl Place {
    async fn wait_for_reader<T>(&self, reader: impl Future<Output = T>) -> Result<T> {
        let ended = self.holders.lock().pause(self.tenant);
        tokio::select! {
            biased;
            outcome = reader => Ok(outcome),
            _ = ended => Err(overloaded(
                None,
                "the stream's reader paused while another tenant had no place to run functions: \
                 read again without pausing, or raise the node's function-runs".into(),
            )),
        }
    }
}

impl Drop for Place {
    fn drop(&mut self) {
        self.holders.lock().remove(self.tenant);
    }
}

/// The places of one kind of work.
pub struct Places {
    queue: Queue,
    /// How many requests each tenant may have running or waiting.
    tenants: Semaphores<TenantId>,
    /// How many places each locker may hold.
    lockers: Semaphores<Option<LockerId>>,
    holders: Arc<Mutex<Holders>>,
    waiting: AtomicUsize,
    shed: AtomicU64,
}

/// A semaphore for each key, for as long as it is in use.
struct Semaphores<K> {
    permits: usize,
    by_key: Mutex<HashMap<K, Weak<Semaphore>>>,
}

impl<K: Hash + Eq> Semaphores<K> {
    fn new(permits: usize) -> Self {
        Self { permits, by_key: Mutex::default() }
    }

    fn of(&self, key: K) -> Arc<Semaphore> {
        let mut by_key = self.by_key.lock();
        by_key.get(&key).and_then(Weak::upgrade).unwrap_or_else(|| {
            let semaphore = Arc::new(Semaphore::new(self.permits));
            by_key.retain(|_, other| other.strong_count() > 0);
            by_key.insert(key, Arc::downgrade(&semaphore));
            semaphore
        })
    }
}

/// A queue of `places`. A tenant holds at most half, and no more than it leaves free.
pub fn fair_queue(places: usize) -> Queue {
    let half = places.div_ceil(2) as u64;
    Queue::new(berth_fair::Limits {
        total: places as u64,
        alone: half,
        beside_others: half,
        waiting_max: 2 * REQUESTS_MAX,
        patience: PATIENCE,
        floor_price: FloorPrice::NONE,
    })
}

/// Ends a wait for `what`. Clients of every release take this kind of error to mean that the node
/// is busy and not failing, so they ask again for as long as it takes.
pub fn waited_too_long(what: &str) -> Error {
    ErrorKind::Expired.because(format!("the request waited {PATIENCE:?} for {what}: try again"))
}

/// Counts a request as waiting until it is dropped.
struct Waiting<'a>(&'a AtomicUsize);

impl Drop for Waiting<'_> {
    fn drop(&mut self) {
        self.0.fetch_sub(1, Relaxed);
    }
}

impl Places {
    pub fn new(places: usize) -> Self {
        Self {
            queue: fair_queue(places),
            tenants: Semaphores::new(2 * REQUESTS_MAX),
            lockers: Semaphores::new(places.div_ceil(4)),
            holders: Arc::default(),
            waiting: AtomicUsize::new(0),
            shed: AtomicU64::new(0),
        }
    }

    pub async fn take(&self, payer: Payer) -> Result<Place> {
        self.waiting.fetch_add(1, Relaxed);
        let _waiting = Waiting(&self.waiting);
        let place = tokio::select! {
            biased;
            place = self.wait(payer) => place,
            () = sleep(PATIENCE) => Err(waited_too_long("a place to run functions")),
            never = self.make_room_for(payer.tenant) => match never {},
        };
        place.inspect_err(|_| _ = self.shed.fetch_add(1, Relaxed))
    }

    async fn make_room_for(&self, tenant: TenantId) -> Infallible {
        sleep(WAIT_BEFORE_ENDING).await;
        loop {
            self.holders.lock().make_room_for(tenant);
            sleep(END_INTERVAL).await;
        }
    }

    async fn wait(&self, payer: Payer) -> Result<Place> {
        let too_many = || {
            overloaded(None, "too many requests wait to run functions: send fewer at once".into())
        };
        let of_tenant =
            self.tenants.of(payer.tenant).try_acquire_owned().map_err(|_| too_many())?;
        let locker = self.lockers.of(payer.locker);
        // Each request that runs or waits has one reference.
        if Arc::strong_count(&locker) > REQUESTS_MAX {
            return Err(too_many());
        }
        let of_locker = locker.acquire_owned().await.map_err(|_| too_many())?;
        let turn = self.queue.admit(payer, 1).await;
        let turn = turn.map_err(|_| waited_too_long("a place to run functions"))?;
        self.holders.lock().add(payer.tenant);
        Ok(Place {
            _of_tenant: of_tenant,
            _of_locker: of_locker,
            _turn: turn,
            tenant: payer.tenant,
            holders: self.holders.clone(),
        })
    }

    pub fn running(&self) -> usize {
        self.queue.held() as usize
    }

    pub fn waiting(&self) -> usize {
        self.waiting.load(Relaxed)
    }

    pub fn shed(&self) -> u64 {
        self.shed.load(Relaxed)
    }
}

#[cfg(test)]
pub(crate) mod tests {
    use berth_types::error::is_overloaded;
    use futures_util::FutureExt;
    use tokio::task::unconstrained;

    use super::*;

    pub(crate) fn payer(tenant: &str, locker: u64) -> Payer {
        Payer { locker: Some(LockerId(locker)), ..Payer::tenant(TenantId::of_owner(tenant)) }
    }

    fn take_all(places: &Places, payer: Payer) -> Vec<Place> {
        std::iter::from_fn(|| places.take(payer).now_or_never()?.ok()).collect()
    }

    #[tokio::test(start_paused = true)]
    async fn a_locker_gets_a_quarter_and_a_tenant_half_however_many_lockers_it_has() {
        let places = Places::new(16);
        let held = [1, 2, 3, 4].map(|locker| take_all(&places, payer("flood", locker)));
        assert_eq!(held.each_ref().map(Vec::len), [4, 4, 0, 0]);
        assert_eq!(take_all(&places, payer("neighbour", 5)).len(), 4);
        drop(held);
        assert_eq!((places.running(), places.waiting()), (0, 0));
    }

    #[tokio::test(start_paused = true)]
    async fn a_tenant_with_no_place_gets_that_of_the_largest_holders_longest_paused_stream() {
        let places = Places::new(16);
        let mut held = Vec::new();
        for (locker, tenant) in (0..).zip(["a", "a", "b", "c", "d", "e"]) {
            held.extend(take_all(&places, payer(tenant, locker)));
        }
        assert_eq!(places.running(), 16);
        let mut streams = tokio::task::JoinSet::new();
        for (number, place) in held.into_iter().enumerate().rev() {
            streams.spawn(async move {
                let error = place.wait_for_reader(std::future::pending::<()>()).await.unwrap_err();
                (number, is_overloaded(&error))
            });
            sleep(Duration::from_millis(1)).await;
        }
        assert!(places.take(payer("b", 9)).await.is_err(), "it holds places already");

        let new = payer("new", 10);
        let (first, second) = tokio::join!(places.take(new), places.take(new));
        assert_ne!(first.is_ok(), second.is_ok());
        assert_eq!(streams.try_join_next().unwrap().unwrap(), (7, true));
        assert!(streams.try_join_next().is_none());
    }

    #[tokio::test(start_paused = true)]
    async fn a_stream_that_is_being_read_keeps_its_place() {
        let places = Places::new(1);
        let place = places.take(payer("a", 1)).await.unwrap();
        let read = async {
            for _ in 0..20 {
                place.wait_for_reader(sleep(Duration::from_secs(1))).await.unwrap();
            }
        };
        assert!(tokio::join!(read, places.take(payer("b", 2))).1.is_err());
    }

    #[tokio::test(start_paused = true)]
    async fn a_flood_is_shed_at_once_past_its_bound_and_the_rest_after_a_while() {
        let places = Places::new(16);
        let flood = payer("flood", 1);
        let held = take_all(&places, flood);
        let mut waiting: Vec<_> = (held.len()..REQUESTS_MAX)
            .map(|_| Box::pin(unconstrained(places.take(flood))))
            .collect();
        assert!(waiting.iter_mut().all(|request| request.now_or_never().is_none()));

        assert!(is_overloaded(&places.take(flood).await.err().unwrap()));
        assert!(places.take(payer("flood", 2)).await.is_ok());
        assert_eq!(waiting.remove(0).await.err().unwrap().kind(), ErrorKind::Expired);
        assert_eq!(places.shed(), 2);
    }
}
