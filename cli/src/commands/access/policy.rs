//! `berth policy` and `berth public-access`.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use berth_client::Client;
use berth_client::s3;
use clap::Subcommand;
use serde_json::json;

use crate::input::{location, text_file};
use crate::output::Output;
use crate::output::failure::tell;

/// More than any policy may have, so that the cluster's own message names the limit.
const FILE_MAX_BYTES: u64 = 256 << 10;

#[derive(Subcommand)]
#[command(after_help = "\
Examples:
  berth policy set docs policy.json
  berth policy get docs
  berth policy delete docs")]
pub enum Policy {
    /// Replace a locker's policy with one in AWS's JSON
    #[command(after_help = "Example:\n  berth policy set docs policy.json")]
    Set {
        /// The locker
        #[arg(value_parser = location::locker)]
        locker: String,
        /// The policy; /dev/stdin reads it from a pipe
        file: PathBuf,
    },
    /// Print a locker's policy
    #[command(alias = "show", after_help = "Example:\n  berth policy get docs > policy.json")]
    Get {
        /// The locker
        #[arg(value_parser = location::locker)]
        locker: String,
    },
    /// Remove a locker's policy
    #[command(alias = "rm", after_help = "Example:\n  berth policy delete docs")]
    Delete {
        /// The locker
        #[arg(value_parser = location::locker)]
        locker: String,
    },
}

pub fn read_document(path: &Path) -> Result<String> {
    text_file::read_up_to(path, FILE_MAX_BYTES)
}

impl Policy {
    pub async fn run(self, client: &Client, output: Output) -> Result<()> {
        match self {
            Self::Set { locker: name, file } => {
                let locker = client.locker(&name);
                locker.set_policy(Some(&read_document(&file)?)).await?;
                // The new policy may deny its own author this look.
                let is_public = locker.is_public().await.ok();
                if is_public == Some(true) {
                    tell(format_args!(
                        "warning: locker {name} is public: anybody can read in it, with no key"
                    ));
                }
                output
                    .line(
                        json!({ "locker": name, "public": is_public }),
                        format!("set the policy of locker {name}"),
                    )
                    .await
            }
            Self::Get { locker } => {
                let found = s3::access(&client.locker(&locker), s3::AccessPart::Policy).await?;
                for name in &found.replaced_keys {
                    tell(format_args!(
                        "warning: {name} is now another key, which is allowed nothing until the policy is set again"
                    ));
                }
                let document =
                    found.policy.with_context(|| format!("locker {locker} has no policy"))?;
                // JSON has a tab only between its values, and it would be shown as an escape.
                let lines = document.lines().map(|line| line.replace('\t', "  "));
                output
                    .lines(serde_json::from_str(document.trim_start_matches('\u{feff}'))?, lines)
                    .await
            }
            Self::Delete { locker } => {
                client.locker(&locker).set_policy(None).await?;
                output
                    .line(json!({ "locker": locker }), format!("locker {locker} has no policy"))
                    .await
            }
        }
    }
}

#[derive(Subcommand)]
#[command(after_help = "\
Examples:
  berth public-access forbid
  berth public-access show")]
pub enum PublicAccess {
    /// Say whether public access is forbidden
    #[command(after_help = "Example:\n  berth public-access show --json")]
    Show,
    /// Shut out anonymous callers everywhere, and refuse whatever would make something public
    #[command(after_help = "Example:\n  berth public-access forbid")]
    Forbid,
    /// Leave it to each locker again. What was public before is so again
    #[command(after_help = "Example:\n  berth public-access allow")]
    Allow,
}

impl PublicAccess {
    pub async fn run(self, client: &Client, output: Output) -> Result<()> {
        let is_forbidden = match self {
            Self::Show => client.status().await?.forbids_public_access,
            Self::Forbid => client.forbid_public_access(true).await.map(|()| true)?,
            Self::Allow => client.forbid_public_access(false).await.map(|()| false)?,
        };
        let text = if is_forbidden {
            "public access is forbidden"
        } else {
            "public access is up to each locker"
        };
        output.line(json!({ "forbidden": is_forbidden }), text.into()).await
    }
}
