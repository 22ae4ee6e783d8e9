//! How many disks and nodes may fail, while every piece is stored as its locker asks.

use std::collections::BTreeSet;

use berth_metadata_state::cluster::spread;
use berth_metadata_state::record::{Disk, Locker, LockerSettings};
use berth_types::erasure::Erasure;
use berth_types::health::Margin;
use berth_types::locker::Tier;

#[derive(PartialEq, Eq, PartialOrd, Ord)]
enum Redundancy {
    Replicas(u8),
    Shards(Erasure),
}

/// One way in which pieces are stored, and on which tier.
type Form = (Redundancy, Option<Tier>);

/// The margin of the lockers that hold any bytes, or else that of a `default` one.
pub fn when_whole(disks: &[Disk], lockers: &[Locker], default: &LockerSettings) -> Margin {
    let mut forms = BTreeSet::new();
    for locker in lockers.iter().filter(|locker| locker.usage.used_bytes > 0) {
        let settings = &locker.settings;
        forms.extend(own_forms(settings));
        let Some(scheme) = settings.cold_erasure.or(settings.erasure) else { continue };
        let form_on = |tier: Tier| (Redundancy::Shards(scheme), settings.tier.max(Some(tier)));
        match locker.usage.lifecycle.and_then(|rules| rules.transitions) {
            Some((fastest, slowest)) => forms.extend([fastest, slowest].map(form_on)),
            // Rules that are gone may have moved objects.
            None if settings.cold_erasure.is_some() => {
                forms.insert((Redundancy::Shards(scheme), None));
            }
            None => {}
        }
    }
    if forms.is_empty() {
        forms.extend(own_forms(default));
    }
    forms.into_iter().map(|form| of_form(disks, form)).reduce(Margin::least).unwrap_or_default()
}

fn own_forms(settings: &LockerSettings) -> impl Iterator<Item = Form> {
    let forms = settings
        .erasure
        .map(Redundancy::Shards)
        .into_iter()
        .chain([Redundancy::Replicas(settings.replicas)]);
    forms.map(|form| (form, settings.tier))
}

fn of_form(disks: &[Disk], (form, tier): Form) -> Margin {
    let topology = spread::topology(disks, tier);
    match form {
        Redundancy::Shards(scheme) => Margin::new(scheme.parity(), topology.nodes_survived(scheme)),
        Redundancy::Replicas(replicas) => {
            let spare = topology.nodes().min(replicas.into()).saturating_sub(1) as u8;
            Margin::new(spare, spare)
        }
    }
}
