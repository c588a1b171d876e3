//! From an ApiDocument's `text` or `gzip` to a tree.

use std::io::Read;

use base64::Engine;
use base64::engine::general_purpose::STANDARD_NO_PAD;
use serde::de::DeserializeSeed;
use serde_saphyr::{DuplicateKeyPolicy, NonFiniteFloatPolicy, UserMessageFormatter};

use crate::node::{DEEPEST, LONGEST_NAME, MOST_BYTES, MOST_VALUES, Node, Reader, Size};
use crate::text::decode;

pub(crate) const MOST_OPERATIONS: usize = 5_000;

/// Why a document cannot be shown, and the remedy.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Fault {
    #[error("it is not gzip in base64; write what `gzip -c FILE | base64` prints")]
    Packing,
    #[error("it is not UTF-8; save the file as that")]
    Encoding,
    #[error("it is neither YAML nor JSON: {0}")]
    Syntax(String),
    #[error("it is no OpenAPI document; it needs `openapi: 3.x` or `swagger: \"2.0\"` at its top")]
    NotOpenApi,
    #[error(
        "it is over a limit of {} MiB, {MOST_VALUES} values, {DEEPEST} levels, \
         {MOST_OPERATIONS} operations or {LONGEST_NAME} bytes in a name; split it among several Apis, or remove examples",
        MOST_BYTES >> 20
    )]
    TooLarge,
}

pub(crate) fn unpack(gzip: &str) -> Result<String, Fault> {
    let compact = gzip.replace(|c: char| c.is_whitespace() || c == '=', "");
    let packed = STANDARD_NO_PAD.decode(compact).map_err(|_| Fault::Packing)?;
    let mut bytes = Vec::new();
    let mut unpacked = flate2::read::MultiGzDecoder::new(&packed[..]).take(MOST_BYTES as u64 + 1);
    if unpacked.read_to_end(&mut bytes).map_err(|_| Fault::Packing)? > MOST_BYTES {
        return Err(Fault::TooLarge);
    }
    decode(&bytes).map_err(|_| Fault::Encoding)
}

/// The tree, and about how many bytes of memory it takes.
pub(crate) fn parse(text: &str) -> Result<(Node, usize), Fault> {
    let text = text.trim_start_matches('\u{feff}');
    let read = |syntax: fn(&str, Reader) -> Result<Node, Fault>| {
        let size = Size::default();
        match syntax(text, Reader { size: &size, depth: 0 }) {
            Err(_) if size.is_exceeded.get() => Err(Fault::TooLarge),
            read => Ok((read?, size.bytes.get() + 128 * size.values.get())),
        }
    };
    match text.trim_start().starts_with('{').then(|| read(json)) {
        None => read(yaml),
        // YAML takes the trailing commas that people leave in JSON.
        Some(Err(fault @ Fault::Syntax(_))) => read(yaml).map_err(|_| fault),
        Some(read) => read,
    }
}

fn json(text: &str, reader: Reader) -> Result<Node, Fault> {
    let mut json = serde_json::Deserializer::from_str(text);
    let read = reader.deserialize(&mut json).and_then(|root| json.end().map(|()| root));
    read.map_err(|error| Fault::Syntax(error.to_string()))
}

fn yaml(text: &str, reader: Reader) -> Result<Node, Fault> {
    // The reader's own limits come first. These bound what it never sees, such as merged keys.
    let room = 4 * MOST_VALUES;
    let mut options = serde_saphyr::options! {
        with_snippet: false,
        strict_booleans: true,
        non_finite_float_policy: NonFiniteFloatPolicy::AsString,
        duplicate_keys: DuplicateKeyPolicy::LastWins,
        budget: serde_saphyr::budget! {
            max_nodes: room,
            max_events: 2 * room,
            max_aliases: room,
            max_depth: 2 * DEEPEST,
            enforce_alias_anchor_ratio: false,
        },
    };
    options.alias_limits.max_total_replayed_events = room;
    serde_saphyr::with_deserializer_from_str_with_options(text, options, |d| reader.deserialize(d))
        .map_err(|error| Fault::Syntax(error.render_with_formatter(&UserMessageFormatter)))
}
