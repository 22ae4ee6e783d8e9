//! How a rule was written, where S3's XML has several ways to say one thing.
//!
//! Terraform compares what it reads with what it sent, element by element, and waits until they are
//! equal. So these choices are stored with the rule, as one bit each.

use berth_client::LifecycleRule;

/// A rule that was not set through S3 has the default.
#[derive(Clone, Copy, Default)]
pub struct Spelling {
    /// It has a `Prefix` element, even if that is empty.
    pub names_prefix: bool,
    /// Its filter has an `And`, even if that holds fewer than two conditions.
    pub has_and: bool,
    /// It has an `ExpiredObjectDeleteMarker`, even if that is false.
    pub names_markers: bool,
    /// Its request had `varies_by_storage_class` for the minimum size of a transition.
    pub minimum_size_varies: bool,
}

impl Spelling {
    pub fn of(rule: &LifecycleRule) -> Self {
        let bit = |index: u8| rule.s3_spelling >> index & 1 == 1;
        Self {
            names_prefix: bit(0),
            has_and: bit(1),
            names_markers: bit(2),
            minimum_size_varies: bit(3),
        }
    }

    pub fn bits(self) -> u8 {
        u8::from(self.names_prefix)
            | u8::from(self.has_and) << 1
            | u8::from(self.names_markers) << 2
            | u8::from(self.minimum_size_varies) << 3
    }
}
