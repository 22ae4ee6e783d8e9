//! `berth function`.

mod local;

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Result, ensure};
use berth_client::{Attachment, Attachments, Client, FunctionInfo, Scope, Signer, Trigger};
use berth_runtime::built_in;
use clap::{ArgGroup, Args, Subcommand, ValueEnum};
use serde_json::json;

use self::local::Local;
use crate::function::{Arguments, read_module, read_public_key, read_signature};
use crate::input::location::Location;
use crate::output::{Output, Record};
use crate::units::{self, count};

#[derive(Subcommand)]
#[command(after_help = help())]
pub enum Function {
    #[command(flatten)]
    Managed(Managed),
    #[command(flatten)]
    Local(Local),
}

fn help() -> String {
    let built_ins = built_in::ALL.map(|(name, what)| format!("\n{name}: {what}")).concat();
    format!(
        "\
Examples:
  berth function add errors errors.wasm --scope records
  berth get logs/app.log - --function errors --arg timeout
  berth function attach zstd logs --on write

These are built in, and take NAME=VALUE with each --arg:{built_ins}"
    )
}

// The `berth function` commands that talk to a cluster.
#[derive(Subcommand)]
pub enum Managed {
    /// Add a WASI command to the cluster, or a new version of one
    #[command(after_help = "Example:\n  berth function add errors errors.wasm --scope records")]
    Add {
        /// 1 to 63 lower-case letters, digits, '-' and '.'
        name: String,
        /// The module
        #[arg(value_name = "FILE.wasm")]
        module: PathBuf,
        /// How its input may be split: object (not at all), records (lines), records:csv,
        /// records:WIDTH, or piece (a codec, which -d undoes)
        #[arg(long, default_value = "object")]
        scope: Scope,
        /// Its signature, from `berth function sign`
        #[arg(long, value_name = "FILE")]
        signature: Option<PathBuf>,
    },
    /// List the added functions and their versions, or what is attached to TARGET
    #[command(alias = "ls", after_help = "Example:\n  berth function list logs")]
    #[command(mut_arg("target", |target| target.required(false)))]
    List {
        #[command(flatten)]
        target: Option<Target>,
    },
    /// Remove a function, or one version. Data that was written through it still reads
    #[command(alias = "rm", after_help = "Example:\n  berth function remove errors")]
    Remove {
        /// NAME, or NAME@HASH
        function: String,
    },
    /// Run a function on each read or write of the root, a locker, a list or an object
    #[command(group = ArgGroup::new("when").args(["on", "every"]).required(true))]
    #[command(after_help = "\
Examples:
  berth function attach aes-256-gcm secrets --on write --key-file secrets.key
  berth function attach errors logs/app.log --on read --arg timeout
  berth function attach fullness / --every 10s")]
    Attach {
        /// A built-in, an added NAME for its newest version, or NAME@HASH
        function: String,
        #[command(flatten)]
        target: Target,
        /// When it runs. A codec that runs on write is undone on read
        #[arg(long)]
        on: Option<On>,
        /// Run it this often on each disk's statistics, as a monitor. The target is /
        #[arg(long, value_name = "TIME", value_parser = units::duration)]
        every: Option<Duration>,
        #[command(flatten)]
        arguments: Arguments,
    },
    /// Detach a function. Data that was written through it still reads
    #[command(after_help = "Example:\n  berth function detach zstd logs")]
    Detach {
        /// Its name
        function: String,
        #[command(flatten)]
        target: Target,
    },
    /// Accept code that a key has signed, or with no arguments list the trusted keys
    #[command(after_help = "Example:\n  berth function trust release release.key.pub")]
    Trust {
        /// A name for the key
        #[arg(requires = "public_key")]
        name: Option<String>,
        /// The public key, in PEM
        #[arg(value_name = "FILE")]
        public_key: Option<PathBuf>,
    },
    /// Stop accepting and running a key's code. Data written through its codecs still reads
    #[command(after_help = "Example:\n  berth function distrust release")]
    Distrust {
        /// The key's name
        name: String,
    },
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub enum On {
    Read,
    Write,
}

#[derive(Args)]
pub struct Target {
    /// / for the cluster's root, LOCKER, or LOCKER/NAME
    target: String,
    /// LOCKER/NAME is a list, not an object
    #[arg(long, requires = "target")]
    list: bool,
}

impl Target {
    fn attachments(&self, client: &Client) -> Result<Attachments> {
        let location = (self.target != "/").then(|| self.target.parse::<Location>()).transpose()?;
        let is_named = location.as_ref().is_some_and(|location| !location.name.is_empty());
        ensure!(is_named || !self.list, "write a list as LOCKER/NAME");
        Ok(match location {
            None => client.attachments(),
            Some(location) if !is_named => client.locker(location.locker).attachments(),
            Some(location) if self.list => location.list(client).attachments(),
            Some(location) => location.object(client).attachments(),
        })
    }
}

impl Managed {
    pub async fn run(self, client: &Client, output: Output) -> Result<()> {
        let functions = client.functions();
        match self {
            Self::Add { name, module, scope, signature } => {
                let signature = signature.as_deref().map(read_signature).transpose()?;
                let hash = functions.add(&name, read_module(&module)?, scope, signature).await?;
                let text = format!("added {name}@{hash:.12}, with scope {scope}");
                output.line(json!({ "name": name, "hash": hash }), text).await
            }
            Self::List { target: None } => {
                output.listing(functions.list(), FunctionInfo::COLUMNS).await
            }
            Self::List { target: Some(target) } => {
                output.grid::<Attachment>(&target.attachments(client)?.get().await?).await
            }
            Self::Remove { function } => {
                let kept = functions.remove(&function).await?;
                let mut text = format!("removed {function}");
                if kept > 0 {
                    text +=
                        &format!(", and kept {} that stored data needs", count(kept, "version"));
                }
                output.line(json!({ "removed": function, "versions_kept": kept }), text).await
            }
            Self::Attach { function, target, on, every, arguments } => {
                let on = if on == Some(On::Write) { Trigger::Write } else { Trigger::Read };
                let trigger = every.map_or(on, Trigger::Every);
                target.attachments(client)?.attach(arguments.call(&function)?, trigger).await?;
                let text = format!("attached {function} to {}, {trigger}", target.target);
                output.line(json!({ "attached": function }), text).await
            }
            Self::Detach { function, target } => {
                target.attachments(client)?.detach(&function).await?;
                let text = format!("detached {function} from {}", target.target);
                output.line(json!({ "detached": function }), text).await
            }
            Self::Trust { name: Some(name), public_key: Some(file) } => {
                functions.trust(&name, read_public_key(&file)?).await?;
                let text = format!("code that {name} signs is trusted");
                output.line(json!({ "trusted": name }), text).await
            }
            Self::Trust { .. } => output.grid::<Signer>(&functions.signers().await?).await,
            Self::Distrust { name } => {
                functions.distrust(&name).await?;
                let text = format!("{name} is no longer trusted");
                output.line(json!({ "distrusted": name }), text).await
            }
        }
    }
}
