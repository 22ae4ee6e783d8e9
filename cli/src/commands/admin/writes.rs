//! Whether puts succeed, going by the status. `berth status` and `berth doctor` both tell that.

use berth_client::{ClusterStatus, MemberStatus, Space};
use berth_types::space::SPACE_LOW_PERCENT;
use berth_types::status::{VOLUME_FILLING_PERCENT, VOLUME_STRAINED_PERCENT};

use crate::output::redundancy::show_redundancy;
use crate::units::{count, show_size};

/// From the best to the worst.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Writes {
    Ok,
    /// The leader does not tell the usable space.
    Unknown,
    MetadataLow,
    SpaceLow,
    MetadataFull,
    Full,
    TooFewNodes,
}

impl Writes {
    /// The worst that any locker meets.
    pub fn of_cluster(status: &ClusterStatus) -> Self {
        let disks = spaces_in_use(status).map(Self::of_space).max().unwrap_or(Self::Unknown);
        status.members.iter().map(Self::of_member).fold(disks, Self::max)
    }

    pub fn of_space(space: &Space) -> Self {
        if space.nodes < space.nodes_needed() {
            Self::TooFewNodes
        } else if space.usable_bytes == 0 {
            Self::Full
        } else if space.usable_bytes < space.capacity_bytes / 100 * SPACE_LOW_PERCENT {
            Self::SpaceLow
        } else {
            Self::Ok
        }
    }

    /// A member that is down holds back no write.
    pub fn of_member(member: &MemberStatus) -> Self {
        match member.volume_percent.filter(|_| member.up) {
            Some(VOLUME_STRAINED_PERCENT..) => Self::MetadataFull,
            Some(VOLUME_FILLING_PERCENT..) => Self::MetadataLow,
            _ => Self::Ok,
        }
    }

    /// Its word in JSON.
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Ok => "ok",
            Self::Unknown => "unknown",
            Self::MetadataLow => "metadata-low",
            Self::SpaceLow => "space-low",
            Self::MetadataFull => "metadata-full",
            Self::Full => "full",
            Self::TooFewNodes => "too-few-nodes",
        }
    }
}

/// The spaces that lockers use. The default one counts also while there is no locker at all.
pub fn spaces_in_use(status: &ClusterStatus) -> impl Iterator<Item = &Space> {
    status.space.iter().filter(|space| space.lockers > 0 || status.lockers == 0)
}

/// Such as `3 replicas on nvme`, or `4+2 coding`.
pub fn show_settings(space: &Space) -> String {
    let tier = space.tier.map(|tier| format!(" on {tier}")).unwrap_or_default();
    show_redundancy(space.replicas, space.erasure) + &tier
}

/// Such as `1 GiB of 4 GiB usable at 3 replicas`.
pub fn show_space(space: &Space) -> String {
    let mut settings = show_settings(space);
    if space.writes_replicas == Some(true) {
        settings += ", which falls back to replicas for now";
    }
    if Writes::of_space(space) == Writes::TooFewNodes {
        let needed = count(space.nodes_needed(), "node");
        return format!("none usable at {settings}: that takes {needed}, with {} up", space.nodes);
    }
    let usable = show_size(space.usable_bytes);
    format!("{usable} of {} usable at {settings}", show_size(space.capacity_bytes))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn space(lockers: u64, nodes: u64, usable_bytes: u64) -> Space {
        let mut space = Space::default();
        space.replicas = 3;
        space.lockers = lockers;
        space.nodes = nodes;
        space.usable_bytes = usable_bytes;
        space.capacity_bytes = 1000;
        space
    }

    fn writes(spaces: &[Space], volume_percent: u8) -> Writes {
        let mut member = MemberStatus::default();
        member.up = true;
        member.volume_percent = Some(volume_percent);
        let mut status = ClusterStatus::default();
        status.lockers = spaces.iter().map(|space| space.lockers).sum();
        status.space = spaces.to_vec();
        status.members = vec![member];
        Writes::of_cluster(&status)
    }

    #[test]
    fn the_worst_that_any_locker_meets_counts() {
        assert_eq!(writes(&[space(1, 3, 200)], 64), Writes::Ok);
        assert_eq!(writes(&[space(1, 3, 200)], 65), Writes::MetadataLow);
        assert_eq!(writes(&[space(1, 3, 199)], 0), Writes::SpaceLow);
        assert_eq!(writes(&[space(1, 3, 199)], 75), Writes::MetadataFull);
        assert_eq!(writes(&[space(1, 3, 900), space(1, 3, 0)], 0), Writes::Full);
        assert_eq!(writes(&[space(0, 1, 0)], 0), Writes::TooFewNodes);
        assert_eq!(writes(&[], 0), Writes::Unknown);
    }

    #[test]
    fn default_settings_that_no_locker_has_do_not_count() {
        assert_eq!(writes(&[space(0, 1, 0), space(1, 3, 900)], 0), Writes::Ok);
    }
}
