//! CSV as people save it imports like the clean file, or is refused with the flag that helps.

use std::fs::File;
use std::io::Write;
use std::os::fd::OwnedFd;

use berth_table_files::{Format, Import, Quotes};

use crate::fixture::*;

const CLEAN: &str = "name,zip,price,day\nZoë,02139,1234.5,2024-01-31\nAl,10001,-0.25,2024-02-01\n";

#[track_caller]
fn assert_clean(bytes: impl AsRef<[u8]>) -> String {
    let table = Table::read(bytes);
    assert_eq!(table.batch, Table::read(CLEAN).batch);
    table.notes
}

#[test]
fn the_clean_file_has_its_types_and_no_doubt() {
    let table = Table::read(CLEAN);
    assert_eq!(table.column("name"), "string: Zoë|Al");
    assert_eq!(table.column("zip"), "string: 02139|10001");
    assert_eq!(table.column("price"), "float64: 1234.5|-0.25");
    assert_eq!(table.column("day"), "date: 2024-01-31|2024-02-01");
}

#[test]
fn line_endings_make_no_difference() {
    assert_clean(CLEAN.replace('\n', "\r\n"));
    assert_clean(CLEAN.replace('\n', "\r"));
    assert_clean(CLEAN.trim_end());
}

#[test]
fn unicode_is_read_with_or_without_a_byte_order_mark() {
    for text in [CLEAN.to_owned(), format!("\u{feff}{CLEAN}")] {
        assert_clean(&text);
        assert_clean(text.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>());
        assert_clean(text.encode_utf16().flat_map(u16::to_be_bytes).collect::<Vec<_>>());
    }
}

#[test]
fn windows_1252_is_read_with_a_note() {
    assert!(assert_clean(encoding_rs::WINDOWS_1252.encode(CLEAN).0).contains("Windows-1252"));
}

#[test]
fn another_script_needs_its_encoding_named() {
    let bytes = encoding_rs::WINDOWS_1251.encode("city\nМосква\n").0;
    assert_refused(&bytes, &["line 2", "--encoding"]);
    let named = options(|options| options.encoding = Some("windows-1251".into()));
    assert_eq!(Table::read_with(bytes, &named).column("city"), "string: Москва");
}

#[test]
fn delimiters_and_decimal_commas_are_found() {
    for delimiter in [";", "\t", "|", ", "] {
        assert_clean(CLEAN.replace(',', delimiter));
    }
    assert_clean(CLEAN.replace(',', ";").replace('.', ",").replace("1234", "1.234"));
    assert_clean(format!("sep=;\n{}", CLEAN.replace(',', ";")));
    assert_clean(CLEAN.replace('\n', ",\n"));
}

#[test]
fn two_delimiters_that_both_fit_are_refused() {
    let text = "a,b;c\n1,2;3\n";
    assert_refused(text, &["line 1", "--delimiter"]);
    let given = options(|options| options.delimiter = Some(';'));
    assert_eq!(Table::read_with(text, &given).column("c"), "int64: 3");
}

#[test]
fn quotes_around_everything_say_nothing_of_the_types() {
    let quote = |line: &str| format!("\"{}\"\n", line.replace(',', "\",\""));
    assert_clean(CLEAN.lines().map(quote).collect::<String>());
    let (header, rows) = CLEAN.split_once('\n').unwrap();
    assert_clean(format!("{header}\n{}", rows.lines().map(quote).collect::<String>()));
}

#[test]
fn a_title_is_skipped_with_a_note() {
    for title in ["Sales\n", "Sales,,,\n,,,\n", "Sales, 2024\nBy Al\n\n"] {
        assert!(assert_clean(format!("{title}{CLEAN}")).contains("--header-line"), "{title}");
    }
}

#[test]
fn the_header_can_be_on_any_line_or_absent() {
    let at = |line| options(|options| options.header_line = Some(line));
    assert_eq!(Table::read_with("x,y\na,b\n1,2\n", &at(2)).column("b"), "int64: 2");
    assert_eq!(Table::read_with("1,2\n3,4\n", &at(0)).column("column2"), "int64: 2|4");
    assert!(Table::read("1,2\n3,4\n").notes.contains("--header-line"));
    assert_refused_with(CLEAN, &at(9), &["nothing after line 8"]);
}

#[test]
fn empty_rows_are_skipped_unless_verbatim() {
    assert_clean(format!("\n{}", CLEAN.replace('\n', "\n\n")));
    let text = CLEAN.replace('\n', "\n,,,\n");
    assert!(assert_clean(&text).contains("--verbatim"));
    let kept = Table::read_with(text, &options(|options| options.verbatim = true));
    assert_eq!(kept.column("name"), "string: null|Zoë|null|Al|null");
}

#[test]
fn a_column_with_no_name_is_named_by_its_number() {
    let table = Table::read(",a,b\n0,1,x\n1,2,y\n");
    assert_eq!(table.column("column1"), "int64: 0|1");
    assert!(table.notes.contains("column 1 has no name"), "{}", table.notes);
    assert_eq!(Table::read(",a\nr,x\ns,5\n").column("column1"), "string: r|s");
    assert_eq!(Table::read("a,b,\n1,2,3\n").column("column3"), "int64: 3");
}

