//! Compiles a module in a child process. A compiler cannot be interrupted, so only the kernel can
//! hold it to a time and a size.

use std::io::{Read, Write};
use std::os::unix::process::ExitStatusExt;
use std::process::{Output, Stdio};

use berth_types::{Error, ErrorKind, Result};
use bytes::Bytes;
use rustix::process::{Resource, Rlimit, Signal, nice, setrlimit};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::time::timeout;
use wasmtime::{Engine, Module};

use crate::Limits;
use crate::executor::NICENESS;
use crate::limits::CompilerMemory;

/// This program is run again with this argument, a number of seconds and a number of bytes, to
/// compile.
pub const COMPILE_COMMAND: &str = "compile-function";
/// The compiler's wall time may be this many times its processor time.
const WALL_PER_CPU: u32 = 12;

/// The child's side: a module on stdin, and its machine code on stdout.
pub fn compile_stdin(seconds: u64, memory_bytes: u64) -> Result<()> {
    let compile = || -> wasmtime::Result<()> {
        let limit = |most| Rlimit { current: Some(most), maximum: Some(most) };
        // A limit that is lower already cannot be raised, and will do.
        _ = setrlimit(Resource::Core, limit(0));
        _ = setrlimit(Resource::Data, limit(memory_bytes));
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

pub async fn compile(
    engine: &Engine,
    code: Bytes,
    limits: &Limits,
    memory: CompilerMemory,
) -> Result<Module> {
    let wall = limits.wall.max(limits.compile * WALL_PER_CPU);
    let output = timeout(wall, run_compiler(code, limits, memory)).await.map_err(|_| {
        ErrorKind::Unavailable.because(format!("the node was too busy to compile it in {wall:?}"))
    })?;
    let output = output.map_err(|error| {
        ErrorKind::Unavailable.because(format!("cannot run the compiler: {error}"))
    })?;
    let module_bytes = memory.module_bytes;
    if output.stdout.len() as u64 > module_bytes {
        return Err(ErrorKind::FunctionFailed.because(format!(
            "it compiles to over {} MiB, the limit that follows from function-budget",
            module_bytes >> 20
        )));
    }
    if !output.status.success() {
        return Err(failure(&output, limits, memory));
    }
    let engine = engine.clone();
    let module = tokio::task::spawn_blocking(move || load(&engine, &output.stdout)).await;
    module.map_err(|error| ErrorKind::Other.because(error.to_string()))?
}

fn cpu_seconds(limits: &Limits) -> u64 {
    limits.compile.as_secs().max(1)
}

/// The output is cut one byte past the limit on a compiled module.
async fn run_compiler(
    code: Bytes,
    limits: &Limits,
    memory: CompilerMemory,
) -> std::io::Result<Output> {
    // This is the running binary even after an upgrade has replaced its file.
    let mut child = tokio::process::Command::new("/proc/self/exe");
    child.arg(COMPILE_COMMAND).env_clear().kill_on_drop(true);
    child.args([cpu_seconds(limits), memory.process_bytes].map(|limit| limit.to_string()));
    // The allocator would reserve all that the child may have, before it sets that limit.
    child.env("MIMALLOC_ARENA_RESERVE", "32M");
    let mut child =
        child.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn()?;
    if let Some(mut stdin) = child.stdin.take() {
        // If it has ended early, its status says why.
        _ = stdin.write_all(&code).await;
    }
    drop(code);
    let mut compiled = Vec::new();
    if let Some(stdout) = child.stdout.take() {
        stdout.take(memory.module_bytes + 1).read_to_end(&mut compiled).await?;
    }
    Ok(Output { stdout: compiled, ..child.wait_with_output().await? })
}

fn failure(output: &Output, limits: &Limits, memory: CompilerMemory) -> Error {
    let said = String::from_utf8_lossy(&output.stderr);
    let cause = match output.status.signal().and_then(Signal::from_named_raw) {
        // These signals come from outside, so they show no fault in the module.
        Some(Signal::KILL | Signal::TERM | Signal::INT) => {
            return ErrorKind::Unavailable.because("the compiler was killed");
        }
        Some(Signal::XCPU) => {
            format!("it passed the compile time limit of {}s", cpu_seconds(limits))
        }
        _ if said.contains("memory allocation") => format!(
            "it passed the compiler's memory limit of {} MiB, which grows with function-budget to \
             1 GiB",
            memory.process_bytes >> 20
        ),
        _ => format!("the compiler failed ({}): {:.500}", output.status, said.trim()),
    };
    ErrorKind::FunctionFailed.because(cause)
}

#[expect(unsafe_code)]
fn load(engine: &Engine, compiled: &[u8]) -> Result<Module> {
    // SAFETY: this program's own compiler has just made these bytes, and ended well. They came
    // through a pipe that only it held, and never from a user or a disk.
    let module = unsafe { Module::deserialize(engine, compiled) };
    module.map_err(|error| ErrorKind::FunctionFailed.because(format!("{error:#}")))
}
