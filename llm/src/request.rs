//! What a request may cost, and what has to be written into it for that to hold.

use keygate_body::{BodyError, JsonKind, Node};

use crate::endpoint::Endpoint;
use crate::estimate::{TOKEN, weight};
use crate::spec::{Llm, LlmFormat};
use crate::tokens::{MAX_TOKENS, Tokens};

/// The tokens that stand around each message, and that an image or a file is taken for.
const PER_MESSAGE: u64 = 4;
const PER_ATTACHMENT: u64 = 1600;
/// Keys that give a prompt its structure, and that no model is shown.
const STRUCTURE: [&str; 5] = ["role", "content", "parts", "text", "type"];
/// Keys whose value has an image or a file.
const ATTACHMENTS: [&str; 8] = [
    "image_url",
    "input_audio",
    "file",
    "file_data",
    "source",
    "inlineData",
    "inline_data",
    "fileData",
];

#[non_exhaustive]
pub struct Request {
    pub endpoint: Endpoint,
    pub is_stream: bool,
    /// An estimate of the prompt, and the most output.
    pub most: Tokens,
    /// The JSON Pointers at which the request needs a cap on its output, and that cap.
    pub missing_caps: (Vec<String>, u64),
    /// It streams, and has not asked for usage.
    pub lacks_usage: bool,
}

impl Request {
    /// For a call whose body is not read.
    pub fn unread(llm: Llm, endpoint: Endpoint) -> Self {
        let output = if endpoint == Endpoint::Free { 0 } else { llm.default_cap() };
        let most = Tokens { estimated: output > 0, ..Tokens::estimated(0, output, "") };
        Self { endpoint, is_stream: false, most, missing_caps: (Vec::new(), 0), lacks_usage: false }
    }

    pub fn read(llm: Llm, endpoint: Endpoint, body: Node) -> Result<Self, BodyError> {
        let has = |name| Ok::<_, BodyError>(field(body, name)?.is_some());
        let is_on =
            |name| Ok::<_, BodyError>(field(body, name)?.is_some_and(|own| own.raw() != b"false"));
        let endpoint = match endpoint {
            _ if is_on("background")? => Endpoint::Deferred,
            Endpoint::Unknown | Endpoint::Media if has("messages")? || has("contents")? => {
                Endpoint::Chat
            }
            Endpoint::Unknown if has("prompt")? => Endpoint::Completions,
            Endpoint::Unknown if has("input")? => Endpoint::Responses,
            known => known,
        };
        let (caps, choices) = controls(llm.format, endpoint);
        let (given, missing) = find_caps(body, caps)?;
        let cap = match (endpoint, given) {
            (Endpoint::Embeddings, _) => 0,
            (_, Some(given)) if missing.is_empty() => given,
            _ => given.unwrap_or(0).max(llm.default_cap()),
        };
        let mut copies = 1;
        for pointer in choices {
            copies = copies.max(at(body, pointer)?.and_then(count).unwrap_or(1));
        }
        // Each of a list of prompts gets its own completions. A list of numbers is one prompt.
        let prompts = field(body, "prompt")?.filter(|own| own.kind() == JsonKind::Array);
        let prompts = prompts.map_or(1, |own| {
            own.children().filter(|one| one.kind() != JsonKind::Number).count().max(1)
        });
        let output = cap.saturating_mul(copies).saturating_mul(prompts as u64);
        let model = field(body, "model")?.map(Node::text).unwrap_or_default();
        let is_stream = is_on("stream")?;
        let takes_option = llm.format == LlmFormat::OpenAI
            && matches!(endpoint, Endpoint::Chat | Endpoint::Completions);
        let has_asked =
            at(body, "/stream_options/include_usage")?.is_some_and(|own| own.raw() == b"true");
        Ok(Self {
            endpoint,
            is_stream,
            most: Tokens::estimated(prompt_weight(body).div_ceil(TOKEN), output, &model),
            missing_caps: (missing, llm.default_cap()),
            lacks_usage: is_stream && takes_option && !has_asked,
        })
    }
}

