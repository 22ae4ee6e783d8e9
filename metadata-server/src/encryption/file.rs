//! Reads the file of master keys: one a line, oldest first.

use std::path::Path;

use berth_auth::encryption::MasterKey;
use berth_auth::secret::Secret;
use berth_types::error::require;
use berth_types::{ErrorKind, Result};

/// That is 192 random bits in base64, and too long for a word that somebody thought of.
const KEY_MIN_BYTES: usize = 32;

pub fn read(path: &Path) -> Result<Vec<MasterKey>> {
    let text = std::fs::read_to_string(path)
        .map_err(|error| ErrorKind::Invalid.because(error.to_string()));
    text.and_then(|text| parse(&text)).map_err(|error| {
        error.kind().because(format!("cannot read the master keys in {}: {error}", path.display()))
    })
}

fn parse(text: &str) -> Result<Vec<MasterKey>> {
    let lines = text.trim_start_matches('\u{feff}').split(['\n', '\r']).map(str::trim);
    let keys = lines.filter(|line| !line.is_empty() && !line.starts_with('#'));
    let read_key = |(line, number): (&str, usize)| {
        require(
            line.len() >= KEY_MIN_BYTES && line.bytes().all(|byte| byte.is_ascii_graphic()),
            || {
                format!(
                    "key {number} is not one word of at least {KEY_MIN_BYTES} characters: make one with `berth encryption new-key`"
                )
            },
        )?;
        Ok(MasterKey::new(Secret::from_bytes(line.as_bytes())))
    };
    keys.zip(1..).map(read_key).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn ids(text: &str) -> Result<Vec<u64>> {
        Ok(parse(text)?.iter().map(|key| key.id().0).collect())
    }

    #[test]
    fn a_file_as_an_editor_saves_it_has_the_same_keys() {
        let [old, new] = ["a", "b"].map(|letter| letter.repeat(32));
        let plain = ids(&format!("{old}\n{new}"));
        assert_eq!(plain.as_ref().map(Vec::len), Ok(2));
        assert_eq!(ids(&format!("\u{feff}# 2040\r\n{old} \r\n\r\n\t{new}\r\n")), plain);
    }

    #[test]
    fn a_short_key_is_refused_and_not_shown() {
        let error = ids(&"s".repeat(31)).err().map(|error| error.to_string()).unwrap_or_default();
        assert!(error.starts_with("key 1 is not one word") && !error.contains("sss"), "{error}");
    }
}
