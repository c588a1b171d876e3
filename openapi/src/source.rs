//! Parses an ApiDocument's `text` or `gzip` into a tree.

use std::io::Read;

use base64::Engine;
use base64::engine::general_purpose::STANDARD_NO_PAD;
use serde::de::DeserializeSeed;
use serde_saphyr::{DuplicateKeyPolicy, NonFiniteFloatPolicy, UserMessageFormatter};

use crate::node::{MAX_BYTES, MAX_DEPTH, MAX_NAME_LENGTH, MAX_VALUES, Node, Reader, Size};
use crate::text::decode;

pub(crate) const MAX_OPERATIONS: usize = 5_000;

/// Why a document cannot be read. Each message says how to fix the document.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum ParseError {
    #[error("it is not gzip in base64; write what `gzip -c FILE | base64` prints")]
    Packing,
    #[error("it is not UTF-8; save the file as that")]
    Encoding,
    #[error("it is neither YAML nor JSON: {0}")]
    Syntax(String),
    #[error("it is no OpenAPI document; it needs `openapi: 3.x` or `swagger: \"2.0\"` at its top")]
    NotOpenApi,
    #[error(
        "it is over a limit of {} MiB, {MAX_VALUES} values, {MAX_DEPTH} levels, \
         {MAX_OPERATIONS} operations or {MAX_NAME_LENGTH} bytes in a name; split it among several Apis, or remove examples",
        MAX_BYTES >> 20
    )]
    TooLarge,
}

pub(crate) fn unpack(gzip: &str) -> Result<String, ParseError> {
    let compact = gzip.replace(|c: char| c.is_whitespace() || c == '=', "");
    let packed = STANDARD_NO_PAD.decode(compact).map_err(|_| ParseError::Packing)?;
    let mut bytes = Vec::new();
    let mut unpacked = flate2::read::MultiGzDecoder::new(&packed[..]).take(MAX_BYTES as u64 + 1);
    if unpacked.read_to_end(&mut bytes).map_err(|_| ParseError::Packing)? > MAX_BYTES {
        return Err(ParseError::TooLarge);
    }
    decode(&bytes).map_err(|_| ParseError::Encoding)
}

pub(crate) struct Parsed {
    pub root: Node,
    /// About how many bytes of memory the tree takes.
    pub weight: usize,
    pub repeated_paths: Vec<String>,
}

/// Without any empty YAML documents at its end, such as a last `---`.
#[doc(hidden)]
pub fn without_empty_end(text: &str) -> &str {
    let (mut end, mut rest) = (text.len(), text);
    while let Some((before, line)) = rest.rsplit_once('\n') {
        match line.split('#').next().unwrap_or_default().trim_end() {
            "---" | "..." => end = before.len() + 1,
            "" => {}
            _ => break,
        }
        rest = before;
    }
    &text[..end]
}

pub(crate) fn parse(text: &str) -> Result<Parsed, ParseError> {
    let text = without_empty_end(text.trim_start_matches('\u{feff}'));
    let read = |syntax: fn(&str, Reader) -> Result<Node, ParseError>| {
        let size = Size::default();
        match syntax(text, Reader { size: &size, depth: 0 }) {
            Err(_) if size.is_exceeded.get() => Err(ParseError::TooLarge),
            read => Ok(Parsed {
                root: read?,
                weight: size.bytes.get() + 128 * size.values.get(),
                repeated_paths: size.repeated_paths.take(),
            }),
        }
    };
    match text.trim_start().starts_with('{').then(|| read(json)) {
        None => read(yaml),
        // The YAML parser accepts the trailing commas that people leave in JSON.
        Some(Err(error @ ParseError::Syntax(_))) => read(yaml).map_err(|_| error),
        Some(read) => read,
    }
}

/// Reads one JSON value, within the limits of a document.
pub(crate) fn parse_json(text: &str) -> Option<Node> {
    json(text, Reader { size: &Size::default(), depth: 0 }).ok()
}

fn json(text: &str, reader: Reader) -> Result<Node, ParseError> {
    let mut json = serde_json::Deserializer::from_str(text);
    let read = reader.deserialize(&mut json).and_then(|root| json.end().map(|()| root));
    read.map_err(|error| ParseError::Syntax(error.to_string()))
}

fn yaml(text: &str, reader: Reader) -> Result<Node, ParseError> {
    // `Reader`'s limits are lower, and apply first. These limits bound what `Reader` never sees,
    // such as merged keys.
    let limit = 4 * MAX_VALUES;
    let mut options = serde_saphyr::options! {
        with_snippet: false,
        strict_booleans: true,
        non_finite_float_policy: NonFiniteFloatPolicy::AsString,
        duplicate_keys: DuplicateKeyPolicy::LastWins,
        budget: serde_saphyr::budget! {
            max_nodes: limit,
            max_events: 2 * limit,
            max_aliases: limit,
            max_depth: 2 * MAX_DEPTH,
            enforce_alias_anchor_ratio: false,
        },
    };
    options.alias_limits.max_total_replayed_events = limit;
    serde_saphyr::with_deserializer_from_str_with_options(text, options, |d| reader.deserialize(d))
        .map_err(|error| ParseError::Syntax(error.render_with_formatter(&UserMessageFormatter)))
}
