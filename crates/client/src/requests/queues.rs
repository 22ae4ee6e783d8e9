//! One bounded queue for each locker, served in turn.

use std::collections::{HashMap, VecDeque};

use super::{QueueLimits, RequestId};

pub struct Queues {
    limits: QueueLimits,
    lockers: HashMap<String, Queue>,
    /// The lockers that have a request waiting, the next to be served first.
    order: VecDeque<String>,
    running: usize,
}

#[derive(Default)]
struct Queue {
    waiting: VecDeque<RequestId>,
    running: usize,
}

impl Queues {
    pub fn new(limits: QueueLimits) -> Self {
        Self { limits, lockers: HashMap::new(), order: VecDeque::new(), running: 0 }
    }

    /// Queues a request, unless its locker's queue is full.
    pub fn push(&mut self, locker: &str, id: RequestId) -> bool {
        let queue = self.lockers.entry(locker.to_owned()).or_default();
        if queue.waiting.len() >= self.limits.waiting_per_locker {
            return false;
        }
        if queue.waiting.is_empty() {
            self.order.push_back(locker.to_owned());
        }
        queue.waiting.push_back(id);
        true
    }

    /// The next request to start. A locker with none running may start one past the limit, so that
    /// another's stuck requests cannot shut it out.
    pub fn start(&mut self) -> Option<RequestId> {
        let room = self.running < self.limits.running;
        let turn = self.order.iter().position(|name| room || self.lockers[name].running == 0)?;
        let locker = self.order.remove(turn)?;
        let queue = self.lockers.get_mut(&locker)?;
        let id = queue.waiting.pop_front();
        queue.running += 1;
        self.running += 1;
        if !queue.waiting.is_empty() {
            self.order.push_back(locker);
        }
        id
    }

    pub fn finish(&mut self, locker: &str) {
        self.running -= 1;
        self.change(locker, |queue| queue.running -= 1);
    }

    pub fn withdraw(&mut self, locker: &str, id: RequestId) {
        self.change(locker, |queue| queue.waiting.retain(|waiting| *waiting != id));
    }

    fn change(&mut self, locker: &str, change: impl FnOnce(&mut Queue)) {
        let Some(queue) = self.lockers.get_mut(locker) else { return };
        change(queue);
        if queue.waiting.is_empty() {
            self.order.retain(|name| name != locker);
            if queue.running == 0 {
                self.lockers.remove(locker);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn queues(running: usize, queued: &[(&str, u128)]) -> Queues {
        let mut queues = Queues::new(QueueLimits::new().running(running).waiting_per_locker(3));
        for (locker, id) in queued {
            assert!(queues.push(locker, RequestId(*id)));
        }
        queues
    }

    fn started(queues: &mut Queues) -> Vec<u128> {
        std::iter::from_fn(|| queues.start()).map(|id| id.0).collect()
    }

    #[test]
    fn lockers_take_turns_whoever_came_first() {
        let mut queues = queues(9, &[("a", 1), ("a", 2), ("a", 3), ("b", 4), ("b", 5)]);
        assert_eq!(started(&mut queues), [1, 4, 2, 5, 3]);
    }

    #[test]
    fn a_full_queue_refuses_its_own_locker_only() {
        let mut queues = queues(1, &[("a", 1), ("a", 2), ("a", 3)]);
        assert!(!queues.push("a", RequestId(4)));
        assert!(queues.push("b", RequestId(5)));
    }

    #[test]
    fn stuck_requests_do_not_shut_out_another_locker() {
        let mut queues = queues(2, &[("a", 1), ("a", 2), ("a", 3)]);
        assert_eq!(started(&mut queues), [1, 2]);
        assert!(queues.push("b", RequestId(4)) && queues.push("b", RequestId(5)));
        assert_eq!(started(&mut queues), [4]);
        queues.finish("b");
        assert_eq!(started(&mut queues), [5]);
    }

    #[test]
    fn a_withdrawn_request_never_starts() {
        let mut queues = queues(9, &[("a", 1), ("b", 2)]);
        queues.withdraw("a", RequestId(1));
        assert_eq!(started(&mut queues), [2]);
    }
}
