//! The functions that need no module. Their arguments are `NAME=VALUE`, or `-d` to undo.
//!
//! What a codec here stores is a format: it must stay readable.

mod cipher;
mod compress;
pub(crate) mod select;
mod sobel;

use aws_lc_rs::digest;
use berth_types::function::{Scope, check_args};
use berth_types::{ErrorKind, Result};
use bytes::{Buf, Bytes};

use crate::run::{Run, end_turn};

/// Each one's name, and what it does.
pub const ALL: [(&str, &str); 6] = [
    ("aes-256-gcm", "encrypts; key=64 hexadecimal digits"),
    ("blowfish", "encrypts, and is unfit for new secrets; key=8 to 112 hexadecimal digits"),
    ("select", "keeps records; where=CONDITION, match=PATTERN, format=lines|csv|jsonl|fixed:WIDTH"),
    ("sha256", "gives the hash, in hexadecimal"),
    ("sobel", "finds the edges in PGM images; threshold=0 to 255 gives PBM"),
    ("zstd", "compresses; level=1 to 19"),
];
/// The argument that undoes a codec.
pub const UNDO: &str = "-d";
/// An argument that starts so is a secret.
pub const KEY_PREFIX: &str = "key=";

/// The input of one step, unless a record needs more.
const WINDOW_BYTES: usize = 256 << 10;

/// Whether `name` is taken by a built-in.
pub fn exists(name: &str) -> bool {
    ALL.iter().any(|(known, _)| *known == name)
}

/// An error says what is wrong, in words that follow the function's name in a sentence.
type Outcome<T> = Result<T, String>;

/// What a run is given.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Input {
    /// All that is read. Its first bytes show what kind of file it is.
    Whole,
    /// One of several parts of plain text, whose lines end with LF. A CSV's header is its first
    /// line. Its first bytes show nothing, since a part may start at any record.
    Part,
}

/// A built-in at work, which turns its input into output a step at a time.
trait Transform: Send {
    /// Says what the input is, before the first step.
    fn set_input(&mut self, _input: Input) {}

    /// Works on the start of `input`, and says how much of it is done with. `last` is whether that
    /// is all the rest. It is called until it neither takes nor gives anything.
    fn step(&mut self, input: &[u8], last: bool, output: &mut Vec<u8>) -> Outcome<usize>;

    /// The most memory that it holds during a step on `input`, with its output and without the
    /// input. That is counted before the step.
    fn memory_bytes(&self, input: &[u8]) -> usize {
        2 * (input.len() + WINDOW_BYTES)
    }

    /// Whether the last step got on with input that was taken earlier, so that another must follow.
    fn is_busy(&self) -> bool {
        false
    }
}

/// A built-in with its arguments read.
pub struct BuiltIn {
    scope: Scope,
    /// The most memory that `start` takes.
    start_bytes: usize,
    /// Does the costly part of starting, such as compiling patterns, when the run begins.
    start: Box<dyn FnOnce() -> Outcome<Box<dyn Transform>> + Send>,
}

/// The arguments that have not been asked for yet.
struct Args<'a>(Vec<&'a str>);

impl<'a> Args<'a> {
    fn flag(&mut self, flag: &str) -> bool {
        self.0.extract_if(.., |arg| *arg == flag).count() > 0
    }

    fn all(&mut self, name: &str) -> Vec<&'a str> {
        let value = |arg: &'a str| arg.strip_prefix(name)?.strip_prefix('=');
        self.0.extract_if(.., |arg| value(arg).is_some()).filter_map(value).collect()
    }

    fn one(&mut self, name: &str) -> Outcome<Option<&'a str>> {
        match self.all(name)[..] {
            [] => Ok(None),
            [value] => Ok(Some(value)),
            _ => Err(format!("takes {name}= once")),
        }
    }

    fn number(&mut self, name: &str, allowed: std::ops::RangeInclusive<u8>) -> Outcome<Option<u8>> {
        let parse = |text: &str| text.parse().ok().filter(|number| allowed.contains(number));
        let wrong = || format!("needs {name}= from {} to {}", allowed.start(), allowed.end());
        self.one(name)?.map(|text| parse(text).ok_or_else(wrong)).transpose()
    }
}

