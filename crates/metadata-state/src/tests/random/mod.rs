//! Random steps by a client, the leader, the disks and the admin. After each one the state must
//! keep its invariants, and agree with a plain model. In the end nothing may have leaked.
//!
//! Work that takes several commands, such as a repair or an upload, is several steps, so that any
//! other step can fall between them.

mod cluster;
mod collections;
mod objects;
mod repair;

use berth_types::id::ClusterTime;
use rand::seq::IndexedRandom;

use super::*;
use crate::tests::weighted::{Draw, Step, steps};

const SEEDS: u64 = 30;
const STEPS_PER_SEED: usize = 200;
const OBJECTS: [&str; 3] = ["a", "b", "c"];

/// One seed's state machine, and all that surrounds it.
struct Run {
    world: World,
    rng: StdRng,
    model: Model,
    disks: cluster::Disks,
    draft: Option<objects::OpenDraft>,
    upload: Option<objects::OpenUpload>,
    merge: Option<objects::OpenMerge>,
    repair: Option<repair::OpenRepair>,
    /// A restore leaves orphans on the disks. Without one there must be none.
    has_restored: bool,
}

/// What the locker must hold.
#[derive(Default)]
struct Model {
    /// No write has a zero byte, so the zeros are the holes.
    objects: BTreeMap<&'static str, Vec<u8>>,
    lists: BTreeMap<&'static str, Vec<&'static str>>,
    /// The entries of the one map, if it exists.
    map: Option<BTreeMap<&'static str, &'static str>>,
}

type Take = fn(&mut Run) -> bool;

const STEPS: &[Step<Take>] = steps![
    4 put,
    4 stage_draft,
    3 commit_draft,
    1 abandon_draft,
    24 write_at_offset,
    8 append,
    5 truncate,
    1 truncate_in_steps,
    4 delete,
    6 begin_merge,
    8 end_merge,
    6 put_part,
    3 complete_upload,
    1 abort_upload,
    6 insert_into_list,
    2 remove_from_list,
    1 delete_members,
    2 destroy_list,
    3 set_map_entry,
    1 destroy_map,
    3 damage_copy,
    4 begin_repair,
    4 begin_repair_of_split_piece,
    6 end_repair,
    6 end_repair_of_split_piece,
    2 free_orphans,
    1 back_up_and_restore,
    4 replace_lease,
    1 replace_session,
    8 pass_time,
    10 run_due_jobs,
    12 send_heartbeat,
    2 take_disk_out_of_service,
    1 move_disk_to_another_zone,
    1 drain_disk,
    3 change_reservation,
];

impl Run {
    fn new(seed: u64) -> Self {
        let mut run = Self {
            world: World::new(),
            rng: StdRng::seed_from_u64(seed),
            model: Model::default(),
            disks: cluster::Disks::default(),
            draft: None,
            upload: None,
            merge: None,
            repair: None,
            has_restored: false,
        };
        run.set_up_cluster();
        run
    }

    fn any<T: Clone>(&mut self, choices: &[T]) -> T {
        choices.choose(&mut self.rng).unwrap().clone()
    }

    fn now(&self) -> ClusterTime {
        self.world.state().globals().now
    }

    fn check(&mut self, when: &str) {
        invariants::assert_hold(&self.world.records, when);
        self.assert_objects_match(when);
        self.assert_collections_match(when);
        self.assert_disks_hold_their_copies(when);
    }
}

#[test]
fn random_steps_keep_the_invariants_agree_with_a_model_and_leak_nothing() {
    let mut draw = Draw::from_table(STEPS);
    for seed in 0..SEEDS {
        let mut run = Run::new(seed);
        for number in 0..STEPS_PER_SEED {
            let step = draw.any(&mut run.rng);
            if (step.take)(&mut run) {
                draw.note_effect(step);
            }
            run.check(&format!("seed {seed}, step {number}, {}", step.name));
        }
        run.assert_nothing_leaks(&format!("seed {seed}"));
    }
    draw.assert_each_had_its_effect();
}
