#![no_main]

#[allow(unused, reason = "only the pure parts are fuzzed")]
#[path = "../../gateway/src/http1/mod.rs"]
mod http1;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    if let [size, bytes @ ..] = bytes {
        http1::properties::requests(bytes, usize::from(*size));
    }
});
