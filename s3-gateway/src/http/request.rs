//! A request's head: its bucket and key, its query and its headers.

use std::str::FromStr;

use hyper::header::{AUTHORIZATION, HOST};
use hyper::http::request::Parts;
use hyper::{HeaderMap, Method, Uri};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str};
use s3s::S3ErrorCode as Code;

use crate::error::{Result, bad_argument, because, refuse};

/// The region of every bucket. A request may be signed for any other.
pub const REGION: &str = "us-east-1";
/// The start of a SigV4 `Authorization` header.
pub const SIGV4_PREFIX: &str = "AWS4-HMAC-SHA256 ";
/// The characters that S3 escapes in a query's names and values, and in a path.
pub const ESCAPED_IN_QUERY: &AsciiSet =
    &NON_ALPHANUMERIC.remove(b'-').remove(b'_').remove(b'.').remove(b'~');
pub const ESCAPED_IN_PATH: &AsciiSet = &ESCAPED_IN_QUERY.remove(b'/');
pub const SESSION_TOKEN: &str = "x-amz-security-token";
const FORWARDED_HOST: &str = "x-forwarded-host";
const KEY_MAX_BYTES: usize = 1024;
const NAME_RULE: &str = "a bucket's name has up to 63 lower-case letters, digits, hyphens and \
    dots, with a letter or digit at each end";
const PARAMETERS_MAX: usize = 256;

#[derive(Clone)]
pub struct Request {
    /// A random id, which is given in the answer and in the log.
    pub id: String,
    pub method: Method,
    pub uri: Uri,
    pub headers: HeaderMap,
    pub query: Vec<(String, String)>,
    /// Empty for the list of buckets.
    pub bucket: String,
    /// Empty for the bucket itself.
    pub key: String,
}

/// The names under which `BUCKET.NAME` addresses a bucket. Under any other, the path does.
#[derive(Clone)]
pub struct Domains(pub Vec<String>);

impl Domains {
    pub fn bucket_of<'a>(&self, host: &'a str) -> Option<&'a str> {
        let host = host.rsplit_once(':').map_or(host, |(name, _)| name).trim_end_matches('.');
        let under = |domain: &String| {
            let (front, back) = host.split_at_checked(host.len().checked_sub(domain.len())?)?;
            (back.eq_ignore_ascii_case(domain) && (front.is_empty() || front.ends_with('.')))
                .then_some(front)
        };
        // The longest domain that fits decides. A host that is that very domain names no bucket.
        self.0.iter().filter_map(under).min_by_key(|front| front.len())?.strip_suffix('.')
    }
}

pub fn decode(text: &str) -> Result<String> {
    let decoded = percent_decode_str(text).decode_utf8();
    Ok(decoded
        .map_err(|_| because(Code::InvalidURI, "a name is not UTF-8").with("URI", text))?
        .into_owned())
}

/// The names and values of a query string.
pub fn pairs(query: &str) -> Result<Vec<(String, String)>> {
    let pair = |pair: &str| {
        let (name, value) = pair.split_once('=').unwrap_or((pair, ""));
        Ok((decode(&name.replace('+', " "))?, decode(&value.replace('+', " "))?))
    };
    query.split('&').filter(|pair| !pair.is_empty()).map(pair).collect()
}

