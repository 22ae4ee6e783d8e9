//! Runs filters over one part of an object, so that the parts' outputs make up the whole's.
//!
//! A part is a stripe with both ends moved on to where a record starts. For lines that is after the
//! next line feed, so a part needs the start of the next stripe, and nothing of the one before.
//! Whether such a cut is safe (not within quotes, say) is checked by the part that ends there,
//! whose own start the part before has checked. The reader takes the outputs in order, and at the
//! first part that has a doubt it runs all the rest as one stream.

mod source;

use std::ops::Range;

use berth_protocol::osd::Portion;
use berth_types::function::Scope;
use berth_types::{ErrorKind, Result};
use bytes::Bytes;
use memchr::{memchr, memchr_iter};

pub use self::source::Source;
use self::source::{Counted, line};
use crate::built_in::Input;
use crate::built_in::select::{TITLE_SAMPLE_BYTES, is_one_stream, may_be_a_title, title_len};
use crate::{Chain, Reader};

/// How far past its stripe a part looks for the end of a record.
const TAIL_MAX_BYTES: u64 = 1 << 20;
const PART_OUTPUT_MAX_BYTES: usize = 8 << 20;
const HEADER_MAX_BYTES: u64 = 32 << 20;
const BOM: &[u8] = b"\xef\xbb\xbf";

/// Filters, and how their input is cut.
pub struct Split {
    /// The filters.
    pub chain: Chain,
    /// The scope that they have in common.
    pub scope: Scope,
    /// The length of a part.
    pub stripe_bytes: u32,
}

/// Whether CSV that starts with a record surely ends outside quotes. Readers differ on a quote in
/// the middle of a field, so one of those is a doubt.
fn ends_outside_quotes(csv: &[u8]) -> bool {
    let csv = csv.strip_prefix(BOM).unwrap_or(csv);
    let is_edge = |byte: Option<&u8>| byte.is_none_or(|byte| b"\",;\t|\r\n".contains(byte));
    let mut inside = false;
    memchr_iter(b'"', csv).all(|at| {
        inside = !inside;
        is_edge(if inside { csv[..at].last() } else { csv.get(at + 1) })
    }) && !inside
}

/// Whether `test` holds for `body` and `tail` together. It may look at every byte, so it runs on
/// the functions' threads.
async fn holds(chain: &Chain, body: &Bytes, tail: &Bytes, test: fn(&[u8]) -> bool) -> Result<bool> {
    let _copy = chain.memory().take((body.len() + tail.len()) as u64).await?;
    let chunks = [body.clone(), tail.clone()];
    Ok(chain.compute(move || test(&chunks.concat())).await)
}

impl Split {
    /// The output for the stripe at `start`, or `None` if the rest must run as one stream.
    pub async fn stripe(
        &self,
        source: impl Source,
        whole: Range<u64>,
        start: u64,
    ) -> Result<Option<Bytes>> {
        match self.start(source, &Portion { whole, start, rest: false }).await? {
            Some(output) => output.all(PART_OUTPUT_MAX_BYTES, self.chain.memory()).await,
            None => Ok(None),
        }
    }

    /// The output for all from `start` on.
    pub async fn rest(&self, source: impl Source, whole: Range<u64>, start: u64) -> Result<Reader> {
        let output = self.start(source, &Portion { whole, start, rest: true }).await?;
        output.ok_or_else(|| ErrorKind::Other.because("a stream was taken for a stripe"))
    }

    /// Starts the filters on a portion. It is `None` if the rest must run as one stream.
    async fn start(&self, source: impl Source, portion: &Portion) -> Result<Option<Reader>> {
        let memory = self.chain.memory();
        let mut source = Counted::new(source, self.chain.clone(), self.stripe_bytes);
        let Portion { whole, start, rest } = portion;
        let first = *start == whole.start;
        let is_one_stripe = whole.end - whole.start <= self.stripe_bytes.into();
        let kind = if first && (*rest || is_one_stripe) { Input::Whole } else { Input::Part };
        let (mut input, header) = if *rest {
            let from = self.record_start(&mut source, whole, *start).await?;
            let header = self.header(&mut source, whole, first).await?;
            (source.stream(from..whole.end), header)
        } else {
            let Some(chunks) = self.part(&mut source, whole, *start).await? else {
                return Ok(None);
            };
            if !first && chunks.iter().all(Bytes::is_empty) {
                return Ok(Some(Reader::of([])));
            }
            if first && kind == Input::Part && self.doubts_header(&mut source, whole).await? {
                return Ok(None);
            }
            (Reader::of(chunks), self.header(&mut source, whole, first).await?)
        };
        let filter = |input| self.chain.filter_as(kind, input, self.stripe_bytes as usize);
        let Some(header) = header else { return Ok(Some(filter(input))) };

        // What the filters make of the header is in the first part's output already.
        let repeated =
            filter(Reader::of([header.clone()])).all(HEADER_MAX_BYTES as usize, memory).await?;
        input.unread(header);
        let mut output = filter(input);
        match repeated {
            Some(repeated) if output.take(repeated.len(), memory).await? == repeated => {
                Ok(Some(output))
            }
            _ => Err(ErrorKind::FunctionFailed.because(
                "the function's output does not start with what it makes of the CSV header alone, \
                 so it cannot run in parts: add it with scope object",
            )),
        }
    }

