//! Fills the metadata servers with large records, and measures a member that starts on them.

use std::ops::Range;
use std::time::{Duration, Instant};

use berth_client::{Attributes, Client, Locker, Object};
use tokio::task::JoinSet;

use crate::Server;

const CLIENTS: u64 = 32;
/// A start or a snapshot of a gigabyte takes longer than the usual patience allows.
const START_PATIENCE: Duration = Duration::from_secs(900);
const POLL: Duration = Duration::from_millis(50);

/// Empty objects, each with one large attribute. Their names are in no order.
#[derive(Clone)]
pub struct LargeRecords {
    /// Where they are.
    pub locker: Locker,
    /// The size of the attribute.
    pub size_bytes: usize,
}

impl LargeRecords {
    fn object(&self, number: u64) -> Object {
        self.locker.object(format!("{:016x}", number.wrapping_mul(0x9e37_79b9_7f4a_7c15)))
    }

    fn value(&self, number: u64) -> Vec<u8> {
        let mut bytes = number.to_string().repeat(self.size_bytes).into_bytes();
        bytes.truncate(self.size_bytes);
        bytes
    }

    /// Puts one record.
    pub async fn put(&self, number: u64) -> berth_client::Result<()> {
        let attributes = Attributes::new().with("a", self.value(number));
        self.object(number).put_from(tokio::io::empty(), attributes).await.map(drop)
    }

    /// Puts these records, several at a time.
    pub async fn put_all(&self, numbers: Range<u64>) {
        let mut clients = JoinSet::new();
        for client in 0..CLIENTS {
            let records = self.clone();
            let own = numbers.start + client..numbers.end;
            clients.spawn(async move {
                for number in own.step_by(CLIENTS as usize) {
                    records.put(number).await.expect("a record is put");
                }
            });
        }
        clients.join_all().await;
    }

    /// Panics unless these records read as they were put.
    pub async fn check(&self, numbers: impl IntoIterator<Item = u64>) {
        for number in numbers {
            let found = self.object(number).attributes().get().await.expect("a record is there");
            let found = found.get(&"a".into());
            assert!(found == Some(&self.value(number)[..]), "record {number} has changed");
        }
    }
}

/// The ways in which a member comes to start.
#[derive(Clone, Copy, Debug)]
pub enum Restart {
    /// After SIGTERM.
    Stopped,
    /// After SIGKILL.
    Killed,
    /// Without sled, as after a power cut.
    Rebuilt,
    /// With nothing, so that it gets the leader's snapshot.
    Emptied,
}

impl Restart {
    /// Restarts `member` in this way, and gives its peak resident bytes once it has caught up.
    pub async fn peak_bytes(self, member: &mut Server, admin: &Client) -> u64 {
        let data = member.dir().join("data");
        match self {
            Self::Stopped => _ = member.stop(),
            _ => member.kill(),
        }
        match self {
            Self::Rebuilt => std::fs::remove_dir_all(data.join("sled")).expect("sled is removed"),
            Self::Emptied => std::fs::remove_dir_all(data).expect("the directory is removed"),
            Self::Stopped | Self::Killed => {}
        }
        member.spawn();
        peak_bytes_once_back(member, admin).await
    }
}

/// Waits until `member` is ready and every member votes, and gives its peak resident bytes.
pub async fn peak_bytes_once_back(member: &Server, admin: &Client) -> u64 {
    let started = Instant::now();
    while !is_back(member, admin).await {
        assert!(!member.process().has_ended(), "the member has ended");
        assert!(started.elapsed() < START_PATIENCE, "the member does not come back");
        tokio::time::sleep(POLL).await;
    }
    member.process().peak_resident_bytes()
}

async fn is_back(member: &Server, admin: &Client) -> bool {
    member.page("/readyz").is_some_and(|(status, _)| status == 200)
        && admin
            .status()
            .await
            .is_ok_and(|status| status.members.iter().all(|it| it.up && it.voter))
}
