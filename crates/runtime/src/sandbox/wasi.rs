//! All of the world that a module sees: three streams, its arguments, clocks and random numbers.
//!
//! Nothing here can open a file or a socket, so no setting can let a module do so. wasmtime-wasi
//! would bring both, and the component model, for these few calls.

use std::ops::Range;
use std::time::{Duration, Instant, SystemTime};

use aws_lc_rs::rand::fill;
use wasmtime::{
    Caller, Extern, FuncType, Linker, Memory, ResourceLimiterAsync, Result, Trap, Val, ValType,
};

use super::imports::{IMPORTS, MODULE};
use crate::Charge;
use crate::run::{Run, end_turn};

const SUCCESS: i32 = 0;
const BAD_DESCRIPTOR: i32 = 8;
const INVALID: i32 = 28;
const NOT_A_FILE: i32 = 70;
const NOT_ALLOWED: i32 = 76;

/// The most that one call moves, and what is gathered before it is passed on.
const CHUNK_BYTES: usize = 256 << 10;
const VECTORS_MAX: u32 = 1024;
const TABLE_ELEMENTS_MAX: usize = 1 << 20;
const SUBSCRIPTION_BYTES: u32 = 48;
const EVENT_BYTES: u32 = 32;

/// A call of `proc_exit`, on its way out.
#[derive(Debug, thiserror::Error)]
#[error("exit {0}")]
pub struct Exit(pub i32);

pub struct Host {
    pub run: Run,
    /// The arguments, each with a NUL at its end.
    args: Vec<Vec<u8>>,
    memory: Option<Memory>,
    started: Instant,
    output: Vec<u8>,
    linear_memory: Charge,
    tables: Charge,
    /// The entries of all its tables.
    table_elements: usize,
}

impl Host {
    pub fn new(name: String, args: Vec<String>, run: Run) -> Self {
        let args = [name].into_iter().chain(args).map(|arg| (arg + "\0").into_bytes()).collect();
        Self {
            args,
            memory: None,
            started: Instant::now(),
            output: Vec::new(),
            linear_memory: run.memory.nothing(),
            tables: run.memory.nothing(),
            table_elements: 0,
            run,
        }
    }

    /// Gives back what was counted for an instance that is gone.
    pub fn release_instance(&mut self) {
        self.linear_memory.lower_to(0);
        self.tables.lower_to(0);
    }

    pub async fn flush(&mut self) -> berth_types::Result<()> {
        self.run.write(std::mem::take(&mut self.output)).await
    }

    /// Clock 0 is the wall's. The others count from the start, and Go takes 0 for a fault.
    fn now(&self, clock: u32) -> u64 {
        let time = if clock == 0 {
            SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default()
        } else {
            self.started.elapsed()
        };
        time.as_micros() as u64 * 1000 + 1000
    }
}

#[async_trait::async_trait]
impl ResourceLimiterAsync for Host {
    async fn memory_growing(&mut self, _: usize, wanted: usize, _: Option<usize>) -> Result<bool> {
        if wanted as u64 > self.run.limits.memory_bytes {
            return Err(self.run.past_memory().into());
        }
        self.linear_memory.raise_to(wanted as u64).await?;
        Ok(true)
    }

    async fn table_growing(
        &mut self,
        present: usize,
        wanted: usize,
        declared_max: Option<usize>,
    ) -> Result<bool> {
        if wanted > TABLE_ELEMENTS_MAX {
            let what = format!("passed the limit of {TABLE_ELEMENTS_MAX} entries in a table");
            return Err(self.run.fail(&what).into());
        }
        if declared_max.is_some_and(|most| wanted > most) {
            return Ok(false);
        }
        self.table_elements += wanted - present;
        // A table is a vector of pointers, which may have as much room again.
        self.tables.raise_to((2 * self.table_elements * size_of::<usize>()) as u64).await?;
        Ok(true)
    }

    fn tables(&self) -> usize {
        2
    }
}

/// A module's memory. An address outside it is a trap.
struct Guest<'a>(&'a mut [u8]);

