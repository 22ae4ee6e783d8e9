//! A metadata server whose volume is full, or whose storage is stuck, ends and says why.

use std::fs::{self, File};
use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::Command;

use berth_e2e::large_records::LargeRecords;
use berth_e2e::{Server, Setup, Signal, until};

use crate::fixture::{copy_directory, leader, start, three_members, until_three_vote};
use crate::volumes::SmallVolume;

const RECORDS: u64 = 300;
const RECORD_BYTES: usize = 15_000;
const ADVICE: &str = "is full: enlarge it, and start the member again";

/// Somebody else's file, which takes a volume's free space.
struct Filler(PathBuf);

impl Filler {
    fn on(volume: &SmallVolume) -> Self {
        Self(volume.0.join("filler"))
    }

    fn leave_only(&self, room_bytes: u64) {
        let mut file = File::options().create(true).append(true).open(&self.0).unwrap();
        let zeros = vec![0; 1 << 20];
        while file.write_all(&zeros).is_ok() {}
        file.set_len(file.metadata().unwrap().len() - room_bytes).unwrap();
    }

    fn remove(self) {
        fs::remove_file(self.0).unwrap();
    }
}

/// Puts the records, and gives the size of the member's snapshot once it has them all.
async fn put_into_snapshot(records: &LargeRecords, data: &Path) -> u64 {
    records.put_all(0..RECORDS).await;
    let size_bytes = || fs::metadata(data.join("snapshot")).map_or(0, |file| file.len());
    let is_whole = async || {
        records.put(0).await.unwrap();
        size_bytes() > RECORDS * RECORD_BYTES as u64
    };
    until("a snapshot has the records", is_whole).await;
    size_bytes()
}

#[track_caller]
fn assert_ends_on_full_volume(member: &mut Server) {
    assert_eq!(member.wait().unwrap().code(), Some(1));
    let log = member.log();
    let this_run = log.rsplit("starting").next().unwrap();
    assert!(this_run.contains(ADVICE), "{this_run}");
}

/// Whoever opens this file waits for ever, as on a disk that does not answer.
fn make_stuck_file(path: &Path) {
    _ = fs::remove_file(path);
    assert!(Command::new("mkfifo").arg(path).status().unwrap().success());
}

#[tokio::test]
async fn a_member_ends_when_it_runs_or_starts_on_a_full_volume_and_loses_nothing() {
    let (mut cluster, _, locker) = start(Setup::new().env("BERTH_SNAPSHOT_AFTER", "50")).await;
    let Some(volume) = SmallVolume::mount(cluster.scratch().join("small")) else { return };
    let data = volume.0.join("data");
    let member = &mut cluster.metadata[0];
    member.kill();
    copy_directory(&member.dir().join("data"), &data);
    member.set("BERTH_DIR", data.to_str().unwrap());
    member.start();
    let records = LargeRecords { locker, size_bytes: RECORD_BYTES };
    let snapshot_bytes = put_into_snapshot(&records, &data).await;

    // The volume fills in the midst of writes.
    let filler = Filler::on(&volume);
    let mut answered: Vec<_> = (0..RECORDS).collect();
    let write = async {
        for number in RECORDS.. {
            filler.leave_only(if number < RECORDS + 5 { 100_000 } else { 0 });
            answered.extend(records.put(number).await.is_ok().then_some(number));
        }
    };
    tokio::select! {
        () = write => {}
        () = until("the member ends", async || member.process().has_ended()) => {}
    }
    assert_ends_on_full_volume(member);

    // A rebuild runs out of room as it opens sled, early on, and late.
    for room_bytes in [0, snapshot_bytes / 8, snapshot_bytes] {
        _ = fs::remove_dir_all(data.join("sled"));
        _ = fs::remove_file(data.join("snapshot.tmp"));
        filler.leave_only(room_bytes);
        member.spawn();
        assert_ends_on_full_volume(member);
    }

    filler.remove();
    member.start();
    records.check(answered).await;
}

#[tokio::test]
async fn a_member_without_room_for_the_leaders_snapshot_says_so_and_joins_once_it_has_room() {
    let setup = three_members().env("BERTH_SNAPSHOT_AFTER", "50");
    let (mut cluster, admin, locker) = start(setup).await;
    let Some(volume) = SmallVolume::mount(cluster.scratch().join("small")) else { return };
    let leader = leader(&cluster, &admin).await;
    let records = LargeRecords { locker, size_bytes: RECORD_BYTES };
    let leaders_data = cluster.metadata[leader].dir().join("data");
    let snapshot_bytes = put_into_snapshot(&records, &leaders_data).await;

    let filler = Filler::on(&volume);
    let member = &mut cluster.metadata[(leader + 1) % 3];
    member.set("BERTH_DIR", volume.0.join("data").to_str().unwrap());
    filler.leave_only(snapshot_bytes / 2);
    member.spawn();
    until("the transfer fails", async || member.log().contains("No space left on device")).await;

    // The snapshot arrives, and there is no room for its copy, or then for sled.
    for room_bytes in [snapshot_bytes * 3 / 2, snapshot_bytes * 5 / 2] {
        member.kill();
        _ = fs::remove_file(volume.0.join("data/snapshot.tmp"));
        filler.leave_only(room_bytes);
        member.spawn();
        assert_ends_on_full_volume(member);
    }

    filler.remove();
    member.start();
    until_three_vote(&admin).await;
    records.check(0..RECORDS).await;
}

#[tokio::test]
async fn sigterm_ends_a_start_that_is_stuck() {
    let (mut cluster, _, locker) = start(Setup::new()).await;
    locker.object("a").put("bytes").await.unwrap();
    let member = &mut cluster.metadata[0];
    member.kill();
    let trust = member.dir().join("data/sled/0/trust");
    make_stuck_file(&trust);
    member.spawn();
    until("it has begun to start", async || member.page("/healthz").is_some()).await;
    assert!(member.stop().unwrap().success());

    fs::remove_file(trust).unwrap();
    member.start();
    assert_eq!(locker.object("a").get().await.unwrap(), "bytes");
}

#[tokio::test]
async fn a_member_whose_storage_has_failed_is_unhealthy_and_ends_though_its_stop_is_stuck() {
    let (mut cluster, _, _) = start(three_members()).await;
    let member = &mut cluster.metadata[0];
    let data = member.dir().join("data");
    member.kill();
    // A member saves this file as it stops, if it has heard of the others' progress.
    _ = fs::remove_file(data.join("witness"));
    make_stuck_file(&data.join("witness.tmp"));
    member.start();

    let break_journal = async || fs::create_dir(data.join("sled/0/journal.tmp")).is_ok();
    until("the journal cannot be written", break_journal).await;
    let is_unhealthy = async || member.page("/healthz").is_none_or(|(status, _)| status == 503);
    until("the member is unhealthy", is_unhealthy).await;
    let has_ended = async || {
        member.process().signal(Signal::TERM);
        member.process().has_ended()
    };
    until("the member ends", has_ended).await;
    assert_eq!(member.wait().unwrap().code(), Some(1));
    assert!(member.log().contains("cannot store the state"));
}
