//! Functions: code that turns one stream of bytes into another, on the node that holds them.

use std::fmt;
use std::str::FromStr;
use std::time::Duration;

use minicbor::bytes::{ByteArray, ByteVec};
use minicbor::{Decode, Encode};

use crate::attribute::Attributes;
use crate::error::require;
use crate::limits::{
    ARGUMENTS_MAX, ARGUMENTS_MAX_BYTES, RECORD_WIDTH_MAX, check_count, check_label,
};
use crate::{Error, ErrorKind, Result};

/// The names of the built-in functions.
pub const BUILT_INS: &[&str] = &["aes-256-gcm", "blowfish", "select", "sha256", "sobel", "zstd"];
/// The locker whose objects are the cluster's functions.
pub const FUNCTIONS_LOCKER: &str = "berth.functions";
/// The attribute of a function's object that holds its [`Scope`], as text.
pub const SCOPE_ATTRIBUTE: &str = "scope";
/// The attribute that holds the Ed25519 signature of its bytes, as they are or in hexadecimal.
pub const SIGNATURE_ATTRIBUTE: &str = "signature";

/// The attribute that names the only tenant in whose lockers it runs.
pub const TENANT_ATTRIBUTE: &str = "tenant";
/// The attributes that hold its [`FunctionLimits`], as decimal numbers.
const LIMIT_ATTRIBUTES: [&str; 3] = ["memory-bytes", "cpu-ms", "output-bytes"];

/// The SHA-256 of a function's code.
pub type CodeHash = ByteArray<32>;
/// An Ed25519 public key.
pub type PublicKey = ByteArray<32>;

/// How a function's input may be split. As text: `piece`, `records`, `records:csv`,
/// `records:WIDTH` or `object`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Encode, Decode)]
#[non_exhaustive]
pub enum Scope {
    /// Into stripes. Attached on write it is a codec, which must undo its work when its first
    /// argument is `-d`.
    #[n(0)]
    Piece,
    /// After any line feed.
    #[n(1)]
    Lines,
    /// After any line feed outside quotes. Each part gets the header first.
    #[n(2)]
    Csv,
    /// After any record of this many bytes.
    #[n(3)]
    Fixed(#[n(0)] u32),
    /// Not at all.
    #[default]
    #[n(4)]
    Object,
}

impl fmt::Display for Scope {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Piece => f.write_str("piece"),
            Self::Lines => f.write_str("records"),
            Self::Csv => f.write_str("records:csv"),
            Self::Fixed(width) => write!(f, "records:{width}"),
            Self::Object => f.write_str("object"),
        }
    }
}

impl FromStr for Scope {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let word = text.trim().to_ascii_lowercase();
        let width = word.strip_prefix("records:").and_then(|width| width.parse().ok());
        Ok(match (word.as_str(), width) {
            ("piece", _) => Self::Piece,
            ("records" | "records:lines", _) => Self::Lines,
            ("records:csv", _) => Self::Csv,
            ("object", _) => Self::Object,
            (_, Some(width @ 1..=RECORD_WIDTH_MAX)) => Self::Fixed(width),
            _ => {
                return Err(ErrorKind::Invalid.because(format!(
                    "{word:.40?} is not a scope: use piece, records, records:csv, records:WIDTH \
                     (1 to {RECORD_WIDTH_MAX} bytes) or object"
                )));
            }
        })
    }
}

/// What one run of a function may take, where that is less than its node allows. A codec is undone
/// under the node's limits alone, so that these cannot strand data.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Encode, Decode)]
#[non_exhaustive]
pub struct FunctionLimits {
    /// Its memory.
    #[n(0)]
    pub memory_bytes: Option<u64>,
    /// Its processor time, in milliseconds. It earns a fifth as much again with each MiB read.
    #[n(1)]
    pub cpu_ms: Option<u64>,
    /// Its output, beyond eight times its input.
    #[n(2)]
    pub output_bytes: Option<u64>,
}

/// Puts `limits` among the attributes of a function's object.
pub fn write_limits(limits: FunctionLimits, attributes: &mut Attributes) {
    let numbers = [limits.memory_bytes, limits.cpu_ms, limits.output_bytes];
    for (key, number) in LIMIT_ATTRIBUTES.into_iter().zip(numbers) {
        number.inspect(|number| attributes.insert(key, number.to_string()));
    }
}

/// The limits among the attributes of a function's object.
pub fn read_limits(attributes: &Attributes) -> Result<FunctionLimits> {
    let [memory, cpu, output] = LIMIT_ATTRIBUTES.map(|key| {
        let number = |text| {
            let number = String::from_utf8_lossy(text).parse().ok().filter(|number| *number > 0);
            number.ok_or_else(|| {
                ErrorKind::Invalid.because(format!("a function's {key} is a number above 0"))
            })
        };
        attributes.get(&key.into()).map(number).transpose()
    });
    Ok(FunctionLimits { memory_bytes: memory?, cpu_ms: cpu?, output_bytes: output? })
}

/// A function and its arguments.
#[derive(Clone, PartialEq, Eq, Encode, Decode)]
#[non_exhaustive]
pub struct Call {
    /// A built-in's name; an added function's, for its newest version; or `NAME@HASH`, with six or
    /// more digits of the hash, for one version.
    #[n(0)]
    pub function: String,
    /// At most 64, in 4 KiB.
    #[n(1)]
    pub args: Vec<String>,
    /// These follow `args`. Those of an attached call are kept where no call can read them.
    #[n(2)]
    pub secret_args: Vec<String>,
}

impl Call {
    /// With no arguments.
    pub fn new(function: impl Into<String>) -> Self {
        Self { function: function.into(), args: Vec::new(), secret_args: Vec::new() }
    }

