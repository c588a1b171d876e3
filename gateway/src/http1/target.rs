//! Request targets with bytes that a URI may not hold, such as the quotes in `?filter={"id":1}`.
//!
//! Inside the gateway those bytes are percent-encoded. The backend gets the query as the client
//! sent it.

use bytes::Bytes;
use memchr::memchr;
use percent_encoding::percent_encode_byte;

/// A request's query as the client sent it, if that differs from the one in its URI.
#[derive(Clone)]
pub(crate) struct RawQuery(pub Bytes);

/// The head with its target encoded, if that changes anything.
pub(super) fn encode(head: &Bytes) -> Option<(Bytes, RawQuery)> {
    let start = memchr(b' ', head)? + 1;
    let end = start + memchr(b' ', &head[start..])?;
    let query = start + memchr(b'?', &head[start..end]).map_or(end - start, |at| at + 1);
    let mut encoded = head[..start].to_vec();
    encoded.extend(escaped(&head[start..end]));
    encoded.extend_from_slice(&head[end..]);
    (encoded.len() > head.len()).then(|| (encoded.into(), RawQuery(head.slice(query..end))))
}

/// Percent-encodes the bytes that a URI may not hold but that clients send anyway.
pub(crate) fn escaped(raw: &[u8]) -> impl Iterator<Item = u8> {
    let one = |byte| match byte {
        &(b'"' | b'<' | b'>' | b'`' | 0x80..) => percent_encode_byte(*byte).as_bytes(),
        _ => std::slice::from_ref(byte),
    };
    raw.iter().flat_map(one).copied()
}

impl RawQuery {
    /// Writes `query`. Each parameter that policies have not changed is written as the client sent it.
    pub(super) fn restore(&self, query: &str, out: &mut Vec<u8>) {
        let mut sent = self.0.split(|byte| *byte == b'&');
        for (number, pair) in query.split('&').enumerate() {
            out.extend((number > 0).then_some(b'&'));
            // Policies only remove parameters, and add them at the end.
            let raw = sent.find(|raw| escaped(raw).eq(pair.bytes()));
            out.extend_from_slice(raw.unwrap_or(pair.as_bytes()));
        }
    }
}
