use berth_types::function::Step;
use berth_types::tenant::Payer;

use super::*;
use crate::{Chain, Limits, Memory, Reader, RunKind, Runtime};

const KEY: &str = "key=000102030405060708090a0b0c0d0e0f101112131415161718191a1b1c1d1e1f";

/// `call` is the name and the arguments, between spaces.
pub(super) async fn run(call: &str, input: impl AsRef<[u8]>) -> Result<Bytes, String> {
    run_words(&call.split(' ').collect::<Vec<_>>(), input).await
}

pub(super) async fn run_words(call: &[&str], input: impl AsRef<[u8]>) -> Result<Bytes, String> {
    let name = call[0].to_owned();
    let args: Vec<_> = call[1..].iter().map(|arg| arg.to_string()).collect();
    let run = async {
        let scope = BuiltIn::parse(&name, &args)?.scope();
        let runtime = Runtime::new(Limits::default())?;
        let step = Step { name, code: None, scope, args, sealed: None, limits: Default::default() };
        let chain = Chain::new(
            &runtime,
            Memory::unlimited(),
            vec![
                runtime
                    .prepare(RunKind::Read, Payer::CLUSTER, step, |_| std::future::pending())
                    .await?,
            ],
        );
        let input = Reader::of(input.as_ref().chunks(1000).map(Bytes::copy_from_slice));
        chain.filter(input, 1 << 20).take(usize::MAX, &Memory::unlimited()).await
    };
    run.await.map_err(|error| error.to_string())
}

#[tokio::test]
async fn codecs_undo_their_work_at_any_length() {
    for len in [0, 1, 7, 8, WINDOW_BYTES, WINDOW_BYTES + 3, (1 << 20) + 5] {
        let plain: Vec<_> = (0..len).map(|at| (at * at / 999) as u8).collect();
        for codec in ["zstd".into(), format!("aes-256-gcm {KEY}"), format!("blowfish {KEY}")] {
            let stored = run(&codec, &plain).await.unwrap();
            assert!(len == 0 || stored != plain, "{codec}");
            assert!(run(&format!("{codec} -d"), stored).await.unwrap() == plain, "{codec}, {len}");
        }
    }
}

#[tokio::test]
async fn a_cut_or_changed_frame_or_a_wrong_key_is_an_error() {
    for codec in ["zstd".into(), format!("aes-256-gcm {KEY}")] {
        let stored = run(&codec, "some text").await.unwrap();
        let error = run(&format!("{codec} -d"), &stored[..stored.len() - 1]).await.unwrap_err();
        assert!(error.contains("ends within a frame"), "{error}");
    }
    let mut stored = run(&format!("aes-256-gcm {KEY}"), "some text").await.unwrap().to_vec();
    let other = format!("aes-256-gcm -d {}", KEY.replace('f', "e"));
    assert!(run(&other, &stored).await.unwrap_err().contains("wrong key"));
    stored[30] ^= 1;
    assert!(run(&format!("aes-256-gcm -d {KEY}"), &stored).await.unwrap_err().contains("changed"));
}

#[tokio::test]
async fn known_answers() {
    let abc = "ba7816bf8f01cfea414140de5dae2223b00361a396177a9cb410ff61f20015ad\n";
    assert_eq!(run("sha256", "abc").await.unwrap(), abc);
    let block = run("blowfish key=0000000000000000", [0; 8]).await.unwrap();
    assert_eq!(hex::encode(block), "4ef997456198dd78");
    // Made by another implementation from the words of `docs/formats.md`.
    let stored = hex::decode("010000002d000102030405060708090a0b0c0d0e0f101112131415161796923d3b26f0fe6699122f89bfc8502a587edec4ae").unwrap();
    assert_eq!(run(&format!("aes-256-gcm -d {KEY}"), stored).await.unwrap(), "berth");
}

#[tokio::test]
async fn sobel_finds_a_step_in_each_image() {
    let image = [&b"P5 # note\n4 3\n255\n"[..], &[0, 0, 10, 10].repeat(3)].concat();
    let edges = [&b"P5\n4 3\n255\n"[..], &[0, 0, 0, 0, 0, 40, 40, 0, 0, 0, 0, 0]].concat();
    assert_eq!(run("sobel", image.repeat(20_000)).await.unwrap(), edges.repeat(20_000));
    assert_eq!(run("sobel threshold=40", &image).await.unwrap(), &b"P4\n4 3\n\0\x60\0"[..]);
    assert_eq!(run("sobel", b"P5 1 1 9 x").await.unwrap(), &b"P5\n1 1\n255\n\0"[..]);
    assert!(run("sobel", &image[..20]).await.unwrap_err().contains("ends within"));
    assert!(run("sobel", "P2 1 1 255 7\n").await.unwrap_err().contains("P5"));
}

#[tokio::test]
async fn what_cannot_be_read_surely_is_an_error_that_says_why() {
    for (call, input, says) in [
        ("zstd level=99", "", "from 1 to 19"),
        ("aes-256-gcm key=hunter2", "", "hexadecimal"),
        ("zstd kye=hunter2", "", "argument number 1"),
    ] {
        let error = run(call, input).await.unwrap_err();
        assert!(error.contains(says) && !error.contains("hunter2"), "{call}: {error}");
    }
}

#[test]
fn the_protocol_lists_every_built_in() {
    assert_eq!(super::ALL.map(|(name, _)| name), berth_types::function::BUILT_INS);
}
