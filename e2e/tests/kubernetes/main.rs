//! Berth on a real Kubernetes cluster: the one that KUBECONFIG names, which must be expendable.
//!
//! They need kubectl, helm, prometheus and promtool; three nodes and a default StorageClass;
//! Berth's image in `BERTH_TEST_IMAGE`, a static busybox's in `BERTH_TEST_BUSYBOX`, one with a shell
//! and rclone in `BERTH_TEST_RCLONE`, and the last release's image and files in
//! `BERTH_TEST_RELEASED_IMAGE` and `BERTH_RELEASED`. `e2e/kube/test` provides all that.
#![cfg(test)]

mod access;
mod api;
mod chart;
mod disks;
mod erasure;
mod history;
mod kubectl;
mod lifecycle;
mod local_operator;
mod monitoring;
mod one_node;
mod release;
mod resources;
mod runbooks;
mod upgrade;
mod workload;

use release::Release;
use workload::Workload;

type Step = fn(&Release, &Workload);

/// One installation goes through every step, so that each starts from what the others left.
#[test]
#[ignore = "needs a Kubernetes cluster: run e2e/kube/test"]
fn data_outlives_all_that_happens_to_an_installation() {
    let release = Release::prepare("berth");
    let values = access::prepare(&release.home);
    let release = release.with(values);
    release.upgrade(&[]);
    let workload = Workload::start(&release);
    macro_rules! steps {
        ($($step:path),+) => { [$((stringify!($step), $step as Step)),+] };
    }
    let only = std::env::var("BERTH_TEST_STEPS").unwrap_or_default();
    for (name, step) in steps![
        resources::the_examples_and_helm_test_work,
        resources::mistyped_specs_are_refused_in_plain_words,
        resources::functions_are_checked_limited_and_kept_while_attached,
        resources::a_reservation_waits_for_room,
        resources::namespaces_are_tenants,
        resources::deletion_follows_the_policy,
        resources::drift_is_repaired,
        history::a_dataset_is_pinned_and_branched,
        erasure::a_locker_is_coded_and_then_replicated,
        access::a_pod_with_only_its_token_uses_its_locker,
        monitoring::every_panel_has_data,
        lifecycle::the_operator_is_killed_at_work,
        lifecycle::certificates_are_replaced_with_no_restart,
        lifecycle::an_upgrade_and_a_drain_fail_no_request,
        lifecycle::every_pod_is_deleted_at_once,
        lifecycle::the_first_member_comes_back_empty,
        lifecycle::a_slow_recovery_is_not_killed,
        runbooks::a_backup_outlives_every_member,
        runbooks::members_are_removed_and_added,
        disks::a_wrong_disk_is_named_and_left_alone,
        lifecycle::a_reinstall_finds_the_data
    ] {
        if only.split(',').any(|part| name.contains(part)) {
            let started = std::time::Instant::now();
            step(&release, &workload);
            workload.verify();
            println!("ok {name} in {:.0?}", started.elapsed());
        }
    }
}
