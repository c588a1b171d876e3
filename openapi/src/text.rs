//! From bytes to text, for documents and for the files that the `keygate` command reads.

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};

/// Bytes that are not the encoding that they start in.
#[derive(Debug)]
#[non_exhaustive]
pub struct Undecodable {
    pub encoding: &'static str,
    /// The first line with such bytes, from 1.
    pub line: u64,
}

/// Reads UTF-8 or UTF-16, with or without a byte-order mark.
pub fn decode(bytes: &[u8]) -> Result<String, Undecodable> {
    let (encoding, mark) = Encoding::for_bom(bytes).unwrap_or(match bytes {
        [0, 1..=127, ..] => (UTF_16BE, 0),
        [1..=127, 0, ..] => (UTF_16LE, 0),
        _ => (UTF_8, 0),
    });
    let (text, is_damaged) = encoding.decode_without_bom_handling(&bytes[mark..]);
    if is_damaged {
        let whole = text.split('\n').take_while(|line| !line.contains('\u{fffd}')).count();
        return Err(Undecodable { encoding: encoding.name(), line: whole as u64 + 1 });
    }
    Ok(text.into_owned())
}