impl BuiltIn {
    fn new<T: Transform + 'static>(
        scope: Scope,
        start: impl FnOnce() -> Outcome<T> + Send + 'static,
    ) -> Self {
        Self { scope, start_bytes: 0, start: Box::new(|| Ok(Box::new(start()?))) }
    }

    /// Reads the arguments. No error repeats one, as it might be a key.
    pub fn parse(name: &str, args: &[String]) -> Result<Self> {
        check_args(args.strip_prefix(&[UNDO.to_owned()]).unwrap_or(args))?;
        let mut rest = Args(args.iter().map(String::as_str).collect());
        let parsed = match name {
            "aes-256-gcm" => cipher::aes(&mut rest),
            "blowfish" => cipher::blowfish(&mut rest),
            "select" => select::parse(&mut rest),
            "sha256" => {
                Ok(Self::new(Scope::Object, || Ok(Some(digest::Context::new(&digest::SHA256)))))
            }
            "sobel" => sobel::parse(&mut rest),
            "zstd" => compress::parse(&mut rest),
            _ => Err("needs a newer version of Berth".into()),
        };
        let unknown = args.iter().position(|arg| rest.0.contains(&arg.as_str()));
        let parsed = parsed.and_then(|parsed| match unknown {
            None => Ok(parsed),
            Some(at) => Err(format!("does not know its argument number {}", at + 1)),
        });
        parsed.map_err(|cause| {
            let usage = ALL.iter().find(|(known, _)| *known == name).map_or("", |(_, usage)| usage);
            ErrorKind::Invalid.because(format!("function {name} {cause} (it {usage})"))
        })
    }

    /// How its input may be split.
    pub fn scope(&self) -> Scope {
        self.scope
    }

    /// Finds what else is wrong with the arguments, such as a pattern. It may take a second.
    pub fn check(self) -> Result<()> {
        (self.start)()
            .map(drop)
            .map_err(|cause| ErrorKind::Invalid.because(format!("the function {cause}")))
    }

    pub(crate) async fn run(self, kind: Input, mut run: Run) -> Result<()> {
        let mut working = run.memory.take(self.start_bytes as u64).await?;
        let mut transform = (self.start)().map_err(|cause| run.fail(&cause))?;
        transform.set_input(kind);
        let mut input = Bytes::new();
        let mut window = WINDOW_BYTES;
        let mut last = false;
        loop {
            if !last && input.len() < window {
                let more = run.read(window).await?;
                last = more.len() < window;
                input = run.memory.join(vec![input, more]).await?;
            }
            // The charge never falls, as a transform keeps the buffers that it has grown.
            working.raise_to(transform.memory_bytes(&input) as u64).await?;
            let mut output = Vec::new();
            let taken =
                transform.step(&input, last, &mut output).map_err(|cause| run.fail(&cause))?;
            input.advance(taken);
            if taken > 0 || !output.is_empty() || transform.is_busy() {
                window = WINDOW_BYTES;
                run.write(output).await?;
            } else if last {
                return Ok(());
            } else if input.len() as u64 > run.limits.memory_bytes / 4 {
                return Err(run.past_memory());
            } else {
                // Doubling keeps the work on one long record in step with its length.
                window = input.len() + 1;
            }
            end_turn().await;
        }
    }
}

impl Transform for Option<digest::Context> {
    fn step(&mut self, input: &[u8], last: bool, output: &mut Vec<u8>) -> Outcome<usize> {
        self.iter_mut().for_each(|context| context.update(input));
        if let Some(context) = self.take_if(|_| last) {
            output.extend((hex::encode(context.finish().as_ref()) + "\n").bytes());
        }
        Ok(input.len())
    }
}

#[cfg(test)]
mod tests;
