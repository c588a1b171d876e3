#![no_main]

#[allow(dead_code, unused_imports, reason = "only the parser and its properties are fuzzed")]
#[path = "../../management/src/filter/mod.rs"]
mod filter;

libfuzzer_sys::fuzz_target!(|text: &str| filter::properties::check(text));
