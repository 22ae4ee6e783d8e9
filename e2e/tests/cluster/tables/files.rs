use std::fs;

use berth_e2e::{Cluster, Setup};

use crate::fixture::{fails_with, names, short_lived, start, succeeds, until_empty};

const CLEAN: &str = "\
zip,city,price,day
01067,Dresden,1234.50,2024-01-31
80331,München,0.25,2024-02-01
20095,\"'=1+1\",,
";

fn file(cluster: &Cluster, name: &str, bytes: impl AsRef<[u8]>) -> String {
    let path = cluster.scratch().join(name);
    fs::write(&path, bytes).unwrap();
    path.to_str().unwrap().to_owned()
}

fn scan(cluster: &Cluster, flags: &[&str]) -> String {
    succeeds(cluster, &[&["table", "scan", "data/t"], flags].concat())
}

#[tokio::test]
async fn a_spreadsheets_file_imports_like_the_clean_one_and_survives_each_format() {
    let (cluster, ..) = start(Setup::new()).await;
    succeeds(&cluster, &["table", "import", &file(&cluster, "clean.csv", CLEAN), "data/t"]);
    let shown =
        || succeeds(&cluster, &["table", "show", "data/t"]).split_once('\n').unwrap().1.to_owned();
    let clean = (scan(&cluster, &[]), shown());
    assert!(
        clean.0.contains("01067") && clean.0.contains("'=1+1") && clean.1.contains("date"),
        "{clean:?}"
    );

    let saved = "\u{feff}Orders;;;\r\n\r\nzip;city;price;day\r\n01067;Dresden;1234,50;31.01.2024\r\n;;;\r\n\
        80331;München;0,25;01.02.2024\r\n20095;=1+1;;\r\n";
    let saved: Vec<u8> = saved.encode_utf16().flat_map(u16::to_le_bytes).collect();
    succeeds(&cluster, &["table", "import", &file(&cluster, "saved.csv", saved), "data/t"]);
    assert_eq!((scan(&cluster, &[]), shown()), clean);

    for name in ["out.csv", "out.jsonl", "out.parquet", "out.arrow"] {
        let path = file(&cluster, name, "");
        succeeds(&cluster, &["table", "export", "data/t", &path]);
        succeeds(&cluster, &["table", "import", &path, "data/t", "--layout", "dsm"]);
        assert_eq!((scan(&cluster, &[]), shown()), clean, "{name}");
    }
    let plain = file(&cluster, "plain", "");
    succeeds(&cluster, &["get", "data/t", &plain]);
    succeeds(&cluster, &["table", "import", &plain, "data/t", "--append"]);

    let totals = scan(
        &cluster,
        &["--total", "count(*) AS n", "--where", "price > 1", "--where", "day < '2025-01-01'"],
    );
    assert_eq!(totals.lines().collect::<Vec<_>>(), ["n", "2"]);
    let one = scan(&cluster, &["--columns", "city", "--records", "4", "--stats"]);
    assert!(one.contains("München") && one.contains("from disk    4 KiB (reads: 1)"), "{one}");
    fails_with(&cluster, &["table", "scan", "data/t", "--columns", "town"], "no field \"town\"");
    fails_with(&cluster, &["table", "export", "data/t", &plain], "tells no format");
}

#[tokio::test]
async fn each_value_that_is_changed_on_its_way_in_or_out_is_counted_in_a_note() {
    let (cluster, ..) = start(Setup::new()).await;
    let text = "mass,user\n3750,\"'@alice\"\nNA,\"'+49\"\n5200,bob\n";
    let said = succeeds(&cluster, &["table", "import", &file(&cluster, "t.csv", text), "data/t"]);
    assert!(said.contains("NA in 1 value") && said.contains("off 2 values; --verbatim"), "{said}");
    assert_eq!(scan(&cluster, &["--total", "max(mass) AS most"]), "most\n5200\n");

    let guarded = cluster.cli(&["table", "scan", "data/t"]).output().unwrap();
    assert_eq!(guarded.stdout, text.replace("NA", "").as_bytes());
    let note = String::from_utf8(guarded.stderr).unwrap();
    assert!(note.contains("before 2 values") && note.contains("--verbatim"), "{note}");
    let verbatim = scan(&cluster, &["--columns", "user", "--verbatim"]);
    assert_eq!(verbatim, "user\n@alice\n\"+49\"\nbob\n");
}

#[tokio::test]
async fn an_import_that_fails_late_names_the_line_and_leaves_nothing() {
    let (cluster, client, locker) = start(short_lived()).await;
    let lines: String = (0..300_000).map(|number| format!("{number}\n")).collect();
    let path = file(&cluster, "late.csv", format!("n\n{lines}many\n"));
    fails_with(&cluster, &["table", "import", &path, "data/t", "--type", "n=int64"], "line 300002");
    let doubtful = file(&cluster, "doubtful.csv", "day\n03/04/2024\n");
    fails_with(&cluster, &["table", "import", &doubtful, "data/t"], "--date-order");

    let long = file(&cluster, "long.csv", format!("n\n{lines}{}\n", "x".repeat(70_000)));
    fails_with(&cluster, &["table", "import", &long, "data/t"], "record 300001 does not fit");
    assert!(names(locker.objects("")).await.is_empty());
    assert_eq!(locker.info().await.unwrap().used_bytes, 0);
    until_empty(&client).await;
}