    /// With one more argument.
    pub fn arg(mut self, arg: impl Into<String>) -> Self {
        self.args.push(arg.into());
        self
    }

    /// With one more secret argument.
    pub fn secret_arg(mut self, arg: impl Into<String>) -> Self {
        self.secret_args.push(arg.into());
        self
    }
}

/// An argument may be a key.
impl fmt::Debug for Call {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Call").field("function", &self.function).finish_non_exhaustive()
    }
}

/// Checks arguments against the limits.
pub fn check_args(args: &[String]) -> Result<()> {
    check_count("arguments", args.len(), ARGUMENTS_MAX)?;
    check_count("bytes of arguments", args.iter().map(String::len).sum(), ARGUMENTS_MAX_BYTES)?;
    require(!args.iter().any(|arg| arg.contains('\0')), || "an argument holds a NUL".into())
}

/// The name in `NAME` or `NAME@HASH`, and the start of the hash.
pub fn parse_reference(function: &str) -> Result<(&str, Option<&str>)> {
    let (name, hash) = function.split_once('@').map_or((function, None), |(n, h)| (n, Some(h)));
    check_label("a function", name)?;
    let digit = |c: char| matches!(c, '0'..='9' | 'a'..='f');
    require(
        hash.is_none_or(|hash| (6..=64).contains(&hash.len()) && hash.chars().all(digit)),
        || format!("write a version of {name} as {name}@ and 6 to 64 digits of its hash"),
    )?;
    Ok((name, hash))
}

/// When an attached function runs.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Encode, Decode)]
#[non_exhaustive]
pub enum Trigger {
    /// On the bytes of each read.
    #[n(0)]
    Read,
    /// On the bytes of each write. A [`Scope::Piece`] function is undone when they are read.
    #[n(1)]
    Write,
    /// This often, from 1 s to a day, on each disk's statistics. Only on the root.
    #[n(2)]
    Every(#[n(0)] Duration),
}

impl fmt::Display for Trigger {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Read => f.write_str("on read"),
            Self::Write => f.write_str("on write"),
            Self::Every(period) => write!(f, "every {period:?}"),
        }
    }
}

/// A function that is attached to something.
#[derive(Clone, Debug, PartialEq, Eq, Encode, Decode)]
#[non_exhaustive]
pub struct Attachment {
    /// The function and its arguments, less the secret ones and a built-in's key.
    #[n(0)]
    pub call: Call,
    /// When it runs.
    #[n(1)]
    pub trigger: Trigger,
}

/// Builds one, which other crates cannot.
pub fn attachment(call: Call, trigger: Trigger) -> Attachment {
    Attachment { call, trigger }
}

/// One version of an added function.
#[derive(Clone, Debug, Default, PartialEq, Eq, Encode, Decode)]
#[non_exhaustive]
pub struct FunctionInfo {
    /// Its name.
    #[n(0)]
    pub name: String,
    /// The SHA-256 of its code, in hexadecimal.
    #[n(1)]
    pub hash: String,
    /// Whether the name alone means this version.
    #[n(2)]
    pub current: bool,
    /// How its input may be split.
    #[n(3)]
    pub scope: Scope,
    /// The length of its code.
    #[n(4)]
    pub size: u64,
    /// The name of the trusted key that signed it, if there is one.
    #[n(5)]
    pub signer: Option<String>,
    /// When it was added, in milliseconds since 1970.
    #[n(6)]
    pub added_unix_ms: u64,
    /// What a run may take.
    #[n(7)]
    pub limits: FunctionLimits,
    /// The only tenant in whose lockers it runs.
    #[n(8)]
    pub tenant: Option<String>,
}

/// A key whose signatures the cluster accepts on code.
#[derive(Clone, Debug, Default, PartialEq, Eq, Encode, Decode)]
#[non_exhaustive]
pub struct Signer {
    /// The name that the admin gave it.
    #[n(0)]
    pub name: String,
    /// The Ed25519 public key.
    #[cbor(n(1), with = "minicbor::bytes")]
    pub public_key: [u8; 32],
}

/// A call that has been resolved to one version. Chains of these are stored.
#[derive(Clone, PartialEq, Eq, Encode, Decode)]
pub struct Step {
    /// The function's name, without a version.
    #[n(0)]
    pub name: String,
    /// `None` for a built-in.
    #[n(1)]
    pub code: Option<CodeHash>,
    /// How its input may be split.
    #[n(2)]
    pub scope: Scope,
    /// Its arguments.
    #[n(3)]
    pub args: Vec<String>,
    /// More arguments, which only servers can open.
    #[n(4)]
    pub sealed: Option<ByteVec>,
    /// What a run may take.
    #[n(5)]
    pub limits: FunctionLimits,
}

impl fmt::Debug for Step {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Step").field("name", &self.name).finish_non_exhaustive()
    }
}

/// Where the input of `steps` may be cut so that the parts' outputs, end to end, are the whole's.
/// What users' code makes of a record may be anything, so nothing after it is split.
pub fn common_scope(steps: &[Step], stripe_bytes: u32) -> Scope {
    let Some((last, before)) = steps.split_last() else { return Scope::Piece };
    let all_are = |name| before.iter().all(|step| step.code.is_none() && step.name == name);
    let alike = before.iter().all(|step| step.scope == last.scope);
    match last.scope {
        scope if alike && (scope == Scope::Piece || all_are("select")) => scope,
        Scope::Fixed(width) if all_are("blowfish") && stripe_bytes.is_multiple_of(width) => {
            Scope::Piece
        }
        _ => Scope::Object,
    }
}
