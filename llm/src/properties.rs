//! What holds for any input. The tests and the fuzzer both run it.

use bytes::Bytes;

use crate::reader::Reader;
use crate::tokens::Tokens;

fn read(pieces: impl Iterator<Item: AsRef<[u8]>>, hides_usage: bool) -> (Option<Tokens>, Vec<u8>) {
    let (mut reader, mut passed) = (Reader::new(hides_usage), Vec::new());
    pieces.for_each(|piece| passed.extend(reader.push(Bytes::copy_from_slice(piece.as_ref()))));
    passed.extend(reader.finish());
    (reader.tokens(&Tokens::estimated(1000, 0, "asked"), false), passed)
}

/// The count and the bytes do not depend on where a body is cut, and only hiding changes the bytes.
pub fn reading(body: &[u8]) {
    for hides_usage in [false, true] {
        let whole = read([body].into_iter(), hides_usage);
        assert!(hides_usage || whole.1 == body);
        for size in [1, 7] {
            assert_eq!(read(body.chunks(size), hides_usage), whole);
        }
    }
}

#[cfg(test)]
mod tests {
    use keygate_body::{Document, Room};
    use proptest::prelude::*;
    use proptest::test_runner::{Config, RngSeed};

    use super::*;
    use crate::{Endpoint, Llm, LlmFormat, Request};

    const DECOY: &str =
        r#""text":"\"usage\":{\"prompt_tokens\":999} \u00e9\\","usage":{"input_tokens":999}"#;

    fn events(all: &[&str]) -> String {
        all.iter()
            .map(|data| format!("event: e\r\ndata: {}\r\n\r\n", data.replace("DECOY", DECOY)))
            .collect()
    }

