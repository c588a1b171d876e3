//! Example code for a call, ready to paste. Text from a publisher cannot escape its quotes.

use keygate_snapshot::Key;
use serde_json::json;

use crate::call::Call;
use crate::reference::Address;

pub(crate) struct Snippet<'a> {
    pub call: &'a Call,
    pub address: &'a Address,
    pub key_header: &'a str,
}

/// Quotes a word for a shell. Control characters become spaces, because a terminal acts on them
/// even between quotes.
fn shell_quote(word: &str) -> String {
    let word = word.replace(|c: char| c.is_control() && c != '\n', " ");
    format!("'{}'", word.replace('\'', r"'\''"))
}

/// A JSON string is also a valid string literal in Python and JavaScript.
fn string_literal(text: &str) -> String {
    json!(text).to_string()
}

impl Snippet<'_> {
    fn url(&self) -> String {
        format!("{}{}{}", self.address.base, self.call.path, self.call.query)
    }

    fn headers(&self) -> impl Iterator<Item = (&str, &str)> {
        let from_call = self
            .call
            .headers
            .iter()
            .filter(|(name, _)| !name.eq_ignore_ascii_case(self.key_header));
        let host = self.address.extra_host.iter().map(|host| ("Host", host.as_str()));
        host.chain(from_call.map(|(name, value)| (name.as_str(), value.as_str())))
    }

    /// With no `key`, the command reads the key from the variable `API_KEY`.
    pub(crate) fn curl(&self, key: Option<&Key>) -> String {
        let name = self.key_header;
        let mut arguments = vec![match self.call.method.as_str() {
            "GET" if self.call.body.is_empty() => "curl".into(),
            "HEAD" => "curl --head".into(),
            method => format!("curl -X {method}"),
        }];
        arguments.push(shell_quote(&self.url()));
        arguments.push(match key {
            Some(key) => format!("-H {}", shell_quote(&format!("{name}: {}", key.expose()))),
            None if name.contains(['$', '`', '!']) => {
                format!("-H {}\"$API_KEY\"", shell_quote(&format!("{name}: ")))
            }
            None => format!("-H \"{name}: $API_KEY\""),
        });
        arguments.extend(
            self.headers()
                .map(|(name, value)| format!("-H {}", shell_quote(&format!("{name}: {value}")))),
        );
        arguments.extend(
            (!self.call.body.is_empty())
                .then(|| format!("--data-raw {}", shell_quote(&self.call.body))),
        );
        if arguments.len() == 3 {
            arguments.join(" ")
        } else {
            format!("{} {}", arguments[0], arguments[1..].join(" \\\n  "))
        }
    }

    /// The body's lines as string literals, joined by `separator`.
    fn body(&self, separator: &str) -> Option<String> {
        let lines: Vec<_> = self.call.body.split_inclusive('\n').map(string_literal).collect();
        (!lines.is_empty()).then(|| lines.join(separator))
    }

    pub(crate) fn python(&self) -> String {
        let headers: String = self
            .headers()
            .map(|(n, v)| format!("        {}: {},\n", string_literal(n), string_literal(v)))
            .collect();
        let body = self
            .body("\n        ")
            .map(|lines| format!("    data=(\n        {lines}\n    ).encode(),\n"));
        format!(
            "import os\nimport requests\n\nresponse = requests.request(\n    {},\n    {},\n    headers={{\n        \
             {}: os.environ[\"API_KEY\"],\n{headers}    }},\n{})\nprint(response.status_code, response.text)",
            string_literal(self.call.method.as_str()),
            string_literal(&self.url()),
            string_literal(self.key_header),
            body.unwrap_or_default(),
        )
    }

    pub(crate) fn javascript(&self) -> String {
        let headers: String = self
            .headers()
            .map(|(n, v)| format!("    {}: {},\n", string_literal(n), string_literal(v)))
            .collect();
        let body = self.body(" +\n    ").map(|lines| format!("  body:\n    {lines},\n"));
        format!(
            "const response = await fetch({}, {{\n  method: {},\n  headers: {{\n    {}: process.env.API_KEY,\n\
             {headers}  }},\n{}}});\nconsole.log(response.status, await response.text());",
            string_literal(&self.url()),
            string_literal(self.call.method.as_str()),
            string_literal(self.key_header),
            body.unwrap_or_default(),
        )
    }
}