#[test]
fn comments_are_skipped_with_a_note() {
    for comments in ["# a note\n", "# by: w, x, y, z\n", "#one\n\n#two,\"open\n", "##format\n"] {
        assert!(assert_clean(format!("{comments}{CLEAN}")).contains("comment line"), "{comments}");
    }
    assert!(assert_clean(CLEAN.replace("\nAl", "\n# next\nAl")).contains("line 3"));
    assert_clean(format!("# from\n{CLEAN}# to, w, x, y\n"));
    let bare = options(|options| options.header_line = Some(0));
    assert_eq!(Table::read_with("# note\n#1,2\n", &bare).column("column1"), "string: #1");
}

#[test]
fn a_name_or_a_value_may_start_like_a_comment() {
    assert_eq!(Table::read("#id,name\n#1,a\n# 2,b\n").column("#id"), "string: #1|# 2");
    assert_eq!(Table::read("#id,name\n#1,a\n#2,b\n3,c\n").column("#id"), "string: #1|#2|3");
    assert_eq!(Table::read("#,name\nx,a\n").column("#"), "string: x");
    assert_eq!(Table::read("#tag\n#rust\ngo\n").column("#tag"), "string: #rust|go");
    assert_eq!(Table::read("# made by\n# x,y\n1,2\n").column("y"), "int64: 2");
}

#[test]
fn verbatim_keeps_a_row_that_could_be_a_comment() {
    let text = "# exported\nrank,name\n# 1,a\nlast,b\n";
    assert!(
        Table::read(text)
            .notes
            .contains("1 comment line among the rows, the first on line 3; --verbatim")
    );
    let kept = Table::read_with(text, &options(|options| options.verbatim = true));
    assert_eq!(kept.column("rank"), "string: # 1|last");
}

#[test]
fn one_column_of_text_keeps_its_punctuation() {
    for lines in
        ["hello; world|foo; bar|baz; qux", "a, b|c, d, e|f", "a,b|c|d|e", "\"Great\" film|b"]
    {
        let table = Table::read(format!("text\n{}\n", lines.replace('|', "\n")));
        assert_eq!(table.column("text"), format!("string: {lines}"));
        assert!(table.notes.contains("overrides"), "{}", table.notes);
    }
    assert_refused("Title\nname,city\nAl,Rome\nBo,Oslo\n", &["--header-line"]);
}

#[test]
fn between_tabs_quotes_are_plain_text_if_they_cannot_be_csvs() {
    for text in ["\"Great\" film", "\"Never closed"] {
        let late = format!("id\ttext\n{}2\t{text}\n3\tlast\n", "1\tx\n".repeat(200));
        let table = Table::read(late);
        assert!(table.column("text").ends_with(&format!("|{text}|last")));
        assert!(table.notes.contains("line 202"), "{}", table.notes);
    }
    assert_eq!(Table::read("id\ttext\n1\t\"a\n\"\"b\"\"\"\n").column("text"), "string: a\n\"b\"");
}

#[test]
fn quotes_that_could_join_rows_need_the_flag() {
    let text = "id\ttext\tlabel\n1\t\"From\t0\n2\tplain\t1\n3\tto\"\t0\n4\tlast\t1\n";
    assert_refused(text, &["line 2", "--quotes text"]);
    let ids = |quotes| {
        Table::read_with(text, &options(|options| options.quotes = Some(quotes))).column("id")
    };
    assert_eq!(ids(Quotes::Text), "int64: 1|2|3|4");
    assert_eq!(ids(Quotes::Csv), "int64: 1|4");
}

#[test]
fn a_malformed_row_is_refused_by_its_line() {
    assert_refused("a,b\n\"x\ny\",2\n3,4\n5\n", &["line 5", "1 cell"]);
    assert_refused("a,b\n1,2\n3,4\n5,6,7\n", &["line 4", "\"7\" has no column"]);
    assert_refused("a,b\n1,2\n3,\"4\n", &["line 3", "never closed"]);
    assert_refused("a,b\n1,2\n3,\"4\"5\n", &["line 3", "closing quote"]);
}

#[test]
fn other_kinds_of_file_are_named() {
    assert_refused("", &["empty"]);
    assert_refused(b"BZh91AY&SY", &["bzip2"]);
    assert_refused([&b"a.csv"[..], &[0; 252], b"ustar\0"].concat(), &["tar archive"]);
    assert_refused(b"PK\x03\x04", &["workbook"]);
    let csv = options(|options| options.format = Some(Format::Csv));
    assert_refused_with(export(Format::Parquet, &every_type()), &csv, &["--from parquet"]);
}

#[test]
fn every_format_is_read_from_a_pipe() {
    let table = Table::read(CLEAN).batch;
    for format in FORMATS {
        let (reader, mut writer) = std::io::pipe().unwrap();
        let bytes = export(format, &table);
        std::thread::spawn(move || writer.write_all(&bytes).unwrap());
        let import = Import::open(File::from(OwnedFd::from(reader)), &Default::default()).unwrap();
        let batches = std::thread::spawn(|| import.map(Result::unwrap).collect::<Vec<_>>());
        assert_eq!(batches.join().unwrap(), std::slice::from_ref(&table), "{format}");
    }
}
