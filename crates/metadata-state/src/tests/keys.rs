//! Keys' expiry by either clock, and what their sessions leave in deleted lockers.

use berth_protocol::metadata::change::{KeyEdit, KeyExpiry};
use berth_types::key::{Grant, Permissions};

use super::*;
use crate::keyspace::{DRAFTS, LEASES};

fn create_key(world: &mut World, expiry: Option<KeyExpiry>) -> Principal {
    let grants = Some(vec![Grant::every_locker(Permissions::all())]);
    let edit = KeyEdit { grants, expiry, ..KeyEdit::default() };
    let create = change::CreateKeyV2 { name: "k".into(), edit, imported: None };
    world.change_with::<String>(create.into(), Some(LeaderInput::KeyId("K".into()))).unwrap();
    Principal::Key("K".into())
}

#[test]
fn a_key_expires_by_whichever_clock_gets_there_first() {
    let mut world = World::new();
    world.unix_ms = 1_000_000;
    let key = create_key(&mut world, Some(KeyExpiry::AtUnixMs(1_005_000)));
    let works_at = |world: &World, unix_ms| {
        access::identify(State::open_at(&world.records, unix_ms).unwrap().cluster(), &key).is_ok()
    };
    assert!(works_at(&world, 1_004_999) && !works_at(&world, 1_005_000));

    world.act::<()>(Action::Tick(4999)).unwrap();
    assert!(works_at(&world, 0));
    world.act::<()>(Action::Tick(1)).unwrap();
    assert!(!works_at(&world, 0));
}

#[test]
fn a_live_session_loses_only_what_it_had_open_in_a_deleted_locker() {
    let mut world = World::new();
    let session = world.ticket.session;
    let create = change::CreateLocker { name: "kept".into(), options: LockerOptions::new() };
    world.change_with::<LockerInfo>(create.into(), Some(LeaderInput::DefaultReplicas(1))).unwrap();
    for _ in 0..20 {
        world.open_lease();
        let pieces = world.store(&[1; 128]);
        let stage = change::Stage { subject: subject("large"), draft: None, pieces };
        world.change::<ExtentMapId>(stage.into()).unwrap();
        world.store(b"never staged");
        world.new_lease("kept", &[DISK]);
    }
    world.change::<()>(change::DeleteLocker { name: "l".into(), force: false }.into()).unwrap();

    for _ in 0..40 {
        world.act::<()>(Action::RenewSession(Principal::Admin, session)).unwrap();
        world.pass(READ_MS / 2);
    }
    let state = world.state();
    assert_eq!(state.lockers().scan(&LEASES.key(session), &[], 100).unwrap().len(), 20);
    assert!(state.lockers().scan(&DRAFTS.key(session), &[], 100).unwrap().is_empty());
    assert!(world.disk.is_empty(), "{} pieces are left", world.disk.len());
    invariants::assert_hold(&world.records, "after the stranded records have gone");
}
