//! Finds shards on nodes of one disk, and spoils them.

use berth_buffer::Checked;
use berth_e2e::{Cluster, Server};
use berth_engine::{Engine, Options, PieceId};
use berth_protocol::overhead::LEASE_PIECES;

use super::{PAGE, SHARD};
use crate::corruption::flip;
use crate::fixture::noise;

/// All the bytes of each node's disk.
pub fn read_disks(cluster: &Cluster) -> Vec<Vec<u8>> {
    cluster.osds.iter().map(|osd| std::fs::read(osd.dir().join("berth.disk")).unwrap()).collect()
}

/// Whether the first page of `shard` is on `disk`, unharmed.
pub fn holds(disk: &[u8], shard: &[u8]) -> bool {
    disk.chunks(PAGE).any(|page| page == &shard[..PAGE])
}

/// For each data shard of `piece` at 4+2, the index of the node that holds it.
pub fn data_holders(cluster: &Cluster, piece: &[u8]) -> Vec<usize> {
    let disks = read_disks(cluster);
    let holder = |shard| disks.iter().position(|disk| holds(disk, shard));
    piece.chunks(SHARD).map(|shard| holder(shard).expect("a node holds the shard")).collect()
}

/// Flips a bit in the first page of each of the first `count` data shards of `piece` at 4+2.
pub fn corrupt_shards(cluster: &Cluster, piece: &[u8], count: usize) {
    let shards = data_holders(cluster, piece).into_iter().zip(piece.chunks(SHARD));
    shards.take(count).for_each(|(holder, shard)| flip(&cluster.osds[holder], [shard]));
}

/// Restarts a node with other bytes under each of its ids. The disk's own checksums match them.
pub fn swap_shards(osd: &mut Server) {
    osd.stop();
    let engine = Engine::open(&osd.dir().join("berth.disk"), &Options::default()).unwrap();
    let held = engine.list(PieceId(LEASE_PIECES), 1000);
    assert!(!held.is_empty(), "the node holds nothing");
    for shard in held {
        engine.delete(vec![shard.id]).wait().unwrap();
        engine.put(shard.id, Checked::new(noise(shard.id.0, SHARD))).wait().unwrap();
    }
    engine.close();
    osd.start();
}
