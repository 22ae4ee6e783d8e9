//! Compiled modules by the hash of their code, so that a node compiles each once.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use berth_types::function::CodeHash;
use berth_types::{ErrorKind, Result};
use bytes::Bytes;
use parking_lot::Mutex;
use wasmtime::Linker;

use super::Program;
use super::compile::compile;
use super::wasi::Host;

const CAPACITY_BYTES: usize = 256 << 20;
/// Each module counts as this much at least.
const ENTRY_BYTES: usize = 256 << 10;
/// A module that does not compile is tried again after this many times the limit on that, so that
/// it cannot keep the compiler from others.
const FAILURE_LIFE: u32 = 10;

pub struct Cache {
    compile_time: Duration,
    entries: Arc<Mutex<HashMap<CodeHash, Entry>>>,
    /// One module is fetched and compiled at a time.
    compiler: Arc<tokio::sync::Mutex<()>>,
}

struct Entry {
    program: Result<Program>,
    bytes: usize,
    used: Instant,
}

impl Cache {
    pub fn new(compile_time: Duration) -> Self {
        Self { compile_time, entries: Arc::default(), compiler: Arc::default() }
    }

    fn known(&self, hash: CodeHash) -> Option<Result<Program>> {
        let mut entries = self.entries.lock();
        let entry = entries.get_mut(&hash)?;
        if entry.program.is_ok() {
            entry.used = Instant::now();
        }
        (entry.used.elapsed() < self.compile_time * FAILURE_LIFE).then(|| entry.program.clone())
    }

    pub async fn get(
        &self,
        linker: &Linker<Host>,
        hash: CodeHash,
        code: impl Future<Output = Result<Bytes>>,
    ) -> Result<Program> {
        if let Some(known) = self.known(hash) {
            return known;
        }
        let compiler = self.compiler.clone().lock_owned().await;
        if let Some(known) = self.known(hash) {
            return known;
        }
        let code = code.await?;
        let linker = linker.clone();
        let entries = self.entries.clone();
        let time = self.compile_time;
        // As a task of its own, the compiling goes on for the next caller if this one leaves.
        let compiling = tokio::spawn(async move {
            let _compiler = compiler;
            let module = match compile(linker.engine(), &code, time).await {
                Err(error) if error.kind() != ErrorKind::FunctionFailed => return Err(error),
                module => module,
            };
            let image = module.as_ref().map(wasmtime::Module::image_range);
            let bytes =
                image.map_or(0, |image| image.end.addr() - image.start.addr()).max(ENTRY_BYTES);
            let program = module.and_then(|module| {
                let linked = linker.instantiate_pre(&module);
                linked
                    .map(Program)
                    .map_err(|error| ErrorKind::FunctionFailed.because(error.to_string()))
            });
            insert(
                &mut entries.lock(),
                hash,
                Entry { program: program.clone(), bytes, used: Instant::now() },
            );
            program
        });
        compiling.await.map_err(|error| ErrorKind::Other.because(error.to_string()))?
    }
}

fn insert(entries: &mut HashMap<CodeHash, Entry>, hash: CodeHash, entry: Entry) {
    while entries.values().map(|entry| entry.bytes).sum::<usize>() + entry.bytes > CAPACITY_BYTES
        && let Some((oldest, _)) = entries.iter().min_by_key(|(_, entry)| entry.used)
    {
        entries.remove(&{ *oldest });
    }
    entries.insert(hash, entry);
}