impl Guest<'_> {
    fn at(&mut self, address: u32, offset: u32, len: usize) -> Result<&mut [u8]> {
        let start = address as usize + offset as usize;
        self.0.get_mut(start..start + len).ok_or_else(|| Trap::MemoryOutOfBounds.into())
    }

    fn get<const N: usize>(&mut self, address: u32, offset: u32) -> Result<[u8; N]> {
        Ok((&*self.at(address, offset, N)?).try_into()?)
    }

    fn put(&mut self, address: u32, offset: u32, bytes: &[u8]) -> Result<i32> {
        self.at(address, offset, bytes.len())?.copy_from_slice(bytes);
        Ok(SUCCESS)
    }

    /// The buffers of an array of `iovec`, cut to [`CHUNK_BYTES`] in all.
    fn buffers(&mut self, vectors: u32, count: u32) -> Result<Vec<Range<usize>>> {
        let mut left = CHUNK_BYTES;
        let buffer = |index| {
            let start = u32::from_le_bytes(self.get(vectors, index * 8)?);
            let len = left.min(u32::from_le_bytes(self.get(vectors, index * 8 + 4)?) as usize);
            left -= len;
            self.at(start, 0, len).map(|_| start as usize..start as usize + len)
        };
        (0..count.min(VECTORS_MAX)).map(buffer).collect()
    }
}

fn open<'a>(caller: &'a mut Caller<'_, Host>) -> Result<(Guest<'a>, &'a mut Host)> {
    let memory =
        caller.data().memory.or_else(|| caller.get_export("memory").and_then(Extern::into_memory));
    let (bytes, host) = memory.ok_or(Trap::MemoryOutOfBounds)?.data_and_store_mut(caller);
    host.memory = memory;
    Ok((Guest(bytes), host))
}

type Four = (u32, u32, u32, u32);

async fn fd_read(mut caller: Caller<'_, Host>, (fd, vectors, count, done): Four) -> Result<i32> {
    if fd != 0 {
        return Ok(BAD_DESCRIPTOR);
    }
    let (mut guest, host) = open(&mut caller)?;
    let buffers = guest.buffers(vectors, count)?;
    let bytes = host.run.read_some(buffers.iter().map(Range::len).sum()).await?;
    let mut rest = &bytes[..];
    for buffer in buffers {
        let (part, after) = rest.split_at(buffer.len().min(rest.len()));
        guest.0[buffer.start..][..part.len()].copy_from_slice(part);
        rest = after;
    }
    guest.put(done, 0, &(bytes.len() as u32).to_le_bytes())
}

async fn fd_write(mut caller: Caller<'_, Host>, (fd, vectors, count, done): Four) -> Result<i32> {
    let (mut guest, host) = open(&mut caller)?;
    let mut written = 0;
    for buffer in guest.buffers(vectors, count)? {
        written += buffer.len() as u32;
        match fd {
            1 => host.output.extend_from_slice(&guest.0[buffer]),
            2 => host.run.write_stderr(&guest.0[buffer]),
            _ => return Ok(BAD_DESCRIPTOR),
        }
    }
    if host.output.len() >= CHUNK_BYTES {
        host.flush().await?;
    }
    guest.put(done, 0, &written.to_le_bytes())
}

/// A stream is always said to be ready. With only clocks, this sleeps until the first.
async fn poll_oneoff(
    mut caller: Caller<'_, Host>,
    (wanted, events, count, done): Four,
) -> Result<i32> {
    let (mut guest, host) = open(&mut caller)?;
    let mut waits = Vec::new();
    for at in (0..count.min(VECTORS_MAX)).map(|index| index * SUBSCRIPTION_BYTES) {
        let token = guest.get::<8>(wanted, at)?;
        let [kind] = guest.get(wanted, at + 8)?;
        let clock = u32::from_le_bytes(guest.get(wanted, at + 16)?);
        let time = u64::from_le_bytes(guest.get(wanted, at + 24)?);
        let [flags] = guest.get(wanted, at + 40)?;
        let wait = match (kind, flags & 1) {
            (0, 0) => time,
            (0, _) => time.saturating_sub(host.now(clock)),
            _ => 0,
        };
        waits.push((wait, token, kind));
    }
    let Some(least) = waits.iter().map(|(wait, ..)| *wait).min() else { return Ok(INVALID) };
    if least > 0 {
        host.run.sleep(Duration::from_nanos(least)).await?;
    }
    waits.retain(|(wait, ..)| *wait == least);
    for (at, (_, token, kind)) in (0..).step_by(EVENT_BYTES as usize).zip(&waits) {
        let event = guest.at(events, at, EVENT_BYTES as usize)?;
        event.fill(0);
        event[..8].copy_from_slice(token);
        event[10] = *kind;
    }
    guest.put(done, 0, &(waits.len() as u32).to_le_bytes())
}

fn args_get(mut caller: Caller<'_, Host>, pointers: u32, text: u32) -> Result<i32> {
    let (mut guest, host) = open(&mut caller)?;
    let mut offset = 0;
    for (at, arg) in (0..).step_by(4).zip(&host.args) {
        guest.put(text, offset, arg)?;
        guest.put(pointers, at, &text.wrapping_add(offset).to_le_bytes())?;
        offset += arg.len() as u32;
    }
    Ok(SUCCESS)
}