    /// Whether the first line of a CSV may be a title or a comment, which the later parts could not
    /// use for their header.
    async fn doubts_header(
        &self,
        source: &mut Counted<impl Source>,
        whole: &Range<u64>,
    ) -> Result<bool> {
        let Some(header) = self.header(source, whole, false).await? else { return Ok(false) };
        if may_be_a_title(header.strip_prefix(BOM).unwrap_or(&header).trim_ascii()) {
            return Ok(true);
        }
        let sample_end = whole.end.min(whole.start + TITLE_SAMPLE_BYTES as u64);
        if title_len(&source.read_all(whole.start..sample_end).await?, b'\n').is_some() {
            return Ok(true);
        }
        let alone =
            self.chain.filter_as(Input::Part, Reader::of([header]), self.stripe_bytes as usize);
        match alone.all(HEADER_MAX_BYTES as usize, self.chain.memory()).await {
            Err(error) if error.kind() == ErrorKind::FunctionFailed => Ok(true),
            outcome => outcome.map(|_| false),
        }
    }

    /// The CSV header to put before a part. The first part has its own.
    async fn header(
        &self,
        source: &mut Counted<impl Source>,
        whole: &Range<u64>,
        first: bool,
    ) -> Result<Option<Bytes>> {
        if first || self.scope != Scope::Csv {
            return Ok(None);
        }
        let header = line(source, whole.clone(), HEADER_MAX_BYTES, true).await?;
        header
            .map(Some)
            .ok_or_else(|| ErrorKind::FunctionFailed.because("the CSV header is over 32 MiB"))
    }

    /// The start of the first record that belongs to the part cut at `at`.
    async fn record_start(
        &self,
        source: &mut Counted<impl Source>,
        whole: &Range<u64>,
        at: u64,
    ) -> Result<u64> {
        Ok(match self.scope {
            Scope::Fixed(width) => {
                whole.end.min(whole.start + (at - whole.start).next_multiple_of(width.into()))
            }
            Scope::Lines | Scope::Csv if at > whole.start => {
                let tail = line(source, at..whole.end, TAIL_MAX_BYTES, false).await?;
                let unchecked = || ErrorKind::Invalid.because("no part of the object ends there");
                at + tail.ok_or_else(unchecked)?.len() as u64
            }
            _ => at,
        })
    }

    /// The input of the part at `start`, or `None` if it is in doubt whether it may end there.
    async fn part(
        &self,
        source: &mut Counted<impl Source>,
        whole: &Range<u64>,
        start: u64,
    ) -> Result<Option<Vec<Bytes>>> {
        let end = whole.end.min(start.saturating_add(self.stripe_bytes.into()));
        if !matches!(self.scope, Scope::Lines | Scope::Csv) {
            let from = self.record_start(source, whole, start).await?;
            let to = self.record_start(source, whole, end).await?;
            let body = from..end.max(from);
            let tail = end.max(from)..to;
            return Ok(Some(vec![source.read_all(body).await?, source.read_all(tail).await?]));
        }
        let mut body = source.read_all(start..end).await?;
        if start > whole.start {
            let Some(at) = memchr(b'\n', &body) else { return Ok(Some(Vec::new())) };
            body = body.slice(at + 1..);
        }
        if end == whole.end {
            return Ok(Some(vec![body]));
        }
        let tail = line(source, end..whole.end, TAIL_MAX_BYTES, false).await?;
        let Some(tail) = tail else { return Ok(None) };
        if start == whole.start && holds(&self.chain, &body, &tail, is_one_stream).await? {
            return Ok(None);
        }
        let quotes = || [&body, &tail].iter().any(|bytes| memchr(b'"', bytes).is_some());
        let before_header =
            start == whole.start && body.strip_prefix(BOM).unwrap_or(&body).trim_ascii().is_empty();
        let doubt = self.scope == Scope::Csv
            && (before_header
                || (quotes() && !holds(&self.chain, &body, &tail, ends_outside_quotes).await?));
        Ok((!doubt).then(|| vec![body, tail]))
    }
}

#[cfg(test)]
mod tests;
