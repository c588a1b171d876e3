#![no_main]

libfuzzer_sys::fuzz_target!(|two: (&str, &str)| keygate_fuzz::properties::template(two.0, two.1));
