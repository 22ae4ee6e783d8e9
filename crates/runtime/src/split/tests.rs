use berth_types::function::Step;
use berth_types::tenant::Payer;
use rand::rngs::SmallRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};

use super::*;
use crate::built_in::BuiltIn;
use crate::memory::Pool;
use crate::{Limits, Memory, RunKind, Runtime};

impl Source for Bytes {
    async fn read(&mut self, range: Range<u64>) -> Result<Bytes> {
        Ok(self.slice(range.start as usize..range.end.min(range.start + 7) as usize))
    }
}

/// As a client would, and whether it all ran in parts.
async fn in_parts(split: &Split, text: &Bytes) -> Result<(Vec<u8>, bool)> {
    let whole = 0..text.len() as u64;
    let mut all = Vec::new();
    for start in (0..whole.end.max(1)).step_by(split.stripe_bytes as usize) {
        for rest in [false, true] {
            let portion = Portion { whole: whole.clone(), start, rest };
            let Some(output) = split.start(text.clone(), &portion).await? else { continue };
            all.extend(output.all(1 << 20, &Memory::unlimited()).await?.unwrap());
            if rest {
                return Ok((all, false));
            }
            break;
        }
    }
    Ok((all, true))
}

#[tokio::test]
async fn a_stream_claims_a_stripe_for_each_read_and_counts_a_longer_piece_whole() {
    let runtime = Runtime::new(Limits::default()).unwrap();
    let pool = Pool::new(100);
    let chain = Chain::new(&runtime, pool.open(Payer::CLUSTER), Vec::new());
    let mut stream = Counted::new(Bytes::from(vec![0; 1000]), chain, 4).stream(0..1000);
    let piece = stream.next().await.unwrap().unwrap();
    assert_eq!((piece.len(), pool.held_bytes() % 7), (7, 0));
}

#[tokio::test]
async fn the_parts_outputs_make_up_the_wholes_wherever_the_cuts_fall() {
    let runtime = Runtime::new(Limits::default()).unwrap();
    let plain = ["a", "b", "ab", ",", "\n", "\r\n", "\n\n", "aaaaaaaaaaaaaaaaaaaaaaaaaaaaaa"];
    let quoted = ["a,b\n", "b,a\r\n", "\"a\nb\",a\n", "\"b\"\"\",\"a\n\n\"\n", "a\"b,b\n", "b,b\n"];
    // A line that starts like another kind of file means nothing in the middle of one.
    let odd = ["a\n", "a\0b\0\n", "PK\x03\x04a\n", "b\ra", "\x1f\n"];
    let json = ["{\"a\":1}\n", "[{\"a\":1}]\n", "{\"a\":2}\n"];
    let cases: [(&[&str], &str, &[&str]); 11] = [
        (&["match=a"], "first\n", &odd),
        (&["format=jsonl", "where=a=1"], "{}\n", &json),
        (&["format=csv", "where=total>1"], "Total\nx,total\na,1\n", &["a,1\n", "b,2\n"]),
        (&["format=csv", "where=y~a"], "Title, 2024\n\nx,y\n", &quoted),
        (&["format=csv", "match=a"], "# note\nx,y\n", &quoted),
        (&["format=csv", "where=y~a"], "x,y\r", &["a,b\r", "b,\"a\nb\"\r"]),
        (&["format=csv", "match=b"], "\n\n\nx,y\n", &plain),
        (&["match=^a.*b"], "", &plain),
        (&["format=fixed:3", "where=1:1=a"], "", &plain),
        (&["format=csv", "where=y~a"], "\u{feff}x,y\r\n", &plain),
        (&["format=csv", "where=y~a"], "\"x\nx\",y\n", &quoted),
    ];
    for (args, header, words) in cases {
        let args: Vec<_> = args.iter().map(|arg| arg.to_string()).collect();
        let scope = BuiltIn::parse("select", &args).unwrap().scope();
        let step = Step {
            name: "select".into(),
            code: None,
            scope,
            args,
            sealed: None,
            limits: Default::default(),
        };
        let function = runtime
            .prepare(RunKind::Read, Payer::CLUSTER, step, |_| std::future::pending())
            .await
            .unwrap();
        let chain = Chain::new(&runtime, Memory::unlimited(), vec![function]);
        let mut parallel = 0;
        for seed in 0..150 {
            let mut rng = SmallRng::seed_from_u64(seed);
            let mut text = header.to_owned();
            (0..rng.random_range(0..30)).for_each(|_| text += words.choose(&mut rng).unwrap());
            if scope == Scope::Fixed(3) {
                text.truncate(text.len() / 3 * 3);
            }
            let text = Bytes::from(text);
            let wanted = chain
                .filter(Reader::of([text.clone()]), 1)
                .all(1 << 20, &Memory::unlimited())
                .await
                .unwrap()
                .unwrap();
            let split =
                Split { chain: chain.clone(), scope, stripe_bytes: rng.random_range(2..40) };
            let (found, all_parts) = in_parts(&split, &text).await.unwrap();
            assert_eq!(Bytes::from(found), wanted, "seed {seed}, {scope}, {text:?}");
            parallel += usize::from(all_parts);
        }
        let least = if header.starts_with(['T', '#']) || header.ends_with('\r') {
            0
        } else if words == quoted {
            5
        } else if scope == Scope::Csv {
            120
        } else {
            150
        };
        assert!(parallel >= least, "{scope}: {parallel}");
    }
}
