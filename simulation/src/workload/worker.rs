//! One client's choice of its next call.

use std::collections::BTreeMap;
use std::time::Duration;

use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};

use crate::Coding;
use crate::form::LARGE_WORDS;
use crate::history::{Answer, Call, Expected, Payload};

/// The objects in use at once. Each is left after some calls, which keeps the search of its history
/// short, and leaves data at rest for repair to look after.
const OBJECTS_IN_USE: u64 = 3;
const CALLS_PER_NEW_OBJECT: u64 = 16;
const SMALL_MAX_WORDS: u32 = 600;
/// This many words fill more than two stripes of a locker that is never coded.
const LARGE_MAX_WORDS: u32 = 20_000;
/// This many make two coded pieces.
const CODED_MAX_WORDS: u32 = 80_000;

/// What a client of the workload does.
#[derive(Clone, Copy)]
pub enum Role {
    /// It only reads, so no write that waits for a lost majority holds it up.
    Reader,
    /// It makes every kind of call.
    Writer,
}

/// An object as this client last saw it.
#[derive(Clone, Copy)]
struct Seen {
    version: u64,
    size: u32,
}

pub struct Worker {
    role: Role,
    coding: Coding,
    rng: SmallRng,
    seen: BTreeMap<u64, Seen>,
}

impl Worker {
    pub fn new(role: Role, coding: Coding, seed: u64) -> Self {
        Self { role, coding, rng: SmallRng::seed_from_u64(seed), seen: BTreeMap::new() }
    }

    /// The object and the call for the workload's call with this number, which counts from 1.
    pub fn choose(&mut self, number: u32) -> (u64, Call) {
        let rng = &mut self.rng;
        let object = u64::from(number) / CALLS_PER_NEW_OBJECT + rng.random_range(0..OBJECTS_IN_USE);
        let seen = self.seen.get(&object);
        let expected = seen.map_or(Expected::Absent, |seen| Expected::Version(seen.version));
        // Most offsets fall inside the object and split a piece. The others leave a hole.
        let offset = rng.random_range(0..seen.map_or(0, |seen| seen.size) + SMALL_MAX_WORDS / 4);
        let is_coded = self.coding == Coding::On && rng.random_ratio(1, 6);
        let words = match self.coding {
            _ if is_coded => LARGE_WORDS..CODED_MAX_WORDS,
            Coding::Off if rng.random_ratio(1, 12) => 1..LARGE_MAX_WORDS,
            _ => 1..SMALL_MAX_WORDS,
        };
        let payload = Payload { write: number, words: rng.random_range(words) };
        let call = match (self.role, rng.random_range(0..40)) {
            (Role::Reader, 0..34) => Call::Get,
            (Role::Reader, _) => Call::ListMembers,
            (Role::Writer, 0..7) => Call::Get,
            (Role::Writer, 7..11) => Call::Put(payload),
            (Role::Writer, 11..16) => Call::PutIf(expected, payload),
            (Role::Writer, 16..22) => Call::Append(payload),
            (Role::Writer, 22..28) => {
                let words = if is_coded { LARGE_WORDS } else { payload.words.div_ceil(4) };
                Call::WriteAt { offset, payload: Payload { words, ..payload } }
            }
            (Role::Writer, 28..31) => Call::Truncate { size: offset },
            (Role::Writer, 31) => Call::Upload(payload),
            (Role::Writer, 32) if rng.random() => Call::Upload(payload),
            (Role::Writer, 32) => Call::AbortUpload(payload),
            (Role::Writer, 33..36) => Call::Delete,
            (Role::Writer, 36..39) => Call::ListInsert,
            (Role::Writer, _) => Call::ListRemove,
        };
        (object, call)
    }

    pub fn learn(&mut self, object: u64, answer: &Answer) {
        let seen = match *answer {
            Answer::Read { version, ref content } => Seen { version, size: content.words() },
            Answer::Written { version, size } => Seen { version, size },
            _ => return,
        };
        self.seen.insert(object, seen);
    }

    /// How long to wait before the next call.
    pub fn pause(&mut self) -> Duration {
        let max_ms = match self.role {
            Role::Reader => 300,
            Role::Writer => 40,
        };
        Duration::from_millis(self.rng.random_range(0..max_ms))
    }
}
