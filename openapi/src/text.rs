//! Decodes bytes into text, for documents and for the files that the `keygate` command reads.

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};

/// The bytes are not valid in the encoding that their first bytes indicate.
#[derive(Debug)]
#[non_exhaustive]
pub struct DecodeError {
    pub encoding: &'static str,
    /// The first line with invalid bytes, counted from 1.
    pub line: u64,
}

/// Reads UTF-8 or UTF-16, with or without a byte-order mark.
pub fn decode(bytes: &[u8]) -> Result<String, DecodeError> {
    let (encoding, bom_length) = Encoding::for_bom(bytes).unwrap_or(match bytes {
        [0, 1..=127, ..] => (UTF_16BE, 0),
        [1..=127, 0, ..] => (UTF_16LE, 0),
        _ => (UTF_8, 0),
    });
    let (text, has_errors) = encoding.decode_without_bom_handling(&bytes[bom_length..]);
    if has_errors {
        let valid_lines = text.split('\n').take_while(|line| !line.contains('\u{fffd}')).count();
        return Err(DecodeError { encoding: encoding.name(), line: valid_lines as u64 + 1 });
    }
    Ok(text.into_owned())
}
