//! `berth list`.

use std::path::PathBuf;

use anyhow::{Context, Result};
use berth_client::{AttributeKey, Client, CollectionInfo, Filter};
use clap::{Args, Subcommand};
use serde_json::json;
use tokio::io::AsyncReadExt;

use super::ls::Detail;
use crate::input::attribute_text::{self, Assignment};
use crate::input::location::{self, Location};
use crate::input::text_file;
use crate::output::{Output, Record};
use crate::transfer::{Progress, Source};
use crate::units::count;

#[derive(Subcommand)]
#[command(after_help = "\
Examples:
  berth list create docs/inbox
  berth list insert docs/inbox a.txt b.txt
  berth ls docs/2026/ | berth list insert docs/inbox --from -
  berth list query docs/inbox owner=ana '@size>=1Mi'")]
pub enum List {
    /// Create a list unless it exists
    #[command(after_help = "Example:\n  berth list create docs/inbox")]
    Create(Name),
    /// Show a list's length and times
    #[command(after_help = "Example:\n  berth list show docs/inbox")]
    Show(Name),
    /// Show the lists of a locker
    #[command(after_help = "Example:\n  berth list ls docs")]
    Ls {
        /// The locker
        #[arg(value_parser = location::locker_or_snapshot)]
        locker: String,
    },
    /// Destroy a list. Its objects remain
    #[command(after_help = "Example:\n  berth list destroy docs/inbox")]
    Destroy(Name),
    /// Add objects of the same locker at the end. Members keep their places
    #[command(after_help = "Example:\n  berth list insert docs/inbox a.txt b.txt")]
    Insert(Objects),
    /// Take objects out, without deleting them
    #[command(after_help = "Example:\n  berth list remove docs/inbox --from done.txt")]
    Remove(Objects),
    /// Print the members, in order
    #[command(after_help = "Example:\n  berth list members -l docs/inbox")]
    Members {
        #[command(flatten)]
        name: Name,
        #[command(flatten)]
        detail: Detail,
    },
    /// Print the members whose attributes meet conditions
    #[command(after_help = "Example:\n  berth list query docs/inbox owner=ana '@size>=1Mi'")]
    Query {
        #[command(flatten)]
        name: Name,
        /// KEY, KEY=VALUE, KEY>=VALUE or KEY<=VALUE. Values compare byte by byte, and those of
        /// read-only attributes as numbers
        #[arg(value_name = "CONDITION", required = true)]
        conditions: Vec<String>,
        /// One condition is enough
        #[arg(long)]
        any: bool,
        /// The values are in hexadecimal
        #[arg(long)]
        hex: bool,
        #[command(flatten)]
        detail: Detail,
    },
    /// Set or remove attributes of every member
    #[command(after_help = "Example:\n  berth list set-attr docs/inbox state=read --remove due")]
    SetAttr {
        #[command(flatten)]
        name: Name,
        /// The attributes to set
        #[arg(value_name = "KEY=VALUE", value_parser = attribute_text::assignment)]
        #[arg(required_unless_present = "remove")]
        attributes: Vec<Assignment>,
        /// An attribute to remove; repeat for more
        #[arg(long, value_name = "KEY", value_parser = attribute_text::key)]
        remove: Vec<AttributeKey>,
        /// The values are in hexadecimal
        #[arg(long)]
        hex: bool,
    },
    /// Take every member out, without deleting any
    #[command(after_help = "Example:\n  berth list clear docs/inbox")]
    Clear(Name),
    /// Delete every object in the list
    #[command(after_help = "Example:\n  berth list delete-members docs/trash")]
    DeleteMembers(Name),
}

#[derive(Args)]
pub struct Name {
    /// The list
    #[arg(value_name = "LOCKER/LIST", value_parser = Location::named)]
    at: Location,
}

#[derive(Args)]
pub struct Objects {
    #[command(flatten)]
    name: Name,
    /// The objects' names, without the locker
    #[arg(value_name = "OBJECT", required_unless_present = "from")]
    objects: Vec<String>,
    /// Read more names from a file, or - for stdin, one on each line
    #[arg(long, value_name = "FILE")]
    from: Option<PathBuf>,
}

impl Objects {
    async fn read_file(&self) -> Result<String> {
        let Some(path) = &self.from else { return Ok(String::new()) };
        let mut reader = Source::open(path.clone()).await?.into_reader(&Progress::hidden());
        let mut bytes = Vec::new();
        let read = reader.read_to_end(&mut bytes).await.map_err(Into::into);
        let text = read.and_then(|_| text_file::decode(bytes));
        text.with_context(|| format!("cannot read {}", path.display()))
    }

    fn names<'a>(&'a self, file: &'a str) -> impl Iterator<Item = &'a str> {
        self.objects.iter().map(String::as_str).chain(file.lines().filter(|line| !line.is_empty()))
    }
}

impl List {
    pub async fn run(self, client: &Client, output: Output) -> Result<()> {
        let counted = async |verb: &str, members: u64| {
            let text = format!("{verb} {}", count(members, "member"));
            output.line(json!({ verb: members }), text).await
        };
        match self {
            Self::Create(Name { at }) => {
                output.created(at.list(client).get_or_create().await?, format!("list {at}")).await
            }
            Self::Show(Name { at }) => output.record(&at.list(client).info().await?).await,
            Self::Ls { locker } => {
                output.listing(client.locker(locker).lists(), CollectionInfo::COLUMNS).await
            }
            Self::Destroy(Name { at }) => {
                at.list(client).destroy().await?;
                output.line(json!({ "destroyed": at.name }), format!("destroyed list {at}")).await
            }
            Self::Insert(objects) => {
                let list = objects.name.at.list(client);
                let file = objects.read_file().await?;
                counted("inserted", list.insert(objects.names(&file)).await?).await
            }
            Self::Remove(objects) => {
                let list = objects.name.at.list(client);
                let file = objects.read_file().await?;
                counted("removed", list.remove(objects.names(&file)).await?).await
            }
            Self::Members { name, detail } => {
                detail.print(name.at.list(client).members(), output).await
            }
            Self::Query { name, conditions, any, hex, detail } => {
                let criteria = conditions.iter().map(|text| attribute_text::criterion(text, hex));
                let criteria = criteria.collect::<Result<_>>()?;
                let filter = if any { Filter::Any(criteria) } else { Filter::All(criteria) };
                detail.print(name.at.list(client).query(filter), output).await
            }
            Self::SetAttr { name, attributes, remove, hex } => {
                let set = attribute_text::collect(attributes, hex)?;
                counted("changed", name.at.list(client).edit_members(remove, set).await?).await
            }
            Self::Clear(Name { at }) => counted("removed", at.list(client).clear().await?).await,
            Self::DeleteMembers(Name { at }) => {
                counted("deleted", at.list(client).delete_members().await?).await
            }
        }
    }
}
