//! Looks for unreadable pieces where their records do not say they are.
//!
//! Since a backup was made, repair may have moved a piece, coded it, or replicated it again. The
//! restored record knows none of that.

use std::collections::BTreeMap;

use berth_metadata_state::State;
use berth_metadata_state::record::{Holding, OwnedPiece, Piece, Shards};
use berth_metadata_state::repair::walk;
use berth_protocol::osd;
use berth_types::Result;
use berth_types::erasure::{Erasure, Role};
use berth_types::id::{DiskId, PieceId};
use berth_types::version::FormatVersion;
use futures_util::future::join_all;

use crate::background::repair::{CheckDepth, Fleet, Job, Recode, Repair, Verdict};

/// Repair's own tries on a lost piece change its record, and so undo an adoption that is under way.
const TRIES_MAX: usize = 5;

pub struct Search<'a> {
    pub repair: &'a Repair,
    pub fleet: &'a Fleet,
}

/// What a disk holds of a piece, and the CRC32C of that.
type Found = (Holding, u32);

impl Search<'_> {
    /// Puts what it finds in the pieces' records. Returns the pieces that are nowhere.
    pub async fn recover(&self, mut lost: Vec<OwnedPiece>) -> Result<Vec<OwnedPiece>> {
        let copier = &self.repair.copier;
        let mut nowhere = Vec::new();
        for _ in 0..TRIES_MAX {
            let mut jobs = self.find_replicas(&lost).await;
            remove_pieces_of(&jobs, &mut lost);
            if !lost.is_empty() && copier.replicated.active_version() > FormatVersion::FIRST {
                jobs.extend(self.find_other_forms(&lost).await);
                remove_pieces_of(&jobs, &mut lost);
            }
            nowhere.append(&mut lost);
            if jobs.is_empty() {
                break;
            }
            let mut tried = jobs.iter().map(|job| job.owned.clone()).collect();
            remove_pieces_of(&copier.carry_out(jobs).await?, &mut tried);
            let read_again = |state: &State| -> Result<Vec<_>> {
                let again = |owned| walk::find_again(state.lockers(), owned).transpose();
                tried.iter().filter_map(again).collect()
            };
            lost = copier.replicated.read_stale(read_again)?;
        }
        nowhere.append(&mut lost);
        // The pieces of one object are counted together.
        nowhere.sort_by(|a, b| (a.locker, &a.name).cmp(&(b.locker, &b.name)));
        Ok(nowhere)
    }

    /// The jobs that adopt replicas on other disks, for pieces whose records name replicas.
    async fn find_replicas(&self, lost: &[OwnedPiece]) -> Vec<Job> {
        let replicated = || lost.iter().filter(|owned| owned.piece.shards.is_none());
        let elsewhere = |piece: &Piece| -> Vec<Holding> {
            let others = self.fleet.disks.keys().filter(|disk| !piece.disks.contains(disk));
            let others = others.copied().map(Holding::whole);
            others.filter(|held| self.fleet.may_receive(*held, piece)).collect()
        };
        let mut asked = Vec::new();
        for owned in replicated() {
            asked.extend(elsewhere(&owned.piece).into_iter().map(|held| (owned.clone(), held)));
        }
        let checked = self.repair.copier.check(&asked, CheckDepth::Bytes).await;
        let adopt = |owned: &OwnedPiece| {
            let mut good = elsewhere(&owned.piece);
            good.retain(|held| checked.is_good(*held, &owned.piece) == Some(true));
            let targets: Vec<_> = good.iter().map(|held| held.disk).collect();
            let verdict =
                (!targets.is_empty()).then(|| Verdict { targets, ..Verdict::default() })?;
            Some(Job::new(owned.clone(), verdict, true))
        };
        replicated().filter_map(adopt).collect()
    }

    /// The jobs that adopt shards, or the replicas of a piece whose record names shards. Each reads
    /// the piece and checks it against its writer's checksum, before any record counts on it.
    async fn find_other_forms(&self, lost: &[OwnedPiece]) -> Vec<Job> {
        let copier = &self.repair.copier;
        let ask = |&disk: &DiskId| async move {
            let address = copier.liveness.if_up(disk)?.address;
            let pieces = lost.iter().map(|owned| owned.piece.id).collect();
            Some((disk, copier.osd_nodes.call(&address, osd::Find { disk, pieces }).await.ok()?))
        };
        let mut by_piece: BTreeMap<PieceId, Vec<Found>> = BTreeMap::new();
        for (disk, held) in join_all(self.fleet.disks.keys().map(ask)).await.into_iter().flatten() {
            for (piece, role, crc) in held {
                by_piece.entry(piece).or_default().push((Holding { disk, role }, crc));
            }
        }
        let adopt = |owned: &OwnedPiece| {
            let piece = &owned.piece;
            let mut found = by_piece.remove(&piece.id)?;
            let is_known_bad = |held: Holding| !self.fleet.is_sound(held, piece);
            found.retain(|(held, _)| self.fleet.may_receive(*held, piece) && !is_known_bad(*held));
            let as_found = as_replicas(piece, &found).or_else(|| as_shards(piece, &found))?;
            let recode = Recode {
                scheme: as_found.scheme(),
                built: as_found.holdings().collect(),
                found: Some(as_found.into()),
                ..Recode::default()
            };
            Some(Job { recode: Some(recode), ..Job::new(owned.clone(), Verdict::default(), true) })
        };
        lost.iter().filter_map(adopt).collect()
    }
}

fn remove_pieces_of(jobs: &[Job], pieces: &mut Vec<OwnedPiece>) {
    pieces.retain(|owned| jobs.iter().all(|job| job.owned.piece.id != owned.piece.id));
}

fn as_replicas(piece: &Piece, found: &[Found]) -> Option<Piece> {
    let is_replica = |(held, crc): &&Found| held.role == Role::WHOLE && *crc == piece.stored().crc;
    let disks: Vec<_> = found.iter().filter(is_replica).map(|(held, _)| held.disk).collect();
    (!disks.is_empty()).then(|| Piece { disks, shards: None, ..piece.clone() })
}

/// The piece under the K that has the most shards to spare, if any has enough. A shard does not say
/// what M was, so that is the least which its position allows, and repair makes up the rest.
fn as_shards(piece: &Piece, found: &[Found]) -> Option<Piece> {
    let mut by_data_shards: BTreeMap<u8, Vec<Found>> = BTreeMap::new();
    for &(held, crc) in found.iter().filter(|(held, _)| held.role != Role::WHOLE) {
        let shards = by_data_shards.entry(held.role.data_shards()).or_default();
        if shards.iter().all(|(other, _)| other.role != held.role && other.disk != held.disk) {
            shards.push((held, crc));
        }
    }
    let spare = |(data, shards): &(u8, Vec<Found>)| shards.len().checked_sub((*data).into());
    let (data, shards) =
        by_data_shards.into_iter().max_by_key(spare).filter(|it| spare(it).is_some())?;
    let last = shards.iter().map(|(held, _)| held.role.position() as u8).max()?;
    let scheme = Erasure::new(data, (last + 1 - data).max(1)).ok()?;
    let mut crcs = vec![0; scheme.shards().into()];
    shards.iter().for_each(|(held, crc)| crcs[held.role.position()] = *crc);
    let shards = Shards::new(scheme, crcs, shards.into_iter().map(|(held, _)| held));
    Some(Piece { disks: Vec::new(), shards: Some(shards.into()), ..piece.clone() })
}
