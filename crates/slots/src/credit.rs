//! Decides whose bytes may take a node's memory. A request waits in its sender until it has credit.
//!
//! Credit comes back only when a request has been served, so each flow's bytes arrive at the pace
//! that the scheduler gives it, and a flood costs the node no more network or CPU than that.

use std::collections::{BTreeMap, VecDeque};

use crate::{FlowId, Share};

/// An owner of the whole disk would have this many times the shared budget to itself.
const OWN_BUDGETS: f64 = 1.5;

/// Bytes that a request holds. Hand it back to [`Credit::release`].
#[derive(Debug)]
pub struct Grant {
    flow: FlowId,
    bytes: u64,
    own: bool,
}

struct Account<T> {
    waiting: VecDeque<(u64, T)>,
    own_bytes: u64,
    shared_bytes: u64,
    /// All the shared bytes that it has had. The account with the least is next.
    borrowed: u64,
}

/// One budget of memory. An owner also has one of its own, which no flood can hold.
///
/// A budget admits requests while it is not yet full, so it may be overdrawn by one.
pub struct Credit<T> {
    budget_bytes: u64,
    accounts: BTreeMap<FlowId, Account<T>>,
    shared_bytes: u64,
    clock: u64,
}

impl<T> Credit<T> {
    /// Makes a budget with this many bytes to share.
    pub fn new(budget_bytes: u64) -> Self {
        Self { budget_bytes, accounts: BTreeMap::new(), shared_bytes: 0, clock: 0 }
    }

    /// Queues a request for `bytes`.
    pub fn push(&mut self, flow: FlowId, bytes: u64, request: T) {
        let borrowed = self.clock;
        let new = || Account { waiting: VecDeque::new(), own_bytes: 0, shared_bytes: 0, borrowed };
        self.accounts.entry(flow).or_insert_with(new).waiting.push_back((bytes, request));
    }

    /// The next request to get credit, if any. While `pressed`, an eighth of the budget is shared.
    pub fn grant(&mut self, pressed: bool, share: impl Fn(FlowId) -> Share) -> Option<(Grant, T)> {
        let budget = self.budget_bytes;
        let waiting = || self.accounts.iter().filter(|(_, account)| !account.waiting.is_empty());
        let own_budget =
            |flow| (OWN_BUDGETS * budget as f64 * share(flow).fraction()).ceil() as u64;
        let owner = waiting().find(|(flow, account)| account.own_bytes < own_budget(**flow));
        let room = self.shared_bytes < if pressed { budget / 8 } else { budget };
        // A quarter is left to others, so that one flow's slow senders cannot hold it all.
        let borrowers =
            waiting().filter(|(_, account)| room && account.shared_bytes < budget / 4 * 3);
        let (flow, own) = match owner {
            Some((flow, _)) => (*flow, true),
            None => (*borrowers.min_by_key(|(_, account)| account.borrowed)?.0, false),
        };
        let account = self.accounts.get_mut(&flow)?;
        let (bytes, request) = account.waiting.pop_front()?;
        if own {
            account.own_bytes += bytes;
        } else {
            self.clock = self.clock.max(account.borrowed);
            account.borrowed = self.clock + bytes;
            account.shared_bytes += bytes;
            self.shared_bytes += bytes;
        }
        Some((Grant { flow, bytes, own }, request))
    }

    /// Takes back a request's bytes.
    pub fn release(&mut self, grant: &Grant) {
        let Some(account) = self.accounts.get_mut(&grant.flow) else { return };
        if grant.own {
            account.own_bytes -= grant.bytes;
        } else {
            account.shared_bytes -= grant.bytes;
            self.shared_bytes -= grant.bytes;
        }
        if account.waiting.is_empty() && account.own_bytes + account.shared_bytes == 0 {
            self.accounts.remove(&grant.flow);
        }
    }

    /// Removes every waiting request.
    pub fn drain(&mut self) -> Vec<T> {
        let waiting = self.accounts.values_mut().flat_map(|account| account.waiting.drain(..));
        let requests = waiting.map(|(_, request)| request).collect();
        self.accounts.retain(|_, account| account.own_bytes + account.shared_bytes > 0);
        requests
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const OWNER: u64 = 9;

    fn credit(requests: &[(u64, u64, usize)]) -> Credit<u64> {
        let mut credit = Credit::new(16);
        for (flow, bytes, count) in requests {
            (0..*count).for_each(|_| credit.push(FlowId(*flow), *bytes, *flow));
        }
        credit
    }

    fn grant(credit: &mut Credit<u64>, pressed: bool) -> Option<(Grant, u64)> {
        credit.grant(pressed, |flow| Share(if flow.0 == OWNER { 300_000 } else { 0 }))
    }

    fn granted(credit: &mut Credit<u64>, pressed: bool) -> Vec<u64> {
        std::iter::from_fn(|| grant(credit, pressed)).map(|(_, flow)| flow).collect()
    }

    #[test]
    fn floods_that_hold_all_that_is_shared_do_not_keep_an_owner_waiting() {
        let mut credit = credit(&[(1, 4, 100), (2, 4, 100)]);
        assert_eq!(granted(&mut credit, false), [1, 2, 1, 2]);
        (0..5).for_each(|_| credit.push(FlowId(OWNER), 4, OWNER));
        assert_eq!(granted(&mut credit, false), [OWNER; 2]);
    }

    #[test]
    fn one_flow_leaves_room_for_another_and_pressure_leaves_one_request() {
        assert_eq!(granted(&mut credit(&[(1, 4, 100)]), false), [1; 3]);
        assert_eq!(granted(&mut credit(&[(1, 4, 100), (2, 4, 100)]), true), [1]);
    }

    #[test]
    fn flows_get_even_bytes_whatever_their_request_sizes() {
        let mut credit = credit(&[(0, 1, 1000), (1, 4, 1000)]);
        let mut bytes = [0; 2];
        for _ in 0..500 {
            let (grant, flow) = grant(&mut credit, false).unwrap();
            bytes[flow as usize] += grant.bytes;
            credit.release(&grant);
        }
        assert_eq!(bytes, [400, 400]);
    }
}
