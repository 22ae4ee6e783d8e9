//! `berth own-directories`, for the chart: a hostPath directory belongs to root, and the servers do not.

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
    /// Only the directories themselves: what else they hold may be another's.
    pub fn run(self) -> Result<()> {
        for path in &self.directories {
            let own = || match path.metadata()?.uid() == self.user {
                true => Ok(()),
                false => lchown(path, Some(self.user), Some(self.group)),
            };
            own()
                .with_context(|| format!("cannot give {} to user {}", path.display(), self.user))?;
        }
        Ok(())
    }
}
