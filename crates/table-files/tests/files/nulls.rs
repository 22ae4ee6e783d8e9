//! Words such as `NA`.

use crate::fixture::*;

#[test]
fn the_usual_words_are_null_among_numbers_dates_and_booleans() {
    for word in ["NA", "N/A", "n/a", "#N/A", "NULL", "null", "None", "\\N", "<NA>", "NaT", "\"NA\""]
    {
        let table = Table::read(format!("n,day,ok\n{word},{word},{word}\n1,2024-01-31,true\n"));
        assert_eq!(table.column("n"), "int64: null|1");
        assert_eq!(table.column("day"), "date: null|2024-01-31");
        assert_eq!(table.column("ok"), "bool: null|true");
        assert_eq!(table.notes.matches("in 1 value, read as null; --verbatim").count(), 3);
    }
    assert_eq!(Table::read("{\"n\":1}\n{\"n\":\"NA\"}").column("n"), "int64: 1|null");
    assert_eq!(Table::read_with("n\nNA\n", &typed("n", "int8")).column("n"), "int8: null");
}

#[test]
fn in_text_a_word_is_null_only_if_another_column_shows_that() {
    let countries = Table::read("n,country\n1,NA\nNULL,DE\n");
    assert_eq!(countries.column("country"), "string: NA|DE");
    assert_eq!(Table::read("a,b\nNA,1\nNA,2\n").column("a"), "string: NA|NA");

    let text = "mass,sex\n3750,male\nNA,NA\n5200,\"NA\"\n";
    let table = Table::read(text);
    assert_eq!(table.column("mass"), "int64: 3750|null|5200");
    assert_eq!(table.column("sex"), "string: male|null|NA");
    assert!(table.notes.contains("--type sex=string"), "{}", table.notes);
    assert_eq!(Table::read_with(text, &typed("sex", "string")).column("sex"), "string: male|NA|NA");
}

#[test]
fn a_column_of_numbers_with_such_words_still_shows_where_the_header_is() {
    assert_eq!(
        Table::read("Penguins\nsex,mass\nm,3750\nf,NA\n").column("mass"),
        "int64: 3750|null"
    );
}

#[test]
fn verbatim_keeps_the_words() {
    let table = Table::read_with("n\n1\nNA\n", &options(|options| options.verbatim = true));
    assert_eq!(table.column("n"), "string: 1|NA");
}

#[test]
fn named_texts_are_null() {
    let nulls = options(|options| options.nulls = vec!["?".into(), "-".into()]);
    assert_eq!(Table::read_with("x\n1\n?\n-\n", &nulls).column("x"), "int64: 1|null|null");
}
