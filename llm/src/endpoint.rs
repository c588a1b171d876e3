//! What a call's path says of its cost. Backends differ in the spellings that they accept, so a path
//! that is in any doubt counts as one that generates.

use percent_encoding::percent_decode_str;

const DEFERRED: [&str; 12] = [
    "asyncbatchembedcontent",
    "batches",
    "batchgeneratecontent",
    "batchpredictionjobs",
    "evals",
    "fine_tuning",
    "predictlongrunning",
    "realtime",
    "runs",
    "tunedmodels",
    "tuningjobs",
    "videos",
];

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Endpoint {
    /// It reads, deletes or counts.
    Free,
    /// Its cost is not in its response.
    Deferred,
    Chat,
    Completions,
    Responses,
    Embeddings,
    /// Images, speech and the like, which take no cap on their output.
    Media,
    /// Its body has to tell.
    Unknown,
}

impl Endpoint {
    /// `only_reads` is for a GET, HEAD, OPTIONS or DELETE with no body.
    pub fn of(path: &str, only_reads: bool) -> Self {
        let decoded = percent_decode_str(path).decode_utf8_lossy().to_lowercase();
        let words = Vec::from_iter(
            decoded
                .split(['/', '\\', ':', ';', '?', '#', '.'])
                .map(str::trim)
                .filter(|word| !word.is_empty()),
        );
        let has = |names: &[&str]| words.iter().any(|word| names.contains(word));
        let generating = match () {
            () if has(&["generatecontent", "streamgeneratecontent"]) => return Self::Chat,
            () if only_reads => return Self::Free,
            () if has(&DEFERRED) => return Self::Deferred,
            () if has(&["chat", "messages"]) => Self::Chat,
            () if has(&["completions"]) => Self::Completions,
            () if has(&["responses"]) => Self::Responses,
            () if has(&["embeddings", "embedcontent", "batchembedcontents"]) => Self::Embeddings,
            () if has(&["images", "audio"]) => Self::Media,
            () => Self::Unknown,
        };
        let is_plain =
            path.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"/:._-".contains(&byte));
        let is_free = match (&words[..], generating) {
            ([.., "messages", "count_tokens"] | [.., "responses", "input_tokens"], _) => {
                !has(&["completions"])
            }
            ([.., "counttokens" | "moderations"], Self::Unknown) => true,
            _ => false,
        };
        if is_plain && is_free { Self::Free } else { generating }
    }
}

#[cfg(test)]
mod tests {
    use super::Endpoint::{self, *};

    #[test]
    fn no_spelling_makes_a_generating_call_free() {
        for (path, only_reads, expected) in [
            ("/models", true, Free),
            ("/v1/messages/count_tokens", false, Free),
            ("/v1beta/models/gemini-2.5:countTokens", false, Free),
            ("/v1beta/models/m:generateContent", true, Chat),
            ("/CHAT//%63ompletions/", false, Chat),
            ("/chat/completions;/moderations", false, Chat),
            ("/chat/completions/moderations", false, Chat),
            ("/v1/messages;/count_tokens", false, Chat),
            ("/completion%3F/moderations", false, Unknown),
            ("/models", false, Unknown),
            ("/v1/messages/Batches", false, Deferred),
        ] {
            assert_eq!(Endpoint::of(path, only_reads), expected, "{path}");
        }
    }
}
