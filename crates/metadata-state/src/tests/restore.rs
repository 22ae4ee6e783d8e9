//! What a restore leaves of the work that its backup had in hand.

use super::*;
use crate::keyspace::EXTRA_REFERENCES;

impl World {
    /// Loses every record, and restores `backup`. The client then needs a new session.
    pub(super) fn replace_with_backup(&mut self, backup: BTreeMap<Vec<u8>, Bytes>) {
        self.records.clear();
        self.restore(&Self { records: backup, ..Self::new() }).unwrap();
    }
}

#[test]
fn a_map_that_a_backup_was_dropping_frees_nothing_and_from_version_2_leaves_no_count_behind() {
    for (stamp, counts_left) in [(FormatVersion::FIRST, 1), (FormatVersion::NEWEST, 0)] {
        let mut world = World::founded_at(stamp);
        world.put("a", &[1; 640]).unwrap();
        world.splice("a", Some(10), b"x").unwrap();
        world.change::<()>(change::Delete { subject: subject("a") }.into()).unwrap();
        world.replace_with_backup(world.records.clone());
        world.pass(10 * READ_MS);
        assert_eq!(world.disk.len(), 11);
        let counts = world.records.keys().filter(|key| key[0] == EXTRA_REFERENCES.tag);
        assert_eq!(counts.count(), counts_left, "{stamp:?}");
    }
}
