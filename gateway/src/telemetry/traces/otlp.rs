//! OTLP's messages in protobuf. Fields may come in any order, so each is written as it becomes known
//! and no message is ever held as a struct.

use prost::encoding::{WireType, encode_key, encode_varint, encoded_len_varint};

/// A field that holds text, bytes or a message, whose content is in `parts`.
pub(super) fn bytes(out: &mut Vec<u8>, field: u32, parts: &[&[u8]]) {
    begin(out, field, parts.iter().map(|part| part.len()).sum());
    parts.iter().for_each(|part| out.extend_from_slice(part));
}

fn begin(out: &mut Vec<u8>, field: u32, length: usize) {
    encode_key(field, WireType::LengthDelimited, out);
    encode_varint(length as u64, out);
}

/// What a field of the first 15 takes, with content of this length.
fn size(length: usize) -> usize {
    1 + encoded_len_varint(length as u64) + length
}

pub(super) fn number(out: &mut Vec<u8>, field: u32, number: u64) {
    encode_key(field, WireType::Varint, out);
    encode_varint(number, out);
}

pub(super) fn time(out: &mut Vec<u8>, field: u32, nanoseconds: u64) {
    encode_key(field, WireType::SixtyFourBit, out);
    out.extend_from_slice(&nanoseconds.to_le_bytes());
}

/// A `KeyValue` up to the content of its `AnyValue`.
fn begin_attribute(out: &mut Vec<u8>, field: u32, key: &str, value_length: usize) {
    begin(out, field, size(key.len()) + size(value_length));
    bytes(out, 1, &[key.as_bytes()]);
    begin(out, 2, value_length);
}

pub(super) fn text_attribute(out: &mut Vec<u8>, field: u32, key: &str, text: &str) {
    begin_attribute(out, field, key, size(text.len()));
    bytes(out, 1, &[text.as_bytes()]);
}

pub(super) fn number_attribute(out: &mut Vec<u8>, field: u32, key: &str, value: u64) {
    begin_attribute(out, field, key, 1 + encoded_len_varint(value));
    number(out, 3, value);
}

/// Adds a span's fields to a list of `ScopeSpans.spans`.
pub(super) fn add_span(list: &mut Vec<u8>, fields: &[u8]) {
    bytes(list, 2, &[fields]);
}

/// An `ExportTraceServiceRequest` with the spans in `lists`.
pub(super) fn request(resource: &[(String, String)], lists: &[&[u8]]) -> Vec<u8> {
    let (mut attributes, mut scope, mut head, mut out) = Default::default();
    resource.iter().for_each(|(key, text)| text_attribute(&mut attributes, 1, key, text));
    bytes(&mut scope, 1, &[b"keygate"]);
    bytes(&mut scope, 2, &[env!("CARGO_PKG_VERSION").as_bytes()]);
    bytes(&mut head, 1, &[&attributes]);
    begin(&mut head, 2, size(scope.len()) + lists.iter().map(|list| list.len()).sum::<usize>());
    bytes(&mut head, 1, &[&scope]);
    bytes(&mut out, 1, &[&[&head[..]], lists].concat());
    out
}