/// No epoch interrupts a call into the host, so a long one must give way by itself.
async fn random_get(mut caller: Caller<'_, Host>, (to, len): (u32, u32)) -> Result<i32> {
    for offset in (0..len).step_by(CHUNK_BYTES) {
        if offset > 0 {
            end_turn().await;
        }
        let part = CHUNK_BYTES.min((len - offset) as usize);
        if fill(open(&mut caller)?.0.at(to, offset, part)?).is_err() {
            return Ok(NOT_ALLOWED);
        }
    }
    Ok(SUCCESS)
}

fn put_sizes(guest: &mut Guest, strings: &[Vec<u8>], count: u32, bytes: u32) -> Result<i32> {
    guest.put(count, 0, &(strings.len() as u32).to_le_bytes())?;
    guest.put(bytes, 0, &(strings.iter().map(Vec::len).sum::<usize>() as u32).to_le_bytes())
}

/// The streams are of no known type and have all rights, so that no program takes one for a
/// terminal.
fn describe(mut caller: Caller<'_, Host>, fd: u32, to: u32, description: &[u8]) -> Result<i32> {
    if fd > 2 { Ok(BAD_DESCRIPTOR) } else { open(&mut caller)?.0.put(to, 0, description) }
}

/// What a call that is given nothing to act on answers.
fn refusal(name: &str, fd: Option<i32>) -> i32 {
    match (name, fd) {
        ("environ_get" | "sched_yield", _) | ("fd_close" | "fd_fdstat_set_flags", Some(0..=2)) => {
            SUCCESS
        }
        ("fd_seek" | "fd_tell" | "fd_pread" | "fd_pwrite", Some(0..=2)) => NOT_A_FILE,
        _ if name.starts_with("fd_") => BAD_DESCRIPTOR,
        _ => NOT_ALLOWED,
    }
}

pub fn define(linker: &mut Linker<Host>) -> Result<()> {
    type Call<'a> = Caller<'a, Host>;
    linker.allow_shadowing(true);
    for (name, parameters) in IMPORTS {
        let parameters =
            parameters.chars().map(|code| if code == 'i' { ValType::I32 } else { ValType::I64 });
        let signature = FuncType::new(linker.engine(), parameters, [ValType::I32]);
        linker.func_new(MODULE, name, signature, move |_, parameters, results| {
            results[0] = Val::I32(refusal(name, parameters.first().and_then(Val::i32)));
            Ok(())
        })?;
    }
    linker.func_wrap_async(MODULE, "fd_read", |call, args| Box::new(fd_read(call, args)))?;
    linker.func_wrap_async(MODULE, "fd_write", |call, args| Box::new(fd_write(call, args)))?;
    linker
        .func_wrap_async(MODULE, "poll_oneoff", |call, args| Box::new(poll_oneoff(call, args)))?;
    linker.func_wrap(MODULE, "proc_exit", |status| -> Result<()> { Err(Exit(status).into()) })?;
    linker.func_wrap(MODULE, "args_get", args_get)?;
    linker.func_wrap(MODULE, "args_sizes_get", |mut call: Call, count, bytes| {
        let (mut guest, host) = open(&mut call)?;
        put_sizes(&mut guest, &host.args, count, bytes)
    })?;
    linker.func_wrap(MODULE, "environ_sizes_get", |mut call: Call, count, bytes| {
        put_sizes(&mut open(&mut call)?.0, &[], count, bytes)
    })?;
    linker.func_wrap(MODULE, "fd_fdstat_get", |call: Call, fd, to| {
        describe(call, fd, to, &[[0; 8], [0xff; 8], [0; 8]].concat())
    })?;
    linker.func_wrap(MODULE, "fd_filestat_get", |call: Call, fd, to| {
        describe(call, fd, to, &[0; 64])
    })?;
    linker.func_wrap(MODULE, "clock_res_get", |mut call: Call, _: u32, to| {
        open(&mut call)?.0.put(to, 0, &1000u64.to_le_bytes())
    })?;
    linker.func_wrap(MODULE, "clock_time_get", |mut call: Call, clock, _: u64, to| {
        let (mut guest, host) = open(&mut call)?;
        guest.put(to, 0, &host.now(clock).to_le_bytes())
    })?;
    linker.func_wrap_async(MODULE, "random_get", |call, args| Box::new(random_get(call, args)))?;
    Ok(())
}
