//! Makes functions ready, and starts them.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use berth_types::function::{CodeHash, FunctionLimits, Scope, Step};
use berth_types::id::LockerId;
use berth_types::{ErrorKind, Result};
use bytes::Bytes;

use crate::admission::{Admission, RunKind, RunPermit};
use crate::built_in::{self, BuiltIn, Input};
use crate::executor::Executor;
use crate::run::{Run, Usage, UsageByName};
use crate::sandbox::{Program, Sandbox};
use crate::{Limits, Reader, pipe};

/// A node's threads for functions, and its compiled modules. Clones share them.
#[derive(Clone)]
pub struct Runtime(Arc<Inner>);

struct Inner {
    limits: Limits,
    executor: Executor,
    admission: Admission,
    sandbox: Sandbox,
    usage_by_name: Arc<UsageByName>,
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
        let sandbox = Sandbox::new(limits.compile).map_err(|error| failed(error.to_string()))?;
        let executor = Executor::new(limits.threads, sandbox.turn_ender());
        let executor = executor.map_err(|error| failed(error.to_string()))?;
        Ok(Self(Arc::new(Inner {
            limits,
            executor,
            admission: Admission::new(limits.runs),
            sandbox,
            usage_by_name: Arc::default(),
        })))
    }

    /// Readies `step`, whose arguments must be unsealed. `code` is awaited only if the step's
    /// module is not compiled yet.
    pub async fn prepare<F: Future<Output = Result<Bytes>>>(
        &self,
        step: Step,
        code: impl FnOnce(CodeHash) -> F,
    ) -> Result<Function> {
        let Step { name, scope, args, limits, .. } = step;
        let program = match step.code {
            Some(hash) => {
                Some(self.0.sandbox.program(hash, code(hash)).await.map_err(|error| {
                    error.kind().because(format!("function {name} cannot be loaded: {error}"))
                })?)
            }
            None => None,
        };
        Ok(Function { name, scope, input: Input::Whole, args, limits, program })
    }

    /// Waits until `locker` may run one more chain.
    pub async fn admit(&self, kind: RunKind, locker: LockerId) -> RunPermit {
        self.0.admission.admit(kind, locker).await
    }

    /// Does the node's own work for `locker` on these threads, in turns with its functions. Long
    /// work must call [`end_turn`](crate::end_turn) often.
    pub async fn compute<T: Send + 'static>(
        &self,
        locker: LockerId,
        work: impl Future<Output = T> + Send + 'static,
    ) -> T {
        self.0.executor.spawn(locker, Arc::default(), work).await
    }

    /// The chains that are running.
    pub fn running(&self, kind: RunKind) -> usize {
        self.0.admission.running(kind)
    }

    /// What each function has done since the last call.
    pub fn take_usage(&self) -> HashMap<String, Usage> {
        std::mem::take(&mut self.0.usage_by_name.lock())
    }

    /// Whether every thread has a filter to run, and more.
    pub fn is_busy(&self) -> bool {
        self.running(RunKind::Read) > self.0.limits.threads.min(self.0.limits.runs - 1)
    }

    /// The output of `function` over all of `input`. It may always give `least_output` bytes.
    pub(crate) fn start(
        &self,
        locker: LockerId,
        function: Function,
        input: Reader,
        least_output: u64,
    ) -> Reader {
        let mut limits = self.0.limits.lowered(function.limits);
        limits.output_bytes = limits.output_bytes.max(least_output);
        let usage_by_name = self.0.usage_by_name.clone();
        self.feed(locker, move |output, stalled| {
            let (run, meter) = Run::new(&function.name, limits, input, output);
            meter.watch(stalled, usage_by_name, function.run(run))
        })
    }

    /// Starts `work`, and gives a stream of what it writes, which ends with its outcome. `work`
    /// sets the flag while it is stalled.
    pub(crate) fn feed<F: Future<Output = Result<()>> + Send + 'static>(
        &self,
        locker: LockerId,
        work: impl FnOnce(crate::Writer, Arc<AtomicBool>) -> F,
    ) -> Reader {
        let (writer, reader) = pipe();
        let stalled = Arc::default();
        let work = work(writer.clone(), Arc::clone(&stalled));
        reader.fed_by(
            self.0.executor.spawn(locker, stalled, async move { writer.end(work.await).await }),
        )
    }
}
