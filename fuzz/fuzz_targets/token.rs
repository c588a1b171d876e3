#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    keygate_jose::properties::unsigned(&String::from_utf8_lossy(bytes));
    // The first line is the header of a token that is signed, and the rest is its claims.
    let (header, claims) = bytes.split_at(memchr::memchr(b'\n', bytes).unwrap_or(bytes.len()));
    keygate_jose::properties::signed(header, claims);
});
