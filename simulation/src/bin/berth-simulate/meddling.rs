//! What the admin changes while the faults strike, so that repair has to move and convert pieces.
//!
//! Faults destroy only what one disk holds. Each form here survives that, and so does each write that
//! is answered under it, so no lost byte is ever excused.

use std::time::Duration;

use berth_client::{Client, Erasure, Result};
use berth_simulation::{Aging, Coding, Form, scheme};
use rand::seq::IndexedRandom;
use rand::{random, random_range, random_ratio};
use tokio::time::sleep;

use crate::cluster::Tiers;

/// The schemes that a coded run's disks carry, also without the victim. Some share their K, and so
/// some of their shards.
const SCHEMES: [(u8, u8); 7] = [(1, 2), (2, 1), (2, 2), (3, 1), (3, 2), (3, 3), (4, 2)];
/// The schemes that its `hdd` disks carry.
const COLD_SCHEMES: [(u8, u8); 3] = [(2, 1), (2, 2), (3, 2)];

fn any_of(schemes: &[(u8, u8)]) -> Erasure {
    let (data, parity) = schemes[random_range(0..schemes.len())];
    scheme(data, parity)
}

pub fn any_scheme() -> Erasure {
    any_of(&SCHEMES)
}

fn any_replicas() -> Form {
    Form::Replicas(random_range(2..=4))
}

/// The kinds of change that a run's admin makes.
#[derive(Clone, Copy)]
pub struct Meddling {
    coding: Coding,
    tiers: Tiers,
    drains: bool,
}

impl Meddling {
    /// Half of the runs drain disks. Every coded run changes its schemes.
    pub fn draw(coding: Coding, tiers: Tiers) -> Self {
        Self { coding, tiers, drains: random() }
    }

    /// Makes changes for as long as it `goes_on`. A fault may spoil one, or the cluster refuse it.
    pub async fn run(self, admin: &Client, goes_on: impl Fn() -> bool) {
        while (self.drains || self.coding == Coding::On) && goes_on() {
            if self.drains && random() {
                _ = drain_or_undrain(admin).await;
            } else {
                _ = self.change_forms(admin).await;
            }
            sleep(Duration::from_millis(random_range(500..4000))).await;
        }
    }

    async fn change_forms(self, admin: &Client) -> Result<()> {
        if self.has_cold_schemes() {
            Aging::set_cold_scheme(admin, random_ratio(3, 4).then(|| any_of(&COLD_SCHEMES)))
                .await?;
        }
        let codes = self.coding == Coding::On && random_ratio(4, 5);
        let form = if codes { Form::Shards(any_scheme()) } else { any_replicas() };
        form.set(admin).await
    }

    fn has_cold_schemes(self) -> bool {
        self.coding == Coding::On && self.tiers == Tiers::Two
    }

    /// Gives the lockers the forms that they end in. No disk may be draining.
    pub async fn set_last_forms(self, admin: &Client) -> Result<()> {
        if self.has_cold_schemes() {
            Aging::set_cold_scheme(admin, Some(Aging::last_cold_scheme())).await?;
        }
        self.coding.last_form().set(admin).await
    }
}

async fn drain_or_undrain(admin: &Client) -> Result<()> {
    let disks = admin.status().await?.disks;
    let Some(disk) = disks.choose(&mut rand::rng()) else { return Ok(()) };
    if random_ratio(1, 3) {
        admin.drain_disk(&disk.id).await
    } else {
        admin.undrain_disk(&disk.id).await
    }
}

pub async fn undrain_all(admin: &Client) -> Result<()> {
    for disk in admin.status().await?.disks.iter().filter(|disk| disk.draining) {
        admin.undrain_disk(&disk.id).await?;
    }
    Ok(())
}
