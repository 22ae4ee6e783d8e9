//! Cuts the text of a filter or a total into tokens.

use crate::Result;
use crate::error::refuse;

const TEXT_MAX_BYTES: usize = 64 << 10;
const SYMBOLS: [&str; 14] =
    ["<=", ">=", "<>", "!=", "==", "<", ">", "=", "(", ")", ",", "+", "-", "*"];

#[derive(Clone, Debug, PartialEq)]
pub enum Token {
    Word(String),
    /// A name in double quotes.
    Name(String),
    /// Text in single quotes.
    Text(String),
    Number(String),
    Symbol(&'static str),
    End,
}

/// Each token with the text from its start on. The last is `End`.
pub fn tokens(text: &str) -> Result<Vec<(Token, &str)>> {
    if text.len() > TEXT_MAX_BYTES {
        refuse!("an expression has at most {TEXT_MAX_BYTES} bytes, not {}", text.len());
    }
    let mut tokens = Vec::new();
    let mut rest = text.trim_start();
    let in_word = |c: char| c.is_alphanumeric() || c == '_';
    while let Some(first) = rest.chars().next() {
        let (token, len) = if let Some(symbol) = SYMBOLS.iter().find(|s| rest.starts_with(**s)) {
            (Token::Symbol(symbol), symbol.len())
        } else if first == '\'' || first == '"' {
            let (inner, len) = quoted(rest, first)?;
            (if first == '"' { Token::Name(inner) } else { Token::Text(inner) }, len)
        } else if first.is_ascii_digit() || first == '.' {
            let mut before = first;
            let ends = |c: char| {
                let signed =
                    matches!((std::mem::replace(&mut before, c), c), ('e' | 'E', '+' | '-'));
                !(signed || in_word(c) || c == '.')
            };
            let len = rest.find(ends).unwrap_or(rest.len());
            (Token::Number(rest[..len].to_owned()), len)
        } else if in_word(first) {
            // A name may be a path into JSON, such as `user.id`.
            let len = rest.find(|c| !in_word(c) && c != '.').unwrap_or(rest.len());
            (Token::Word(rest[..len].to_owned()), len)
        } else {
            refuse!(
                "{first:?} has no meaning {}: the operators are + - * = != < <= > >=",
                at(rest)
            );
        };
        tokens.push((token, rest));
        rest = rest[len..].trim_start();
    }
    tokens.push((Token::End, rest));
    Ok(tokens)
}

/// A doubled quote stands for one.
fn quoted(text: &str, quote: char) -> Result<(String, usize)> {
    let mut inner = String::new();
    let mut rest = &text[1..];
    loop {
        let Some((part, after)) = rest.split_once(quote) else {
            refuse!("the quote {} is never closed", at(text));
        };
        inner.push_str(part);
        match after.strip_prefix(quote) {
            Some(after) => rest = after,
            None => return Ok((inner, text.len() - after.len())),
        }
        inner.push(quote);
    }
}

/// Names a place by the text that follows it.
pub fn at(rest: &str) -> String {
    match rest {
        "" => "at the end".to_owned(),
        _ => format!("at `{}`", rest.chars().take(24).collect::<String>()),
    }
}
