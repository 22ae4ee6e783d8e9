//! Keeps the targets working without libFuzzer: each accepts its seed, and meets some changes to
//! it.

use berth_fuzz::TARGETS;
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};

#[test]
fn each_target_accepts_its_seed_and_refuses_some_changes_without_a_panic() {
    for target in TARGETS {
        let seed = (target.seed)();
        let mut rng = SmallRng::seed_from_u64(1);
        assert!((target.run)(&seed), "{} refuses its seed", target.name);
        let changed = |_| {
            let mut input = seed.clone();
            (0..rng.random_range(1..4))
                .for_each(|_| input[rng.random_range(..seed.len())] = rng.random());
            input
        };
        let refused = (0..200).map(changed).filter(|input| !(target.run)(input)).count();
        assert!(refused > 0, "{} accepts anything", target.name);
    }
}
