//! Random steps in several lockers that share pieces. After each one the state must keep its
//! invariants, and agree with a plain model. In the end nothing may have leaked.

mod collections;
mod comparison;
mod lifecycle;
mod model;
mod objects;
mod past;
mod upkeep;

use rand::seq::IndexedRandom;

use self::model::{Contents, Data, ModelLocker, Version};
use super::*;
use crate::tests::weighted::{Draw, Step, steps};

const SEEDS: u64 = 10;
const STEPS_PER_SEED: usize = 150;
const LOCKERS: [&str; 3] = ["l", "m", "n"];
/// Each name is a prefix of the next, and two have a zero byte.
const NAMES: [&str; 3] = ["a", "a\0", "a\0b"];

/// One seed's state machine, and all that surrounds it.
struct Run {
    world: World,
    rng: StdRng,
    model: BTreeMap<&'static str, ModelLocker>,
    upkeep: upkeep::Upkeep,
}

/// Takes a step in a locker that can be used.
type Take = fn(&mut Run, &'static str) -> bool;

const STEPS: &[Step<Take>] = steps![
    8 put,
    2 put_long,
    7 upload,
    3 put_table,
    6 append,
    9 write_at_offset,
    4 write_to_long,
    4 truncate,
    5 splice_rows,
    4 mark_object,
    1 mark_locker,
    4 delete,
    9 copy,
    5 move_object,
    7 insert_into_list,
    2 remove_from_list,
    2 act_on_members,
    4 set_map_entry,
    2 destroy_collection,
    3 change_versioning,
    6 delete_version,
    6 lock_version,
    6 take_snapshot,
    4 delete_snapshot,
    5 restore_snapshot,
    1 change_schedule,
    2 expire_objects,
    2 expire_versions,
    4 make_transitions,
    4 add_locker,
    2 delete_locker,
    3 merge,
    8 go_on_repairing,
    10 go_on_walking,
    8 go_on_seeking_orphans,
    1 back_up_and_restore,
    5 pass_time,
    8 run_due_jobs,
];

impl Run {
    fn new(seed: u64) -> Self {
        let mut run = Self {
            world: World::new(),
            rng: StdRng::seed_from_u64(seed),
            model: BTreeMap::from([("l", ModelLocker::default())]),
            upkeep: upkeep::Upkeep::new(seed % 2 == 1),
        };
        // Few runs would come to have locks by chance.
        if seed.is_multiple_of(3) {
            run.turn_on_object_lock("l");
        }
        run
    }

    fn any<T: Clone>(&mut self, choices: &[T]) -> T {
        choices.choose(&mut self.rng).unwrap().clone()
    }

    fn pick<T: Clone>(&mut self, choices: impl IntoIterator<Item = T>) -> Option<T> {
        Vec::from_iter(choices).choose(&mut self.rng).cloned()
    }

    fn model(&mut self, locker: &str) -> &mut ModelLocker {
        self.model.get_mut(locker).unwrap()
    }

    /// A clone or a restore has its effect on the model at once, and on the state later.
    fn is_usable(&self, locker: &str) -> bool {
        self.world.locker(locker).usage.history.task.is_none()
    }

    fn any_usable_locker(&mut self) -> &'static str {
        loop {
            let usable = Vec::from_iter(self.model.keys().copied().filter(|it| self.is_usable(it)));
            if let Some(locker) = self.pick(usable) {
                return locker;
            }
            self.collect();
        }
    }

    /// Makes a change that may have to wait for a job. A client that waits at times gives up.
    fn with_retries<T: Decodable>(&mut self, change: Change) -> Option<T> {
        loop {
            match self.world.change(change.clone()) {
                Err(error) if is_overloaded(&error) => {}
                outcome => return Some(outcome.unwrap()),
            }
            if self.rng.random_bool(0.25) {
                return None;
            }
            self.collect();
            invariants::assert_hold(&self.world.records, "while a change waits");
        }
    }
}

#[test]
fn random_steps_with_history_keep_the_invariants_agree_with_a_model_and_leak_nothing() {
    let mut draw = Draw::from_table(STEPS);
    for seed in 0..SEEDS {
        let mut run = Run::new(seed);
        for number in 0..STEPS_PER_SEED {
            let step = draw.any(&mut run.rng);
            let locker = run.any_usable_locker();
            let when = format!("seed {seed}, step {number}, {} in {locker}", step.name);
            println!("{when}");
            if (step.take)(&mut run, locker) {
                draw.note_effect(step);
            }
            invariants::assert_hold(&run.world.records, &when);
            run.compare_some(locker);
        }
        run.compare_all();
        run.assert_nothing_leaks();
    }
    draw.assert_each_had_its_effect();
}
