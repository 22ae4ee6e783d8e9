//! The conditions of a statement: reading them, and testing them.

use std::net::IpAddr;

use berth_types::error::require;
use berth_types::limits::NAME_MAX_BYTES;
use berth_types::{Error, ErrorKind, Result};
use ipnet::IpNet;
use minicbor::{Decode, Encode};

use crate::pattern::Pattern;
use crate::question::{Fact, Facts, Truth};

/// A statement that is limited to networks of at most this size is not public.
const NARROW_IPV4_PREFIX: u8 = 8;
const NARROW_IPV6_PREFIX: u8 = 32;

#[derive(Clone, Debug, PartialEq, Encode, Decode)]
#[rustfmt::skip]
pub struct Condition {
    #[n(0)] key: Key,
    #[n(1)] test: Test,
    #[n(2)] is_negated: bool,
    /// Whether it holds for a request that has no value for the key.
    #[n(3)] if_absent: bool,
}

#[derive(Clone, Debug, PartialEq, Encode, Decode)]
#[rustfmt::skip]
enum Key {
    #[n(0)] SourceIp,
    #[n(1)] SecureTransport,
    #[n(2)] Prefix,
    #[n(3)] Delimiter,
    #[n(4)] ExistingTag(#[n(0)] String),
    #[n(5)] RequestTag(#[n(0)] String),
    #[n(6)] Encryption,
}

/// What a value must be. One item of a list is enough.
#[derive(Clone, Debug, PartialEq, Encode, Decode)]
#[rustfmt::skip]
enum Test {
    #[n(0)] Like(#[n(0)] Vec<Pattern>),
    /// Networks, each as an address and the length of its prefix.
    #[n(1)] Within(#[n(0)] Vec<(IpAddr, u8)>),
    #[n(2)] Exists,
}

impl Condition {
    pub fn parse(operator: &str, key_name: &str, values: &[&str]) -> Result<Self> {
        let key = Key::parse(key_name)?;
        let plain = operator.strip_suffix("IfExists").filter(|plain| *plain != "Null");
        let name = plain.unwrap_or(operator);
        let is_text = !matches!(key, Key::SourceIp | Key::SecureTransport);
        let patterns = |read: fn(&str) -> Result<Pattern>| {
            values.iter().map(|value| read(value)).collect::<Result<_>>().map(Test::Like)
        };
        let (test, is_negated) = match name {
            "StringEquals" | "StringNotEquals" if is_text => {
                (patterns(Pattern::exact)?, name != "StringEquals")
            }
            "StringLike" | "StringNotLike" if is_text => {
                (patterns(Pattern::parse)?, name != "StringLike")
            }
            "IpAddress" | "NotIpAddress" if key == Key::SourceIp => {
                let networks = values.iter().map(|value| network(value));
                (Test::Within(networks.collect::<Result<_>>()?), name != "IpAddress")
            }
            "Bool" if key == Key::SecureTransport => {
                (Test::Like(vec![Pattern::exact("true")?]), !one_boolean(key_name, values)?)
            }
            "Null" => (Test::Exists, one_boolean(key_name, values)?),
            _ => {
                return Err(invalid(format!(
                    "the operator {operator:?} is not supported for {key_name:?}"
                )));
            }
        };
        Ok(Self { key, test, is_negated, if_absent: is_negated || plain.is_some() })
    }

    pub fn holds(&self, facts: &Facts) -> Truth {
        let text = match &self.key {
            Key::SourceIp => {
                return self.judge(facts.address, |address| self.test.has_address(address));
            }
            Key::SecureTransport => {
                facts.is_secure.and_then(|is_secure| Some(if is_secure { "true" } else { "false" }))
            }
            Key::Prefix => facts.prefix,
            Key::Delimiter => facts.delimiter,
            Key::ExistingTag(name) => facts.existing_tags.and_then(|tags| tag(tags, name)),
            Key::RequestTag(name) => facts.request_tags.and_then(|tags| tag(tags, name)),
            Key::Encryption => facts.encryption,
        };
        match text {
            // Only the native API can store a tag that is this long, and to search it would be slow.
            Fact::Is(text) if text.len() > NAME_MAX_BYTES => Truth::Maybe,
            _ => self.judge(text, |text| self.test.has_text(text)),
        }
    }

