//! Attributes: small values on the root, lockers, lists, maps and objects.

use std::collections::BTreeMap;
use std::fmt;
use std::str::FromStr;

use minicbor::bytes::ByteVec;
use minicbor::{Decode, Encode};

use crate::error::require;
use crate::limits::{ATTRIBUTES_MAX, ATTRIBUTES_MAX_BYTES, check_count};
use crate::{Error, ErrorKind};

/// Names an attribute. As text it is `PAGE:NUMBER` (decimal, or hexadecimal after `0x`) or a name.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Encode, Decode)]
#[non_exhaustive]
pub enum AttributeKey {
    /// A page and a number in it. Pages below [`FIRST_USER_PAGE`](Self::FIRST_USER_PAGE) are
    /// read-only, and but for those of text their values are big-endian 64-bit numbers.
    #[n(0)]
    Numbered(#[n(0)] u32, #[n(1)] u32),
    /// A name of 1 to 255 bytes.
    #[n(1)]
    Named(#[n(0)] String),
}

impl AttributeKey {
    /// The lowest page that users may write.
    pub const FIRST_USER_PAGE: u32 = 0x1_0000;
    /// An object's length, holes included.
    pub const SIZE: Self = Self::Numbered(1, 1);
    /// The bytes that an object, a locker or the cluster holds, without holes or replicas.
    pub const USED_BYTES: Self = Self::Numbered(1, 2);
    /// An object's version.
    pub const VERSION: Self = Self::Numbered(1, 3);
    /// The lockers in the root, objects in a locker, members of a list, entries of a map or records
    /// of a table.
    pub const COUNT: Self = Self::Numbered(1, 4);
    /// A locker's quota, if it has one.
    pub const QUOTA_BYTES: Self = Self::Numbered(2, 1);
    /// When it was created, in milliseconds since 1970.
    pub const CREATED: Self = Self::Numbered(3, 1);
    /// When an object's bytes or a collection's members last changed, in milliseconds since 1970.
    pub const MODIFIED: Self = Self::Numbered(3, 2);
    /// The accesses to an object, or the requests to a disk (λ), in a million seconds at the rate
    /// of its window. An object's are counted by the present leader, in a table of bounded size.
    pub const ACCESS_RATE: Self = Self::Numbered(4, 1);
    /// The mean bytes of those accesses or requests.
    pub const ACCESS_BYTES: Self = Self::Numbered(4, 2);
    /// The length of an object's window, in milliseconds.
    pub const ACCESS_WINDOW: Self = Self::Numbered(4, 3);
    /// A disk's bandwidth B, in bytes a second. Its page counts each request as the bytes that the
    /// disk could write in the request's time.
    pub const DISK_BANDWIDTH: Self = Self::Numbered(5, 1);
    /// A disk's Q: the sum of its requests' bytes, each second.
    pub const DISK_Q: Self = Self::Numbered(5, 2);
    /// A disk's P: the sum of the squares of its requests' bytes, each second.
    pub const DISK_P: Self = Self::Numbered(5, 3);
    /// A disk's mean response time, in microseconds.
    pub const DISK_RESPONSE_TIME: Self = Self::Numbered(5, 4);

    /// The page of the attached functions, as text, numbered from 1 in their order.
    pub const FUNCTIONS_PAGE: u32 = 6;
    /// The page of a table's field lengths, numbered from 1. A variable one is `0xFFFF_FFFF`.
    pub const FIELD_LENGTHS_PAGE: u32 = 0x8003;
    /// The page of their names, as text.
    pub const FIELD_NAMES_PAGE: u32 = 0x8004;
    /// The page of their types, as text.
    pub const FIELD_TYPES_PAGE: u32 = 0x8005;

    /// Whether the cluster keeps this attribute as a big-endian 64-bit number.
    #[doc(hidden)]
    pub fn is_number(&self) -> bool {
        let text_pages = [Self::FUNCTIONS_PAGE, Self::FIELD_NAMES_PAGE, Self::FIELD_TYPES_PAGE];
        self.is_read_only() && !matches!(self, Self::Numbered(page, _) if text_pages.contains(page))
    }

    /// Whether the cluster keeps this attribute itself.
    pub fn is_read_only(&self) -> bool {
        matches!(self, Self::Numbered(page, _) if *page < Self::FIRST_USER_PAGE)
    }
}

impl From<&str> for AttributeKey {
    fn from(name: &str) -> Self {
        Self::Named(name.to_owned())
    }
}

impl From<(u32, u32)> for AttributeKey {
    fn from((page, number): (u32, u32)) -> Self {
        Self::Numbered(page, number)
    }
}

impl fmt::Display for AttributeKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Numbered(page, number) => write!(f, "{page:#x}:{number}"),
            Self::Named(name) => f.write_str(name),
        }
    }
}

