//! Gives every column a name of its own.

use std::collections::HashSet;

use crate::error::excerpt;
use crate::limits::check_name;

/// Names a column that has no name by its number, and numbers a name that is repeated. A name
/// that the file gives once is never taken by another column.
pub fn distinct(given: Vec<String>, notes: &mut Vec<String>) -> Result<Vec<String>, String> {
    let mut taken: HashSet<String> = given.iter().cloned().collect();
    let mut seen = HashSet::new();
    let mut names = Vec::new();
    for (index, name) in given.iter().enumerate() {
        let number = index + 1;
        let (stem, fault) = match name.as_str() {
            "" => (by_number(number), "has no name".to_owned()),
            _ if seen.insert(name) => {
                names.push(name.clone());
                continue;
            }
            _ => (name.clone(), format!("repeats the name {}", excerpt(name))),
        };
        let mut new = stem.clone();
        for suffix in 2.. {
            if taken.insert(new.clone()) {
                break;
            }
            new = format!("{stem}_{suffix}");
        }
        notes.push(format!("column {number} {fault}, and is called {}", excerpt(&new)));
        names.push(new);
    }
    names.iter().enumerate().try_for_each(|(index, name)| check_name(index, name))?;
    Ok(names)
}

pub fn by_number(number: usize) -> String {
    format!("column{number}")
}
