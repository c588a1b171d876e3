//! The search form, and matching what a visitor typed into it.

use maud::{Markup, html};

use super::request::PageRequest;
use crate::text::{fold, one_line};

const MAX_CHARS: usize = 200;
/// Any few letters are in some random ID, so a shorter word has to be the whole ID.
const MIN_ID_PART_BYTES: usize = 8;

pub(super) struct Search {
    /// As the visitor typed it.
    pub text: String,
    /// Folded, so that case and accents do not count.
    words: Vec<String>,
    /// Such as `#list`, for a list that is far down its page.
    pub fragment: &'static str,
}

impl Search {
    pub(super) fn from_query(request: &PageRequest) -> Self {
        let text = one_line(&request.query("q"), MAX_CHARS);
        let words = fold(&text).split_whitespace().take(8).map(Into::into).collect();
        Self { words, text, fragment: "" }
    }

    /// `controls` are the form's other fields.
    pub(super) fn form(&self, request: &PageRequest, label: &str, controls: Markup) -> Markup {
        html! {
            form.search role="search" action={ (request.uri.path()) (self.fragment) } {
                input type="search" name="q" value=(self.text) dir="auto" aria-label=(label)
                    placeholder=(label);
                (controls)
                button { "Search" }
            }
        }
    }

    pub(super) fn is_empty(&self) -> bool {
        self.words.is_empty()
    }

    pub(super) fn phrase(&self) -> String {
        self.words.join(" ")
    }

    /// Whether `text` contains every word. `text` must return folded text, and is not called for an
    /// empty search.
    pub(super) fn matches<T: AsRef<str>>(&self, text: impl FnOnce() -> T) -> bool {
        self.is_empty() || {
            let text = text();
            self.words.iter().all(|word| text.as_ref().contains(word))
        }
    }

    /// How well an item matches, from 0 for the best. `None` unless each word is in one of its
    /// `names` or is one of its `ids`. An earlier name counts for more than a later one.
    pub(super) fn rank(&self, names: &[&str], ids: &[&str]) -> Option<usize> {
        if self.is_empty() {
            return Some(0);
        }
        let text = fold(&names.join("\n"));
        let is_id = |word: &str| {
            ids.iter().any(|id| *id == word || word.len() >= MIN_ID_PART_BYTES && id.contains(word))
        };
        if !self.words.iter().all(|word| text.contains(word) || is_id(word)) {
            return None;
        }
        let phrase = self.phrase();
        let closeness = text.split('\n').map(|name| closeness(name, &phrase));
        closeness.zip(0..).map(|(closeness, position)| closeness * names.len() + position).min()
    }
}

/// 0 if `name` has the phrase as whole words, 1 if at the start of a word, and otherwise 2.
fn closeness(name: &str, phrase: &str) -> usize {
    let is_edge = |next: Option<char>| next.is_none_or(|c| !c.is_alphanumeric());
    let at_word_start =
        name.match_indices(phrase).filter(|(at, _)| is_edge(name[..*at].chars().next_back()));
    let ends_within_word = |(at, _)| !is_edge(name[at + phrase.len()..].chars().next());
    at_word_start.map(ends_within_word).map(usize::from).min().unwrap_or(2)
}
