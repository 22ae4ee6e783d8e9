//! `berth backup` and `berth restore`.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use berth_client::Client;
use clap::Args;
use serde_json::json;
use tokio::fs::{self, File};
use tokio::io::{AsyncWrite, BufReader};

use crate::connection;
use crate::output::Output;
use crate::units::{count, show_size};

#[derive(Args)]
#[command(after_help = "\
Examples:
  berth backup berth.backup
  kubectl exec -n berth berth-metadata-0 -- berth backup - > berth.backup

Keep the cluster secret with it: a restore needs both.")]
pub struct Backup {
    /// Where to write it, or - for stdout
    file: PathBuf,
    /// When the majority is lost for good: take all that the first member of BERTH_ENDPOINT has
    #[arg(long)]
    salvage: bool,
}

impl Backup {
    async fn write(&self, writer: impl AsyncWrite + Unpin) -> Result<u64> {
        let config = connection::config()?;
        if self.salvage {
            return Ok(Client::salvage(config, writer).await?);
        }
        let client = Client::connect(config).await.context("cannot connect to the cluster")?;
        Ok(client.backup(writer).await?)
    }

    pub async fn run(self, output: Output) -> Result<()> {
        if self.file == Path::new("-") {
            return self.write(tokio::io::stdout()).await.map(drop);
        }
        ensure!(
            self.file.metadata().ok().is_none_or(|old| old.is_file()),
            "{} is not a file: name one, or - for stdout",
            self.file.display()
        );
        // An earlier backup of that name stays until this one is whole and durable.
        let temporary = self.file.with_added_extension(format!("{}.partial", std::process::id()));
        let save = async {
            let mut file =
                File::options().write(true).create_new(true).mode(0o600).open(&temporary).await?;
            let bytes = self.write(&mut file).await?;
            file.sync_all().await?;
            fs::rename(&temporary, &self.file).await?;
            let directory = std::path::absolute(&self.file)?.with_file_name(".");
            File::open(directory).await?.sync_all().await?;
            anyhow::Ok(bytes)
        };
        let saved = save.await.inspect_err(|_| _ = std::fs::remove_file(&temporary));
        let bytes = saved.with_context(|| format!("cannot back up to {}", self.file.display()))?;
        let text = format!("saved {} of metadata to {}", show_size(bytes), self.file.display());
        output.line(json!({ "bytes": bytes }), text).await
    }
}

#[derive(Args)]
#[command(after_help = "\
Example:
  berth restore berth.backup

The servers must have the old cluster secret, and no disk may have joined them. No disk drops
anything because of a restore. docs/operations.md has the steps.")]
pub struct Restore {
    /// What `berth backup` wrote, or - for stdin
    file: PathBuf,
}

impl Restore {
    pub async fn run(self, client: &Client, output: Output) -> Result<()> {
        let path = if self.file == Path::new("-") { Path::new("/dev/stdin") } else { &self.file };
        let file =
            File::open(path).await.with_context(|| format!("cannot read {}", path.display()))?;
        client
            .restore(BufReader::new(file))
            .await
            .with_context(|| format!("cannot restore {}", self.file.display()))?;
        let status = client.status().await?;
        let text = format!(
            "restored cluster {} with {} in {}: start the osd-nodes, and then run `berth scrub`",
            status.id,
            count(status.objects, "object"),
            count(status.lockers, "locker")
        );
        let json = json!({ "id": status.id, "lockers": status.lockers, "objects": status.objects });
        output.line(json, text).await
    }
}
