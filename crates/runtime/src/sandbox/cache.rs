//! Compiled modules by the hash of their code, so that a node compiles each once.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use berth_fair::Queue;
use berth_types::function::CodeHash;
use berth_types::tenant::{Payer, TenantId};
use berth_types::{ErrorKind, Result};
use bytes::Bytes;
use parking_lot::Mutex;
use wasmtime::{Linker, Module};

use super::Program;
use super::compile::compile;
use super::wasi::Host;
use crate::admission::{fair_queue, waited_too_long};
use crate::limits::CompilerMemory;
use crate::{Limits, RunKind};

/// Each module counts as this much at least.
const ENTRY_BYTES: u64 = 256 << 10;
/// A module that does not compile is tried again after this many times the limit on that, so that
/// it cannot keep the compiler from others.
const FAILURE_LIFE: u32 = 10;

pub struct Cache {
    limits: Limits,
    entries: Arc<Mutex<Entries>>,
    /// One module is fetched and compiled at a time, and tenants take turns.
    compiler: Queue,
}

struct Entries {
    capacity_bytes: u64,
    by_hash: HashMap<CodeHash, Entry>,
}

struct Entry {
    program: Result<Program>,
    /// The tenant that had it compiled.
    tenant: TenantId,
    /// What the compiler had for it.
    memory: CompilerMemory,
    bytes: u64,
    used: Instant,
}

impl Cache {
    pub fn new(limits: &Limits) -> Self {
        let entries =
            Entries { capacity_bytes: limits.parts().cache_bytes, by_hash: HashMap::new() };
        Self { limits: *limits, entries: Arc::new(Mutex::new(entries)), compiler: fair_queue(1) }
    }

    pub fn bytes(&self) -> u64 {
        self.entries.lock().bytes()
    }

    fn known(&self, hash: CodeHash, memory: CompilerMemory) -> Option<Result<Program>> {
        self.entries.lock().get(hash, memory, self.limits.compile * FAILURE_LIFE)
    }

    pub async fn get(
        &self,
        linker: &Linker<Host>,
        kind: RunKind,
        payer: Payer,
        hash: CodeHash,
        code: impl Future<Output = Result<Bytes>>,
    ) -> Result<Program> {
        let memory = self.limits.compiler_memory(kind);
        if let Some(known) = self.known(hash, memory) {
            return known;
        }
        let turn = self.compiler.admit(payer, 1).await;
        if let Some(known) = self.known(hash, memory) {
            return known;
        }
        let turn = turn.map_err(|_| waited_too_long("the compiler"))?;
        let code = code.await?;
        let linker = linker.clone();
        let entries = self.entries.clone();
        let limits = self.limits;
        // As a task of its own, the compiling goes on for the next caller if this one leaves.
        let compiling = tokio::spawn(async move {
            let _turn = turn;
            let program = match compile(linker.engine(), code, &limits, memory).await {
                Err(error) if error.kind() != ErrorKind::FunctionFailed => return Err(error),
                module => module.and_then(|module| link(&linker, &module)),
            };
            let entry = Entry {
                program: program.clone(),
                tenant: payer.tenant,
                memory,
                bytes: program.as_ref().map_or(0, |program| program.bytes).max(ENTRY_BYTES),
                used: Instant::now(),
            };
            entries.lock().insert(hash, entry);
            program
        });
        compiling.await.map_err(|error| ErrorKind::Other.because(error.to_string()))?
    }
}

fn link(linker: &Linker<Host>, module: &Module) -> Result<Program> {
    let linked = linker.instantiate_pre(module);
    let linked = linked.map_err(|error| ErrorKind::FunctionFailed.because(error.to_string()))?;
    let image = module.image_range();
    let image_bytes = image.end.addr() - image.start.addr();
    // The first instance has the data copied to a file in memory, which the later ones map.
    let data_bytes = image_bytes - module.text().len();
    Ok(Program { linked, bytes: (image_bytes + data_bytes) as u64 })
}

impl Entries {
    fn bytes(&self) -> u64 {
        self.by_hash.values().map(|entry| entry.bytes).sum()
    }

    fn get(
        &mut self,
        hash: CodeHash,
        memory: CompilerMemory,
        failure_life: Duration,
    ) -> Option<Result<Program>> {
        let entry = self.by_hash.get_mut(&hash)?;
        if entry.program.is_ok() {
            entry.used = Instant::now();
        } else if memory.process_bytes > entry.memory.process_bytes
            || memory.module_bytes > entry.memory.module_bytes
        {
            // It may have failed only for want of memory.
            return None;
        }
        (entry.used.elapsed() < failure_life).then(|| entry.program.clone())
    }

    fn insert(&mut self, hash: CodeHash, entry: Entry) {
        while self.bytes() + entry.bytes > self.capacity_bytes
            && let Some(victim) = self.victim()
        {
            self.by_hash.remove(&victim);
        }
        self.by_hash.insert(hash, entry);
    }

    /// The least recently used entry of the tenant that has most in the cache.
    fn victim(&self) -> Option<CodeHash> {
        let mut by_tenant = HashMap::<TenantId, u64>::new();
        for entry in self.by_hash.values() {
            *by_tenant.entry(entry.tenant).or_default() += entry.bytes;
        }
        let (largest, _) = by_tenant.into_iter().max_by_key(|(_, bytes)| *bytes)?;
        let own = self.by_hash.iter().filter(|(_, entry)| entry.tenant == largest);
        own.min_by_key(|(_, entry)| entry.used).map(|(hash, _)| *hash)
    }
}

#[cfg(test)]
mod tests {
    use berth_auth::code::hash;

    use super::*;

    fn memory(kind: RunKind) -> CompilerMemory {
        Limits { budget_bytes: Limits::BUDGET_MIN_BYTES, ..Limits::default() }.compiler_memory(kind)
    }

    fn entry(tenant: &str) -> Entry {
        Entry {
            program: Err(ErrorKind::FunctionFailed.because("")),
            tenant: TenantId::of_owner(tenant),
            memory: memory(RunKind::Piece),
            bytes: ENTRY_BYTES,
            used: Instant::now(),
        }
    }

    #[test]
    fn a_failure_to_compile_within_the_budget_does_not_keep_a_codec_from_being_undone() {
        let mut entries = Entries { capacity_bytes: ENTRY_BYTES, by_hash: HashMap::new() };
        entries.insert(hash(b"codec"), entry("a"));
        let mut is_known =
            |kind| entries.get(hash(b"codec"), memory(kind), Duration::MAX).is_some();
        assert!(is_known(RunKind::Piece));
        assert!(!is_known(RunKind::Decode));
    }

    #[test]
    fn a_tenant_with_many_modules_pushes_out_only_its_own() {
        let mut entries = Entries { capacity_bytes: 4 * ENTRY_BYTES, by_hash: HashMap::new() };
        entries.insert(hash(b"the oldest"), entry("neighbour"));
        (0..20).for_each(|number| entries.insert(hash(&[number]), entry("flood")));
        assert!(entries.by_hash.contains_key(&hash(b"the oldest")));
        assert_eq!(entries.bytes(), 4 * ENTRY_BYTES);
    }
}
