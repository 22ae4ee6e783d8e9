//! `berth put`: opens a local [`Source`], and hands it to the client's `Object`.

use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use berth_client::{Attributes, Bytes, Client, Condition, ErrorKind};
use clap::Args;
use futures_util::{StreamExt, TryStreamExt, stream};

use crate::input::attribute_text::{self, Assignment};
use crate::input::location::Location;
use crate::output::{Output, Record, escape, failure};
use crate::transfer::{Batch, FILES_IN_FLIGHT, Found, Source, walk};
use crate::units;

#[derive(Args)]
#[command(after_help = "\
Examples:
  berth put report.pdf docs/2026/report.pdf --attr owner=ana
  berth put report.pdf docs/2026/                # the same name
  berth put -r /usr/share/doc docs/
  tar c src | berth put - docs/src.tar --if-absent
  date | berth put - docs/log --append")]
pub struct Put {
    /// A file, - for stdin, or with -r a directory
    file: PathBuf,
    /// The object. If this ends with / the file's name is added. With -r, the folder to fill
    #[arg(value_name = "LOCKER/NAME")]
    target: Location,
    /// Store each file under the directory, following symbolic links
    #[arg(short, long, conflicts_with_all = ["offset", "append", "if_version"])]
    recursive: bool,
    /// With -r, leave symbolic links out
    #[arg(long, requires = "recursive")]
    skip_links: bool,
    /// Write at this offset and keep the rest of the object
    #[arg(long, value_name = "SIZE", value_parser = units::size, conflicts_with = "append")]
    offset: Option<u64>,
    /// Add to the end of the object, and report the offset
    #[arg(long)]
    append: bool,
    /// Fail if the object exists. With -r, skip those that exist
    #[arg(long, conflicts_with = "if_version")]
    if_absent: bool,
    /// Fail unless the object is at this version
    #[arg(long, value_name = "VERSION")]
    if_version: Option<u64>,
    /// Set an attribute in the same step; repeat for more
    #[arg(long, value_name = "KEY=VALUE", value_parser = attribute_text::assignment)]
    #[arg(conflicts_with_all = ["offset", "append"])]
    attr: Vec<Assignment>,
}

impl Put {
    pub async fn run(self, client: &Client, output: Output) -> Result<()> {
        self.target.require_writable()?;
        let attributes = attribute_text::collect(self.attr.clone(), false)?;
        if self.recursive {
            self.put_tree(client, attributes, output).await
        } else {
            self.put_file(client, attributes, output).await
        }
    }

    fn condition(&self) -> Condition {
        match self.if_version {
            Some(version) => Condition::Version(version),
            None if self.if_absent => Condition::Absent,
            None => Condition::Always,
        }
    }

    async fn put_file(self, client: &Client, attributes: Attributes, output: Output) -> Result<()> {
        let source = Source::open(self.file.clone()).await?;
        let target = with_file_name(self.target.clone(), &self.file)?;
        let object = target.object(client).only_if(self.condition());
        let progress = source.progress();
        let (offset, info) = match self.offset {
            Some(offset) => {
                let info = object.write_at_from(offset, source.into_reader(&progress)).await?;
                (Some(offset), info)
            }
            None if self.append => {
                let (offset, info) = object.append_from(source.into_reader(&progress)).await?;
                (Some(offset), info)
            }
            None => (None, source.put(&object, attributes, &progress).await?),
        };
        let written = units::show_size(progress.bytes());
        drop(progress);
        let mut json = info.json();
        let mut place = target.to_string();
        if let Some(offset) = offset {
            json["offset"] = offset.into();
            place += &format!(" at offset {offset}");
        }
        output.line(json, format!("stored {place} ({written}), version {}", info.version)).await
    }

    async fn put_tree(self, client: &Client, attributes: Attributes, output: Output) -> Result<()> {
        let root = &self.file;
        let metadata =
            root.metadata().with_context(|| format!("cannot read {}", root.display()))?;
        ensure!(metadata.is_dir(), "{} is not a directory: leave out -r", root.display());
        let locker = client.locker(&self.target.locker);
        let batch = Batch::new("stored");
        let store = async |path: PathBuf, found: Found| {
            let object = |name| locker.object(name).only_if(self.condition());
            let shown = escape::bytes(path.as_os_str().as_bytes());
            let stored = match found {
                Found::File { name, size } => {
                    let _memory = batch.admit(size).await?;
                    match Source::open(path).await {
                        Ok(file) => {
                            file.put(&object(name), attributes.clone(), &batch.progress).await
                        }
                        Err(error) => {
                            Err(anyhow::anyhow!("cannot read it: {}", error.root_cause()))
                        }
                    }
                }
                Found::EmptyDirectory { name } => {
                    object(name).put(Bytes::new()).await.map_err(Into::into)
                }
                Found::Skipped(reason) => {
                    batch.skip(shown, reason);
                    return Ok(());
                }
                Found::Failed(error) => Err(error),
            };
            match stored {
                Err(error) if failure::kind(&error) == Some(ErrorKind::AlreadyExists) => {
                    batch.skip(shown, "its object exists");
                    Ok(())
                }
                stored => batch.record(shown, stored.map(|info| info.size)),
            }
        };
        let mut found = walk(root.clone(), self.target.clone().folder().name, !self.skip_links);
        stream::poll_fn(|context| found.poll_recv(context))
            .map(Ok)
            .try_for_each_concurrent(FILES_IN_FLIGHT, |(path, found)| store(path, found))
            .await?;
        if batch.is_empty() {
            // Nothing else has shown that the locker exists.
            locker.info().await?;
        }
        batch.finish(output).await
    }
}

/// Adds the file's name to a target that names a folder. Stdin has none, so its target is exact.
fn with_file_name(mut target: Location, file: &Path) -> Result<Location> {
    if file == Path::new("-") {
        ensure!(!target.name.is_empty(), "stdin has no name: write {target}NAME");
    } else if target.is_folder() {
        let name = file.file_name().and_then(|name| name.to_str());
        let name =
            name.with_context(|| format!("the file's name is not UTF-8: write {target}NAME"))?;
        target.name.push_str(name);
    }
    Ok(target)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_folder_gets_the_name_of_the_file() {
        let name = |file: &str, target: &str| {
            with_file_name(target.parse().unwrap(), file.as_ref()).map(|target| target.name).ok()
        };
        assert_eq!(name("dir/f", "docs").unwrap(), "f");
        assert_eq!(name("dir/f", "docs/a/").unwrap(), "a/f");
        assert_eq!(name("dir/f", "docs/a").unwrap(), "a");
        assert_eq!(name("-", "docs/a/").unwrap(), "a/");
        assert_eq!(name("-", "docs/"), None);
    }
}
