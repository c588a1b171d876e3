use http::HeaderMap;

use crate::{Api, KeyDigest, query};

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
    pub fn read(api: &Api, headers: &HeaderMap, query: Option<&str>) -> Self {
        let in_header = api.key_header.as_ref().map(|name| Self::agreed(headers.get_all(name)));
        match (in_header, query) {
            (Some(Self::Absent), Some(query)) => {
                Self::agreed(query::values(query, &api.entry.key_names.query))
            }
            (in_header, _) => in_header.unwrap_or(Self::Malformed),
        }
    }

    fn agreed(values: impl IntoIterator<Item = impl AsRef<[u8]>>) -> Self {
        let mut values = values.into_iter();
        let Some(first) = values.next() else { return Self::Absent };
        let key = first.as_ref();
        if key.is_empty() || values.any(|other| other.as_ref() != key) {
            return Self::Malformed;
        }
        Self::Key(KeyDigest::of(key))
    }
}
