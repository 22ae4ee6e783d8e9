//! A function's module and arguments, from the command line.

use std::fs::File;
use std::io::Read;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use berth_client::{Bytes, Call};
use berth_runtime::built_in::{self, KEY_PREFIX};
use berth_types::limits::MODULE_MAX_BYTES;
use clap::Args;

use crate::input::text_file;

/// Reads a WASI command, or says what else the file is.
pub fn read_module(path: &Path) -> Result<Bytes> {
    let read = || -> Result<Bytes> {
        let mut code = Vec::new();
        File::open(path)?.take(MODULE_MAX_BYTES as u64 + 1).read_to_end(&mut code)?;
        berth_runtime::check_module(&code)?;
        Ok(code.into())
    };
    read().with_context(|| format!("cannot use {}", path.display()))
}

#[derive(Args)]
pub struct Arguments {
    /// An argument of the function; repeat for more
    #[arg(long = "arg", value_name = "A", allow_hyphen_values = true)]
    args: Vec<String>,
    /// Holds a built-in cipher's key in hexadecimal, which keeps it off the command line
    #[arg(long, value_name = "FILE")]
    key_file: Option<PathBuf>,
}

impl Arguments {
    pub fn call(&self, function: &str) -> Result<Call> {
        let call = self.args.iter().fold(Call::new(function), Call::arg);
        let Some(path) = &self.key_file else { return Ok(call) };
        ensure!(
            built_in::exists(function),
            "--key-file is for built-ins: a module's arguments are no secret"
        );
        let key = text_file::read(path)
            .context("--key-file needs a key in hexadecimal, as `openssl rand -hex 32` prints")?;
        Ok(call.arg(format!("{KEY_PREFIX}{}", key.trim())))
    }
}