/// Where a request has its caps on output, the usual one first, and its number of choices.
fn controls(
    format: LlmFormat,
    endpoint: Endpoint,
) -> (&'static [&'static str], &'static [&'static str]) {
    match (format, endpoint) {
        (
            _,
            Endpoint::Free
            | Endpoint::Deferred
            | Endpoint::Embeddings
            | Endpoint::Media
            | Endpoint::Unknown,
        ) => (&[], &[]),
        (LlmFormat::Anthropic, _) => (&["/max_tokens"], &[]),
        (LlmFormat::Gemini, _) => (
            &[
                "/generationConfig/maxOutputTokens",
                "/generationConfig/max_output_tokens",
                "/generation_config/maxOutputTokens",
                "/generation_config/max_output_tokens",
            ],
            &[
                "/generationConfig/candidateCount",
                "/generationConfig/candidate_count",
                "/generation_config/candidateCount",
                "/generation_config/candidate_count",
            ],
        ),
        (_, Endpoint::Chat) => (&["/max_completion_tokens", "/max_tokens"], &["/n"]),
        (_, Endpoint::Completions) => (&["/max_tokens"], &["/n", "/best_of"]),
        (_, Endpoint::Responses) => (&["/max_output_tokens"], &[]),
    }
}

/// The largest cap, and where one has to be written. Some servers take -1 for no cap at all.
fn find_caps(body: Node, pointers: &[&str]) -> Result<(Option<u64>, Vec<String>), BodyError> {
    let (mut largest, mut missing, mut home) = (None, Vec::new(), None);
    for pointer in pointers {
        match at(body, pointer)?.map(count) {
            Some(None) => missing.push((*pointer).into()),
            cap => largest = largest.max(cap.flatten()),
        }
        let parent = pointer.rsplit_once('/').unwrap_or_default().0;
        home = home.or(at(body, parent)?.map(|_| pointer));
    }
    if largest.is_none() && missing.is_empty() {
        missing.extend(home.or(pointers.first()).map(|pointer| (*pointer).into()));
    }
    Ok((largest, missing))
}

/// `None` for null, too.
fn field<'a>(object: Node<'a>, name: &str) -> Result<Option<Node<'a>>, BodyError> {
    Ok(object.member(name)?.filter(|value| value.kind() != JsonKind::Null))
}

fn at<'a>(root: Node<'a>, pointer: &str) -> Result<Option<Node<'a>>, BodyError> {
    pointer
        .split('/')
        .skip(1)
        .try_fold(Some(root), |node, name| node.map_or(Ok(None), |node| field(node, name)))
}

/// A number above 0. Many servers take one in quotes too.
fn count(value: Node) -> Option<u64> {
    let number =
        value.text().trim().replace('_', "").parse::<f64>().ok().filter(|number| *number >= 1.0)?;
    Some((number.ceil() as u64).min(MAX_TOKENS))
}

/// All that is no plain setting counts, since tools and schemas are shown to the model too.
fn prompt_weight(body: Node) -> u64 {
    if body.kind() != JsonKind::Object {
        return value_weight(body);
    }
    let is_prompt = |key: &Node| match key.value().kind() {
        JsonKind::String => key.text() != "model",
        kind => matches!(kind, JsonKind::Array | JsonKind::Object),
    };
    PER_MESSAGE * TOKEN
        + body.children().filter(is_prompt).map(|key| value_weight(key.value())).sum::<u64>()
}

fn value_weight(value: Node) -> u64 {
    let of_member = |key: Node| match &*key.text() {
        "role" => PER_MESSAGE * TOKEN,
        name if ATTACHMENTS.contains(&name) && is_attachment(key.value()) => PER_ATTACHMENT * TOKEN,
        name if STRUCTURE.contains(&name) => value_weight(key.value()),
        name => TOKEN + weight(name.as_bytes()) + value_weight(key.value()),
    };
    match value.kind() {
        JsonKind::String => weight(value.text().as_bytes()),
        JsonKind::Array => value.children().map(value_weight).sum(),
        JsonKind::Object => value.children().map(of_member).sum(),
        _ => TOKEN,
    }
}

/// A URL or base64 has no spaces. Anything else under such a key may be text for the model.
fn is_attachment(value: Node) -> bool {
    match value.kind() {
        JsonKind::Object => value.children().all(|key| is_attachment(key.value())),
        _ => !value.raw().contains(&b' '),
    }
}
