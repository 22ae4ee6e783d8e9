//! What can be said of a cluster whose metadata servers have no majority.

use std::fmt;

use minicbor::{Decode, Encode};

use crate::status::MemberStatus;

/// Too few metadata servers reach each other to elect a leader, so nothing can be read or written.
#[derive(Clone, Debug, Default, Encode, Decode)]
#[non_exhaustive]
pub struct QuorumLoss {
    /// Every member. One is `up` if it answers, and none leads.
    #[n(0)]
    pub members: Vec<MemberStatus>,
}

impl QuorumLoss {
    /// How many members make a majority.
    pub fn needed(&self) -> usize {
        self.members.iter().filter(|member| member.voter).count() / 2 + 1
    }

    /// How many members answer and may vote.
    pub fn available(&self) -> usize {
        let counts = |member: &&MemberStatus| member.up && member.voter && member.fenced.is_none();
        self.members.iter().filter(counts).count()
    }
}

impl fmt::Display for QuorumLoss {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "the metadata servers have no quorum: it takes {}", self.needed())?;
        if self.available() >= self.needed() {
            f.write_str(" that reach each other")?;
        }
        let mut separator = ", and ";
        for member in &self.members {
            let state = match member {
                MemberStatus { up: false, .. } => "does not answer",
                MemberStatus { fenced: Some(_), .. } => "is fenced",
                MemberStatus { voter: false, .. } => "has no vote yet",
                _ => "answers",
            };
            write!(f, "{separator}{} {state}", member.address)?;
            separator = ", ";
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_member_that_is_fenced_or_has_no_vote_does_not_count() {
        let member = |address: &str| MemberStatus {
            address: address.into(),
            voter: true,
            up: true,
            ..MemberStatus::default()
        };
        let members = vec![
            member("a:1"),
            MemberStatus { up: false, ..member("b:1") },
            MemberStatus { fenced: Some("it differs".into()), ..member("c:1") },
            MemberStatus { voter: false, ..member("d:1") },
        ];
        let loss = QuorumLoss { members };
        assert_eq!((loss.available(), loss.needed()), (1, 2));
        assert_eq!(
            loss.to_string(),
            "the metadata servers have no quorum: it takes 2, and a:1 answers, b:1 does not \
             answer, c:1 is fenced, d:1 has no vote yet"
        );
    }
}
