//! Makes functions ready, and starts them.

use std::collections::HashMap;
use std::sync::Arc;

use berth_types::function::{CodeHash, FunctionLimits, Scope, Step};
use berth_types::tenant::Payer;
use berth_types::{ErrorKind, Result};
use bytes::Bytes;

use crate::admission::{Places, RunKind, RunPermit};
use crate::built_in::{self, BuiltIn, Input};
use crate::executor::{Executor, Priority};
use crate::memory::Pool;
use crate::run::{Meter, Run, Usage, UsageByName};
use crate::sandbox::{Program, Sandbox};
use crate::{Limits, Memory, Reader, Writer, pipe};

/// A node's threads for functions, and its compiled modules. Clones share them.
#[derive(Clone)]
pub struct Runtime(Arc<Inner>);

struct Inner {
    limits: Limits,
    executor: Executor,
    /// For filters, for pieces and for small inputs.
    places: [Places; 3],
    /// Filters wait for the codecs of their input, here or on another node, so each has a pool.
    filter_pool: Arc<Pool>,
    piece_pool: Arc<Pool>,
    sandbox: Sandbox,
    usage_by_name: Arc<UsageByName>,
}

/// How much is asked of a [`Runtime`].
pub struct Load {
    /// The memory of all functions may be this much.
    pub budget_bytes: u64,
    /// What runs, their buffers and the compiled modules hold of that.
    pub used_bytes: u64,
    /// The requests that wait for a place or for memory.
    pub waiting: usize,
    /// The requests that have been told to try again so far.
    pub shed: u64,
}

/// Code and arguments, ready to run.
#[derive(Clone)]
pub struct Function {
    pub(crate) name: String,
    pub(crate) scope: Scope,
    input: Input,
    args: Vec<String>,
    limits: FunctionLimits,
    /// `None` for a built-in.
    program: Option<Program>,
}

impl Function {
    /// The function that undoes this codec.
    pub(crate) fn inverse(&self) -> Self {
        let mut inverse = Self { limits: FunctionLimits::default(), ..self.clone() };
        inverse.args.insert(0, built_in::UNDO.into());
        inverse
    }

    /// The same function, for this kind of input.
    pub(crate) fn given(&self, input: Input) -> Self {
        Self { input, ..self.clone() }
    }

    pub(crate) fn is_built_in(&self) -> bool {
        self.program.is_none()
    }

    async fn run(self, run: Run) -> Result<()> {
        match self.program {
            Some(program) => program.run(self.name, self.args, run).await,
            None => BuiltIn::parse(&self.name, &self.args)?.run(self.input, run).await,
        }
    }
}

impl Runtime {
    /// Starts the threads. It needs a tokio runtime, and a program that calls
    /// [`compile_stdin`](crate::compile_stdin) when it is run with
    /// [`COMPILE_COMMAND`](crate::COMPILE_COMMAND).
    pub fn new(limits: Limits) -> Result<Self> {
        let failed = |error| ErrorKind::Other.because(format!("cannot start the sandbox: {error}"));
        let sandbox = Sandbox::new(&limits).map_err(|error| failed(error.to_string()))?;
        let executor = Executor::new(limits.threads, sandbox.turn_ender());
        let executor = executor.map_err(|error| failed(error.to_string()))?;
        Ok(Self(Arc::new(Inner {
            limits,
            executor,
            places: std::array::from_fn(|_| Places::new(limits.runs)),
            filter_pool: Pool::new(limits.parts().pool_bytes),
            piece_pool: Pool::new(limits.parts().pool_bytes),
            sandbox,
            usage_by_name: Arc::default(),
        })))
    }

    /// Readies `step`, whose arguments must be unsealed. `code` is awaited only if the step's
    /// module is not compiled yet.
    pub async fn prepare<F: Future<Output = Result<Bytes>>>(
        &self,
        kind: RunKind,
        payer: Payer,
        step: Step,
        code: impl FnOnce(CodeHash) -> F,
    ) -> Result<Function> {
        let Step { name, scope, args, limits, .. } = step;
        let program = match step.code {
            Some(hash) => Some(
                self.0.sandbox.program(kind, payer, hash, code(hash)).await.map_err(|error| {
                    error.kind().because(format!("function {name} cannot be loaded: {error}"))
                })?,
            ),
            None => None,
        };
        Ok(Function { name, scope, input: Input::Whole, args, limits, program })
    }

