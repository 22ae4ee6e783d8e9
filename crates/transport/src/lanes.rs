//! Which of the connections to one server a lane's request takes.
//!
//! A lane has a connection to itself while it is busy, and another lane may have it afterwards. So
//! the connections are as many as the lanes that are busy at once, up to a cap, however many
//! lockers there are.

use berth_types::tenant::Lane;

/// Up to this many connections, a lane does not take another's. A caller with few lanes then never
/// waits for a dial in the middle of its work.
const KEPT: usize = 4;
/// A tenant's further busy lanes share these, and so wait behind none but its own.
const PER_TENANT_MAX: usize = 8;
/// Past this, only a tenant with no connection gets a new one.
const USUAL_MAX: usize = 64;
/// Past this, tenants share.
const CONNECTIONS_MAX: usize = 128;

/// A connection, as far as the choice depends on it.
pub trait InUse {
    /// The lane that took it last.
    fn lane(&self) -> Lane;
    /// How many requests it has. None only if the server has nothing of it in hand.
    fn load(&self) -> usize;
}

#[derive(Debug, PartialEq)]
pub enum Choice {
    /// The connection at this index is the lane's, or becomes so.
    Take(usize),
    /// The connection at this index stays another lane's.
    Share(usize),
    Dial,
}

pub fn choose(connections: &[impl InUse], lane: Lane) -> Choice {
    if let Some(own) = connections.iter().position(|connection| connection.lane() == lane) {
        return Choice::Take(own);
    }
    if connections.len() < KEPT {
        return Choice::Dial;
    }
    let loads: Vec<_> = connections.iter().map(InUse::load).collect();
    let all = 0..connections.len();
    let of_tenant = all
        .clone()
        .filter(|index| loads[*index] > 0 && connections[*index].lane().tenant == lane.tenant);
    let least_of_tenant = of_tenant.clone().min_by_key(|index| loads[*index]);
    let least = all.min_by_key(|index| loads[*index]).unwrap_or_default();
    match least_of_tenant {
        Some(index) if of_tenant.count() >= PER_TENANT_MAX => Choice::Share(index),
        _ if loads[least] == 0 => Choice::Take(least),
        Some(index) if connections.len() >= USUAL_MAX => Choice::Share(index),
        _ if connections.len() >= CONNECTIONS_MAX => Choice::Share(least),
        _ => Choice::Dial,
    }
}

#[cfg(test)]
mod tests {
    use berth_types::id::LockerId;
    use berth_types::tenant::TenantId;

    use super::*;

    impl InUse for (Lane, usize) {
        fn lane(&self) -> Lane {
            self.0
        }

        fn load(&self) -> usize {
            self.1
        }
    }

    /// Starts a request, and gives the index of its connection.
    fn start(connections: &mut Vec<(Lane, usize)>, tenant: u64, number: u64) -> usize {
        let lane = Lane { tenant: TenantId::of_locker(LockerId(tenant)), number };
        let index = match choose(connections, lane) {
            Choice::Take(index) => {
                connections[index].0 = lane;
                index
            }
            Choice::Share(index) => index,
            Choice::Dial => {
                connections.push((lane, 0));
                connections.len() - 1
            }
        };
        connections[index].1 += 1;
        index
    }

    #[test]
    fn lockers_that_are_used_in_turn_need_few_connections() {
        let mut connections = Vec::new();
        for locker in 0..10_000 {
            let index = start(&mut connections, locker, locker);
            connections[index].1 -= 1;
        }
        assert_eq!(connections.len(), KEPT);
    }

    #[test]
    fn a_tenant_with_many_busy_lockers_leaves_another_a_connection_of_its_own() {
        let mut connections = Vec::new();
        (0..10_000).for_each(|locker| _ = start(&mut connections, 1, locker));
        assert_eq!(connections.len(), PER_TENANT_MAX);
        assert_eq!(start(&mut connections, 2, 0), PER_TENANT_MAX);
        (3..10_000).for_each(|tenant| _ = start(&mut connections, tenant, tenant));
        assert_eq!(connections.len(), CONNECTIONS_MAX);
    }
}
