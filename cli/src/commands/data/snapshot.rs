//! `berth snapshot`.

use anyhow::Result;
use berth_client::{Client, Difference, SnapshotInfo};
use clap::Subcommand;
use serde_json::json;

use crate::input::location::{self, SnapshotName};
use crate::output::{Output, Record, Waiting};
use crate::units::{count, show_size};

#[derive(Subcommand)]
#[command(after_help = "\
Examples:
  berth snapshot create docs@monday
  berth get -r docs@monday/ out                  # a snapshot reads wherever a locker does
  berth snapshot diff docs@monday
  berth snapshot restore docs@monday
  berth locker clone docs@monday trial")]
pub enum Snapshot {
    /// Take a snapshot. It copies nothing
    #[command(after_help = "Example:\n  berth snapshot create docs@monday")]
    Create {
        /// The snapshot's name has 1 to 63 lower-case letters, digits, '-' and '.'
        #[arg(value_name = "LOCKER@SNAPSHOT")]
        snapshot: SnapshotName,
    },
    /// List a locker's snapshots, newest first
    #[command(alias = "ls", after_help = "Example:\n  berth snapshot list docs")]
    List {
        /// The locker
        #[arg(value_parser = location::locker)]
        locker: String,
    },
    /// List what has been added, removed and changed since a snapshot
    #[command(after_help = "Example:\n  berth snapshot diff docs@monday docs@tuesday")]
    Diff {
        /// The earlier state
        #[arg(value_name = "LOCKER@SNAPSHOT")]
        snapshot: SnapshotName,
        /// The later state [default: the locker as it is]
        #[arg(value_name = "LOCKER@LATER", value_parser = location::locker_or_snapshot)]
        later: Option<String>,
    },
    /// Put a locker back to a snapshot. What has been written since is lost, unless versioning or
    /// another snapshot keeps it
    #[command(after_help = "Example:\n  berth snapshot restore docs@monday")]
    Restore {
        /// The snapshot, which stays
        #[arg(value_name = "LOCKER@SNAPSHOT")]
        snapshot: SnapshotName,
    },
    /// Delete a snapshot. What only it held is freed in the background
    #[command(after_help = "Example:\n  berth snapshot delete docs@monday")]
    Delete {
        /// The snapshot
        #[arg(value_name = "LOCKER@SNAPSHOT")]
        snapshot: SnapshotName,
    },
}

impl Snapshot {
    pub async fn run(self, client: &Client, output: Output) -> Result<()> {
        match self {
            Self::Create { snapshot } => {
                let info = client.locker(&snapshot.locker).create_snapshot(&snapshot.name).await?;
                let objects = count(info.objects, "object");
                let text =
                    format!("created snapshot {snapshot} of {objects} ({})", show_size(info.bytes));
                output.line(info.json(), text).await
            }
            Self::List { locker } => {
                output.listing(client.locker(locker).snapshots(), SnapshotInfo::COLUMNS).await
            }
            Self::Diff { snapshot: SnapshotName { locker, name }, later } => {
                let earlier = client.locker(&locker).snapshot(&name);
                let later = client.locker(later.unwrap_or(locker));
                output.listing(earlier.diff(&later), Difference::COLUMNS).await
            }
            Self::Restore { snapshot } => {
                let waiting = Waiting::start();
                waiting.show(format!("restoring {snapshot}"));
                let info = client.locker(&snapshot.locker).restore_snapshot(&snapshot.name).await?;
                drop(waiting);
                let objects = count(info.objects, "object");
                output
                    .line(info.json(), format!("restored {snapshot}: {} has {objects}", info.name))
                    .await
            }
            Self::Delete { snapshot } => {
                client.locker(&snapshot.locker).delete_snapshot(&snapshot.name).await?;
                let json = json!({ "deleted": snapshot.to_string() });
                output.line(json, format!("deleted snapshot {snapshot}")).await
            }
        }
    }
}
