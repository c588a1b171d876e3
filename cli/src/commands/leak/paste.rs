//! Finds what may be keys in pasted text, such as a curl line, a URL, a log line or a manifest.
//!
//! A supplied key may hold any visible character, so nothing tells where it ends. Every piece that
//! starts and ends at the edge of a word is a candidate.

use std::io::{IsTerminal, Read};
use std::ops::Range;

use anyhow::{Context, ensure};
use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use keygate_snapshot::KeyDigest;
use percent_encoding::percent_decode;

use crate::exit::Exit;
use crate::output;

const MAX_INPUT_BYTES: u64 = 1 << 20;
const MAX_CANDIDATES: usize = 2_000_000;
const MAX_KEY_BYTES: usize = 256;
/// A shorter key has to be a whole value, or a key such as `1` would be found in most addresses.
const SHORT_KEY_BYTES: usize = 12;
const TOO_MUCH: &str = "standard input has too much text; give only the lines around the key";

pub(super) struct Candidate {
    pub digest: KeyDigest,
    /// Where it is in the text and its decodings.
    span: Range<usize>,
}

/// The usual error for an argument that is not expected would print it, and it may be a key.
#[derive(clap::Args)]
pub(super) struct StrayArguments {
    #[arg(hide = true)]
    stray: Vec<std::ffi::OsString>,
}

impl StrayArguments {
    pub(super) fn refuse(&self, command: &str) -> Option<Exit> {
        let remedy = format!(
            "give the key on standard input, where neither the shell's history nor other users \
             see it: keygate {command} < FILE"
        );
        (!self.stray.is_empty()).then(|| Exit::usage(&remedy))
    }
}

pub(super) fn read_stdin() -> anyhow::Result<Vec<Candidate>> {
    if std::io::stdin().is_terminal() {
        output::note("Paste the key, or any text that holds it. Then press Enter and Ctrl-D.");
    }
    let mut bytes = Vec::new();
    let read = std::io::stdin().take(MAX_INPUT_BYTES + 1).read_to_end(&mut bytes);
    ensure!(read.context("cannot read standard input")? as u64 <= MAX_INPUT_BYTES, TOO_MUCH);
    let text = keygate_openapi::decode(&bytes).map_or(bytes, String::into_bytes);
    ensure!(
        !text.trim_ascii().is_empty(),
        "standard input is empty; give it the key, or any text that holds it"
    );
    candidates(&text).context(TOO_MUCH)
}

/// `None` if there are too many.
fn candidates(text: &[u8]) -> Option<Vec<Candidate>> {
    let text = decodings(text).join(&b'\n');
    let is_edge = |at: usize| {
        at == 0
            || text.get(at - 1..=at).is_none_or(|pair| !pair.iter().all(u8::is_ascii_alphanumeric))
    };
    let is_one_of = |at: usize, marks: &[u8]| {
        text.get(at).is_none_or(|byte| !byte.is_ascii_graphic() || marks.contains(byte))
    };
    let mut found = Vec::new();
    for start in (0..text.len()).filter(|start| is_edge(*start)) {
        let longest =
            text[start..].iter().take(MAX_KEY_BYTES).take_while(|byte| byte.is_ascii_graphic());
        for end in (start + 1..=start + longest.count()).filter(|end| is_edge(*end)) {
            let is_whole_value =
                is_one_of(start.wrapping_sub(1), b"\"'=:") && is_one_of(end, b"\"'&;,#");
            if end - start >= SHORT_KEY_BYTES || is_whole_value {
                found
                    .push(Candidate { digest: KeyDigest::of(&text[start..end]), span: start..end });
            }
        }
        if found.len() > MAX_CANDIDATES {
            return None;
        }
    }
    Some(found)
}

