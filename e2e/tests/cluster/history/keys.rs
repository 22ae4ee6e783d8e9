//! What a key other than the admin's needs for each command, as `docs/history.md` lists it.

use berth_client::Permission::{Create, GetAttr, ObjMgmt, Read, Remove, SetAttr, Write};
use berth_client::{Attributes, Client, Grant, LockerOptions, Permission, Permissions};
use berth_e2e::{Cluster, Setup};

use super::words;
use crate::fixture::{create_locker, start};

/// One of each of these sets of permissions.
type Needs = &'static [&'static [Permission]];

const LOOK: &[Permission] = &[Read, GetAttr];
const MAKE: &[Permission] = &[Create, Write];

/// A command, and what it needs in the lockers `SRC` and `DST`. The version `OLD` is of `plain`.
const COMMANDS: &[(&str, Needs, Needs)] = &[
    ("get SRC/plain - --version OLD", &[&[Read]], &[]),
    ("get SRC@before/deleted -", &[&[Read]], &[]),
    ("attr get SRC@before/marked", &[&[GetAttr]], &[]),
    ("ls SRC --versions", &[LOOK], &[]),
    ("snapshot list SRC", &[LOOK], &[]),
    ("snapshot diff SRC@before", &[LOOK], &[]),
    ("cp SRC/plain DST/new", &[&[Read]], &[MAKE]),
    ("cp SRC@before/deleted DST/taken", &[&[Read]], &[&[Write]]),
    ("cp SRC/marked DST/new", &[&[Read], &[GetAttr]], &[MAKE, &[SetAttr]]),
    ("mv SRC/plain DST/new", &[&[Read], &[Remove]], &[MAKE]),
    ("mv SRC/marked SRC/new", &[&[Read], &[Remove], MAKE], &[]),
    ("rm SRC/plain --version OLD", &[&[Remove]], &[]),
    ("undelete SRC/deleted", &[LOOK, &[Remove]], &[]),
    ("retention set SRC/plain --mode governance --until 1d", &[&[ObjMgmt], &[Write]], &[]),
    ("legal-hold set SRC/plain", &[&[ObjMgmt], &[Write]], &[]),
    ("legal-hold clear SRC/plain", &[&[ObjMgmt], &[Remove]], &[]),
    ("locker update DST --versioning on", &[], &[&[ObjMgmt], &[Write]]),
    ("locker update DST --versioning suspended", &[], &[&[ObjMgmt], &[Write], &[Remove]]),
    ("locker update SRC --default-retention none", &[&[ObjMgmt], &[Write], &[Remove]], &[]),
    ("snapshot create SRC@new", &[&[ObjMgmt]], &[]),
    ("snapshot delete SRC@before", &[&[ObjMgmt], &[Remove]], &[]),
    ("snapshot restore SRC@before", &[&[ObjMgmt], &[Write], &[Remove], &[SetAttr]], &[]),
];

/// Two lockers that have what the commands name.
struct Lockers<'a> {
    cluster: &'a Cluster,
    admin: &'a Client,
    names: [String; 2],
    old_version: String,
    keys: usize,
}

impl<'a> Lockers<'a> {
    async fn create(cluster: &'a Cluster, admin: &'a Client, number: usize) -> Self {
        let names = ["source", "target"].map(|name| format!("{name}-{number}"));
        let source = create_locker(admin, &names[0], LockerOptions::new().object_lock()).await;
        let old = source.object("plain").put("").await.unwrap().version_id.unwrap();
        source.object("plain").put("").await.unwrap();
        source.object("marked").put_with("", Attributes::new().with("a", "b")).await.unwrap();
        source.object("deleted").put("").await.unwrap();
        source.create_snapshot("before").await.unwrap();
        source.object("deleted").delete().await.unwrap();
        let target = create_locker(admin, &names[1], LockerOptions::new()).await;
        target.object("taken").put("").await.unwrap();
        Self { cluster, admin, names, old_version: old.to_string(), keys: 0 }
    }

    /// Runs `line` with a new key that has `held` in the two lockers. An error is what it said.
    async fn run(&mut self, line: &str, held: [Permissions; 2]) -> Result<(), String> {
        let [source, target] = &self.names;
        let grants = self.names.iter().zip(held).filter(|(_, held)| !held.is_empty());
        let grants = grants.map(|(name, held)| Grant::locker(name, held));
        self.keys += 1;
        let key = self.admin.create_key(&format!("{source}-{}", self.keys), grants).await.unwrap();

        let line = line.replace("SRC", source).replace("DST", target);
        let mut command = self.cluster.cli(&words(&line.replace("OLD", &self.old_version)));
        command.env("BERTH_ACCESS_KEY_ID", key.id()).env("BERTH_SECRET_ACCESS_KEY", key.secret());
        let output = command.output().unwrap();
        match output.status.success() {
            true => Ok(()),
            false => Err(String::from_utf8(output.stderr).unwrap()),
        }
    }
}

#[tokio::test]
async fn each_command_needs_its_permissions_and_no_others() {
    let (cluster, admin, _) = start(Setup::new().osds(1)).await;
    for (number, (line, in_source, in_target)) in COMMANDS.iter().enumerate() {
        let mut lockers = Lockers::create(&cluster, &admin, number).await;
        let needs = [*in_source, *in_target];
        for (side, sets) in needs.iter().enumerate() {
            for any_of in *sets {
                let mut held = [Permissions::all(); 2];
                held[side] = held[side].iter().filter(|one| !any_of.contains(one)).collect();
                let said = lockers.run(line, held).await.err().unwrap_or_default();
                assert!(said.contains(&any_of[0].to_string()), "{line} without {any_of:?}: {said}");
            }
        }
        let least = needs.map(|sets| sets.iter().map(|any_of| any_of[0]).collect());
        assert_eq!(lockers.run(line, least).await, Ok(()), "{line}");
    }
}

#[tokio::test]
async fn no_permission_allows_a_clone_a_bypass_object_lock_or_another_setting() {
    let (cluster, admin, _) = start(Setup::new().osds(1)).await;
    let mut lockers = Lockers::create(&cluster, &admin, 0).await;
    for line in [
        "locker clone SRC@before new",
        "rm SRC/plain --version OLD --bypass-governance",
        "retention clear SRC/plain --bypass-governance",
        "locker update DST --object-lock",
        "locker update DST --versioning on --quota 1Gi",
        "locker delete SRC --force",
    ] {
        let said = lockers.run(line, [Permissions::all(); 2]).await.err().unwrap_or_default();
        assert!(said.contains("admin"), "{line}: {said}");
    }
}