    #[test]
    fn each_providers_response_gives_the_same_count_wherever_it_is_cut() {
        let chat = r#""usage":{"prompt_tokens":10,"completion_tokens":5,"total_tokens":15,"prompt_tokens_details":{"cached_tokens":4},"completion_tokens_details":{"reasoning_tokens":2}}"#;
        let responses = r#"{"model":"m","tools":[{"model":"x",DECOY}],"usage":{"input_tokens":10,"input_tokens_details":{"cached_tokens":4},"output_tokens":5}}"#;
        let gemini = [
            r#"{"candidates":[{"content":{"parts":[{DECOY}]}}],"usageMetadata":{"promptTokenCount":9},"modelVersion":"m"}"#,
            r#"{"usageMetadata":{"promptTokenCount":9,"toolUsePromptTokenCount":1,"cachedContentTokenCount":4,"candidatesTokenCount":3,"thoughtsTokenCount":2,"totalTokenCount":15}}"#,
        ];
        let anthropic = r#""model":"m","usage":{"input_tokens":3,"cache_read_input_tokens":4,"cache_creation_input_tokens":3,"output_tokens""#;
        for body in [
            format!(
                "\u{feff}{{ \"model\" : \"m\", {chat}, \"choices\":[{{\"message\":{{DECOY}}}}]}}"
            ),
            events(&[
                r#"{"model":"m","choices":[{"delta":{DECOY}}],"usage":null}"#,
                &format!(r#"{{"choices":[],{chat}}}"#),
                "[DONE]",
            ]),
            responses.into(),
            events(&[
                r#"{"delta":"words"}"#,
                &format!(r#"{{"type":"response.incomplete","response":{responses}}}"#),
            ]),
            format!(r#"{{"content":[{{"input":{{DECOY}}}}],{anthropic}:5}}}}"#),
            events(&[
                &format!(r#"{{"message":{{{anthropic}:1}}}}}}"#),
                r#"{"delta":{DECOY}}"#,
                r#"{"usage":{"input_tokens":null,"output_tokens":5}}"#,
            ]),
            events(&gemini),
            format!("[{}]", gemini.join(",\n")),
        ] {
            let body = body.replace("DECOY", DECOY);
            let expected = Tokens {
                input: 10,
                output: 5,
                cached: 4,
                total: 15,
                model: "m".into(),
                estimated: false,
            };
            for at in 0..body.len() {
                let (start, end) = body.as_bytes().split_at(at);
                assert_eq!(
                    read([start, end].into_iter(), false).0.as_ref(),
                    Some(&expected),
                    "{at}: {body}"
                );
            }
            reading(body.as_bytes());
        }
    }

    #[test]
    fn what_is_not_reported_is_estimated_and_only_the_usage_chunk_is_hidden() {
        let (start, text) = (
            r#"{"message":{"usage":{"input_tokens":7,"output_tokens":1}}}"#,
            r#"{"delta":{"text":"four more words here"}}"#,
        );
        let zeros = r#"{"usage":{"prompt_tokens":0,"completion_tokens":0}}"#;
        for (body, expected) in [
            (events(&[text]), Some((1000, 5, true))),
            (events(&[start, text]), Some((7, 6, true))),
            (events(&[text, zeros]), Some((1000, 5, true))),
            (events(&[start, zeros]), Some((7, 1, false))),
            (events(&[r#"{"error":{"message":"overloaded"}}"#]), Some((0, 0, false))),
            (
                r#"{"usage":{"prompt_tokens":8,"total_tokens":8},"data":[]}"#.into(),
                Some((8, 0, false)),
            ),
            (r#"{"usage":{"prompt_tokens":8},"data":["#.into(), None),
        ] {
            let tokens = read([&body].into_iter(), false).0;
            assert_eq!(
                tokens.map(|own| (own.input, own.output, own.estimated)),
                expected,
                "{body}"
            );
        }
        let (filter, last) =
            (r#"{"choices":[],"usage":null}"#, r#"{"choices":[{}],"usage":{"prompt_tokens":1}}"#);
        let body =
            events(&[filter, last, r#"{"choices":[],"usage":{"prompt_tokens":1}}"#, "[DONE]"]);
        assert_eq!(read([body].into_iter(), true).1, events(&[filter, last, "[DONE]"]).as_bytes());
    }

    #[test]
    fn a_request_is_bounded_by_its_cap_or_gets_one() {
        use LlmFormat::{Anthropic, Gemini, OpenAI};
        for (format, path, body, output, caps) in [
            (
                OpenAI,
                "/chat/completions",
                r#"{"max_tokens":7,"max_completion_tokens":9,"n":3}"#,
                27,
                "",
            ),
            (OpenAI, "/chat/completions", r#"{"max_tokens":null}"#, 100, "/max_completion_tokens"),
            (
                OpenAI,
                "/chat/completions",
                r#"{"max_tokens":-1,"max_completion_tokens":5}"#,
                100,
                "/max_tokens",
            ),
            (OpenAI, "/other", r#"{"prompt":["a","b"],"max_tokens":"500","best_of":2}"#, 2000, ""),
            (OpenAI, "/responses", r#"{"max_tokens":1}"#, 100, "/max_output_tokens"),
            (OpenAI, "/embeddings", r#"{"input":"a"}"#, 0, ""),
            (Anthropic, "/v1/messages", r#"{"max_tokens":5}"#, 5, ""),
            (Gemini, "/m:generateContent", "{}", 100, "/generationConfig/maxOutputTokens"),
            (
                Gemini,
                "/m:generateContent",
                r#"{"generation_config":{"candidate_count":2}}"#,
                200,
                "/generation_config/maxOutputTokens",
            ),
        ] {
            let document = Document::parse(body.into(), true, &Room::uncounted(1000)).unwrap();
            let llm = Llm { format, default_max_tokens: Some(100) };
            let request = Request::read(llm, Endpoint::of(path, false), document.root()).unwrap();
            assert_eq!(
                (request.most.output, &*request.missing_caps.0.join(" ")),
                (output, caps),
                "{body}"
            );
        }
    }

    proptest! {
        #![proptest_config(Config { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() })]

        #[test]
        fn any_body_reads_alike_wherever_it_is_cut(
            body in r#"(data:|\n|\n\n|\r|\{|\}|\[|\]|,|"usage":\{|"choices":|"model":|"delta":|"input_tokens":7|"|\\|u|é){0,40}"#,
        ) {
            reading(body.as_bytes());
        }
    }
}
