use std::io::Write;

use crate::built_in::tests::{run, run_words};

const SALES: &str = "item,price,qty\na,3,5\nb,50,1\nc,100,2\nd,,4\n";
const SALES_JSON: &str = r#"{"item":"a","price":3,"qty":5}
{"item":"b","price":50,"qty":1}
{"item":"c","price":100,"qty":2}
{"item":"d","price":null,"qty":4}
"#;

async fn select(format: &str, condition: &str, input: impl AsRef<[u8]>) -> Result<Vec<u8>, String> {
    let call = ["select", &format!("format={format}"), &format!("where={condition}")];
    run_words(&call, input).await.map(Vec::from)
}

fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    encoder.write_all(bytes).unwrap();
    encoder.finish().unwrap()
}

fn zstd(bytes: &[u8]) -> Vec<u8> {
    zstd::encode_all(bytes, 1).unwrap()
}

fn utf16(text: &str) -> Vec<u8> {
    text.encode_utf16().flat_map(u16::to_le_bytes).collect()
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
async fn a_condition_is_sql_in_csv_and_in_json() {
    for (condition, items) in [
        ("price>10 and qty>1", "c"),
        ("price > 10 AND qty > 1", "c"),
        ("item<>a", "bcd"),
        ("item <> 'a'", "bcd"),
        ("item=a or item=c", "ac"),
        ("item='a' or item='c'", "ac"),
        ("item in ('a','d') and qty>4", "a"),
        ("price not in (3, 50)", "c"),
        ("price between 3 and 50", "ab"),
        ("not price>10", "a"),
        ("not (price>10 and qty>4)", "abcd"),
        ("(price<10 or price>60) and qty<5", "c"),
        ("price is null", "d"),
        ("price is not null and qty>=2", "ac"),
        ("price*qty>=50", "bc"),
        ("price + qty = 51", "b"),
        ("price>qty", "bc"),
        ("price>qty*49.5", "bc"),
        ("price = qty * 50", "bc"),
        ("10<price", "bc"),
        ("price>-1", "abc"),
        ("price-qty>0", "bc"),
        ("price != qty * 50", "a"),
        ("2*30<price", "c"),
        ("price != qty", "abc"),
        ("price!=(qty)", "abc"),
        ("100=price", "c"),
    ] {
        for (format, input) in [("csv", SALES), ("jsonl", SALES_JSON)] {
            let (header, rows) = input.split_at(if format == "csv" { 15 } else { 0 });
            let rows =
                rows.split_inclusive('\n').zip('a'..).filter(|(_, item)| items.contains(*item));
            let wanted = rows.fold(header.to_owned(), |all, (row, _)| all + row);
            let found =
                select(format, condition, input).await.map(|rows| String::from_utf8(rows).unwrap());
            assert_eq!(found, Ok(wanted), "{condition} in {format}");
        }
    }
    assert_eq!(select("lines", "2>1 and 1<>b", "a 1\nb 2\nc 3\n").await.unwrap(), b"c 3\n");
    assert_eq!(
        select("jsonl", "a.b=1 or c", "{\"a\":{\"b\":1}}\n{}").await.unwrap(),
        b"{\"a\":{\"b\":1}}\n"
    );
}

#[tokio::test]
async fn one_comparison_needs_no_quotes_around_its_name_or_its_text() {
    for (name, test, value) in [
        ("unit price", "<5", "4"),
        ("price (usd)", ">=4", "4"),
        ("user-agent", "=curl/8", "curl/8"),
        ("city", "=New York", "New York"),
        ("unit", "=Research and Development", "Research and Development"),
        ("name", "=O'Brien", "O'Brien"),
        ("name", "='O''Brien'", "O'Brien"),
        ("name", "=\"a and b=c\"", "a and b=c"),
        ("name", "=other", "other"),
        ("name", "=", ""),
        ("name", "<m", "a"),
        ("tag", "=<b>", "<b>"),
        ("url", "=/x?a=b&c=d", "/x?a=b&c=d"),
        ("day", "<2024-02-01", "2024-01-31"),
        ("day", "<date '2024-02-01'", "2024-01-31"),
        ("phone", "=555-0100", "555-0100"),
        ("medium", "=(none)", "(none)"),
        ("title", "=Artist - Song", "Artist - Song"),
        ("range", "=1 - 5", "1 - 5"),
        ("size", "=2*4", "2*4"),
        ("a+b", "=4", "4"),
        ("text", "~^this or that$", "this or that"),
    ] {
        let condition = format!("{name}{test}");
        let csv = |value| format!("{value},1\n");
        let header = format!("{name},other\n");
        let found = select("csv", &condition, header.clone() + &csv(value) + &csv("z")).await;
        assert_eq!(found, Ok((header + &csv(value)).into()), "{condition}");
        let json = |value| format!("{}\n", serde_json::json!({ name: value, "other": 1 }));
        let found = select("jsonl", &condition, json(value) + &json("z")).await;
        assert_eq!(found, Ok(json(value).into()), "{condition}");
    }
}

#[tokio::test]
async fn a_bare_word_that_names_a_field_is_that_field_beside_a_number() {
    let header = "a,b,s,t\n";
    let rows = ["1,1,x,x\n", "1,2,t,y\n"];
    for (condition, row) in [("a=b", 0), ("a!=b", 1), ("a<>b", 1), ("s<>t", 1), ("s=t", 1)] {
        let found = select("csv", condition, [header, rows[0], rows[1]].concat()).await;
        assert_eq!(found, Ok([header, rows[row]].concat().into()), "{condition}");
    }
    let json = "{\"a\":1,\"b\":1}\n";
    assert_eq!(select("jsonl", "a=b", json).await, Ok(json.into()));
    assert_eq!(select("csv", "n!=n", "n\n1\nn\n").await, Ok("n\n1\n".into()));
    let refusal = select("csv", "price>qyt or qty>4", SALES).await.unwrap_err();
    assert!(refusal.contains("no column \"qyt\""), "{refusal}");
}

#[tokio::test]
async fn a_condition_on_json_may_end_with_a_flag_or_start_with_a_number() {
    let lines = ["{\"s\":\"a\",\"ok\":true,\"n\":50}\n", "{\"s\":\"a\",\"ok\":false,\"n\":5}\n"];
    for (condition, line) in [("s=a and ok", 0), ("s=a and not ok", 1), ("10<n", 0)] {
        for input in [lines.concat(), format!("[{}]", lines.join(","))] {
            assert_eq!(
                select("jsonl", condition, input).await,
                Ok(lines[line].into()),
                "{condition}"
            );
        }
    }
}

#[tokio::test]
async fn a_hyphen_in_json_is_not_silently_a_subtraction() {
    let line = "{\"user-agent\":\"curl\",\"host\":\"web-1\",\"n\":1}\n";
    for condition in ["user-agent=curl and n=1", "user-agent is not null", "host=web-1"] {
        assert_eq!(select("jsonl", condition, line).await, Ok(line.into()), "{condition}");
    }
    let refusal = select("jsonl", "host=web-1 and n=1", line).await.unwrap_err();
    assert!(refusal.contains("single quotes"), "{refusal}");
}

#[tokio::test]
async fn a_log_may_have_stray_numbers_and_bytes() {
    let log = "2024-02-01 10:00 up\n12 0 frames\n";
    for condition in ["1>2024-01-31", "2>09:30"] {
        assert_eq!(select("lines", condition, log).await, Ok("2024-02-01 10:00 up\n".into()));
    }
    let progress = "1%\r".repeat(100_000) + "done\nerror\r\nok\n";
    assert_eq!(run("select match=error", progress).await.unwrap(), "error\r\n");
    let stray = b"caf\xc3\xa9 \xff\n";
    assert_eq!(run("select match=é", stray).await.unwrap(), stray[..]);
}

#[tokio::test]
async fn what_is_no_condition_is_refused() {
    for condition in [
        "price>10 && qty>1",
        "price>10 qty>1",
        "price>10,qty>1",
        "item=a;qty=1",
        "item=a&qty=1",
        "1<price<60",
        "price=>10",
        "price>",
        ">10",
        "price>10 and",
        "price>10x",
        "price>1,5",
        "price>$5",
        "(price>10",
        "item='a",
        "item like 'a%'",
        "item like 'a%' and qty>1",
        "item~a and qty>1",
        "qty>1 and item~a",
        "item>2024-01-31 and qty>1",
        "price>10 and item=null",
        "1+1",
        "(2*3>5)",
    ] {
        for (format, input) in [("csv", SALES), ("jsonl", SALES_JSON)] {
            let found = select(format, condition, input).await;
            assert!(found.is_err(), "{condition} in {format}: {:?}", found.map(String::from_utf8));
        }
    }
}

#[tokio::test]
async fn csv_as_people_save_it_reads_like_the_clean_file() {
    let clean = "name,n\nZoë,1\nAl,2\n";
    let wanted = "name,n\nZoë,1\n";
    let many = format!("name,n\n{}Zoë,1\n", "Al,2\n".repeat(120_000));
    let mut files = vec![utf16(&many), utf16(&format!("\u{feff}{clean}")), gzip(&utf16(clean))];
    for pack in [gzip, zstd] {
        files.push(pack(many.as_bytes()));
        files.push([pack(&clean.as_bytes()[..9]), pack(&clean.as_bytes()[9..])].concat());
    }
    for title in [
        "Name\n",
        "Name\nBy Al\n\n",
        "Sales\n",
        "Sales,\n,\n",
        "Sales, 2024\nBy Al\n\n",
        "# by: x, name\n# \"\n",
        "sep=,\n",
    ] {
        files.push(format!("{title}{clean}").into());
    }
    files.push(clean.replace("\nAl", "\n# Zoë\nAl").into());
    for (index, file) in files.iter().enumerate() {
        for condition in ["name<>Al", "name~ë"] {
            assert_eq!(select("csv", condition, file).await, Ok(wanted.into()), "file {index}");
        }
    }
    let saved: [fn(&str) -> Vec<u8>; 3] = [
        |text| text.replace('\n', "\r").into(),
        |text| encoding_rs::WINDOWS_1252.encode(text).0.into(),
        |text| format!("# {text}").into(),
    ];
    for save in saved {
        for condition in ["1=Zoë", "n=1 and 1='Zoë'", "1~ë"] {
            let clean = save(clean);
            assert_eq!(
                select("csv", condition, &clean).await,
                Ok(save(wanted)),
                "{condition}: {clean:?}"
            );
        }
    }
    for (condition, header, passes, fails) in [
        ("b=x", "a, b\n", "1, x\n", "2, y\n"),
        ("n>3", "a, \"b, c\", n\n", "x, \"p, q\", 5\n", "x, \"p, 9\", 1\n"),
        ("c>3", "\"a\rb\",c\n", "3,4\n", "1,2\n"),
        ("c>3", "\"a\nb\",c\r", "3,4\r", "1,2\r"),
        ("text~^\"G", "text\n", "\"Great\" film\n", "\"Good\"\n"),
        ("text~a\\nb", "text\n", "\"a\nb\"\n", "a\n"),
        ("column1=0", ",a\n", "0,x\n", "1,y\n"),
        ("PRICE>1", "Price\n", "2\n", "NA\n"),
        ("text=a, b", "text\n", "a, b\n", "a\n"),
        ("text~^\"G", "id\ttext\n", "1\t\"Great\" film\n", "2\t\"Good\"\n"),
    ] {
        let found = select("csv", condition, [header, passes, fails].concat()).await;
        assert_eq!(found, Ok([header, passes].concat().into()), "{condition}");
    }
}

#[tokio::test]
async fn json_may_have_nan_or_be_one_array() {
    let lines = "{\"loss\":0.5}\n{\"loss\":NaN,\"s\":\"\\\"NaN\"}\n{\"loss\":-Infinity}\n";
    assert_eq!(select("jsonl", "loss>0", lines).await.unwrap(), b"{\"loss\":0.5}\n");
    assert_eq!(select("jsonl", "loss<0", lines).await.unwrap(), b"{\"loss\":-Infinity}\n");
    assert_eq!(select("jsonl", "a=2", "{\"a\":1}\r{\"a\":2}\r").await.unwrap(), b"{\"a\":2}\r");
    let array = "[\n  {\"a\": 1},\n  {\"a\": 2, \"s\": \"], \\\"\"}\n]\n";
    for input in [array.into(), gzip(array.as_bytes())] {
        assert_eq!(select("jsonl", "a=2", input).await.unwrap(), b"{\"a\":2,\"s\":\"], \\\"\"}\n");
    }
    assert_eq!(select("jsonl", "0.a=1", "[{\"a\":1}]\n[{}]\n").await.unwrap(), b"[{\"a\":1}]\n");
}

#[tokio::test]
async fn quotes_that_could_join_rows_need_the_argument() {
    let text = "id\ttext\n1\t\"From\n2\tto\"\n";
    let with = async |quotes| run(&format!("select format=csv where=id=2{quotes}"), text).await;
    assert!(with("").await.unwrap_err().contains("quotes=text"));
    assert_eq!(with(" quotes=text").await.unwrap(), "id\ttext\n2\tto\"\n");
    assert_eq!(with(" quotes=csv").await.unwrap(), "id\ttext\n");
}

#[tokio::test]
async fn compressed_input_that_is_cut_or_endless_is_an_error() {
    for pack in [gzip, zstd] {
        let packed = pack(SALES.as_bytes());
        for len in 4..packed.len() {
            assert!(select("csv", "qty>1", &packed[..len]).await.is_err(), "{len}");
        }
        assert!(select("csv", "qty>1", pack(&packed)).await.unwrap_err().contains("twice"));
    }
    let endless_line = zstd(&[b'a'; 1 << 20]).repeat(40);
    assert!(run("select match=b", endless_line).await.unwrap_err().contains("over 8 MiB"));
    let line = [&[b'a'; 1 << 16][..], b"\n"].concat();
    let endless_lines = zstd(&line.repeat(16)).repeat(257);
    assert!(run("select match=^b", endless_lines).await.unwrap_err().contains("100 times"));
}

#[tokio::test]
async fn what_cannot_be_read_surely_is_an_error_that_says_why() {
    for (call, input, says) in [
        ("select format=csv where=a>1", "Prices\nitem,n\na,b\n", "the header has item, n"),
        ("select format=csv where=n>1", "a,n\n\"x,5\ny,6\n", "never closed"),
        ("select format=csv match=a", &"# note\n".repeat(1001), "1000 comment lines"),
        ("select format=csv match=a", &format!("a{}\n", ",".repeat(60_000)).repeat(9), "128 KiB"),
        ("select match=a", "PK\x03\x04", "ZIP"),
        ("select format=jsonl where=a=1", "[{\"a\":1},", "within the JSON array"),
        ("select match=a quotes=text", "", "format=csv"),
        ("select format=csv where=p>1", "n;p\na;1,5\n", "decimal=,"),
        ("select format=csv where=p>1 decimal=,", "n;p\na;1.500\n", "thousands"),
        ("select format=csv where=p>1", "p,p\n", "two columns"),
        ("select format=jsonl where=a=1", "{\"a\":\n", "not JSON"),
        ("select format=fixed:4 match=a", "aaaab", "1 bytes after"),
        ("select format=fixed:4 where=0:f64>1", "", "within 4 bytes"),
        ("select where=price>1", "", "format=csv"),
        ("select match=(", "", "unclosed group"),
        ("select match=a.{999}b", &"a".repeat(99_999), "too long for such patterns"),
        ("select format=jsonl where=a=1", &"[".repeat(2 << 20), "limit of 1 MiB"),
        ("select format=csv where=70000=1", &",".repeat(99_999), "no column"),
        ("select timeout", "", "needs where= or match="),
    ] {
        let error = run(call, input).await.unwrap_err();
        assert!(error.contains(says), "{call}: {error}");
    }
}
