//! Makes names safe to show. Anyone who can write an object chooses what others' terminals get.

/// Whether `c` can move the cursor, start an escape sequence or reorder the text around it.
pub fn is_unsafe(c: char) -> bool {
    c.is_control() || matches!(c, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

fn replace(text: &str, escaped: impl Fn(char) -> String) -> String {
    let mut safe = String::with_capacity(text.len());
    for c in text.chars() {
        if is_unsafe(c) { safe.push_str(&escaped(c)) } else { safe.push(c) }
    }
    safe
}

/// `text` on one line, with escapes such as `\n` and `\u{1b}`.
pub fn text(text: &str) -> String {
    replace(text, |c| c.escape_default().to_string())
}

/// `bytes` as text, with `\xff` for each that is not UTF-8.
pub fn bytes(bytes: &[u8]) -> String {
    let chunks = bytes.utf8_chunks();
    chunks
        .map(|chunk| format!("{}{}", text(chunk.valid()), chunk.invalid().escape_ascii()))
        .collect()
}

/// `value` on one line. JSON itself lets DEL and the C1 controls through.
pub fn json(value: &serde_json::Value) -> String {
    replace(&value.to_string(), |c| format!("\\u{:04x}", u32::from(c)))
}

#[cfg(test)]
mod tests {
    use super::*;

    const HOSTILE: &str = "a\n\u{1b}[2J\u{7f}\u{9b}\u{202e}é";

    #[test]
    fn controls_are_escaped_and_letters_are_not() {
        assert_eq!(text(HOSTILE), r"a\n\u{1b}[2J\u{7f}\u{9b}\u{202e}é");
        assert_eq!(bytes(b"caf\xe9\t"), r"caf\xe9\t");
    }

    #[test]
    fn json_is_safe_to_show_and_still_exact() {
        let shown = json(&HOSTILE.into());
        assert!(!shown.contains(is_unsafe), "{shown:?}");
        assert_eq!(serde_json::from_str::<String>(&shown).unwrap(), HOSTILE);
    }
}
