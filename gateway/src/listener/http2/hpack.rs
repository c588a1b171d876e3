//! The integers and strings of HPACK, HTTP/2's header compression, as far as `raw_path` needs them.

/// Whether Huffman-coded text has a character other than `?` whose code is longer than eight bits.
/// Every byte that a URI may not hold has such a code. A code's first byte tells its length: RFC
/// 7541, appendix B.
pub(super) fn has_rare_code(written: &[u8]) -> bool {
    let mut at = 0;
    while let Some(&[first, ref more @ ..]) = written.get(at / 8..) {
        let [second, third] = [0, 1].map(|next| more.get(next).copied().unwrap_or(0xff));
        let ten = u32::from_be_bytes([first, second, third, 0]) << (at % 8) >> 22;
        at += match ten >> 2 {
            ..0x50 => 5,
            0x50..0xb8 => 6,
            0xb8..0xf8 => 7,
            0xf8..0xfe => 8,
            _ if ten == 0x3fc => 10,
            // Up to seven 1 bits pad the last byte.
            _ => return 8 * written.len() - at >= 8,
        };
    }
    false
}

/// Reads an integer. `mask` selects the bits of the first byte that belong to the integer.
pub(super) fn integer(rest: &mut &[u8], mask: u8) -> Option<usize> {
    let first = rest.split_off_first()? & mask;
    let mut value = usize::from(first);
    for shift in [0, 7, 14].into_iter().filter(|_| first == mask) {
        let byte = rest.split_off_first()?;
        value += usize::from(byte & 0x7f) << shift;
        if byte & 0x80 == 0 {
            return Some(value);
        }
    }
    (first < mask).then_some(value)
}

/// Reads a string, and also returns whether it is Huffman-coded.
pub(super) fn string<'a>(rest: &mut &'a [u8]) -> Option<(bool, &'a [u8])> {
    let is_huffman = rest.first()? & 0x80 != 0;
    let length = integer(rest, 0x7f)?;
    Some((is_huffman, rest.split_off(..length)?))
}

pub(super) fn put_string(text: &[u8], out: &mut Vec<u8>) {
    out.push(text.len().min(0x7f) as u8);
    if let Some(mut more) = text.len().checked_sub(0x7f) {
        while more >= 0x80 {
            out.push(more as u8 | 0x80);
            more >>= 7;
        }
        out.push(more as u8);
    }
    out.extend_from_slice(text);
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::{Config, RngSeed};

    use super::*;
    use crate::http1::escaped;

    proptest! {
        #![proptest_config(Config { cases: 2000, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() })]

        #[test]
        fn no_byte_that_needs_encoding_hides_in_huffmans_code(before in "[ -~]{0,12}", byte: u8, after in "[a-z0-9/?=&%-]{0,12}") {
            let is_seen = |path: &[u8]| {
                let mut written = Vec::new();
                httlib_huffman::encode(path, &mut written).unwrap();
                has_rare_code(&written)
            };
            let path = [before.as_bytes(), &[byte], after.as_bytes()].concat();
            prop_assert!(is_seen(&path) || escaped(&path).count() == path.len());
            prop_assert!(!is_seen(after.as_bytes()));
        }
    }
}
