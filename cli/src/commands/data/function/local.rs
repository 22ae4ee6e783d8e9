//! The `berth function` commands that need no cluster.

use std::path::PathBuf;

use anyhow::{Context, Result};
use berth_auth::code::hash;
use berth_client::Scope;
use berth_runtime::built_in::{self, BuiltIn};
use berth_runtime::{Chain, Memory, RunKind, Runtime, Writer, pipe};
use berth_types::function::{Step, check_args};
use berth_types::limits::STRIPE_DEFAULT_BYTES;
use berth_types::tenant::Payer;
use clap::Subcommand;
use serde_json::json;
use tokio::io::AsyncReadExt;

use crate::function::{self, Arguments, LimitFlags, read_module};
use crate::output::{Output, Stream};

#[derive(Subcommand)]
pub enum Local {
    /// Try a module or a built-in here, from stdin to stdout, under an osd-node's limits
    #[command(
        after_help = "Example:\n  cat app.log | berth function run errors.wasm --arg timeout"
    )]
    Run {
        /// A WASI command's file, or a built-in's name
        #[arg(value_name = "FILE.wasm")]
        module: PathBuf,
        #[command(flatten)]
        arguments: Arguments,
        #[command(flatten)]
        limits: LimitFlags,
    },
    /// Make an Ed25519 key for signing code, as FILE and FILE.pub
    #[command(after_help = "Example:\n  berth function keygen release.key")]
    Keygen {
        /// Where the private key goes
        file: PathBuf,
    },
    /// Sign a module, into FILE.wasm.sig
    #[command(after_help = "Example:\n  berth function sign errors.wasm --key release.key")]
    Sign {
        /// The module
        #[arg(value_name = "FILE.wasm")]
        module: PathBuf,
        /// The private key
        #[arg(long, value_name = "FILE")]
        key: PathBuf,
    },
}

impl Local {
    pub async fn run(self, output: Output) -> Result<()> {
        match self {
            Self::Run { module, arguments, limits } => run(module, &arguments, &limits).await,
            Self::Keygen { file } => {
                let public = function::generate(&file)?.display().to_string();
                let private = file.display().to_string();
                let text = format!(
                    "wrote {private}, to keep secret, and {public}, for `berth function trust`"
                );
                output.line(json!({ "private_key": private, "public_key": public }), text).await
            }
            Self::Sign { module, key } => {
                let signature = hex::encode(function::sign(&key, &read_module(&module)?)?);
                let file = module.with_added_extension("sig");
                let shown = file.display().to_string();
                std::fs::write(&file, format!("{signature}\n"))
                    .with_context(|| format!("cannot write {shown}"))?;
                let text = format!("wrote {shown}");
                output.line(json!({ "signature": signature, "file": shown }), text).await
            }
        }
    }
}

async fn run(module: PathBuf, arguments: &Arguments, limits: &LimitFlags) -> Result<()> {
    let built_in = module.to_str().filter(|name| built_in::exists(name));
    let code = built_in.is_none().then(|| read_module(&module)).transpose()?;
    let name = module.file_name().unwrap_or_default().to_string_lossy().into_owned();
    let args = arguments.call(&module.to_string_lossy())?.args;
    check_args(&args)?;
    let scope = if code.is_some() { Scope::Object } else { BuiltIn::parse(&name, &args)?.scope() };
    let step = Step {
        name,
        code: code.as_deref().map(hash),
        scope,
        args,
        sealed: None,
        limits: Default::default(),
    };
    let runtime = Runtime::new(limits.limits())?;
    let function = runtime
        .prepare(RunKind::Read, Payer::CLUSTER, step, |_| async { Ok(code.unwrap_or_default()) })
        .await?;

    let (writer, input) = pipe();
    tokio::spawn(async move {
        let outcome = copy_stdin(&writer).await;
        writer.end(outcome).await;
    });
    let mut output = Chain::new(&runtime, Memory::unlimited(), vec![function])
        .filter(input, STRIPE_DEFAULT_BYTES as usize);
    let stdout = Stream::stdout()?;
    while let Some(bytes) = output.next().await? {
        stdout.write(bytes).await?;
    }
    Ok(())
}

async fn copy_stdin(writer: &Writer) -> berth_client::Result<()> {
    let failed = |error| berth_client::ErrorKind::Io.because(format!("cannot read stdin: {error}"));
    let mut stdin = tokio::io::stdin();
    loop {
        let mut bytes = Vec::with_capacity(1 << 20);
        if stdin.read_buf(&mut bytes).await.map_err(failed)? == 0 {
            return Ok(());
        }
        writer.write(bytes.into()).await?;
    }
}
