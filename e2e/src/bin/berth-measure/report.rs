//! Prints a table, and puts it in its place in `docs/performance.md`.

use std::fs;

const PAGE: &str = "docs/performance.md";

/// The page has `<!-- name -->` before the table, and `<!-- end -->` after it.
pub fn publish(name: &str, lines: &[String]) {
    let table = lines.join("\n");
    println!("{table}\n");
    let page = fs::read_to_string(PAGE).expect("run this from the top of the checkout");
    let page = replace(&page, name, &table).unwrap_or_else(|| panic!("{PAGE} has no table {name}"));
    fs::write(PAGE, page).expect("the page can be written");
}

fn replace(page: &str, name: &str, table: &str) -> Option<String> {
    let start = format!("<!-- {name} -->");
    let (before, rest) = page.split_once(&start)?;
    Some(format!("{before}{start}\n{table}\n\n{}", &rest[rest.find("<!-- end -->")?..]))
}

/// The head of a table.
pub fn titles(titles: &[&str]) -> Vec<String> {
    vec![row(titles), format!("{}|", "|---".repeat(titles.len()))]
}

pub fn row(cells: &[impl AsRef<str>]) -> String {
    format!("| {} |", cells.iter().map(AsRef::as_ref).collect::<Vec<_>>().join(" | "))
}

/// A whole number, with commas.
pub fn count(number: f64) -> String {
    match number.round() as u64 {
        small @ ..1000 => small.to_string(),
        large => format!("{},{:03}", count((large / 1000) as f64), large % 1000),
    }
}

/// The median of some ratios, and their spread.
pub fn ratio(ratios: &[f64]) -> String {
    let all = || ratios.iter().copied();
    let least = all().fold(f64::MAX, f64::min);
    let most = all().fold(0.0, f64::max);
    format!("{:.1}x ({least:.1} to {most:.1})", crate::median(all()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_named_table_is_replaced() {
        let page = "<!-- a -->\n1\n<!-- end -->\n<!-- b -->\n2\n<!-- end -->\n";
        let replaced = replace(page, "a", &row(&[count(1_002_003.4)])).unwrap();
        assert_eq!(replaced, page.replace("\n1\n", "\n| 1,002,003 |\n\n"));
        assert_eq!(replace(page, "c", ""), None);
    }
}