impl Request {
    pub fn parse(
        Parts { method, uri, headers, .. }: Parts,
        id: String,
        domains: &Domains,
    ) -> Result<Self> {
        // They are counted before they are decoded, as each then takes far more memory.
        let text = uri.query().unwrap_or_default();
        if text.split('&').filter(|pair| !pair.is_empty()).count() > PARAMETERS_MAX {
            refuse!(InvalidArgument, "a query has at most {PARAMETERS_MAX} parameters");
        }
        let mut query = pairs(text)?;
        query.retain(|(name, _)| !name.is_empty());
        let mut names: Vec<_> = query.iter().map(|(name, _)| name).collect();
        names.sort();
        if let Some(twice) = names.windows(2).find(|pair| pair[0] == pair[1]) {
            return Err(bad_argument(twice[0], "", "is in the query twice"));
        }
        // Headers are signed and read as text, so such a one would count as absent.
        if let Some((name, _)) =
            headers.iter().find(|(_, value)| str::from_utf8(value.as_bytes()).is_err())
        {
            return Err(bad_argument(name.as_str(), "", "is not UTF-8"));
        }
        let mut request =
            Self { id, method, uri, headers, query, bucket: String::new(), key: String::new() };
        let located = request.locate(domains);
        // Usually the signature shows which host was meant. A preflight and a form sign none, and a
        // path that starts with no bucket's name can only be meant for a virtual host.
        let signs_no_host = request.method == Method::OPTIONS
            || (request.posts_a_form() && request.uri.path() == "/");
        let is_for_a_virtual_host =
            (located.is_err() || signs_no_host) && request.was_for_a_virtual_host(domains);
        if is_for_a_virtual_host {
            request.restore_host(domains)?;
        } else {
            located?;
        }
        Ok(request)
    }

    /// Whether a proxy has noted the host that the client named. It may have put its own target in
    /// the place of that host.
    pub fn has_forwarded_host(&self) -> bool {
        self.headers.contains_key(FORWARDED_HOST)
    }

    /// Whether that host names a bucket.
    pub fn was_for_a_virtual_host(&self, domains: &Domains) -> bool {
        self.header(FORWARDED_HOST).is_some_and(|host| domains.bucket_of(host).is_some())
    }

    /// Puts the forwarded host back as the request's own, and finds the bucket and the key anew.
    pub fn restore_host(&mut self, domains: &Domains) -> Result<()> {
        if let Some(host) = self.headers.get(FORWARDED_HOST) {
            self.headers.insert(HOST, host.clone());
        }
        self.locate(domains)
    }

    /// Finds the bucket and the key, from the host and the path.
    fn locate(&mut self, domains: &Domains) -> Result<()> {
        let path = decode(self.uri.path())?;
        let Some(path) = path.strip_prefix('/') else {
            refuse!(InvalidURI { URI: self.uri }, "a path starts with /")
        };
        let (bucket, key) =
            match self.header(HOST.as_str()).and_then(|host| domains.bucket_of(host)) {
                Some(bucket) => (bucket, path),
                None => path.split_once('/').unwrap_or((path, "")),
            };
        if bucket.is_empty() && !path.is_empty() {
            refuse!(InvalidBucketName, "the bucket's name is empty");
        }
        let bucket = bucket.to_owned();
        self.key = key.to_owned();
        self.bucket = bucket;
        if self.bucket.is_empty() { Ok(()) } else { check_names(&self.bucket, &self.key) }
    }

    pub fn header(&self, name: &str) -> Option<&str> {
        self.headers.get(name).and_then(|value| str::from_utf8(value.as_bytes()).ok())
    }

    /// Every value of a header that may be repeated.
    pub fn header_values(&self, name: &str) -> impl Iterator<Item = &str> {
        let values = self.headers.get_all(name).into_iter();
        values.filter_map(|value| str::from_utf8(value.as_bytes()).ok())
    }

    pub fn parameter(&self, name: &str) -> Option<&str> {
        self.query.iter().find(|pair| pair.0 == name).map(|pair| pair.1.as_str())
    }

    /// A header that has a value. An empty one asks for nothing.
    pub fn filled_header(&self, name: &str) -> Option<&str> {
        self.header(name).filter(|value| !value.is_empty())
    }

    /// A parameter that has a value.
    pub fn filled_parameter(&self, name: &str) -> Option<&str> {
        self.parameter(name).filter(|value| !value.is_empty())
    }

    /// One field of a SigV4 `Authorization` header.
    pub fn authorization_field(&self, name: &str) -> Option<&str> {
        let mut fields =
            self.header(AUTHORIZATION.as_str())?.strip_prefix(SIGV4_PREFIX)?.split(',');
        fields.find_map(|field| field.trim_start().strip_prefix(name)?.strip_prefix('='))
    }

