//! JSON as a policy needs it. A name that an object has twice is refused, where most readers would
//! drop one of its values.

use std::collections::BTreeMap;
use std::fmt;

use berth_types::Result;
use serde::de::{self, Deserialize, Deserializer, MapAccess, SeqAccess, Visitor};

use crate::condition::invalid;

pub enum Json {
    /// A string, or a boolean or a number as it is spelt.
    Text(String),
    List(Vec<Json>),
    Object(BTreeMap<String, Json>),
}

impl Json {
    pub fn parse(text: &str) -> Result<Self> {
        serde_json::from_str(text.trim_start_matches('\u{feff}'))
            .map_err(|error| invalid(format!("the policy is not valid JSON: {error}")))
    }

    pub fn into_object(self, what: &str) -> Result<BTreeMap<String, Self>> {
        match self {
            Self::Object(fields) => Ok(fields),
            _ => Err(invalid(format!("{what} must be a JSON object"))),
        }
    }

    pub fn text(&self, what: &str) -> Result<&str> {
        match self {
            Self::Text(text) => Ok(text),
            _ => Err(invalid(format!("{what} must be a string"))),
        }
    }

    /// One string, or a list of some.
    pub fn texts(&self, what: &str) -> Result<Vec<&str>> {
        match self {
            Self::List(items) if items.is_empty() => {
                Err(invalid(format!("{what} is an empty list")))
            }
            Self::List(items) => items.iter().map(|item| item.text(what)).collect(),
            one => Ok(vec![one.text(what)?]),
        }
    }
}

impl<'de> Deserialize<'de> for Json {
    fn deserialize<D: Deserializer<'de>>(reader: D) -> Result<Self, D::Error> {
        reader.deserialize_any(Builder)
    }
}

struct Builder;

impl<'de> Visitor<'de> for Builder {
    type Value = Json;

    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("a string, a list or an object")
    }

    fn visit_str<E>(self, text: &str) -> Result<Json, E> {
        Ok(Json::Text(text.into()))
    }

    fn visit_bool<E>(self, value: bool) -> Result<Json, E> {
        Ok(Json::Text(value.to_string()))
    }

    fn visit_u64<E>(self, value: u64) -> Result<Json, E> {
        Ok(Json::Text(value.to_string()))
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut items: A) -> Result<Json, A::Error> {
        let all = std::iter::from_fn(|| items.next_element().transpose());
        all.collect::<Result<_, _>>().map(Json::List)
    }

    fn visit_map<A: MapAccess<'de>>(self, mut entries: A) -> Result<Json, A::Error> {
        let mut fields = BTreeMap::new();
        while let Some((name, value)) = entries.next_entry::<String, Json>()? {
            if fields.contains_key(&name) {
                return Err(de::Error::custom(format!("{name:?} is given twice")));
            }
            fields.insert(name, value);
        }
        Ok(Json::Object(fields))
    }
}
