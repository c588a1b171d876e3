#![no_main]

libfuzzer_sys::fuzz_target!(|text: &str| keygate_fuzz::properties::path(text));
