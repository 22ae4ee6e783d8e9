use super::disk::{Device, FLASH, HDD, Tenant, interference, mean, run, run_behind_credit};
use super::placement::{self, FIRST, Rule, SECOND, spread};
use crate::admission::HEADROOM;
use crate::{Direction, Mode};

const LARGE: u64 = 4 << 20;
const SMALL: u64 = 4 << 10;

/// The part of the disk's time that each tenant got in each second.
fn times(device: Device, mode: Mode, tenants: &[Tenant], seconds: usize) -> Vec<Vec<f64>> {
    let time = |tenant: &Tenant, bytes: u64| {
        let size = tenant.request_bytes;
        bytes as f64 / size as f64 * device.speed().cost(Direction::Read, size)
    };
    let served = run(device, mode, tenants, seconds, 1).into_iter().zip(tenants);
    served
        .map(|(seconds, tenant)| seconds.iter().map(|bytes| time(tenant, *bytes)).collect())
        .collect()
}

fn shares(device: Device, mode: Mode, tenants: &[Tenant]) -> Vec<f64> {
    times(device, mode, tenants, 10)
        .iter()
        .map(|seconds| seconds.iter().sum::<f64>() / 10.0)
        .collect()
}

#[test]
fn slots_keep_an_hdd_near_its_lone_speed_where_writers_would_halve_it() {
    let alone = interference(Mode::Unslotted, 0).1;
    assert!(interference(Mode::Spinning, 0).1 > 0.99 * alone);
    for writers in 1..=4 {
        let (reader, total) = interference(Mode::Spinning, writers);
        assert!(total > 0.85 * alone, "{writers} writers: {total}");
        assert!(reader > 0.97 * total / (writers + 1) as f64, "{writers} writers: {reader}");
        assert!(interference(Mode::Unslotted, writers).1 < 0.55 * alone);
    }
}

#[test]
fn an_owner_of_four_clients_gets_its_slots_in_every_second_of_any_flood() {
    for slots in [0.5, 7.0, 14.0] {
        for flood_bytes in [SMALL, LARGE] {
            let owner = Tenant { pause: 0.002, ..Tenant::new(4, LARGE).owning(slots) };
            let tenants = [&[owner][..], &[Tenant::new(4, flood_bytes); 32]].concat();
            let times = times(FLASH, Mode::Flash, &tenants, 4);
            let least = times[0].iter().copied().fold(1.0, f64::min);
            let mean = times[0].iter().sum::<f64>() / 4.0;
            let met = least > 0.95 * slots / 16.0 && mean > 0.98 * slots / 16.0;
            assert!(met, "{slots} slots, {flood_bytes} bytes: {:?}", times[0]);
            let others: f64 = times[1..].concat().iter().sum();
            assert!(
                others / 4.0 > 0.95 * 2.0 / 16.0,
                "{slots} slots, {flood_bytes} bytes: {others}"
            );
        }
    }
}

/// Checks that an owner of `slots`, with 16 small requests in flight, gets 98% of the requests that
/// those are booked for, and 90% in every second.
fn assert_small_requests_keep_their_floor(device: Device, mode: Mode, slots: f64) {
    let small = [Tenant::new(64, SMALL); 8];
    let large = [Tenant::new(8, LARGE); 8];
    let both = [small, large].concat();
    let owner = Tenant { pause: 0.000_5, ..Tenant::new(16, SMALL).owning(slots) };
    let promised = owner.share.fraction() * device.speed().bandwidth(SMALL) / HEADROOM;
    for (seed, floods) in (0..).zip([&small[..], &large, &both]) {
        let tenants = [&[owner], floods].concat();
        let served = &run_behind_credit(device, mode, &tenants, 3, seed)[0];
        let parts: Vec<_> = served.iter().map(|bytes| *bytes as f64 / promised).collect();
        let is_met = mean(served) > 0.98 * promised && parts.iter().all(|part| *part > 0.9);
        assert!(is_met, "{slots} slots beside flood {seed}: {parts:?} of the floor");
    }
}

#[test]
fn an_owner_of_flash_keeps_its_small_requests_beside_floods_of_any_size() {
    for slots in [0.1, 2.0, 7.0, 14.0] {
        assert_small_requests_keep_their_floor(FLASH, Mode::Flash, slots);
    }
}

#[test]
fn an_owner_of_an_hdd_keeps_its_small_requests_beside_floods_of_any_size() {
    for slots in [2.0, 7.0, 14.0] {
        assert_small_requests_keep_their_floor(HDD, Mode::Spinning, slots);
    }
}

#[test]
fn the_same_tenant_without_slots_is_swamped() {
    let tenants = [Tenant::new(4, LARGE).owning(7.0), Tenant::new(128, LARGE)];
    assert!(shares(FLASH, Mode::Unslotted, &tenants)[0] < 0.05);
}

#[test]
fn owners_of_an_hdd_get_their_slots_and_fractions_of_slots() {
    let owners = [7.0, 3.5, 0.25].map(|slots| Tenant::new(4, LARGE).owning(slots));
    let tenants = [&owners[..], &[Tenant::new(16, LARGE); 8]].concat();
    let served = run(HDD, Mode::Spinning, &tenants, 60, 1);
    for (owner, seconds) in owners.iter().zip(&served) {
        let promised = owner.share.fraction() * HDD.speed().bandwidth(LARGE);
        assert!(mean(seconds) > 0.98 * promised, "{:?}: {}", owner.share, mean(seconds));
    }
}

#[test]
fn best_effort_tenants_get_even_time_whatever_their_clients_and_sizes() {
    let tenants =
        [(16, SMALL), (128, SMALL), (4, LARGE), (128, LARGE)].map(|(n, size)| Tenant::new(n, size));
    for (device, mode) in [(FLASH, Mode::Flash), (HDD, Mode::Spinning)] {
        let shares = shares(device, mode, &tenants);
        let even = shares.iter().sum::<f64>() / 4.0;
        assert!(
            shares.iter().all(|share| (share / even - 1.0).abs() < 0.1),
            "{mode:?}: {shares:?}"
        );
    }
}

#[test]
fn slots_that_their_owner_leaves_unused_are_lent() {
    for pause in [0.05, 1e6] {
        let owner = Tenant { pause, ..Tenant::new(1, LARGE).owning(14.0) };
        let shares = shares(FLASH, Mode::Flash, &[owner, Tenant::new(32, SMALL)]);
        assert!(shares.iter().sum::<f64>() > 0.99, "{shares:?}");
    }
}

#[test]
fn placement_spreads_response_times_a_fifth_as_far_as_chance_before_and_after_a_change() {
    let spreads = |rule| {
        let runs = (0..10).map(|seed| placement::run(rule, 30.0, seed));
        let ends = runs.map(|history| [FIRST, FIRST + SECOND].map(|end| spread(&history[end - 1])));
        ends.fold([0.0; 2], |sum, ends| [sum[0] + ends[0], sum[1] + ends[1]])
    };
    let ours = spreads(Rule::Charged);
    let chance = spreads(Rule::Random);
    assert!(
        ours[0] <= chance[0] / 5.0 && ours[1] <= chance[1] / 5.0,
        "{ours:?} against {chance:?}"
    );
}

#[test]
fn a_burst_overloads_no_disk_unless_new_objects_go_uncharged() {
    let overloads =
        |rule, seed| placement::run(rule, 0.0, seed).concat().iter().any(|l| l.is_overloaded());
    for seed in 0..10 {
        assert!(!overloads(Rule::Charged, seed), "seed {seed}");
        assert!(overloads(Rule::Uncharged, seed), "seed {seed}");
    }
}
