//! Files in gzip and zstd.

use std::io::Write;

use flate2::write::GzEncoder;

use crate::fixture::*;

const TEXT: &[u8] = b"item,price\na,3\nb,50\n";

fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = GzEncoder::new(Vec::new(), Default::default());
    encoder.write_all(bytes).unwrap();
    encoder.finish().unwrap()
}

fn zstd(bytes: &[u8]) -> Vec<u8> {
    zstd::encode_all(bytes, 1).unwrap()
}

#[test]
fn every_format_reads_the_same_when_compressed_whole_or_in_parts() {
    let table = Table::read(TEXT).batch;
    for format in FORMATS {
        let plain = export(format, &table);
        for pack in [gzip, zstd] {
            assert_eq!(Table::read(pack(&plain)).batch, table, "{format}");
            let parts = [pack(&plain[..9]), pack(&plain[9..])].concat();
            assert_eq!(Table::read(parts).batch, table, "{format}");
        }
    }
}

#[test]
fn a_file_that_is_cut_anywhere_or_packed_twice_is_refused() {
    for (pack, name) in [(gzip as fn(&[u8]) -> Vec<u8>, "gzip"), (zstd, "zstd")] {
        let packed = pack(TEXT);
        (4..packed.len()).for_each(|len| assert_refused(&packed[..len], &[name]));
        assert_refused(pack(&packed), &["compressed twice"]);
    }
}

#[test]
fn what_a_file_unpacks_to_is_bounded() {
    let most = |bytes: usize| options(|options| options.max_unpacked_bytes = Some(bytes as u64));
    Table::read_with(gzip(TEXT), &most(TEXT.len()));
    assert_refused_with(gzip(TEXT), &most(TEXT.len() - 1), &["--max-unpacked"]);
    assert_refused(zstd(&[0; 1 << 20]).repeat(257), &["268435456 bytes"]);
}
