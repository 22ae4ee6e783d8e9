//! Finds out whether the metadata servers have a quorum, by asking each of them side by side.
//!
//! The members judge that themselves, as a caller may have a way to only one of them. The quorum
//! counts as lost when every member that answers says so. One that is cut off from a sound majority
//! says so too, and is overruled by any of the others.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use berth_protocol::metadata::Introduction;
use berth_protocol::metadata::peer::Introduce;
use berth_types::quorum::QuorumLoss;
use berth_types::{ErrorKind, Result};
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};

use crate::leader::Leader;

/// Times are counted in looks, so that a pause of this process is not taken for the members'.
const LOOK_INTERVAL: Duration = Duration::from_millis(250);
const ASK_TIMEOUT: Duration = Duration::from_secs(5);
/// An answer counts for this long.
const FRESH_LOOKS: u64 = 8;
/// Each member gets this long to overrule one that says that the quorum is lost.
const GRACE_LOOKS: u64 = 4;
const SILENT_LOOKS: u64 = 14;
/// This is several times what an election takes.
const LEADERLESS_LOOKS: u64 = 60;

/// What the members' latest answers amount to.
#[derive(Clone, Debug)]
pub enum Quorum {
    /// The cluster commits. A member of version 1 does not tell, and is given the benefit.
    Present,
    /// It is too early to say, as during an election.
    Undecided,
    /// Too few members reach each other.
    Lost(QuorumLoss),
    /// No member has answered for some seconds.
    Silent,
    /// Members answer, and yet none has committed anything for much longer than an election takes.
    Leaderless,
}

/// Keeps asking the members, for as long as [`look`](Self::look) is called.
pub struct QuorumWatch {
    leader: Arc<Leader>,
    asks: JoinSet<(String, Option<Result<Introduction>>)>,
    answers: Answers,
}

/// What one member said.
enum Answer {
    Commits,
    Unsure,
    Lost(QuorumLoss),
    /// It is empty, and waits to be added.
    NotJoined,
}

#[derive(Default)]
struct Answers {
    look: u64,
    last_answer_look: u64,
    last_commit_look: u64,
    by_address: BTreeMap<String, Asked>,
}

struct Asked {
    first_look: u64,
    is_under_way: bool,
    /// Its latest answer, and the look at which that came.
    answer: Option<(u64, Answer)>,
}

impl QuorumWatch {
    /// `leader` should have connections of its own, on which no other request can be in the way.
    pub fn new(leader: Leader) -> Self {
        Self { leader: Arc::new(leader), asks: JoinSet::new(), answers: Answers::default() }
    }

    /// Asks, waits a quarter of a second, and judges by the answers so far.
    pub async fn look(&mut self) -> Quorum {
        self.ask_all();
        sleep(LOOK_INTERVAL).await;
        self.answers.look += 1;
        while let Some(Ok((address, outcome))) = self.asks.try_join_next() {
            if let Some(Ok(Introduction { members, .. })) = &outcome
                && !members.is_empty()
            {
                self.leader.note_members(members.clone());
            }
            self.answers.note(&address, outcome.and_then(Answer::of));
        }
        self.answers.judge()
    }

    fn ask_all(&mut self) {
        let addresses = self.leader.addresses();
        self.answers
            .by_address
            .retain(|known, asked| asked.is_under_way || addresses.contains(known));
        for address in addresses {
            if self.answers.begin_asking(&address) {
                let leader = self.leader.clone();
                self.asks.spawn(async move {
                    let outcome = timeout(ASK_TIMEOUT, leader.call_at(&address, Introduce)).await;
                    (address, outcome.ok())
                });
            }
        }
    }
}

impl Answer {
    fn of(outcome: Result<Introduction>) -> Option<Self> {
        match outcome {
            Ok(Introduction { quorum_loss: Some(loss), .. }) => Some(Self::Lost(loss)),
            Ok(Introduction { members, .. }) if members.is_empty() => Some(Self::NotJoined),
            Ok(Introduction { commits: Some(false), .. }) => Some(Self::Unsure),
            Ok(_) => Some(Self::Commits),
            Err(error) if error.kind() == ErrorKind::Unsupported => Some(Self::Commits),
            Err(_) => None,
        }
    }
}

impl Answers {
    /// Says whether `address` is to be asked, which it is not while a question is under way.
    fn begin_asking(&mut self, address: &str) -> bool {
        let new = Asked { first_look: self.look, is_under_way: false, answer: None };
        let asked = self.by_address.entry(address.to_owned()).or_insert(new);
        !std::mem::replace(&mut asked.is_under_way, true)
    }