    /// SigV4's `KEY/DATE/REGION/s3/aws4_request`, from the headers or the query.
    fn credential(&self) -> Option<&str> {
        self.authorization_field("Credential").or(self.parameter("X-Amz-Credential"))
    }

    /// The key that the request says it is signed with.
    pub fn access_key_id(&self) -> Option<&str> {
        let of_sigv4 = self.credential().and_then(|text| text.split('/').next());
        of_sigv4.or(self.parameter("AWSAccessKeyId"))
    }

    /// The token that comes with a temporary key, in the headers or the query.
    pub fn session_token(&self) -> Option<&str> {
        let in_query =
            || self.query.iter().find(|(name, _)| name.eq_ignore_ascii_case(SESSION_TOKEN));
        self.filled_header(SESSION_TOKEN).or_else(|| Some(&in_query()?.1))
    }

    /// Whether it is an upload from a browser's form, whose fields have yet to name the key.
    pub fn is_form_upload(&self) -> bool {
        self.posts_a_form() && !self.bucket.is_empty() && self.key.is_empty()
    }

    fn posts_a_form(&self) -> bool {
        let is_a_form = |kind: &str| kind.to_ascii_lowercase().starts_with("multipart/form-data");
        self.method == Method::POST && self.header("content-type").is_some_and(is_a_form)
    }

    pub fn is_read(&self) -> bool {
        matches!(self.method, Method::GET | Method::HEAD)
    }

    /// Its URL without the query, as its sender wrote it.
    pub fn url(&self, is_https: bool) -> String {
        let scheme = match self.header("x-forwarded-proto") {
            Some(outer @ ("http" | "https")) => outer,
            _ if is_https => "https",
            _ => "http",
        };
        format!("{scheme}://{}{}", self.header(HOST.as_str()).unwrap_or_default(), self.uri.path())
    }

    /// Whether a header says `yes`, in any letter case. One that is absent says `no`.
    pub fn switch(&self, name: &str, [yes, no]: [&str; 2]) -> Result<bool> {
        match self.filled_header(name).unwrap_or(no) {
            word if word.eq_ignore_ascii_case(yes) => Ok(true),
            word if word.eq_ignore_ascii_case(no) => Ok(false),
            word => Err(bad_argument(name, word, &format!("is {yes} or {no}"))),
        }
    }

    pub fn header_number<T: FromStr>(&self, name: &str) -> Result<Option<T>> {
        self.header(name).map(|text| number(name, text)).transpose()
    }

    pub fn filled_header_number<T: FromStr>(&self, name: &str) -> Result<Option<T>> {
        self.filled_header(name).map(|text| number(name, text)).transpose()
    }

    pub fn parameter_number<T: FromStr>(&self, name: &str) -> Result<Option<T>> {
        self.filled_parameter(name).map(|text| number(name, text)).transpose()
    }
}

pub fn check_names(bucket: &str, key: &str) -> Result<()> {
    if berth_types::limits::check_label("a bucket", bucket).is_err() {
        refuse!(InvalidBucketName { BucketName: bucket }, "{NAME_RULE}");
    }
    if key.len() > KEY_MAX_BYTES {
        refuse!(
            KeyTooLongError { Size: key.len(), MaxSizeAllowed: KEY_MAX_BYTES },
            "a key has at most {KEY_MAX_BYTES} bytes, and this one has {}",
            key.len()
        );
    }
    Ok(())
}

fn number<T: FromStr>(name: &str, text: &str) -> Result<T> {
    text.parse().map_err(|_| bad_argument(name, text, "is no whole number within its range"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_name_under_a_domain_is_a_bucket() {
        let domains = Domains(vec!["example.com".into(), "s3.example.com".into()]);
        for (host, bucket) in [
            ("a.b.s3.Example.com:443", Some("a.b")),
            ("s3.example.com", None),
            ("docs.example.com.", Some("docs")),
            ("badexample.com", None),
            ("[::1]:7400", None),
        ] {
            assert_eq!(domains.bucket_of(host), bucket, "{host}");
        }
    }
}
