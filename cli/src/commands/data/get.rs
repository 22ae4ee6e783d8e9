//! `berth get`: opens the client's `ObjectReader`, and copies it to a local [`Destination`].

use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Result, ensure};
use berth_client::{
    Client, ErrorKind, Locker, Object, ObjectInfo, ObjectReader, ReadOptions, VersionId,
};
use clap::Args;
use futures_util::TryStreamExt;

use crate::function::{Arguments, Place, filter_at};
use crate::input::location::Location;
use crate::output::{Output, Record, failure};
use crate::process::threads::unblock;
use crate::transfer::{
    Batch, Destination, FILES_IN_FLIGHT, Folder, PathClaims, check_component, objects_under,
};
use crate::units;
use crate::units::ByteRange;

#[derive(Args)]
#[command(mut_arg("args", |flag| flag.requires("function")))]
#[command(mut_arg("key_file", |flag| flag.requires("function")))]
#[command(after_help = "\
Examples:
  berth get docs/2026/report.pdf                 # to ./report.pdf
  berth get docs/src.tar - | tar x
  berth get docs/log - --range 0-99              # the first 100 bytes
  berth get -r docs/ out
  berth get docs@monday/report.pdf               # from a snapshot
  berth get logs/app.log - --function select --arg match=timeout")]
pub struct Get {
    /// The object, or with -r the folder
    #[arg(value_name = "LOCKER/NAME")]
    source: Location,
    /// A file, - for stdout, or a directory to put it in
    #[arg(default_value = ".")]
    file: PathBuf,
    /// Fetch each object under the folder into the directory
    #[arg(short, long, conflicts_with = "range")]
    recursive: bool,
    /// Fetch this version, by its id in `berth ls --versions`
    #[arg(long, value_name = "ID", conflicts_with = "recursive")]
    version: Option<VersionId>,
    /// Only these bytes: FIRST-LAST (both included), FIRST- or -COUNT (the last ones)
    #[arg(long, value_name = "A-B", value_parser = units::byte_range, allow_hyphen_values = true)]
    range: Option<ByteRange>,
    /// Read through this function: a built-in, an added NAME, or NAME@HASH
    #[arg(long, value_name = "F")]
    function: Option<String>,
    #[command(flatten)]
    arguments: Arguments,
    /// The bytes as they are stored, through no function
    #[arg(long, conflicts_with_all = ["function", "at"])]
    raw: bool,
    /// Where functions on read run
    #[arg(long, value_name = "PLACE", default_value = "osd")]
    at: Place,
}

impl Get {
    pub async fn run(self, client: &Client, output: Output) -> Result<()> {
        let mut options = ReadOptions::new();
        if let Some(function) = &self.function {
            options = options.function(self.arguments.call(function)?);
        }
        if self.raw {
            options = options.raw();
        }
        if self.at == Place::Auto {
            options = options.unless_busy();
        }
        if self.recursive {
            self.get_tree(client, options, output).await
        } else {
            self.get_object(client, options, output).await
        }
    }

    async fn get_object(self, client: &Client, options: ReadOptions, output: Output) -> Result<()> {
        let Self { source, mut file, version, range, at, .. } = self;
        ensure!(!source.name.is_empty(), "name an object, or add -r to fetch all of {source}");
        let reader = open_range(&source.object_at(client, version)?, range, options).await?;
        let is_directory = file.is_dir() || file.as_os_str().as_bytes().ends_with(b"/");
        if file != Path::new("-") && is_directory {
            file.push(check_component(source.name.rsplit('/').next().unwrap_or_default())?);
        }
        let destination = Destination::open(file.clone()).await?;
        let mut json = reader.info().json();
        let is_stdout = destination.is_stdout();
        let content = filter_at(reader, at).await?;
        let bytes = destination.fill(content).await?;
        if is_stdout {
            return Ok(());
        }
        json["bytes"] = bytes.into();
        let size = units::show_size(bytes);
        output.line(json, format!("fetched {source} ({size}) to {}", file.display())).await
    }

    async fn get_tree(self, client: &Client, options: ReadOptions, output: Output) -> Result<()> {
        ensure!(self.file != Path::new("-"), "-r needs a directory to fill, not stdout");
        let source = self.source.folder();
        let locker = client.locker(&source.locker);
        let objects = objects_under(&locker, &source).await?;
        let tree = Tree {
            locker,
            folder: Folder::open(&self.file)?.into(),
            batch: Batch::new("fetched"),
            options,
            at: self.at,
        };
        let mut claims = PathClaims::default();
        let each = objects.try_for_each_concurrent(FILES_IN_FLIGHT, |object| {
            let path = object.name.strip_prefix(&source.name).unwrap_or(&object.name).to_owned();
            tree.fetch_and_record(claims.claim(&path).map(|()| path), object)
        });
        each.await?;
        tree.batch.finish(output).await
    }
}

/// Opens `range` of the object, or all of it.
async fn open_range(
    object: &Object,
    range: Option<ByteRange>,
    options: ReadOptions,
) -> Result<ObjectReader> {
    match range {
        None => Ok(object.open_with(.., options).await?),
        Some(ByteRange::Between(first, last)) => {
            let reader = object.open_with(first..=last, options).await?;
            let size = reader.info().size;
            ensure!(
                first < size || first == 0,
                "the range starts at byte {first}, and the object has only {size}"
            );
            Ok(reader)
        }
        Some(ByteRange::Last(count)) => {
            let mut size = object.stat().await?.size;
            // An append may move the end after the size was read, so this tries again until the
            // reader shows the size that the range was computed from.
            for _ in 0..10 {
                let reader =
                    object.open_with(size.saturating_sub(count).., options.clone()).await?;
                if reader.info().size == size {
                    return Ok(reader);
                }
                size = reader.info().size;
            }
            Err(ErrorKind::Changed.because("the object's end keeps moving").into())
        }
    }
}

/// What the transfers of one `get -r` share.
struct Tree {
    locker: Locker,
    folder: Arc<Folder>,
    batch: Batch,
    options: ReadOptions,
    at: Place,
}

impl Tree {
    async fn fetch_and_record(&self, path: Result<String>, object: ObjectInfo) -> Result<()> {
        let shown = format!("{}/{}", self.locker.name(), object.name);
        let fetched = async { self.fetch(path?, &object).await }.await;
        match fetched.as_ref().map_err(|error| (failure::kind(error), error)) {
            Err((Some(ErrorKind::NotFound), _)) => self.batch.skip(shown, "it has been deleted"),
            // This object's disks are away, but the cluster is not, and may have the others.
            Err((Some(ErrorKind::Unavailable), error)) if self.locker.info().await.is_ok() => {
                self.batch.fail(shown, error);
            }
            _ => self.batch.record(shown, fetched)?,
        }
        Ok(())
    }

    async fn fetch(&self, path: String, object: &ObjectInfo) -> Result<u64> {
        let folder = self.folder.clone();
        if object.size == 0 && object.name.ends_with('/') {
            if let Some(directory) = path.strip_suffix('/').map(str::to_owned) {
                unblock(move || folder.directory(&directory)).await?;
            }
            return Ok(0);
        }
        let _memory = self.batch.admit(object.used_bytes).await?;
        let file = unblock(move || folder.file(&path)).await?;
        let reader = self.locker.object(&object.name).open_with(.., self.options.clone()).await?;
        file.fill(filter_at(reader, self.at).await?, &self.batch.progress).await
    }
}
