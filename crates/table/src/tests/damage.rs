use super::*;
use crate::row_group::block::{BLOCK_BYTES, CONTENT_BYTES, seal};
use crate::row_group::shape::Shape;
use crate::{Error, Totals, plain_row_group};

#[test]
fn a_changed_or_misplaced_block_fails_its_checksum() {
    for layout in LAYOUTS {
        let row_group = row_groups(&every_type(3, 400), layout, 1 << 20).remove(0);
        let other = row_groups(&every_type(4, 400), layout, 1 << 20).remove(0);
        let second = BLOCK_BYTES..2 * BLOCK_BYTES;
        let mut flipped = row_group.stored[second.clone()].to_vec();
        flipped[100] ^= 1;
        for block in [
            &flipped,
            &row_group.stored[..BLOCK_BYTES],
            &other.stored[second.clone()],
            &[0; BLOCK_BYTES],
        ] {
            let mut stored = row_group.stored.to_vec();
            stored[second.clone()].copy_from_slice(block);
            assert_eq!(plain_row_group(&row_group.shape, stored.into()), Err(Error::Checksum(1)));
        }
    }
}

fn mutate(bytes: &[u8], rng: &mut SmallRng) -> Vec<u8> {
    let mut bytes = bytes.to_vec();
    for _ in 0..rng.random_range(1..3 + bytes.len() / 200) {
        let at = rng.random_range(0..bytes.len());
        bytes[at] =
            [rng.random(), bytes[at] ^ 1, rng.random_range(0..24), 0xff][rng.random_range(0..4)];
    }
    bytes
}

#[test]
fn no_shape_plan_or_content_that_a_client_can_send_makes_a_node_panic() {
    let records = every_type(5, 60);
    let mut rng = SmallRng::seed_from_u64(5);
    let filter =
        ["int8 * int16 - 1 < float32 OR string IN ('a', 'b') OR bytes < string OR int64 != 0"
            .into()];
    let calls = ["count(*), sum(int32 * 2.5), max(string), min(float64), avg(uint8)".into()];
    let queries = [
        Query::of_records(&records.schema(), &Vec::from_iter(0..20), &[]).unwrap(),
        Query::of_records(&records.schema(), &[1, 12, 14, 19], &filter).unwrap(),
        Query::of_totals(&records.schema(), &[1, 10, 13], &calls, &filter).unwrap(),
    ];
    let row_groups = LAYOUTS.map(|layout| row_groups(&records, layout, 1 << 20).remove(0));
    let mut outcomes = [0; 2];
    for round in 0..9000 {
        let mut row_group = row_groups[round % 3].clone();
        let query = &queries[round / 3 % 3];
        let mut plan = query.plan().to_vec();
        match rng.random_range(0..3) {
            0 => plan = mutate(&plan, &mut rng),
            1 => row_group.shape = mutate(&row_group.shape, &mut rng),
            _ => {
                let blocks =
                    row_group.stored.chunks(BLOCK_BYTES).map(|block| &block[..CONTENT_BYTES]);
                let contents = mutate(&blocks.collect::<Vec<_>>().concat(), &mut rng);
                row_group.stored = seal(&contents, Shape::parse(&row_group.shape).unwrap().salt);
            }
        }
        _ = plain_row_group(&row_group.shape, row_group.stored.clone());
        _ = query.may_match(&mutate(&row_group.bounds, &mut rng));
        let answer = answer(&row_group, &plan, rng.random_range(0..30)..rng.random_range(30..62));
        outcomes[usize::from(answer.is_ok())] += 1;
        for answer in answer.iter().flat_map(|own| [own.to_vec(), mutate(own, &mut rng)]) {
            let mut totals = Totals::new(query);
            _ = match round / 3 % 3 {
                2 => totals.add(query, &answer).and_then(|()| totals.finish(query)),
                _ => query.records(&answer),
            };
        }
    }
    assert!(outcomes.iter().all(|count| *count > 1000), "{outcomes:?}");
}
