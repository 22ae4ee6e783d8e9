//! The active version, and what it keeps out.

use berth_protocol::backup::Frame;
use berth_protocol::metadata::change;
use berth_types::attribute::{AttributeEdit, Target};
use berth_types::s3::{CORS_ATTRIBUTE, SETTING_MAX_BYTES, TAGS_ATTRIBUTE};

use super::*;
use crate::object::attributes;

impl World {
    /// Restores all of `other`'s records, in one frame.
    pub(super) fn restore(&mut self, other: &Self) -> Result<()> {
        while !self.act::<bool>(Action::BeginRestore(1))? {}
        let record =
            |(key, value): (&Vec<u8>, &Bytes)| (key.clone().into(), Some(value.to_vec().into()));
        let records = other.records.iter().map(record).collect();
        let frame = Frame { number: 0, records, last_of: Some(5.into()), version: None };
        self.act(Action::Restore { id: 1, frame, leap: 3 })
    }

    fn version(&self) -> FormatVersion {
        self.state().globals().format_version
    }
}

#[test]
fn only_an_activation_changes_the_version_of_a_cluster_and_never_lowers_it() {
    let mut world = World::founded_at(FormatVersion::FIRST);
    world.stamp = FormatVersion::NEWEST;
    world.put("a", b"bytes").unwrap();
    assert_eq!(world.version(), FormatVersion::FIRST);
    for version in [FormatVersion::NEWEST, FormatVersion::FIRST] {
        world.act::<()>(Action::Activate(version)).unwrap();
        assert_eq!(world.version(), FormatVersion::NEWEST);
    }
    assert_eq!(world.get("a").unwrap(), b"bytes");
}

#[test]
fn a_newer_command_or_state_stops_the_member_by_name() {
    let newer = FormatVersion(FormatVersion::NEWEST.0 + 1);
    let error = apply(&mut BTreeMap::new(), &encode(&(newer, "anything"))).unwrap_err();
    assert!(error.to_string().contains(&format!("a command has format {newer}")), "{error}");

    let mut world = World::new();
    world.act::<()>(Action::Activate(newer)).unwrap();
    let error = apply(&mut world.records, &world.log[0]).unwrap_err();
    assert!(error.to_string().contains(&format!("the metadata has format {newer}")), "{error}");
}

#[test]
fn a_restore_keeps_the_active_version_and_refuses_a_backup_of_a_later_one() {
    let mut new = World::new();
    new.restore(&World::founded_at(FormatVersion::FIRST)).unwrap();
    assert_eq!(new.version(), FormatVersion::NEWEST);

    let mut old = World::founded_at(FormatVersion::FIRST);
    let refusal = old.restore(&World::new()).unwrap_err();
    assert!(refusal.to_string().contains("`berth upgrade finish`"), "{refusal}");
    // The way out is open even though the restore is left unfinished.
    old.act::<()>(Action::Activate(FormatVersion::NEWEST)).unwrap();
    old.restore(&World::new()).unwrap();
}

#[test]
fn from_version_2_a_buckets_settings_have_room_of_their_own() {
    let set = |world: &mut World, name: &str, len: usize| {
        let edit =
            AttributeEdit { remove: Vec::new(), set: Attributes::new().with(name, vec![0; len]) };
        world.change::<()>(Change::EditAttributes(change::EditAttributes {
            target: Target::Locker("l".into()),
            edit,
        }))
    };
    let mut world = World::founded_at(FormatVersion::FIRST);
    set(&mut world, "a", (32 << 10) - 1).unwrap();
    assert!(set(&mut world, TAGS_ATTRIBUTE, 1).is_err());

    world.act::<()>(Action::Activate(FormatVersion::NEWEST)).unwrap();
    for name in [TAGS_ATTRIBUTE, CORS_ATTRIBUTE] {
        set(&mut world, name, SETTING_MAX_BYTES).unwrap();
        assert!(set(&mut world, name, SETTING_MAX_BYTES + 1).is_err());
    }
    set(&mut world, "a", (32 << 10) - 1).unwrap();
    assert!(set(&mut world, "b", 0).is_err());
    let stored =
        attributes::get(world.state().lockers(), &Caller::Admin, Target::Locker("l".into()))
            .unwrap();
    assert_eq!(stored.get(&TAGS_ATTRIBUTE.into()).map(<[u8]>::len), Some(SETTING_MAX_BYTES));
}
