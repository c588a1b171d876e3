//! Estimating tokens with no tokenizer, since each model has its own. Each byte has a weight, so a
//! text weighs the same however it is cut.

/// The weight of one token.
pub(crate) const TOKEN: u64 = 32;

const WEIGHTS: [u8; 256] = {
    let (mut weights, mut byte) = ([0; 256], 0);
    while byte < 256 {
        weights[byte] = match byte as u8 {
            b' ' => 1,
            b'a'..=b'z' => 8,
            b'A'..=b'Z' => 14,
            b'0'..=b'9' => 20,
            ..0x80 => 24,
            // A character of several bytes has its weight on the first.
            0x80..0xc0 => 0,
            0xc0..0xe0 => 16,
            0xe0..0xf0 => 40,
            0xf0.. => 64,
        };
        byte += 1;
    }
    weights
};

pub(crate) fn weight(text: &[u8]) -> u64 {
    text.iter().map(|byte| u64::from(WEIGHTS[usize::from(*byte)])).sum()
}

pub fn estimate(text: &str) -> u64 {
    weight(text.as_bytes()).div_ceil(TOKEN)
}