    /// Waits until `payer` may run one more chain. Every client retries the errors.
    pub async fn admit(&self, kind: RunKind, payer: Payer) -> Result<RunPermit> {
        let place = self.places(kind).take(payer).await?;
        let memory = match kind {
            RunKind::Read => self.0.filter_pool.open(payer),
            RunKind::Piece | RunKind::Inline => self.0.piece_pool.open(payer),
            RunKind::Decode => self.0.piece_pool.open_with_overdraft(payer),
        };
        Ok(RunPermit { memory, place })
    }

    fn places(&self, kind: RunKind) -> &Places {
        let [filters, pieces, small_inputs] = &self.0.places;
        match kind {
            RunKind::Read => filters,
            RunKind::Piece | RunKind::Decode => pieces,
            RunKind::Inline => small_inputs,
        }
    }

    /// Does the node's own work for `payer` on these threads, in turns with its functions. Long
    /// work must call [`end_turn`](crate::end_turn) often.
    pub async fn compute<T: Send + 'static>(
        &self,
        payer: Payer,
        work: impl Future<Output = T> + Send + 'static,
    ) -> T {
        self.0.executor.spawn(payer, || Priority::Ordinary, work).await
    }

    /// The chains that are running.
    pub fn running(&self, kind: RunKind) -> usize {
        self.places(kind).running()
    }

    /// How much is asked of it now.
    pub fn load(&self) -> Load {
        let Inner { limits, places, filter_pool, piece_pool, sandbox, .. } = &*self.0;
        Load {
            budget_bytes: limits.budget_bytes,
            used_bytes: filter_pool.held_bytes() + piece_pool.held_bytes() + sandbox.cached_bytes(),
            waiting: places.iter().map(Places::waiting).sum::<usize>()
                + filter_pool.waiting()
                + piece_pool.waiting(),
            shed: places.iter().map(Places::shed).sum::<u64>()
                + filter_pool.shed()
                + piece_pool.shed(),
        }
    }

    /// What each function has done since the last call.
    pub fn take_usage(&self) -> HashMap<String, Usage> {
        std::mem::take(&mut self.0.usage_by_name.lock())
    }

    /// Whether every thread has a filter to run, and more.
    pub fn is_busy(&self) -> bool {
        self.running(RunKind::Read) > self.0.limits.threads.min(self.0.limits.runs - 1)
            || self.0.filter_pool.waiting() > 0
    }

    /// The output of `function` over all of `input`. It may always give `least_output` bytes.
    pub(crate) fn start(
        &self,
        memory: &Memory,
        function: Function,
        input: Reader,
        least_output: u64,
    ) -> Reader {
        let mut limits = self.0.limits.lowered(function.limits);
        limits.output_bytes = limits.output_bytes.max(least_output);
        let meter = Meter::new(&function.name, limits, self.0.usage_by_name.clone());
        let (writer, reader) = pipe();
        let run = Run::new(meter.clone(), memory.clone(), input, writer.clone());

        // A built-in cannot loop, and its steps are too long for a thread that hardly ever runs.
        let may_loop = !function.is_built_in();
        let scope = function.scope;
        let on_ready = {
            let meter = meter.clone();
            move || {
                meter.note_ready();
                if may_loop && meter.is_stalled() { Priority::Idle } else { Priority::Ordinary }
            }
        };
        let work = {
            let meter = meter.clone();
            let writer = writer.clone();
            async move { writer.end(meter.watch(function.run(run)).await).await }
        };
        let task = self.0.executor.spawn(memory.payer(), on_ready, work);

        // The wall clock is watched on the node's own threads, as the run may never get a turn.
        reader.fed_by(tokio::spawn(async move {
            let error = tokio::select! {
                biased;
                () = task => return,
                error = meter.time_out(scope) => error,
            };
            writer.end(Err(error)).await;
        }))
    }

    /// Starts `work`, and gives a stream of what it writes, which ends with its outcome.
    pub(crate) fn feed<F: Future<Output = Result<()>> + Send + 'static>(
        &self,
        payer: Payer,
        work: impl FnOnce(Writer) -> F,
    ) -> Reader {
        let (writer, reader) = pipe();
        let work = work(writer.clone());
        let work = async move { writer.end(work.await).await };
        reader.fed_by(tokio::spawn(self.0.executor.spawn(payer, || Priority::Ordinary, work)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Chain;
    use crate::admission::tests::payer;

    async fn admit(
        runtime: &Runtime,
        kind: RunKind,
        name: &str,
        args: &[&str],
    ) -> Result<(Chain, RunPermit)> {
        let payer = payer("a", 1);
        let args: Vec<_> = args.iter().map(|arg| arg.to_string()).collect();
        let scope = BuiltIn::parse(name, &args)?.scope();
        let step = Step {
            name: name.into(),
            code: None,
            scope,
            args,
            sealed: None,
            limits: Default::default(),
        };
        let permit = runtime.admit(kind, payer).await?;
        let function = runtime.prepare(kind, payer, step, |_| std::future::pending()).await?;
        Ok((Chain::new(runtime, permit.memory.clone(), vec![function]), permit))
    }

    async fn run(
        runtime: &Runtime,
        name: &str,
        args: &[&str],
        input: Bytes,
    ) -> Result<Option<Bytes>> {
        let (chain, permit) = admit(runtime, RunKind::Read, name, args).await?;
        chain.filter(Reader::of([input]), 4 << 20).all(4 << 20, &permit.memory).await
    }

    #[tokio::test]
    async fn a_piece_is_decoded_under_a_budget_that_it_does_not_fit() {
        let plain = Bytes::from(vec![7; 4 << 20]);
        let roomy = Runtime::new(Limits::default()).unwrap();
        let (chain, _permit) = admit(&roomy, RunKind::Piece, "zstd", &[]).await.unwrap();
        let stored = chain.encode(&plain).await.unwrap().unwrap();

        let tight = Runtime::new(Limits { budget_bytes: 24 << 20, ..Limits::default() }).unwrap();
        let (chain, _permit) = admit(&tight, RunKind::Piece, "zstd", &[]).await.unwrap();
        let error = chain.decode(stored.clone()).await.err().unwrap();
        assert_eq!(error.kind(), ErrorKind::FunctionFailed);
        let (chain, _permit) = admit(&tight, RunKind::Decode, "zstd", &[]).await.unwrap();
        assert!(chain.decode(stored).await.unwrap() == plain);
    }

    #[tokio::test(start_paused = true)]
    async fn a_codec_that_runs_out_of_wall_time_is_tried_again() {
        for (seconds, kind) in [(60, ErrorKind::Expired), (2, ErrorKind::Unavailable)] {
            let wall = std::time::Duration::from_secs(seconds);
            let runtime = Runtime::new(Limits { threads: 0, wall, ..Limits::default() }).unwrap();
            let (chain, _permit) = admit(&runtime, RunKind::Decode, "zstd", &[]).await.unwrap();
            assert_eq!(chain.decode("stored".into()).await.unwrap_err().kind(), kind);
        }
    }

    #[tokio::test(start_paused = true)]
    async fn a_run_that_never_gets_a_thread_ends_and_frees_its_place() {
        let runtime = Runtime::new(Limits { threads: 0, ..Limits::default() }).unwrap();
        let error = run(&runtime, "sha256", &[], "text".into()).await.unwrap_err();
        assert!(error.to_string().contains("passed its wall time limit of 60s"), "{error}");
        assert_eq!(runtime.running(RunKind::Read), 0);
        assert_eq!(runtime.take_usage()["sha256"].timeouts, 1);
    }

    #[tokio::test]
    async fn what_built_ins_hold_counts_against_the_budget() {
        let limits = Limits { budget_bytes: Limits::BUDGET_MIN_BYTES, ..Limits::default() };
        let runtime = Runtime::new(limits).unwrap();
        let long_json = format!("{{\"a\":[{}0]}}\n", "0,".repeat(450_000));
        for (name, args, input) in [
            ("zstd", &["level=19"][..], "text"),
            ("select", &["match=a"; 64][..], "text"),
            ("select", &["format=jsonl", "where=a=1"][..], &long_json),
        ] {
            let error = run(&runtime, name, args, input.to_owned().into()).await.unwrap_err();
            assert!(error.to_string().contains("raise the node's function-budget"), "{error}");
        }
    }

    #[tokio::test]
    async fn patterns_have_a_limit_together() {
        let runtime = Runtime::new(Limits::default()).unwrap();
        let error =
            run(&runtime, "select", &[r"match=\w{20}"; 64], "text".into()).await.unwrap_err();
        assert!(error.to_string().contains("over 16 MiB in all"), "{error}");
    }
}
