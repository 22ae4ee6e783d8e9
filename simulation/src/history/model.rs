//! What each call does to one object, and which answers it may give: `docs/semantics.md` as code.

use super::{Answer, Call, Content, Expected};

/// An object that exists.
#[derive(Clone, Default, PartialEq, Eq, Hash)]
pub struct Object {
    content: Content,
    /// It is `None` after an unanswered write, until a later answer tells it.
    version: Option<u64>,
    is_member: bool,
}

#[derive(Clone, PartialEq, Eq, Hash)]
pub enum State {
    Absent,
    Present(Object),
}

impl State {
    /// The state after `call`, or `None` if the call cannot get `answer` in this state.
    pub fn step(&self, call: Call, answer: &Answer) -> Option<Self> {
        match self {
            Self::Absent => step_absent(call, answer),
            Self::Present(object) => object.step(call, answer),
        }
    }
}

fn step_absent(call: Call, answer: &Answer) -> Option<State> {
    use Call::*;
    match (call, answer) {
        (Get | Truncate { .. } | Delete | ListInsert, Answer::Absent)
        | (ListRemove | ListMembers, Answer::NotMember)
        | (PutIf(Expected::Version(_), _), Answer::ConditionFailed)
        | (AbortUpload(_), Answer::Aborted) => Some(State::Absent),
        (PutIf(Expected::Absent, payload), _) => Object::default().step(Put(payload), answer),
        (Put(_) | Upload(_) | Append(_) | WriteAt { .. }, _) => {
            Object::default().step(call, answer)
        }
        _ => None,
    }
}

impl Object {
    fn step(&self, call: Call, answer: &Answer) -> Option<State> {
        use Call::*;
        let content = &self.content;
        let next = match (call, answer) {
            (Get, Answer::Read { version, content: read }) if read == content => {
                self.seen_at(*version)?
            }
            (Put(payload) | Upload(payload), _) => self.written(payload.into(), answer)?,
            (PutIf(Expected::Absent, _), Answer::ConditionFailed) => self.clone(),
            (PutIf(Expected::Version(expected), _), Answer::ConditionFailed) => {
                (self.version != Some(expected)).then(|| self.clone())?
            }
            (PutIf(Expected::Version(expected), payload), _) => {
                self.seen_at(expected)?.written(payload.into(), answer)?
            }
            (Append(payload), _) => {
                self.written(content.overwritten(content.words(), payload), answer)?
            }
            (WriteAt { offset, payload }, _) => {
                self.written(content.overwritten(offset, payload), answer)?
            }
            (Truncate { size }, _) => self.written(content.resized(size), answer)?,
            (AbortUpload(_), Answer::Aborted) => self.clone(),
            (Delete, Answer::Deleted | Answer::Unknown) => return Some(State::Absent),
            (ListInsert, Answer::Inserted | Answer::Unknown) if !self.is_member => {
                Self { is_member: true, ..self.clone() }
            }
            (ListRemove, Answer::Removed | Answer::Unknown) if self.is_member => {
                Self { is_member: false, ..self.clone() }
            }
            (ListInsert, Answer::AlreadyMember) if self.is_member => self.clone(),
            (ListMembers, Answer::Member { version }) if self.is_member => {
                self.seen_at(*version)?
            }
            (ListRemove | ListMembers, Answer::NotMember) if !self.is_member => self.clone(),
            _ => return None,
        };
        Some(State::Present(next))
    }

    /// The object with its version known, if `version` can be its version.
    fn seen_at(&self, version: u64) -> Option<Self> {
        let possible = self.version.is_none_or(|known| known == version);
        possible.then(|| Self { version: Some(version), ..self.clone() })
    }

    /// The object with new content, if `answer` reports that size and a higher version.
    fn written(&self, content: Content, answer: &Answer) -> Option<Self> {
        let version = match *answer {
            Answer::Written { version, size }
                if size == content.words() && self.version < Some(version) =>
            {
                Some(version)
            }
            Answer::Unknown => None,
            _ => return None,
        };
        Some(Self { content, version, is_member: self.is_member })
    }
}
