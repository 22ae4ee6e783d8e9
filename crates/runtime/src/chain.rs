//! Functions one after another: as filters over a stream, or as what a piece goes through.

use berth_types::function::Scope;

use berth_types::limits::STRIPE_MAX_BYTES;
use berth_types::{ErrorKind, Result};
use bytes::Bytes;

use crate::built_in::Input;
use crate::{Function, Memory, Reader, Runtime};

/// Functions in order, and the request whose time and memory they take.
#[derive(Clone)]
pub struct Chain {
    runtime: Runtime,
    memory: Memory,
    functions: Vec<Function>,
}

fn is_codec(function: &&Function) -> bool {
    function.scope == Scope::Piece
}

impl Chain {
    /// Makes a chain, without starting any of it.
    pub fn new(runtime: &Runtime, memory: Memory, functions: Vec<Function>) -> Self {
        Self { runtime: runtime.clone(), memory, functions }
    }

    /// What its runs and their buffers count against.
    pub fn memory(&self) -> &Memory {
        &self.memory
    }

    /// Does `work` on the functions' threads, in turns with the chain's runs.
    pub async fn compute<T: Send + 'static>(&self, work: impl FnOnce() -> T + Send + 'static) -> T {
        self.runtime.compute(self.memory.payer(), async { work() }).await
    }

    /// The output for `input`. Neighbouring functions of piece scope run anew on each stripe of
    /// theirs.
    pub fn filter(&self, input: Reader, stripe_bytes: usize) -> Reader {
        self.filter_as(Input::Whole, input, stripe_bytes)
    }

    pub(crate) fn filter_as(&self, kind: Input, mut input: Reader, stripe_bytes: usize) -> Reader {
        for stage in self.functions.chunk_by(|a, b| is_codec(&a) && is_codec(&b)) {
            let stage = Self {
                functions: stage.iter().map(|function| function.given(kind)).collect(),
                runtime: self.runtime.clone(),
                memory: self.memory.clone(),
            };
            input = if is_codec(&&stage.functions[0]) {
                stage.by_stripe(input, stripe_bytes)
            } else {
                stage.whole(input)
            };
        }
        input
    }

    fn whole(&self, input: Reader) -> Reader {
        let start = |input, function| self.runtime.start(&self.memory, function, input, 0);
        self.functions.iter().cloned().fold(input, start)
    }

    fn by_stripe(self, mut input: Reader, stripe_bytes: usize) -> Reader {
        self.runtime.clone().feed(self.memory.payer(), async move |writer| {
            loop {
                let stripe = input.take(stripe_bytes, &self.memory).await?;
                if stripe.is_empty() {
                    return Ok(());
                }
                let mut output = self.whole(Reader::of([stripe]));
                while let Some(bytes) = output.next().await? {
                    writer.write(bytes).await?;
                }
            }
        })
    }

    async fn apply(&self, function: Function, bytes: Bytes) -> Result<Bytes> {
        let name = function.name.clone();
        // A whole stripe of output is always allowed, so that no lower limit can keep a stored
        // piece from being decoded.
        let output = self.runtime.start(
            &self.memory,
            function,
            Reader::of([bytes]),
            STRIPE_MAX_BYTES.into(),
        );
        output.all(STRIPE_MAX_BYTES as usize, &self.memory).await?.ok_or_else(|| {
            ErrorKind::FunctionFailed.because(format!(
                "function {name} passed the output limit of 16 MiB for one piece: give the locker \
                 a smaller stripe"
            ))
        })
    }

    /// Whether [`apply_filters`](Self::apply_filters) has anything to run.
    pub fn has_filters(&self) -> bool {
        self.functions.iter().any(|function| !is_codec(&function))
    }

    /// Runs the functions that are not codecs over a piece that is being written.
    pub async fn apply_filters(&self, mut bytes: Bytes) -> Result<Bytes> {
        for filter in self.functions.iter().filter(|function| !is_codec(function)) {
            bytes = self.apply(filter.clone(), bytes).await?;
        }
        Ok(bytes)
    }

    /// A piece as it is stored, or `None` if there is no codec. Users' codecs must first show that
    /// they give it back.
    pub async fn encode(&self, plain: &Bytes) -> Result<Option<Bytes>> {
        let mut stored = None;
        for codec in self.functions.iter().filter(is_codec) {
            let input = stored.as_ref().unwrap_or(plain);
            let output = self.apply(codec.clone(), input.clone()).await?;
            let undone = async || self.apply(codec.inverse(), output.clone()).await;
            if output.is_empty() || (!codec.is_built_in() && undone().await? != input) {
                return Err(ErrorKind::FunctionFailed.because(format!(
                    "function {} is no codec: run with -d, it did not give back what it was given",
                    codec.name
                )));
            }
            stored = Some(output);
        }
        Ok(stored)
    }

    /// Undoes [`encode`](Self::encode).
    pub async fn decode(&self, mut bytes: Bytes) -> Result<Bytes> {
        for codec in self.functions.iter().rev().filter(is_codec) {
            bytes = self.apply(codec.inverse(), bytes).await?;
        }
        Ok(bytes)
    }
}
