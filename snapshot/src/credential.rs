use http::HeaderMap;
use http::header::AUTHORIZATION;
use keygate_core::{KeyDigest, query};

use crate::routing::Api;

/// What a call offers as its key.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Credential {
    Absent,
    /// Empty, or repeated with values that disagree.
    Malformed,
    Key(KeyDigest),
}

impl Credential {
    /// Reads the Api's key header, and its query parameter only if that header is absent.
    /// In `Authorization`, the key may follow `Bearer`.
    pub fn read(api: &Api, headers: &HeaderMap, query: Option<&str>) -> Self {
        let in_header = api.key_header.as_ref().map(|name| {
            let lines = headers.get_all(name).into_iter().map(|line| line.as_bytes());
            Self::from_values(
                lines.map(|line| if name == AUTHORIZATION { without_scheme(line) } else { line }),
            )
        });
        match (in_header, query) {
            (Some(Self::Absent), Some(query)) => {
                Self::from_values(query::values(query, &api.definition.key_names.query))
            }
            (in_header, _) => in_header.unwrap_or(Self::Malformed),
        }
    }

    /// The text of the key that [`read`](Self::read) finds, for masking it in the access log.
    #[doc(hidden)]
    pub fn text(api: &Api, headers: &HeaderMap, query: Option<&str>) -> Option<String> {
        let in_header = api.key_header.as_ref().and_then(|name| headers.get(name));
        let key = match in_header {
            Some(line) => without_scheme(line.as_bytes()).into(),
            None => query::values(query?, &api.definition.key_names.query).next()?,
        };
        String::from_utf8(key.into_owned()).ok()
    }

    fn from_values(values: impl IntoIterator<Item = impl AsRef<[u8]>>) -> Self {
        let mut values = values.into_iter();
        let Some(first) = values.next() else { return Self::Absent };
        let key = first.as_ref();
        if key.is_empty() || values.any(|other| other.as_ref() != key) {
            return Self::Malformed;
        }
        Self::Key(KeyDigest::of(key))
    }
}

/// A key has no spaces, so no part of a key is taken for the scheme.
fn without_scheme(line: &[u8]) -> &[u8] {
    match line.split_at_checked(b"bearer ".len()) {
        Some((scheme, key)) if scheme.eq_ignore_ascii_case(b"bearer ") => key.trim_ascii_start(),
        _ => line,
    }
}
