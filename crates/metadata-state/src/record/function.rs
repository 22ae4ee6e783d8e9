//! A function's code, a call that is attached to something, and the chain of a write.

use std::fmt;

use berth_auth::code::hash;
use berth_types::codec::encode;
use berth_types::function::{Call, CodeHash, FunctionLimits, PublicKey, Scope, Step, Trigger};
use berth_types::id::ChainId;
use minicbor::bytes::ByteVec;
use minicbor::{Decode, Encode};

/// The name under which one version of a function is kept: `NAME@HASH`.
pub fn version_name(name: &str, hash: CodeHash) -> String {
    format!("{name}@{}", hex::encode(*hash))
}

/// The `NAME` of `NAME` or `NAME@HASH`.
pub fn bare_name(reference: &str) -> &str {
    reference.split_once('@').map_or(reference, |(name, _)| name)
}

/// What the leader found in a function's bytes and attributes.
#[derive(Clone, Copy, Debug, Encode, Decode)]
#[rustfmt::skip]
pub struct Code {
    #[n(0)] pub hash: CodeHash,
    #[n(1)] pub scope: Scope,
    #[n(2)] pub signer: Option<PublicKey>,
    #[n(3)] pub limits: StoredFunctionLimits,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Encode, Decode)]
#[rustfmt::skip]
pub struct StoredFunctionLimits {
    #[n(0)] memory_bytes: Option<u64>,
    #[n(1)] cpu_ms: Option<u64>,
    #[n(2)] output_bytes: Option<u64>,
}

impl From<FunctionLimits> for StoredFunctionLimits {
    fn from(limits: FunctionLimits) -> Self {
        let FunctionLimits { memory_bytes, cpu_ms, output_bytes, .. } = limits;
        Self { memory_bytes, cpu_ms, output_bytes }
    }
}

impl From<StoredFunctionLimits> for FunctionLimits {
    fn from(stored: StoredFunctionLimits) -> Self {
        let mut limits = Self::default();
        limits.memory_bytes = stored.memory_bytes;
        limits.cpu_ms = stored.cpu_ms;
        limits.output_bytes = stored.output_bytes;
        limits
    }
}

/// A call that is attached to the root, a locker, a list or an object.
#[derive(Clone, Debug, Encode, Decode)]
#[rustfmt::skip]
pub struct Attached {
    #[n(0)] pub call: StoredCall,
    #[n(1)] pub trigger: Trigger,
    /// Its scope, if it is a built-in.
    #[n(2)] pub built_in: Option<Scope>,
    /// Its secret arguments, which only servers can open.
    #[n(3)] pub sealed: Option<ByteVec>,
}

impl Attached {
    pub fn name(&self) -> &str {
        bare_name(&self.call.function)
    }
}

#[derive(Clone, Encode, Decode)]
#[rustfmt::skip]
pub struct StoredCall {
    /// `NAME` or `NAME@HASH`.
    #[n(0)] pub function: String,
    #[n(1)] pub args: Vec<String>,
    /// The leader moves these to `Attached::sealed` before it logs the call.
    #[n(2)] secret_args: Vec<String>,
}

/// An argument may be a key, so none is shown.
impl fmt::Debug for StoredCall {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("StoredCall").field("function", &self.function).finish_non_exhaustive()
    }
}

impl From<Call> for StoredCall {
    fn from(call: Call) -> Self {
        Self { function: call.function, args: call.args, secret_args: call.secret_args }
    }
}

impl From<StoredCall> for Call {
    fn from(stored: StoredCall) -> Self {
        let mut call = Self::new(stored.function);
        call.args = stored.args;
        call.secret_args = stored.secret_args;
        call
    }
}

/// The functions that a write goes through: its filters, and then its codecs.
#[derive(Default, PartialEq, Encode, Decode)]
#[cbor(transparent)]
pub struct Chain(#[n(0)] Vec<StoredStep>);

impl Chain {
    /// Moves the codecs among `steps` behind the filters.
    pub(crate) fn new(steps: Vec<Step>) -> Self {
        let mut steps: Vec<_> = steps.into_iter().map(StoredStep::from).collect();
        steps.sort_by_key(StoredStep::is_codec);
        Self(steps)
    }

    /// The start of the hash of its stored form.
    pub fn id(&self) -> ChainId {
        if self.is_empty() {
            return ChainId::NONE;
        }
        let first = hash(&encode(self)).first_chunk().copied().unwrap_or_default();
        ChainId(u64::from_be_bytes(first).max(1))
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn filter_count(&self) -> usize {
        self.0.partition_point(|step| !step.is_codec())
    }

    /// The name of its first filter, if it has any.
    pub fn first_filter(&self) -> Option<&str> {
        self.0.first().filter(|step| !step.is_codec()).map(|step| step.name.as_str())
    }

    pub fn has_codec(&self) -> bool {
        self.0.iter().any(StoredStep::is_codec)
    }

    /// The `NAME@HASH` of each added function that reads of its pieces need.
    pub(crate) fn codec_versions(&self) -> impl Iterator<Item = String> {
        let codecs = self.0.iter().filter(|step| step.is_codec());
        codecs.filter_map(|step| Some(version_name(&step.name, step.code?)))
    }

    /// As nodes are told it.
    pub fn into_steps(self) -> Vec<Step> {
        self.0.into_iter().map(Step::from).collect()
    }
}

/// One function of a chain. [`Step`] describes the fields.
#[derive(PartialEq, Encode, Decode)]
#[rustfmt::skip]
struct StoredStep {
    #[n(0)] name: String,
    #[n(1)] code: Option<CodeHash>,
    #[n(2)] scope: Scope,
    #[n(3)] args: Vec<String>,
    #[n(4)] sealed: Option<ByteVec>,
    #[n(5)] limits: StoredFunctionLimits,
}

impl StoredStep {
    fn is_codec(&self) -> bool {
        self.scope == Scope::Piece
    }
}

impl From<Step> for StoredStep {
    fn from(Step { name, code, scope, args, sealed, limits }: Step) -> Self {
        Self { name, code, scope, args, sealed, limits: limits.into() }
    }
}

impl From<StoredStep> for Step {
    fn from(StoredStep { name, code, scope, args, sealed, limits }: StoredStep) -> Self {
        Self { name, code, scope, args, sealed, limits: limits.into() }
    }
}
