//! `berth apply`.

use std::collections::BTreeMap;
use std::fs::{DirBuilder, File};
use std::io::Write;
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use berth_client::Client;
use berth_operator::apply::{Applied, Manifests};
use clap::Args;
use serde_json::json;

use crate::connection;
use crate::input::{env_file, text_file};
use crate::output::Output;

/// Room for a function's largest module in base64.
const FILE_MAX_BYTES: u64 = 32 << 20;

#[derive(Args)]
#[command(after_help = "\
Examples:
  berth apply -f examples/locker.yaml --secrets keys
  source keys/default/checkpoints.env

It adds and changes, and never deletes. Secrets and ConfigMaps that a resource names come from the same files.")]
pub struct Apply {
    /// YAML with Lockers, LockerSnapshots and FunctionObjects, or - for stdin; repeat for more
    #[arg(short, long = "filename", value_name = "FILE", required = true)]
    files: Vec<PathBuf>,
    /// Write each Locker's variables to DIR/NAMESPACE/SECRET.env, as shell exports
    #[arg(long, value_name = "DIR")]
    secrets: Option<PathBuf>,
}

fn write_secret(dir: &Path, name: &str, variables: &BTreeMap<String, String>) -> Result<()> {
    let path = dir.join(format!("{name}.env"));
    let exports: String =
        variables.iter().map(|(name, value)| env_file::export(name, value) + "\n").collect();
    let write = || {
        DirBuilder::new().recursive(true).mode(0o700).create(dir)?;
        File::options()
            .write(true)
            .create(true)
            .truncate(true)
            .mode(0o600)
            .open(&path)?
            .write_all(exports.as_bytes())
    };
    write().with_context(|| format!("cannot write {}", path.display()))
}

impl Apply {
    pub async fn run(self, client: &Client, output: Output) -> Result<()> {
        let mut manifests = Manifests::default();
        for file in &self.files {
            let path = if file == Path::new("-") { Path::new("/dev/stdin") } else { file };
            let text = text_file::read_up_to(path, FILE_MAX_BYTES)?;
            manifests
                .read(&text)
                .with_context(|| format!("nothing was applied: in {}", file.display()))?;
        }
        ensure!(
            !manifests.is_empty(),
            "there is no Locker, LockerSnapshot or FunctionObject in that"
        );
        let all = manifests.apply(client, &connection::shared_variables()?).await;
        let mut json = Vec::new();
        let mut lines = Vec::new();
        for Applied { resource, namespace, outcome, secret } in &all {
            if let Some((dir, (name, variables))) = self.secrets.as_ref().zip(secret.as_ref()) {
                write_secret(&dir.join(namespace), name, variables)?;
            }
            let (reason, message) = match outcome {
                Ok(message) => ("Ready".to_owned(), message.clone()),
                Err(problem) => (
                    format!("{:?}", problem.reason),
                    format!("is not ready ({:?}): {problem}", problem.reason),
                ),
            };
            lines.push(format!("{resource} {message}"));
            json.push(json!({
                "resource": resource,
                "namespace": namespace,
                "ready": outcome.is_ok(),
                "reason": reason,
                "message": message,
            }));
        }
        output.lines(json.into(), lines).await?;
        let failed = all.iter().filter(|applied| applied.outcome.is_err()).count();
        ensure!(failed == 0, "{failed} of {} resources are not ready", all.len());
        Ok(())
    }
}
