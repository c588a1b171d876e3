//! The JSON documents in the root ConfigMap and its shards.

use std::fmt;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use sha2::{Digest, Sha256};

use crate::entry::Entry;
use crate::part::Part;

/// The root ConfigMap's name.
pub const CONFIG_MAP: &str = "keygate-config";
/// The document's key in the root and in each shard.
pub const CONFIG_KEY: &str = "config.json";
/// The label on each gateway's Lease.
pub const LEASE_LABEL: &str = "keygate.dev/gateway";
/// The annotation on a gateway's Lease that gives the revision it enforces.
pub const LEASE_REVISION: &str = "keygate.dev/revision";
/// The annotation on a gateway's Lease that gives its feature level: which features the gateway can
/// read and run.
#[doc(hidden)]
pub const LEASE_FEATURE_LEVEL: &str = "keygate.dev/feature-level";

const FORMAT: u32 = 1;

#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum FormatError {
    #[error("the snapshot is in format {0}, and this keygate reads format {FORMAT}: upgrade it")]
    Version(u32),
    #[error("the snapshot has a field, {0}, that this keygate does not know: upgrade it")]
    UnknownField(String),
    #[error("the snapshot is not well formed: {0}")]
    Malformed(#[from] serde_json::Error),
    #[error("the content of ConfigMap {} does not match its name", .0.config_map())]
    Garbled(ShardId),
}

/// The root document. Its entries, with those of the shards it names, are one revision.
#[derive(Debug)]
#[non_exhaustive]
pub struct Root {
    pub revision: u64,
    pub shards: Vec<ShardId>,
    pub inline: Part,
}

#[derive(Deserialize)]
struct Version {
    format: u32,
}

impl Root {
    /// An entry that cannot be read does not fail the document. That entry's object admits no
    /// calls, and the other entries are kept.
    pub fn parse(text: &str) -> Result<Self, FormatError> {
        #[derive(Deserialize)]
        struct Document<E> {
            #[serde(rename = "format")]
            _format: u32,
            revision: u64,
            shards: Vec<ShardId>,
            entries: Vec<E>,
        }
        let Version { format } = serde_json::from_str(text)?;
        if format != FORMAT {
            return Err(FormatError::Version(format));
        }
        if let Ok(Document::<Entry> { revision, shards, entries, .. }) = parse_strictly(text) {
            return Ok(Self { revision, shards, inline: Part::new(entries) });
        }
        let Document::<Value> { revision, shards, entries, .. } = parse_strictly(text)?;
        Ok(Self { revision, shards, inline: Part::read_each(&entries)? })
    }

    pub(crate) fn render(revision: u64, shards: &[ShardId], lines: &[String]) -> String {
        let shards: Vec<_> = shards.iter().map(|id| format!("\"{id}\"")).collect();
        let (shards, entries) = (list(&shards), list(lines));
        format!(
            "{{\"format\":{FORMAT},\"revision\":{revision},\"shards\":{shards},\"entries\":{entries}}}\n"
        )
    }
}

impl Part {
    /// Reads the shard that a root calls `id`.
    pub fn parse_shard(id: ShardId, text: &str) -> Result<Self, FormatError> {
        #[derive(Deserialize)]
        struct Document<E> {
            entries: Vec<E>,
        }
        if ShardId::of(text) != id {
            return Err(FormatError::Garbled(id));
        }
        match parse_strictly::<Document<Entry>>(text) {
            Ok(document) => Ok(Self::new(document.entries)),
            Err(_) => Ok(Self::read_each(&parse_strictly::<Document<Value>>(text)?.entries)?),
        }
    }

    pub(crate) fn render_shard(lines: &[String]) -> String {
        format!("{{\"entries\":{}}}\n", list(lines))
    }
}

/// An unknown field is an error, since it might be a restriction.
fn parse_strictly<T: DeserializeOwned>(text: &str) -> Result<T, FormatError> {
    let mut json = serde_json::Deserializer::from_str(text);
    let mut unknown = None;
    let document = serde_ignored::deserialize(&mut json, |path| unknown = Some(path.to_string()))?;
    json.end()?;
    unknown.map_or(Ok(document), |path| Err(FormatError::UnknownField(path)))
}

fn list(lines: &[String]) -> String {
    if lines.is_empty() { "[]".into() } else { format!("[\n{}\n]", lines.join(",\n")) }
}

/// Names a shard by its content: the first half of the document's SHA-256.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct ShardId([u8; 16]);

impl ShardId {
    pub fn of(document: &str) -> Self {
        let digest = Sha256::digest(document);
        Self(std::array::from_fn(|i| digest[i]))
    }

    pub fn config_map(&self) -> String {
        format!("{CONFIG_MAP}-{self}")
    }

    pub fn from_config_map(name: &str) -> Option<Self> {
        name.strip_prefix(CONFIG_MAP)?.strip_prefix('-')?.to_owned().try_into().ok()
    }
}

impl fmt::Display for ShardId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&hex::encode(self.0))
    }
}

impl From<ShardId> for String {
    fn from(id: ShardId) -> Self {
        id.to_string()
    }
}

impl TryFrom<String> for ShardId {
    type Error = hex::FromHexError;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        let mut bytes = [0; 16];
        hex::decode_to_slice(text, &mut bytes).map(|()| Self(bytes))
    }
}
