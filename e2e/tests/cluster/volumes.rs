//! No tenant can fill a metadata server's volume, with or without a quota.

use std::io::Write;
use std::path::PathBuf;
use std::process::Command;

use berth_client::{Attributes, Client, ErrorKind, Grant, Locker, LockerOptions, Permissions};
use berth_e2e::{Cluster, until};
use futures_util::future::join_all;

use crate::fixture::{
    connect_as, create_locker, leader, noise, start, succeeds, three_members, until_three_vote,
};

/// A small file system in memory, which is unmounted when this is dropped.
pub struct SmallVolume(pub PathBuf);

impl SmallVolume {
    /// Mounting takes root. Without it the test is skipped, where that is allowed.
    pub fn mount(path: PathBuf) -> Option<Self> {
        std::fs::create_dir(&path).unwrap();
        let mut mount = Command::new("mount");
        mount.args(["-t", "tmpfs", "-o", "size=128m", "tmpfs"]).arg(&path);
        if mount.output().is_ok_and(|output| output.status.success()) {
            return Some(Self(path));
        }
        assert!(std::env::var_os("BERTH_TEST_REQUIRE_ALL").is_none(), "cannot mount a tmpfs");
        // The test harness would swallow `eprintln!`.
        writeln!(std::io::stderr(), "SKIPPED: a small volume, as no tmpfs can be mounted").unwrap();
        None
    }
}

impl Drop for SmallVolume {
    fn drop(&mut self) {
        _ = Command::new("umount").arg("--lazy").arg(&self.0).status();
    }
}

/// Has a follower rejoin on a small volume, which the leader can know of only from it.
async fn move_a_follower(cluster: &mut Cluster, admin: &Client) -> Option<SmallVolume> {
    let volume = SmallVolume::mount(cluster.scratch().join("small"))?;
    let follower = (leader(cluster, admin).await + 1) % 3;
    let member = &mut cluster.metadata[follower];
    member.kill();
    member.set("BERTH_DIR", volume.0.to_str().unwrap());
    member.start();
    let is_known = async || {
        let members = admin.status().await.unwrap().members;
        members.iter().any(|member| member.volume_percent > Some(20))
    };
    until("the leader knows of the small volume", is_known).await;
    until_three_vote(admin).await;
    Some(volume)
}

async fn tenant(cluster: &Cluster, admin: &Client, name: &str) -> Locker {
    create_locker(admin, name, LockerOptions::new()).await;
    let key = admin.create_key(name, [Grant::locker(name, Permissions::all())]).await.unwrap();
    connect_as(cluster, key).await.locker(name)
}

/// Puts an empty object with 30 KB of attributes.
async fn put_heavy(locker: &Locker, number: u64) -> berth_client::Result<()> {
    let attributes = Attributes::new().with("a", noise(number, 30_000).to_vec());
    locker.object(number.to_string()).put_from(tokio::io::empty(), attributes).await.map(drop)
}

#[tokio::test]
async fn the_largest_tenant_is_refused_before_a_volume_fills_and_can_write_again_after_deletes() {
    let (mut cluster, admin, _) = start(three_members()).await;
    let Some(_volume) = move_a_follower(&mut cluster, &admin).await else { return };
    let large = tenant(&cluster, &admin, "large").await;
    let small = tenant(&cluster, &admin, "small").await;

    // These overwrites add nothing to the state, and more to the log than the volume holds.
    for _ in 0..150 {
        let outcomes = join_all((0..32).map(|number| put_heavy(&large, number))).await;
        outcomes.into_iter().for_each(Result::unwrap);
    }
    let mut count = 0;
    let refusal = loop {
        assert!(count < 4000, "more records were taken than the volume holds");
        let outcomes = join_all((count..count + 8).map(|number| put_heavy(&large, number))).await;
        count += 8;
        if let Some(refusal) = outcomes.into_iter().find_map(Result::err) {
            break refusal;
        }
    };
    assert_eq!(refusal.kind(), ErrorKind::NoSpace, "{refusal}");
    small.object("a").put("bytes").await.unwrap();
    create_locker(&admin, "another", LockerOptions::new()).await;
    let status = succeeds(&cluster, &["status"]);
    assert!(status.starts_with("health    METADATA FULL: "), "{status}");
    assert!(status.contains("is short of space"), "{status}");

    for number in 0..count - 8 {
        large.object(number.to_string()).delete().await.unwrap();
    }
    until("growth is allowed again", async || put_heavy(&large, 0).await.is_ok()).await;
    assert!(cluster.metadata.iter().all(|member| !member.process().has_ended()));
}
