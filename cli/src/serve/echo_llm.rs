//! What `dev --echo` responds for an Api that has `llm`: the provider's shape, with a reply that
//! repeats the prompt's last text.

use http::request::Parts;
use keygate_llm::{Endpoint, estimate};
use serde_json::{Value, json};

const EVENTS: &str = "text/event-stream";
const JSON: &str = "application/json";

struct Reply {
    model: Value,
    /// One for each token.
    words: Vec<String>,
    input: u64,
}

/// The `Content-Type` and the body. `None` for a call that generates nothing.
pub(super) fn respond(head: &Parts, body: &[u8]) -> Option<(&'static str, String)> {
    let (format, path) = (head.headers.get("x-keygate-llm")?.to_str().ok()?, head.uri.path());
    let request: Value = serde_json::from_slice(body).ok()?;
    let (reply, is_stream) = (Reply::to(&request, path), request["stream"] == true);
    Some(match (format, Endpoint::of(path, false)) {
        ("Anthropic", Endpoint::Chat) => reply.anthropic(is_stream),
        ("Gemini", Endpoint::Chat) => reply.gemini(
            path.contains("stream"),
            head.uri.query().is_some_and(|own| own.contains("alt=sse")),
        ),
        ("OpenAI", Endpoint::Chat) => {
            reply.chat(is_stream, request["stream_options"]["include_usage"] == true)
        }
        ("OpenAI", Endpoint::Responses) => reply.responses(is_stream),
        ("OpenAI", Endpoint::Completions) => {
            let choice = json!({"index": 0, "text": reply.text(), "finish_reason": "stop"});
            let whole = json!({"id": "echo", "object": "text_completion", "created": 0, "model": reply.model, "choices": [choice], "usage": reply.chat_usage()});
            if is_stream {
                (EVENTS, events([whole]) + "data: [DONE]\n\n")
            } else {
                (JSON, whole.to_string())
            }
        }
        ("OpenAI", Endpoint::Embeddings) => {
            let (data, usage) = (
                json!({"object": "embedding", "index": 0, "embedding": [0.6, 0.8]}),
                json!({"prompt_tokens": reply.input, "total_tokens": reply.input}),
            );
            (
                JSON,
                json!({"object": "list", "model": reply.model, "data": [data], "usage": usage})
                    .to_string(),
            )
        }
        _ => return None,
    })
}

fn texts(value: &Value) -> Vec<&str> {
    match value {
        Value::String(text) => vec![text],
        Value::Array(items) => items.iter().flat_map(texts).collect(),
        _ => ["system", "messages", "contents", "input", "prompt", "content", "parts", "text"]
            .iter()
            .filter_map(|name| value.get(name))
            .flat_map(texts)
            .collect(),
    }
}

fn events(all: impl IntoIterator<Item = Value>) -> String {
    let name = |event: &Value| {
        event["type"].as_str().map(|name| format!("event: {name}\n")).unwrap_or_default()
    };
    all.into_iter().map(|event| format!("{}data: {event}\n\n", name(&event))).collect()
}

impl Reply {
    fn to(request: &Value, path: &str) -> Self {
        let caps = [
            "/max_tokens",
            "/max_completion_tokens",
            "/max_output_tokens",
            "/generationConfig/maxOutputTokens",
        ];
        let cap =
            caps.iter().find_map(|pointer| request.pointer(pointer)?.as_u64()).unwrap_or(u64::MAX);
        let (texts, in_path) =
            (texts(request), path.rsplit('/').next().and_then(|last| last.split(':').next()));
        let text = format!("You said: {}", texts.last().unwrap_or(&""));
        Self {
            model: request.get("model").cloned().unwrap_or(in_path.into()),
            words: text.split_inclusive(' ').take(cap.min(1000) as usize).map(Into::into).collect(),
            input: texts.iter().map(|text| estimate(text)).sum(),
        }
    }

    fn text(&self) -> String {
        self.words.concat()
    }

    fn total(&self) -> u64 {
        self.input + self.words.len() as u64
    }

    fn chat_usage(&self) -> Value {
        json!({"prompt_tokens": self.input, "completion_tokens": self.words.len(), "total_tokens": self.total()})
    }

