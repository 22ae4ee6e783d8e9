//! Users' modules: checked, compiled in a process of their own, and run with nothing but streams.

mod cache;
mod check;
mod compile;
mod imports;
mod wasi;

use berth_types::Result;
use berth_types::function::CodeHash;
use berth_types::tenant::Payer;
use bytes::Bytes;
pub use check::check_module;
pub use compile::{COMPILE_COMMAND, compile_stdin};
use wasmtime::{Config, Engine, InstancePre, Linker, Store, Trap, WasmFeatures};

use self::cache::Cache;
use self::wasi::{Exit, Host};
use crate::run::Run;
use crate::{Limits, RunKind};

const STACK_BYTES: usize = 512 << 10;
/// An instance's stack, the host's calls on top of it, and the output that is being gathered.
const INSTANCE_BYTES: u64 = 2 << 20;

/// WebAssembly 2, and what C, Rust and Go compilers have begun to emit since. No threads, and
/// nothing whose result depends on the processor.
const FEATURES: WasmFeatures = WasmFeatures::WASM2
    .difference(WasmFeatures::GC_TYPES)
    .union(WasmFeatures::TAIL_CALL)
    .union(WasmFeatures::EXTENDED_CONST);

fn engine() -> wasmtime::Result<Engine> {
    let mut config = Config::new();
    config.wasm_features(WasmFeatures::all(), false).wasm_features(FEATURES, true);
    config.epoch_interruption(true).max_wasm_stack(STACK_BYTES);
    config.wasm_backtrace_max_frames(None).generate_address_map(false);
    Engine::new(&config)
}

pub struct Sandbox {
    linker: Linker<Host>,
    cache: Cache,
}

/// A compiled module.
#[derive(Clone)]
pub struct Program {
    linked: InstancePre<Host>,
    /// The memory that it takes.
    bytes: u64,
}

impl Sandbox {
    pub fn new(limits: &Limits) -> wasmtime::Result<Self> {
        let mut linker = Linker::new(&engine()?);
        wasi::define(&mut linker)?;
        Ok(Self { linker, cache: Cache::new(limits) })
    }

    pub fn cached_bytes(&self) -> u64 {
        self.cache.bytes()
    }

    /// Makes each running module yield, when called.
    pub fn turn_ender(&self) -> impl Fn() + Clone + Send + 'static {
        let engine = self.linker.engine().clone();
        move || engine.increment_epoch()
    }

    pub async fn program(
        &self,
        kind: RunKind,
        payer: Payer,
        hash: CodeHash,
        code: impl Future<Output = Result<Bytes>>,
    ) -> Result<Program> {
        self.cache.get(&self.linker, kind, payer, hash, code).await
    }
}

impl Program {
    pub async fn run(self, name: String, args: Vec<String>, run: Run) -> Result<()> {
        // The run pays for the module too, as the cache may drop that while it is in use.
        let _instance = run.memory.take(INSTANCE_BYTES + self.bytes).await?;
        let mut store = Store::new(self.linked.module().engine(), Host::new(name, args, run));
        store.limiter_async(|host| host);
        store.set_epoch_deadline(1);
        store.epoch_deadline_async_yield_and_update(1);
        let command = async {
            let instance = self.linked.instantiate_async(&mut store).await?;
            instance
                .get_typed_func::<(), ()>(&mut store, "_start")?
                .call_async(&mut store, ())
                .await
        };
        let outcome = command.await;
        // The instance's memory goes before the wait for a reader.
        let mut host = store.into_data();
        host.release_instance();
        let Err(error) = outcome else { return host.flush().await };
        if let Some(error) = error.downcast_ref::<berth_types::Error>() {
            return Err(error.clone());
        }
        let what = match (error.downcast_ref(), error.downcast_ref()) {
            (Some(Exit(0)), _) => return host.flush().await,
            (Some(Exit(status)), _) => format!("ended with status {status}"),
            (_, Some(Trap::StackOverflow)) => {
                format!("passed its stack limit of {} KiB", STACK_BYTES >> 10)
            }
            (_, Some(Trap::MemoryOutOfBounds)) => {
                "trapped: it reached outside its memory, or passed the stack limit that it was linked with".into()
            }
            _ => format!("trapped: {}", error.root_cause().to_string().trim_start_matches("wasm trap: ")),
        };
        Err(host.run.fail(&what))
    }
}