    fn note(&mut self, address: &str, answer: Option<Answer>) {
        let Some(asked) = self.by_address.get_mut(address) else { return };
        asked.is_under_way = false;
        let Some(answer) = answer else { return };
        self.last_answer_look = self.look;
        if matches!(answer, Answer::Commits) {
            self.last_commit_look = self.look;
        }
        asked.answer = Some((self.look, answer));
    }

    fn judge(&self) -> Quorum {
        let mut losses = Vec::new();
        let mut may_be_overruled = false;
        for asked in self.by_address.values() {
            match asked.answer.as_ref().filter(|(look, _)| self.look - look < FRESH_LOOKS) {
                Some((_, Answer::Commits)) => return Quorum::Present,
                Some((_, Answer::Unsure)) => may_be_overruled = true,
                Some((_, Answer::Lost(loss))) => losses.push(loss),
                Some((_, Answer::NotJoined)) => {}
                None => may_be_overruled |= self.look - asked.first_look < GRACE_LOOKS,
            }
        }
        match losses.split_first() {
            Some((first, others)) if !may_be_overruled && self.look > GRACE_LOOKS => {
                Quorum::Lost(merged(first, others))
            }
            _ if self.look - self.last_answer_look >= SILENT_LOOKS => Quorum::Silent,
            _ if self.look - self.last_commit_look >= LEADERLESS_LOOKS => Quorum::Leaderless,
            _ => Quorum::Undecided,
        }
    }
}

/// One account out of several members'. A member answers if any of them says so.
fn merged(first: &QuorumLoss, others: &[&QuorumLoss]) -> QuorumLoss {
    let mut all = first.clone();
    for heard in others.iter().flat_map(|loss| &loss.members).filter(|member| member.up) {
        if let Some(member) = all.members.iter_mut().find(|member| member.id == heard.id) {
            member.clone_from(heard);
        }
    }
    all
}

#[cfg(test)]
mod tests {
    use berth_types::status::MemberStatus;

    use super::*;

    const MEMBERS: [&str; 3] = ["a", "b", "c"];

    /// What a member says that hears from nobody.
    fn alone(own: &str) -> Option<Answer> {
        let mut loss = QuorumLoss::default();
        for id in MEMBERS {
            let mut member = MemberStatus::default();
            member.id = id.into();
            member.voter = true;
            member.up = id == own;
            loss.members.push(member);
        }
        Some(Answer::Lost(loss))
    }

    fn after(answers: &mut Answers, looks: u64, said: fn(&str) -> Option<Answer>) -> Quorum {
        for _ in 0..looks {
            MEMBERS.iter().for_each(|address| assert!(answers.begin_asking(address)));
            answers.look += 1;
            MEMBERS.iter().for_each(|address| answers.note(address, said(address)));
        }
        answers.judge()
    }

    #[test]
    fn a_survivor_is_believed_once_the_others_have_had_time_to_overrule_it() {
        let survivor = |own: &str| alone(own).filter(|_| own == "a");
        let mut answers = Answers::default();
        assert!(matches!(after(&mut answers, GRACE_LOOKS, survivor), Quorum::Undecided));
        assert!(matches!(after(&mut answers, 1, survivor), Quorum::Lost(_)));
    }

    #[test]
    fn a_member_that_is_cut_off_is_overruled_even_during_an_election() {
        let sound = |own: &str| if own == "a" { alone(own) } else { Some(Answer::Commits) };
        let electing = |own: &str| if own == "a" { alone(own) } else { Some(Answer::Unsure) };
        let mut answers = Answers::default();
        assert!(matches!(after(&mut answers, 100, sound), Quorum::Present));
        assert!(matches!(after(&mut answers, 30, electing), Quorum::Undecided));
        assert!(matches!(after(&mut answers, 30, electing), Quorum::Leaderless));
    }

    #[test]
    fn an_empty_member_overrules_nobody() {
        let said = |own: &str| if own == "a" { alone(own) } else { Some(Answer::NotJoined) };
        assert!(matches!(after(&mut Answers::default(), 10, said), Quorum::Lost(_)));
    }

    #[test]
    fn members_that_are_cut_off_from_each_other_are_all_named_as_answering() {
        let quorum = after(&mut Answers::default(), 10, alone);
        assert!(matches!(quorum, Quorum::Lost(loss) if loss.available() == 3));
    }

    #[test]
    fn silence_counts_only_when_it_lasts() {
        let mut answers = Answers::default();
        after(&mut answers, 1, |_| Some(Answer::Commits));
        assert!(matches!(after(&mut answers, SILENT_LOOKS - 1, |_| None), Quorum::Undecided));
        assert!(matches!(after(&mut answers, 1, |_| None), Quorum::Silent));
    }
}
