#![no_main]

libfuzzer_sys::fuzz_target!(|body: &[u8]| keygate_llm::properties::reading(body));
