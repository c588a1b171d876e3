#![no_main]
#![allow(unused, reason = "only the rewriter is fuzzed")]

#[path = "../../gateway/src/listener/http2/hpack.rs"]
mod hpack;
#[path = "../../gateway/src/http1/target.rs"]
mod http1;
#[path = "../../gateway/src/listener/http2/properties.rs"]
mod properties;
#[path = "../../gateway/src/listener/http2/raw_path.rs"]
mod raw_path;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    if let [size, bytes @ ..] = bytes {
        properties::frames(bytes, usize::from(*size) + 1);
        properties::header_block(bytes);
    }
});
