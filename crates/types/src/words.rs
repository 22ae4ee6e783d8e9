//! The words by which people read and write the values of an enum.

/// Gives an enum that derives strum's `VariantArray` and `IntoStaticStr` the methods that users
/// call. `$what` names the enum in the error for a word that it lacks.
macro_rules! impl_words {
    ($name:ident, $what:literal) => {
        impl $name {
            /// Every value that this version knows.
            pub const ALL: &'static [Self] = <Self as strum::VariantArray>::VARIANTS;

            /// The word that `Display` writes and `FromStr` reads.
            pub fn as_str(self) -> &'static str {
                self.into()
            }
        }

        impl std::str::FromStr for $name {
            type Err = $crate::Error;

            fn from_str(text: &str) -> $crate::Result<Self> {
                $crate::words::parse(text, Self::ALL, $what)
            }
        }
    };
}

/// Finds the value that `text` names, in any case, and with `_` or `-` between its words.
pub(crate) fn parse<T>(text: &str, all: &[T], what: &str) -> crate::Result<T>
where
    T: Copy + Into<&'static str>,
{
    let word = text.trim().to_ascii_lowercase().replace('_', "-");
    all.iter().copied().find(|value| (*value).into() == word).ok_or_else(|| {
        let known: Vec<&str> = all.iter().map(|value| (*value).into()).collect();
        let known = known.join(", ");
        crate::ErrorKind::Invalid.because(format!("{text:?} is not {what}: use one of {known}"))
    })
}
