//! Asynchronous requests, from threads that have no runtime.

use std::collections::HashSet;
use std::sync::{Arc, mpsc};
use std::time::Duration;

use berth_client::{ErrorKind, QueueLimits, Request, RequestGroup, RequestState, Requests, Result};
use berth_e2e::{Cluster, PATIENCE, Setup};
use tokio::sync::Semaphore;

use crate::fixture::{names, refusal};

/// A cluster with the lockers `busy` and `quiet`.
fn connect(limits: QueueLimits) -> (Cluster, Requests) {
    let cluster = Setup::new().start();
    for name in ["busy", "quiet"] {
        assert!(cluster.cli(&["locker", "create", name]).output().unwrap().status.success());
    }
    let requests = Requests::connect_with(cluster.config(), limits).unwrap();
    (cluster, requests)
}

/// Holds up the requests that it submits, once they have started, until it is opened.
struct Gate(Arc<Semaphore>);

impl Gate {
    fn shut() -> Self {
        Self(Arc::new(Semaphore::new(0)))
    }

    fn open(&self) {
        self.0.close();
    }

    /// A put of `name` in `busy`.
    fn submit(&self, requests: &Requests, name: &'static str) -> Result<Request<u64>> {
        let gate = self.0.clone();
        requests.submit("busy", move |locker| async move {
            _ = gate.acquire().await;
            Ok(locker.object(name).put(name).await?.size)
        })
    }
}

fn list(requests: &Requests, locker: &str) -> Vec<String> {
    let request =
        requests.submit(locker, |locker| async move { Ok(names(locker.objects("")).await) });
    let request = request.unwrap();
    assert_eq!(requests.wait_for(request, PATIENCE), Ok(RequestState::Succeeded));
    requests.retire(request).unwrap()
}

#[test]
fn a_request_is_polled_waited_for_called_back_and_retired_before_a_disconnect() {
    let (_cluster, requests) = connect(QueueLimits::new());
    let gate = Gate::shut();
    let put = gate.submit(&requests, "abc").unwrap();
    let (sender, called) = mpsc::channel();
    let callback = move |state| sender.send(state).unwrap();
    requests.on_done(put, callback.clone()).unwrap();
    assert_eq!(requests.poll(put), Ok(RequestState::Running));
    assert_eq!(requests.wait_for(put, Duration::from_millis(1)), Ok(RequestState::Running));
    assert_eq!(refusal(requests.retire(put)), ErrorKind::Busy);
    assert!(called.try_recv().is_err());

    gate.open();
    assert_eq!(requests.wait(put), Ok(RequestState::Succeeded));
    requests.on_done(put, callback).unwrap();
    for _ in 0..2 {
        assert_eq!(called.recv_timeout(PATIENCE), Ok(RequestState::Succeeded));
    }
    assert_eq!(refusal(requests.disconnect()), ErrorKind::Busy);
    assert_eq!(list(&requests, "busy"), ["abc"]);
    assert_eq!(requests.retire(put), Ok(3));
    assert_eq!(refusal(requests.poll(put)), ErrorKind::Invalid);
    requests.disconnect().unwrap();
    assert_eq!(refusal(gate.submit(&requests, "late")), ErrorKind::Invalid);
}

#[test]
fn a_group_ends_with_its_last_request_and_keeps_each_result() {
    let (cluster, requests) = connect(QueueLimits::new());
    let gate = Gate::shut();
    let stat =
        |locker: berth_client::Locker| async move { Ok(locker.object("none").stat().await?.size) };
    let failing = requests.submit("quiet", stat).unwrap();
    let held = gate.submit(&requests, "ab").unwrap();
    let group: RequestGroup<_> = [failing, held].into_iter().collect();
    let (sender, called) = mpsc::channel();
    requests.on_done(&group, move |state| sender.send(state).unwrap()).unwrap();
    assert_eq!(requests.wait(failing), Ok(RequestState::Failed));
    assert_eq!(requests.poll(&group), Ok(RequestState::Running));
    assert_eq!(refusal(requests.retire_group(&group)), ErrorKind::Busy);
    assert!(called.try_recv().is_err());

    gate.open();
    assert_eq!(requests.wait(&group), Ok(RequestState::Failed));
    assert_eq!(called.recv_timeout(PATIENCE), Ok(RequestState::Failed));
    let results = requests.retire_group(&group).unwrap().into_iter();
    let results: Vec<_> = results.map(|result| result.map_err(|error| error.kind())).collect();
    assert_eq!(results, [Err(ErrorKind::NotFound), Ok(2)]);

    let another = Requests::connect(cluster.config()).unwrap();
    let ids = [failing, held, another.submit("quiet", stat).unwrap()].map(Request::id);
    assert_eq!(HashSet::from(ids).len(), 3);
}

#[test]
fn a_cancelled_request_never_starts_or_else_runs_to_its_end() {
    let (_cluster, requests) = connect(QueueLimits::new().running(1));
    let gate = Gate::shut();
    let [started, cancelled, after] =
        ["started", "cancelled", "after"].map(|name| gate.submit(&requests, name).unwrap());
    assert_eq!(requests.poll(cancelled), Ok(RequestState::Waiting));
    assert_eq!(requests.cancel([started, cancelled]), Ok(1));
    assert_eq!(requests.poll(cancelled), Ok(RequestState::Cancelled));
    gate.open();
    assert_eq!(requests.wait([started, after]), Ok(RequestState::Succeeded));
    assert_eq!(refusal(requests.retire(cancelled)), ErrorKind::Cancelled);
    assert_eq!(list(&requests, "busy"), ["after", "started"]);
}

#[test]
fn a_locker_with_a_full_queue_neither_blocks_nor_starves_another() {
    let limits = QueueLimits::new().running(2).waiting_per_locker(3);
    let (_cluster, requests) = connect(limits);
    let gate = Gate::shut();
    let flood = ["a", "b", "c", "d", "e"].map(|name| gate.submit(&requests, name).unwrap());
    assert_eq!(refusal(gate.submit(&requests, "refused")), ErrorKind::Busy);
    assert!(list(&requests, "quiet").is_empty());
    gate.open();
    assert_eq!(requests.wait(flood), Ok(RequestState::Succeeded));
    assert_eq!(list(&requests, "busy"), ["a", "b", "c", "d", "e"]);
}
