//! `berth own-directories`, which gives directories to a user. The chart runs it, because a
//! hostPath directory belongs to root, and the servers do not run as root.

use std::os::unix::fs::{MetadataExt, lchown};
use std::path::PathBuf;

use anyhow::{Context, Result};
use clap::Args;

#[derive(Args)]
pub struct OwnDirectories {
    #[arg(long)]
    user: u32,
    #[arg(long)]
    group: u32,
    directories: Vec<PathBuf>,
}

impl OwnDirectories {
    /// Changes only the directories themselves, because what they hold may be someone else's.
    pub fn run(self) -> Result<()> {
        for path in &self.directories {
            let own = || {
                if path.metadata()?.uid() == self.user {
                    Ok(())
                } else {
                    lchown(path, Some(self.user), Some(self.group))
                }
            };
            own()
                .with_context(|| format!("cannot give {} to user {}", path.display(), self.user))?;
        }
        Ok(())
    }
}
