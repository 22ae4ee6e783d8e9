//! The fields that come before a form's file.

use std::collections::BTreeMap;

use crate::FIELDS_MAX_BYTES;
use crate::error::{Error, Result};

/// In any field, this stands for the name of the file.
const FILENAME: &str = "${filename}";

/// A form's fields, by their names in lower case.
#[derive(Debug, Default, PartialEq)]
pub struct Fields(BTreeMap<String, String>);

impl Fields {
    /// The value of a field.
    pub fn get(&self, name: &str) -> Option<&str> {
        self.0.get(name).map(String::as_str)
    }

    /// The value of a field, unless that is empty. A browser sends an input that was left blank.
    pub fn filled(&self, name: &str) -> Option<&str> {
        self.get(name).filter(|value| !value.is_empty())
    }

    /// Each name and its value.
    pub fn iter(&self) -> impl Iterator<Item = (&str, &str)> {
        self.0.iter().map(|(name, value)| (name.as_str(), value.as_str()))
    }

    /// The length of all names and values.
    pub fn text_bytes(&self) -> usize {
        self.iter().map(|(name, value)| name.len() + value.len()).sum()
    }

    /// Adds the bucket that the form was sent to. A policy treats that as a field.
    pub fn set_bucket(&mut self, bucket: &str) -> Result<()> {
        if self.0.entry("bucket".into()).or_insert_with(|| bucket.into()) != bucket {
            return Err(Error::bad_field("bucket", "is not the bucket that the form was sent to"));
        }
        Ok(())
    }

    pub(crate) fn add(&mut self, name: String, value: Vec<u8>) -> Result<()> {
        let Ok(value) = String::from_utf8(value) else {
            return Err(Error::bad_field(&name, "is not UTF-8: serve the form's page as UTF-8"));
        };
        // The policy might be held to one value, and the object get the other.
        if self.get(&name).is_some_and(|first| first != value) {
            return Err(Error::bad_field(&name, "is given twice"));
        }
        self.0.insert(name, value);
        Ok(())
    }

    pub(crate) fn insert_filename(&mut self, filename: &str) -> Result<()> {
        let uses: usize = self.0.values().map(|value| value.matches(FILENAME).count()).sum();
        if self.text_bytes() + uses * filename.len() > FIELDS_MAX_BYTES {
            return Err(Error::TooLong);
        }
        for value in self.0.values_mut().filter(|value| value.contains(FILENAME)) {
            *value = value.replace(FILENAME, filename);
        }
        Ok(())
    }
}