    fn judge<T>(&self, fact: Fact<T>, passes: impl FnOnce(T) -> bool) -> Truth {
        match fact {
            Fact::Unknown => Truth::Maybe,
            Fact::Absent => self.if_absent.into(),
            Fact::Is(value) => Truth::from(passes(value)).negated_if(self.is_negated),
        }
    }

    pub fn looks_at_the_object(&self) -> bool {
        matches!(self.key, Key::ExistingTag(_) | Key::Encryption)
    }

    /// Whether only callers in some networks of modest size can meet it.
    pub fn limits_callers(&self) -> bool {
        let is_narrow = |(address, prefix): &(IpAddr, u8)| {
            *prefix >= if address.is_ipv4() { NARROW_IPV4_PREFIX } else { NARROW_IPV6_PREFIX }
        };
        !self.is_negated
            && matches!(&self.test, Test::Within(networks) if networks.iter().all(is_narrow))
    }

    /// How many values a request is compared with.
    pub fn value_count(&self) -> usize {
        match &self.test {
            Test::Like(patterns) => patterns.iter().map(Pattern::value_count).sum(),
            Test::Within(networks) => networks.len(),
            Test::Exists => 1,
        }
    }
}

impl Test {
    fn has_text(&self, text: &str) -> bool {
        match self {
            Self::Like(patterns) => patterns.iter().any(|pattern| pattern.matches(text)),
            Self::Within(_) => false,
            Self::Exists => true,
        }
    }

    fn has_address(&self, address: IpAddr) -> bool {
        // A socket that listens on IPv6 shows an IPv4 caller as a mapped address.
        let address = address.to_canonical();
        let contains = |(start, prefix): &(IpAddr, u8)| {
            IpNet::new(*start, *prefix).is_ok_and(|network| network.contains(&address))
        };
        match self {
            Self::Within(networks) => networks.iter().any(contains),
            Self::Like(_) => false,
            Self::Exists => true,
        }
    }
}

impl Key {
    /// A key's letter case does not count, but that of a tag's name does.
    fn parse(text: &str) -> Result<Self> {
        let (name, tag) = text.split_once('/').unwrap_or((text, ""));
        Ok(match (name.to_ascii_lowercase().as_str(), tag.is_empty()) {
            ("aws:sourceip", true) => Self::SourceIp,
            ("aws:securetransport", true) => Self::SecureTransport,
            ("s3:prefix", true) => Self::Prefix,
            ("s3:delimiter", true) => Self::Delimiter,
            ("s3:x-amz-server-side-encryption", true) => Self::Encryption,
            ("s3:existingobjecttag", false) => Self::ExistingTag(tag.into()),
            ("s3:requestobjecttag", false) => Self::RequestTag(tag.into()),
            _ => return Err(invalid(format!("the condition key {text:?} is not supported"))),
        })
    }
}

fn tag<'a>(tags: &'a [(String, String)], name: &str) -> Option<&'a str> {
    tags.iter().find(|(own, _)| own == name).map(|(_, value)| value.as_str())
}

fn network(text: &str) -> Result<(IpAddr, u8)> {
    let network = text.parse().or_else(|_| text.parse::<IpAddr>().map(IpNet::from));
    let network = network.map_err(|_| {
        invalid(format!("{text:?} is no address, and no network such as 10.0.0.0/8"))
    })?;
    require(network.addr() == network.addr().to_canonical(), || {
        format!("{text:?} is an IPv4 address in IPv6's form: write it as IPv4")
    })?;
    Ok((network.addr(), network.prefix_len()))
}

fn one_boolean(key_name: &str, values: &[&str]) -> Result<bool> {
    match values {
        [value] if value.eq_ignore_ascii_case("true") => Ok(true),
        [value] if value.eq_ignore_ascii_case("false") => Ok(false),
        _ => Err(invalid(format!("the condition on {key_name:?} takes true or false"))),
    }
}

pub(crate) fn invalid(message: impl Into<String>) -> Error {
    ErrorKind::Invalid.because(message)
}