    fn chat(&self, is_stream: bool, has_usage: bool) -> (&'static str, String) {
        let message = |object, choices: Value, usage: Value| json!({"id": "echo", "object": object, "created": 0, "model": self.model, "choices": choices, "usage": usage});
        if !is_stream {
            let choice = json!({"index": 0, "message": {"role": "assistant", "content": self.text()}, "finish_reason": "stop"});
            return (
                JSON,
                message("chat.completion", json!([choice]), self.chat_usage()).to_string(),
            );
        }
        let deltas = self.words.iter().map(|word| json!([{"index": 0, "delta": {"role": "assistant", "content": word}, "finish_reason": null}]));
        let choices = deltas
            .chain([json!([{"index": 0, "delta": {}, "finish_reason": "stop"}])])
            .map(|own| (own, Value::Null));
        let chunks = choices.chain(has_usage.then(|| (json!([]), self.chat_usage())));
        (
            EVENTS,
            events(chunks.map(|(choices, usage)| message("chat.completion.chunk", choices, usage)))
                + "data: [DONE]\n\n",
        )
    }

    fn responses(&self, is_stream: bool) -> (&'static str, String) {
        let content = json!({"type": "output_text", "text": self.text(), "annotations": []});
        let output = json!({"type": "message", "id": "echo", "role": "assistant", "status": "completed", "content": [content]});
        let usage = json!({"input_tokens": self.input, "output_tokens": self.words.len(), "total_tokens": self.total()});
        let whole = json!({"id": "echo", "object": "response", "created_at": 0, "status": "completed", "model": self.model, "output": [output], "usage": usage});
        if !is_stream {
            return (JSON, whole.to_string());
        }
        let deltas = self.words.iter().map(|word| json!({"type": "response.output_text.delta", "item_id": "echo", "output_index": 0, "content_index": 0, "delta": word}));
        (EVENTS, events(deltas.chain([json!({"type": "response.completed", "response": whole})])))
    }

    fn anthropic(&self, is_stream: bool) -> (&'static str, String) {
        let message = |content: Value, output: usize, stop: Option<&str>| {
            let usage = json!({"input_tokens": self.input, "output_tokens": output});
            json!({"id": "echo", "type": "message", "role": "assistant", "model": self.model, "content": content, "stop_reason": stop, "usage": usage})
        };
        if !is_stream {
            return (
                JSON,
                message(
                    json!([{"type": "text", "text": self.text()}]),
                    self.words.len(),
                    Some("end_turn"),
                )
                .to_string(),
            );
        }
        let start = [
            json!({"type": "message_start", "message": message(json!([]), 1, None)}),
            json!({"type": "content_block_start", "index": 0, "content_block": {"type": "text", "text": ""}}),
        ];
        let deltas = self.words.iter().map(|word| json!({"type": "content_block_delta", "index": 0, "delta": {"type": "text_delta", "text": word}}));
        let end = [
            json!({"type": "content_block_stop", "index": 0}),
            json!({"type": "message_delta", "delta": {"stop_reason": "end_turn"}, "usage": {"output_tokens": self.words.len()}}),
            json!({"type": "message_stop"}),
        ];
        (EVENTS, events(start.into_iter().chain(deltas).chain(end)))
    }

    fn gemini(&self, is_stream: bool, has_events: bool) -> (&'static str, String) {
        let message = |text: &str, output: usize| {
            let usage = json!({"promptTokenCount": self.input, "candidatesTokenCount": output, "totalTokenCount": self.input + output as u64});
            json!({"candidates": [{"content": {"role": "model", "parts": [{"text": text}]}}], "usageMetadata": usage, "modelVersion": self.model})
        };
        let chunks = self.words.iter().zip(1..).map(|(word, so_far)| message(word, so_far));
        match (is_stream, has_events) {
            (false, _) => (JSON, message(&self.text(), self.words.len()).to_string()),
            (true, true) => (EVENTS, events(chunks)),
            (true, false) => (JSON, Value::from_iter(chunks).to_string()),
        }
    }
}
