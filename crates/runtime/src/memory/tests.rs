use berth_types::error::is_overloaded;
use futures_util::FutureExt;

use super::*;
use crate::admission::tests::payer;

const MIB: u64 = 1 << 20;

fn open(pool: &Arc<Pool>, tenant: &str) -> Memory {
    pool.open(payer(tenant, 1))
}

/// Takes a MiB at a time, each for a new request, until one has to wait.
fn take_all(pool: &Arc<Pool>, tenant: &str) -> Vec<Charge> {
    std::iter::from_fn(|| open(pool, tenant).take(MIB).now_or_never()?.ok()).collect()
}

#[tokio::test(start_paused = true)]
async fn tenants_that_never_let_go_leave_room_for_the_next_and_never_pass_the_total() {
    let pool = Pool::new(64 * MIB);
    let held = ["a", "b", "c", "d", "e"].map(|tenant| take_all(&pool, tenant));
    assert_eq!(held.each_ref().map(Vec::len), [32, 24, 4, 4, 0]);
    let error = open(&pool, "e").take(1).await.err().unwrap();
    assert_eq!((error.kind(), pool.shed()), (ErrorKind::Expired, 1));
    drop(held);
    assert_eq!((pool.held_bytes(), pool.waiting()), (0, 0));
}

#[tokio::test(start_paused = true)]
async fn a_request_that_can_never_fit_is_refused_at_once() {
    let memory = open(&Pool::new(64 * MIB), "a");
    let _held = memory.take(32 * MIB).await.unwrap();
    let error = memory.take(1).now_or_never().unwrap().err().unwrap();
    assert_eq!(error.kind(), ErrorKind::FunctionFailed);
    assert!(error.to_string().contains("over 32 MiB"), "{error}");
}

#[tokio::test(start_paused = true)]
async fn of_two_requests_that_wait_for_each_other_the_younger_gives_way() {
    let pool = Pool::new(64 * MIB);
    let mut older = open(&pool, "a").take(16 * MIB).await.unwrap();
    let mut younger = open(&pool, "a").take(16 * MIB).await.unwrap();
    let mut older_grows = pin!(older.raise_to(20 * MIB));
    let error = {
        let mut younger_grows = pin!(younger.raise_to(20 * MIB));
        assert!(younger_grows.as_mut().now_or_never().is_none());
        assert!(older_grows.as_mut().now_or_never().is_none());
        younger_grows.now_or_never().unwrap().unwrap_err()
    };
    assert!(is_overloaded(&error));
    drop(younger);
    assert_eq!(older_grows.now_or_never(), Some(Ok(())));
}

#[tokio::test(start_paused = true)]
async fn a_large_request_is_not_overtaken_by_its_tenant_and_holds_up_no_other() {
    let pool = Pool::new(64 * MIB);
    let running = open(&pool, "a").take(8 * MIB).await.unwrap();
    let large = open(&pool, "a");
    let mut large = pin!(large.take(30 * MIB));
    assert!(large.as_mut().now_or_never().is_none());
    assert_eq!((take_all(&pool, "a").len(), take_all(&pool, "b").len()), (0, 32));
    drop(running);
    assert!(matches!(large.now_or_never(), Some(Ok(_))));
}

#[tokio::test(start_paused = true)]
async fn reads_of_stored_data_go_past_their_share_one_at_a_time_and_hold_up_no_other() {
    let pool = Pool::new(64 * MIB);
    let first = pool.open_with_overdraft(payer("a", 1));
    let input = first.take(MIB).await.unwrap();
    let module = first.take(128 * MIB).await.unwrap();
    let answer = first.take(4 * MIB).await.unwrap();
    assert_eq!(pool.held_bytes(), 133 * MIB);
    drop(input);

    let second = pool.open_with_overdraft(payer("b", 2));
    let mut second = pin!(second.take(128 * MIB));
    assert!(second.as_mut().now_or_never().is_none());
    assert_eq!(take_all(&pool, "c").len(), 32);
    drop(module);
    assert!(matches!(second.now_or_never(), Some(Ok(_))));
    assert_eq!(pool.held_bytes(), 4 * MIB);
    drop(answer);
    assert_eq!(pool.held_bytes(), 0);
}

#[tokio::test(start_paused = true)]
async fn a_stream_that_has_given_output_waits_for_as_long_as_it_takes() {
    let pool = Pool::new(64 * MIB);
    let held = take_all(&pool, "a");
    let stream = open(&pool, "a");
    let mut grows = pin!(stream.take(MIB));
    assert!(grows.as_mut().now_or_never().is_none());
    stream.wait_without_limit();
    assert!(tokio::time::timeout(100 * PATIENCE, grows.as_mut()).await.is_err());
    drop(held);
    assert!(grows.await.is_ok());
}

#[tokio::test]
async fn a_buffer_is_counted_until_its_last_slice_is_dropped() {
    let pool = Pool::new(MIB);
    let memory = open(&pool, "a");
    let first = memory.take(5000).await.unwrap().cover(vec![1; 1000].into());
    let second = memory.keep(vec![2; 500]).await.unwrap();
    assert_eq!(pool.held_bytes(), 1500);
    let slice = memory.join(vec![first, second]).await.unwrap().slice(999..1001);
    assert_eq!((&slice[..], pool.held_bytes()), (&[1, 2][..], 1500));
    drop(slice);
    assert_eq!(pool.held_bytes(), 0);
}
