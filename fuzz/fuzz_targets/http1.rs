#![no_main]
#![allow(unused, reason = "only the pure parts are fuzzed")]

#[path = "../../gateway/src/body.rs"]
mod body;
#[path = "../../gateway/src/buffer.rs"]
mod buffer;
#[path = "../../gateway/src/http1/mod.rs"]
mod http1;
#[path = "../../gateway/src/memory.rs"]
mod memory;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    if let [size, bytes @ ..] = bytes {
        http1::properties::requests(bytes, usize::from(*size));
    }
});
