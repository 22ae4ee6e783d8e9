//! Compiles a module in a child process. A compiler cannot be interrupted, so only the kernel can
//! hold it to a time and a size.

use std::io::{Read, Write};
use std::os::unix::process::ExitStatusExt;
use std::process::Stdio;
use std::time::Duration;

use berth_types::{ErrorKind, Result};
use rustix::process::{Resource, Rlimit, Signal, nice, setrlimit};
use tokio::io::AsyncWriteExt;
use wasmtime::{Engine, Module};

use crate::executor::NICENESS;

/// This program is run again with this argument and a number of seconds, to compile.
pub const COMPILE_COMMAND: &str = "compile-function";
const MEMORY_BYTES: u64 = 1 << 30;

/// The child's side: a module on stdin, and its machine code on stdout.
pub fn compile_stdin(seconds: u64) -> Result<()> {
    let compile = || -> wasmtime::Result<()> {
        let limit = |most| Rlimit { current: Some(most), maximum: Some(most) };
        // A limit that is lower already cannot be raised, and will do.
        _ = setrlimit(Resource::Core, limit(0));
        _ = setrlimit(Resource::Data, limit(MEMORY_BYTES));
        _ = setrlimit(Resource::Cpu, Rlimit { current: Some(seconds), maximum: Some(seconds + 1) });
        _ = nice(NICENESS);
        let mut code = Vec::new();
        std::io::stdin().read_to_end(&mut code)?;
        let mut stdout = std::io::stdout();
        stdout.write_all(&super::engine()?.precompile_module(&code)?)?;
        Ok(stdout.flush()?)
    };
    compile().map_err(|error| ErrorKind::FunctionFailed.because(format!("{error:#}")))
}

pub async fn compile(engine: &Engine, code: &[u8], time: Duration) -> Result<Module> {
    let seconds = time.as_secs().max(1);
    let run = async {
        // This is the running binary even after an upgrade has replaced its file.
        let mut child = tokio::process::Command::new("/proc/self/exe");
        child.args([COMPILE_COMMAND, &seconds.to_string()]).env_clear().kill_on_drop(true);
        // The allocator would reserve all that the child may have, before it sets that limit.
        child.env("MIMALLOC_ARENA_RESERVE", "32M");
        let mut child =
            child.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn()?;
        if let Some(mut stdin) = child.stdin.take() {
            // If it has ended early, its status says why.
            _ = stdin.write_all(code).await;
        }
        child.wait_with_output().await
    };
    let output = run.await;
    let output = output.map_err(|error| {
        ErrorKind::Unavailable.because(format!("cannot run the compiler: {error}"))
    })?;
    let said = String::from_utf8_lossy(&output.stderr);
    let cause = match output.status.signal().and_then(Signal::from_named_raw) {
        _ if output.status.success() => return load(engine, &output.stdout),
        // These signals come from outside, so they show no fault in the module.
        Some(Signal::KILL | Signal::TERM | Signal::INT) => {
            return Err(ErrorKind::Unavailable.because("the compiler was killed"));
        }
        Some(Signal::XCPU) => format!("it passed the compile time limit of {seconds}s"),
        _ if said.contains("memory allocation") => {
            "it passed the compiler's memory limit of 1 GiB".into()
        }
        _ => format!("the compiler failed ({}): {:.500}", output.status, said.trim()),
    };
    Err(ErrorKind::FunctionFailed.because(cause))
}

#[expect(unsafe_code)]
fn load(engine: &Engine, compiled: &[u8]) -> Result<Module> {
    // SAFETY: this program's own compiler has just made these bytes, and ended well. They came
    // through a pipe that only it held, and never from a user or a disk.
    let module = unsafe { Module::deserialize(engine, compiled) };
    module.map_err(|error| ErrorKind::FunctionFailed.because(format!("{error:#}")))
}