impl FromStr for AttributeKey {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        fn digits(text: &str) -> Option<(&str, u32)> {
            let (digits, radix) = text.strip_prefix("0x").map_or((text, 10), |rest| (rest, 16));
            let numeric = !digits.is_empty() && digits.chars().all(|c| c.is_digit(radix));
            numeric.then_some((digits, radix))
        }
        let number = |(digits, radix)| {
            u32::from_str_radix(digits, radix).map_err(|_| {
                ErrorKind::Invalid.because(format!("in {text}, a page or number is past 32 bits"))
            })
        };
        match text.split_once(':').and_then(|(page, index)| digits(page).zip(digits(index))) {
            Some((page, index)) => Ok(Self::Numbered(number(page)?, number(index)?)),
            None => Ok(text.into()),
        }
    }
}

/// The attributes of one thing, in key order.
#[derive(Clone, Debug, Default, PartialEq, Eq, Encode, Decode)]
#[cbor(transparent)]
pub struct Attributes(#[n(0)] BTreeMap<AttributeKey, ByteVec>);

impl Attributes {
    /// No attributes.
    pub fn new() -> Self {
        Self::default()
    }

    /// These and one more.
    pub fn with(mut self, key: impl Into<AttributeKey>, value: impl Into<Vec<u8>>) -> Self {
        self.insert(key, value);
        self
    }

    /// Sets one.
    pub fn insert(&mut self, key: impl Into<AttributeKey>, value: impl Into<Vec<u8>>) {
        self.0.insert(key.into(), value.into().into());
    }

    /// Removes one, if it is there.
    pub fn remove(&mut self, key: &AttributeKey) {
        self.0.remove(key);
    }

    /// The value of one.
    pub fn get(&self, key: &AttributeKey) -> Option<&[u8]> {
        self.0.get(key).map(|value| value.as_slice())
    }

    /// The value of one as a big-endian number, if it has eight bytes.
    pub fn number(&self, key: &AttributeKey) -> Option<u64> {
        self.get(key)?.try_into().ok().map(u64::from_be_bytes)
    }

    /// Checks that users may store these: none is read-only, and they are within the limits.
    #[doc(hidden)]
    pub fn check(&self) -> crate::Result<()> {
        check_count("attributes", self.0.len(), ATTRIBUTES_MAX)?;
        let mut bytes = 0;
        for (key, value) in &self.0 {
            require(!key.is_read_only(), || {
                format!("attribute {key} is read-only: users' pages start at 0x10000")
            })?;
            let key_len = match key {
                AttributeKey::Numbered(..) => 8,
                AttributeKey::Named(name) => name.len(),
            };
            require((1..=255).contains(&key_len), || {
                format!("an attribute's name has 1 to 255 bytes, and this one has {key_len}")
            })?;
            bytes += key_len + value.len();
        }
        check_count("bytes of attributes", bytes, ATTRIBUTES_MAX_BYTES)
    }

    /// Each key and value.
    pub fn iter(&self) -> impl ExactSizeIterator<Item = (&AttributeKey, &[u8])> {
        self.0.iter().map(|(key, value)| (key, value.as_slice()))
    }
}

/// Attributes to remove, and then attributes to set.
#[derive(Clone, Debug, Default, Encode, Decode)]
pub struct AttributeEdit {
    /// Removed first.
    #[n(0)]
    pub remove: Vec<AttributeKey>,
    /// Then set.
    #[n(1)]
    pub set: Attributes,
}

/// Something that has attributes.
#[derive(Clone, Debug, PartialEq, Eq, Encode, Decode)]
pub enum Target {
    /// The cluster.
    #[n(0)]
    Root,
    /// A locker.
    #[n(1)]
    Locker(#[n(0)] String),
    /// A locker's object.
    #[n(2)]
    Object(#[n(0)] String, #[n(1)] String),
    /// A locker's list or map.
    #[n(3)]
    Collection(#[n(0)] crate::collection::CollectionName),
    /// The disk with this id.
    #[n(4)]
    Disk(#[n(0)] String),
}

/// A test on one attribute: it is there, and its value lies within bounds, compared byte by byte.
#[derive(Clone, Debug, Encode, Decode)]
pub struct Criterion {
    #[n(0)]
    key: AttributeKey,
    #[n(1)]
    min: Option<ByteVec>,
    #[n(2)]
    max: Option<ByteVec>,
}

impl Criterion {
    /// The attribute is there, with any value.
    pub fn has(key: impl Into<AttributeKey>) -> Self {
        Self { key: key.into(), min: None, max: None }
    }

    /// The attribute has this value.
    pub fn equals(key: impl Into<AttributeKey>, value: impl Into<Vec<u8>>) -> Self {
        let value = value.into();
        Self::has(key).at_least(value.clone()).at_most(value)
    }

    /// And it is no less than `min`.
    pub fn at_least(self, min: impl Into<Vec<u8>>) -> Self {
        Self { min: Some(min.into().into()), ..self }
    }

    /// And it is no more than `max`.
    pub fn at_most(self, max: impl Into<Vec<u8>>) -> Self {
        Self { max: Some(max.into().into()), ..self }
    }

    /// Whether `attributes` pass.
    #[doc(hidden)]
    pub fn matches(&self, attributes: &Attributes) -> bool {
        attributes.get(&self.key).is_some_and(|value| {
            self.min.as_ref().is_none_or(|min| value >= min.as_slice())
                && self.max.as_ref().is_none_or(|max| value <= max.as_slice())
        })
    }
}

/// Chooses members of a list by their attributes.
#[derive(Clone, Debug, Encode, Decode)]
#[non_exhaustive]
pub enum Filter {
    /// Those that pass every criterion.
    #[n(0)]
    All(#[n(0)] Vec<Criterion>),
    /// Those that pass at least one.
    #[n(1)]
    Any(#[n(0)] Vec<Criterion>),
}

impl Filter {
    /// Its criteria.
    #[doc(hidden)]
    pub fn criteria(&self) -> &[Criterion] {
        let (Self::All(criteria) | Self::Any(criteria)) = self;
        criteria
    }

    /// Whether `attributes` pass.
    #[doc(hidden)]
    pub fn matches(&self, attributes: &Attributes) -> bool {
        match self {
            Self::All(criteria) => criteria.iter().all(|criterion| criterion.matches(attributes)),
            Self::Any(criteria) => criteria.iter().any(|criterion| criterion.matches(attributes)),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn keys_read_back_from_their_text() {
        for key in [AttributeKey::SIZE, (0x1_0000, 12).into(), "a:1".into(), "1:".into()] {
            assert_eq!(key.to_string().parse(), Ok(key));
        }
        assert_eq!("65536:0x10".parse(), Ok(AttributeKey::Numbered(65536, 16)));
        assert!("4294967296:1".parse::<AttributeKey>().is_err());
    }

    #[test]
    fn bounds_are_inclusive_and_an_absent_attribute_never_passes() {
        let criterion = Criterion::has("k").at_least("b").at_most("c");
        let passes = |value: &str| criterion.matches(&Attributes::new().with("k", value));
        assert_eq!(["a", "b", "bz", "c", "ca"].map(passes), [false, true, true, true, false]);
        assert!(!Criterion::has("k").matches(&Attributes::new()));
    }
}
