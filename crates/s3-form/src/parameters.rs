//! A header's value of the form `kind; name=value; name="value"`.

use crate::error::{Error, Result};

pub struct Parameters(Vec<(String, String)>);

impl Parameters {
    /// Reads all that follows the kind.
    pub fn parse(header: &str) -> Result<Self> {
        let mut pairs = Vec::new();
        let mut rest = header.split_once(';').map_or("", |(_, rest)| rest);
        while let Some((name, after_name)) = rest.split_once('=') {
            let (value, after_value) = match after_name.trim_start().strip_prefix('"') {
                Some(quoted) => unquote(quoted)?,
                None => {
                    let (value, after) = after_name.split_once(';').unwrap_or((after_name, ""));
                    (value.trim().to_owned(), after)
                }
            };
            pairs.push((name.trim_matches([';', ' ', '\t']).to_ascii_lowercase(), value));
            rest = after_value;
        }
        Ok(Self(pairs))
    }

    pub fn get(&self, name: &str) -> Option<&str> {
        self.0.iter().find(|pair| pair.0 == name).map(|pair| pair.1.as_str())
    }
}

/// Gives the text up to the closing quote, and what follows that. A backslash escapes only a quote
/// or another backslash, as some clients send a Windows path just as it is.
fn unquote(text: &str) -> Result<(String, &str)> {
    let mut value = String::new();
    let mut characters = text.chars();
    while let Some(character) = characters.next() {
        match character {
            '"' => return Ok((value, characters.as_str())),
            '\\' if characters.as_str().starts_with(['"', '\\']) => value.extend(characters.next()),
            _ => value.push(character),
        }
    }
    Err(Error::Malformed("a header has a quote that is not closed"))
}
