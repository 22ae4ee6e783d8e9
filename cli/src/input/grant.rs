//! Grants and permissions, as they are typed and shown.

use anyhow::{Context, Result, ensure};
use berth_client::{Grant, Permission, Permissions};

use super::location;

/// The words that stand for several permissions.
fn presets() -> [(&'static str, Permissions); 3] {
    [
        ("all", Permissions::all()),
        ("read-write", Permissions::read_write()),
        ("read-only", Permissions::read_only()),
    ]
}

/// Parses permissions and presets, between commas.
pub fn permissions(list: &str) -> Result<Permissions> {
    let mut all = Vec::new();
    for word in list.split(',') {
        match presets().into_iter().find(|(name, _)| *name == word) {
            Some((_, preset)) => all.extend(preset.iter()),
            None => all.push(word.parse::<Permission>().map_err(|error| {
                anyhow::anyhow!("{error}; or a preset: read-only, read-write, all")
            })?),
        }
    }
    Ok(all.into_iter().collect())
}

/// Parses `LOCKER[/PREFIX]:PERMISSIONS`. The locker `*` is every locker.
pub fn parse(text: &str) -> Result<Grant> {
    let (place, list) = text.rsplit_once(':').context("write it as LOCKER[/PREFIX]:PERMISSIONS")?;
    let permissions = permissions(list)?;
    if place == "*" {
        return Ok(Grant::every_locker(permissions));
    }
    let (locker, prefix) = place.split_once('/').unwrap_or((place, ""));
    // As the start of a name it would match next to nothing, which is never what was meant.
    ensure!(!prefix.contains('*'), "a prefix covers all names that start with it: leave out the *");
    Ok(Grant::under(&location::locker(locker)?, prefix, permissions))
}

/// The form that [`parse`] reads.
pub fn show(grant: &Grant) -> String {
    let place = grant.locker.as_deref().unwrap_or("*");
    match presets().into_iter().find(|(_, preset)| *preset == grant.permissions) {
        Some((name, _)) => format!("{place}:{name}"),
        None => format!("{place}:{}", grant.permissions),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_grant_is_shown_as_it_is_typed() {
        for text in ["*:all", "docs:read,remove", "docs/a/b:read-only", "docs/at 12:30/:read-write"]
        {
            assert_eq!(show(&parse(text).unwrap()), text);
        }
        assert_eq!(parse("docs/:read").unwrap(), Grant::locker("docs", [Permission::Read]));
    }

    #[test]
    fn a_grant_that_would_not_mean_what_it_says_is_refused() {
        for text in
            ["docs", "docs:", ":read", "docs/a/*:read", "*/a:read", "docs@monday:read", "docs:rw"]
        {
            assert!(parse(text).is_err(), "{text}");
        }
    }
}
