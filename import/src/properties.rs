//! Properties that hold for any input. The seeded tests check them, and so does `fuzz/`.

#[cfg(test)]
mod tests;

use std::sync::LazyLock;

use regex::{Captures, Regex};
use serde_json::json;

use crate::convert::convert;
use crate::csharp::{TranslationContext, Translator, code_outside_strings, expression_length};
use crate::export::Export;
use crate::options::AzureOptions;
use crate::xml::{self, Element};

/// The named values that a policy may use. The import takes `api-key` for a secret, by its name.
const NAMED_VALUES: [(&str, &str); 3] = [
    ("text", "plain"),
    ("method", "@(context.Request.Method)"),
    ("api-key", "@(context.Request.IpAddress)"),
];

/// Imports an API with `text` as its policy, and returns whether the Api is open.
///
/// # Panics
/// Unless the Api is either closed and responds with 501, or open and free of C#. An open Api has
/// no C# in its fields, and none in the Secrets of its credentials.
pub fn policy(text: &str) -> bool {
    let properties = json!({"path": "a", "serviceUrl": "http://a.test"});
    let export = Export::of_one_api(properties, text, &NAMED_VALUES);
    let options = AzureOptions { keeps_secrets: true, ..AzureOptions::default() };
    let import = convert(&export, &options, &mut |_, _| {});
    let api =
        import.files.iter().find(|file| file.path == "apis/a.yaml").expect("the Api is written");
    assert!(!api.text.contains(|c: char| c.is_control() && !matches!(c, '\n' | '\t')));
    if api.text.contains("\n    keygate.dev/import: closed\n") {
        assert!(api.text.contains("status: 501"), "a closed Api has to refuse calls");
        return false;
    }
    let root = xml::parse(text).expect("a policy that cannot be parsed has to close its Api");
    for file in import.secrets.iter().chain([api]) {
        assert_eq!(leaked_csharp(&root, &file.text), None, "{text}\ngives\n{}", file.text);
    }
    true
}

/// A piece of the policy's C# that is in `yaml`, outside comments: `@(`, `@{`, or a member such as
/// `.Request`. A piece that may come from the policy's literal text does not count.
fn leaked_csharp(policy: &Element, yaml: &str) -> Option<String> {
    static MEMBER: LazyLock<Regex> = LazyLock::new(|| Regex::new(r"\.([A-Z]\w+)").unwrap());
    let is_written = |piece: &str| {
        yaml.lines().any(|line| !line.trim_start().starts_with('#') && line.contains(piece))
    };
    // Azure evaluates a value that starts as an expression does. Any other value is literal text.
    let is_code = |value: &String| ["@(", "@{"].iter().any(|start| value.trim().starts_with(start));
    let (expressions, texts): (Vec<_>, Vec<_>) = values(policy).into_iter().partition(is_code);
    let code: String = expressions.iter().map(|value| code_outside_strings(value)).collect();
    let everything = [expressions, texts].concat().concat();
    let is_literal = |word: &str| {
        let count = |text: &str| text.to_lowercase().matches(&word.to_lowercase()).count();
        count(&everything) > count(&code)
    };
    // A literal `@` may be escaped, and may be joined to a bracket from another string.
    let has_literal_at = ["@", "%40", "\\u0040"].into_iter().any(is_literal);
    let starts = ["@(", "@{"].into_iter().filter(|_| !has_literal_at).map(String::from);
    let members = MEMBER.captures_iter(&code).filter(|member| !is_literal(&member[1]));
    starts.chain(members.map(|member| member[0].to_owned())).find(|piece| is_written(piece))
}

/// The text and attribute values of `element` and its descendants, with named values substituted.
fn values(element: &Element) -> Vec<String> {
    static NAME: LazyLock<Regex> = LazyLock::new(|| Regex::new(r"\{\{([\w-]+)\}\}").unwrap());
    let named_value = |found: &Captures| {
        let known = NAMED_VALUES.iter().find(|(name, _)| name.eq_ignore_ascii_case(&found[1]));
        known.map_or(&found[0], |(_, value)| value).to_owned()
    };
    let texts = element.attributes.iter().map(|(_, value)| value).chain([&element.text]);
    let substituted = texts.map(|text| NAME.replace_all(text, named_value).into_owned());
    substituted.chain(element.children.iter().flat_map(values)).collect()
}

/// Translates `text` as C#, and returns the CEL unless the translator refuses the text.
///
/// # Panics
/// If the CEL is too long, or is not on one line.
pub fn expression(text: &str) -> Option<String> {
    assert!(expression_length(text).is_none_or(|length| text.is_char_boundary(length)));
    let value = Translator::new(&TranslationContext::default()).expression(text).ok()?;
    assert!(value.cel.len() <= 4096 && !value.cel.contains(char::is_control), "{}", value.cel);
    Some(value.cel_or_null())
}