/// The text as it is, and as it reads without the escapes of URLs, JSON and shells, and without base64.
fn decodings(text: &[u8]) -> Vec<Vec<u8>> {
    let plain = unescaped(text);
    let from_url: Vec<u8> = percent_decode(&plain).collect();
    let is_base64 = |byte: &u8| byte.is_ascii_alphanumeric() || b"+/=".contains(byte);
    let words = text.split(|byte| !is_base64(byte)).filter(|word| word.len() >= SHORT_KEY_BYTES);
    let from_base64 =
        words.filter_map(|word| BASE64_STANDARD.decode(word).ok()).filter(|own| own.is_ascii());
    let twice_from_url = percent_decode(&from_url).collect();
    let mut all = vec![text.to_vec(), plain, from_url, twice_from_url];
    all.dedup();
    all.extend(from_base64);
    all
}

fn unescaped(mut text: &[u8]) -> Vec<u8> {
    let mut plain = Vec::with_capacity(text.len());
    let hex = |digits: [u8; 2]| u8::from_str_radix(str::from_utf8(&digits).ok()?, 16).ok();
    loop {
        let (byte, rest) = match text {
            [] => return plain,
            [b'\'', b'\\', b'\'', b'\'', rest @ ..] => (b'\'', rest),
            [b'\\', b'u', b'0', b'0', high, low, rest @ ..] => {
                (hex([*high, *low]).unwrap_or(b' '), rest)
            }
            [b'\\', b'n' | b'r' | b't', rest @ ..] => (b' ', rest),
            [b'\\', byte, rest @ ..] | [byte, rest @ ..] => (*byte, rest),
        };
        plain.push(byte);
        text = rest;
    }
}

/// Leaves out each match that is only a part of a longer one.
pub(super) fn outermost<T>(matches: Vec<(&Candidate, T)>) -> Vec<T> {
    let mut spans: Vec<_> = matches.iter().map(|(candidate, _)| candidate.span.clone()).collect();
    spans.sort_by_key(|span| (span.start, std::cmp::Reverse(span.end)));
    spans.dedup_by(|later, earlier| later.end <= earlier.end);
    let is_outermost = |span: &Range<usize>| {
        spans.binary_search_by_key(&(span.start, span.end), |own| (own.start, own.end)).is_ok()
    };
    matches.into_iter().filter(|(own, _)| is_outermost(&own.span)).map(|(_, found)| found).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn found<'a>(text: &str, keys: &[&'a str]) -> Vec<&'a str> {
        let candidates = candidates(text.as_bytes()).unwrap();
        let matches = candidates.iter().filter_map(|candidate| {
            Some((
                candidate,
                *keys.iter().find(|key| KeyDigest::of(key.as_bytes()) == candidate.digest)?,
            ))
        });
        let mut found = outermost(matches.collect());
        found.dedup();
        found
    }

    #[test]
    fn a_key_is_found_however_it_is_pasted() {
        let key = "kg_0123456789ab/c+d'e=";
        for text in [
            "kg_0123456789ab/c+d'e=\r\n",
            "curl -H \"Ocp-Apim-Subscription-Key:kg_0123456789ab/c+d'e=\" https://a.test",
            r"curl -H 'Api-Key: kg_0123456789ab/c+d'\''e=' \",
            "https://a.test/?a=1&subscription-key=kg_0123456789ab%2Fc%2Bd%27e%3D&b",
            "next=%3Fkey%3Dkg_0123456789ab%252Fc%252Bd%2527e%253D",
            r#"{"log":"key\nkg_0123456789ab\/c\u002bd\u0027e=\r\n"}"#,
            "  primaryKey: a2dfMDEyMzQ1Njc4OWFiL2MrZCdlPQ==",
            "The key is “kg_0123456789ab/c+d'e=”.",
        ] {
            assert_eq!(found(text, &[key]), [key], "{text}");
        }
    }

    #[test]
    fn a_part_of_a_word_or_of_a_longer_key_is_no_key() {
        let keys = ["1", "0123456789abcdef", "kg_0123456789abcdef"];
        assert_eq!(found("http://127.0.0.1/v1/1 x0123456789abcdef", &keys), [""; 0]);
        assert_eq!(found("kg_0123456789abcdef", &keys), [keys[2]]);
        assert_eq!(found("http://a.test/?key=1&b", &keys), ["1"]);
    }
}
