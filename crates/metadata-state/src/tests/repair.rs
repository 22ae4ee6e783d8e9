//! What keeps the data from being called safe.

use super::*;
use crate::cluster::{damage, scrubs};

#[test]
fn damage_that_cannot_be_noted_is_owed_a_whole_scrub() {
    let mut world = World::new();
    let damaged = (0..=damage::MARKS_MAX).map(PieceId).collect();
    world.act::<()>(Action::Disks(vec![DiskUpdate { damaged, ..update(DISK.0, "n") }])).unwrap();
    for (unchecked_copies, owed) in [(1, true), (0, false)] {
        world.act::<u64>(Action::StartPeriodicScrub).unwrap();
        let mut scrub = scrubs::latest(world.state().cluster()).unwrap();
        (scrub.report.running, scrub.report.unchecked_copies) = (false, unchecked_copies);
        world.act::<()>(Action::Scrubbed(scrub.into())).unwrap();
        assert_eq!(world.state().globals().wanted_scrub.is_some(), owed);
    }
}
