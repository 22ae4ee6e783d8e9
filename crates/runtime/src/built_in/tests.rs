use berth_protocol::function::Step;
use berth_protocol::id::LockerId;
use berth_protocol::secret::unhex;

use super::*;
use crate::{Chain, Limits, Reader, Runtime};

const KEY: &str = "key=000102030405060708090a0b0c0d0e0f101112131415161718191a1b1c1d1e1f";

/// `call` is the name and the arguments, between spaces.
async fn run(call: &str, input: impl AsRef<[u8]>) -> Result<Bytes, String> {
    let mut words = call.split(' ').map(str::to_owned);
    let (name, args): (_, Vec<_>) = (words.next().unwrap(), words.collect());
    let run = async {
        let (scope, runtime) =
            (BuiltIn::parse(&name, &args)?.scope(), Runtime::new(Limits::default())?);
        let step = Step { name, code: None, scope, args, sealed: None, limits: Default::default() };
        let chain = Chain::new(
            &runtime,
            LockerId(1),
            vec![runtime.prepare(step, |_| std::future::pending()).await?],
        );
        let input = Reader::of(input.as_ref().chunks(1000).map(Bytes::copy_from_slice));
        chain.filter(input, 1 << 20).take(usize::MAX).await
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
    assert_eq!(hex(&block), "4ef997456198dd78");
    // Made by another implementation from the words of `docs/formats.md`.
    let stored = unhex("010000002d000102030405060708090a0b0c0d0e0f101112131415161796923d3b26f0fe6699122f89bfc8502a587edec4ae").unwrap();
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
async fn select_keeps_the_records_that_pass() {
    let doubles = [1.5f64, -2.0, 9.0].map(f64::to_le_bytes);
    assert_eq!(
        run("select format=fixed:8 where=0:f64<1.5", doubles.concat()).await.unwrap(),
        doubles[1][..]
    );
    for (args, input, wanted) in [
        ("match=b$", "\u{feff}ab\r\nba\ncb", "\u{feff}ab\r\ncb"),
        ("where=2>=10", "a 9\nb  10\nc x\nd\n", "b  10\n"),
        ("where=1!=7 delimiter=:", "7:a\n07:b\n8:c\n", "8:c\n"),
        ("where=1='07'", "7\n07\n", "07\n"),
        ("where=1=9007199254740993", "9007199254740992\n9007199254740993\n", "9007199254740993\n"),
        (
            "format=csv where=id=2",
            "\u{feff}id,n\r\n1,a\r\n\r\n2,\"b\nc\"\r\n",
            "\u{feff}id,n\r\n2,\"b\nc\"\r\n",
        ),
        ("format=csv where=n=b where=1>0", "id;n\r\n1;a\r\n2;\"b\"\r\n", "id;n\r\n2;\"b\"\r\n"),
        ("format=csv where=p>1,2 decimal=,", "n;p\na;1,1\nb;1,25", "n;p\nb;1,25"),
        ("format=csv where=n!~^a", "id\tn\n1\tab\n2\tba\n", "id\tn\n2\tba\n"),
        (
            "format=jsonl where=a.b<2",
            "{\"a\":{\"b\":1}}\n\n{\"a\":{\"b\":2}}\n{}\n",
            "{\"a\":{\"b\":1}}\n",
        ),
        ("format=jsonl where=ok=true", "{\"ok\":true}\n{\"ok\":false}\n", "{\"ok\":true}\n"),
        ("format=fixed:4 where=1:3>5", "a  4b  6c100", "b  6c100"),
    ] {
        assert_eq!(run(&format!("select {args}"), input).await.unwrap(), wanted, "{args}");
    }
}

#[tokio::test]
async fn what_cannot_be_read_surely_is_an_error_that_says_why() {
    for (call, input, says) in [
        ("select format=csv where=p>1", "n;p\na;1,5\n", "decimal=,"),
        ("select format=csv where=p>1 decimal=,", "n;p\na;1.500\n", "thousands"),
        ("select format=csv where=p>1", "Prices\nn,p\n", "and has Prices"),
        ("select format=csv where=p>1", "p,p\n", "two columns"),
        ("select format=csv where=p>1", "n,p\ra,2\r", "CR alone"),
        ("select match=a", "a\0b\0\n\0", "UTF-16"),
        ("select format=jsonl where=a=1", "{\"a\":\n", "not JSON"),
        ("select format=fixed:4 match=a", "aaaab", "1 bytes after"),
        ("select format=fixed:4 where=0:f64>1", "", "within 4 bytes"),
        ("select where=price>1", "", "format=csv"),
        ("select match=(", "", "unclosed group"),
        ("select match=a.{999}b", &"a".repeat(99_999), "too long for such patterns"),
        ("select format=jsonl where=a=1", &"[".repeat(2 << 20), "limit of 1 MiB"),
        ("select format=csv where=70000=1", &",".repeat(99_999), "no column"),
        ("select timeout", "", "needs where= or match="),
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
    assert_eq!(super::ALL.map(|(name, _)| name), berth_protocol::function::BUILT_INS);
}
