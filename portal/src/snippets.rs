//! Example code for a call, ready to paste. Text from a publisher cannot escape its quotes.

use keygate_crds::v1alpha1::ApiSpec;
use keygate_snapshot::Key;
use keygate_snapshot::current::LlmFormat;
use serde_json::json;

use crate::call::multipart::FormPart;
use crate::call::{Call, CallBody};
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
            "GET" if self.call.body == CallBody::Empty => "curl".into(),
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
        match &self.call.body {
            CallBody::Empty => {}
            CallBody::Text(text) => arguments.push(format!("--data-raw {}", shell_quote(text))),
            CallBody::Multipart(parts) => arguments.extend(parts.iter().map(curl_part)),
        }
        if arguments.len() == 3 {
            arguments.join(" ")
        } else {
            format!("{} {}", arguments[0], arguments[1..].join(" \\\n  "))
        }
    }

    /// Each header as a line of a dictionary, in Python or JavaScript.
    fn header_lines(&self, indent: &str) -> String {
        let line = |(n, v)| format!("{indent}{}: {},\n", string_literal(n), string_literal(v));
        self.headers().map(line).collect()
    }

    pub(crate) fn python(&self) -> String {
        let body = match &self.call.body {
            CallBody::Empty => String::new(),
            CallBody::Text(text) => {
                format!(
                    "    data=(\n        {}\n    ).encode(),\n",
                    line_literals(text, "\n        ")
                )
            }
            CallBody::Multipart(parts) => {
                format!("    files=[\n{}    ],\n", String::from_iter(parts.iter().map(python_part)))
            }
        };
        format!(
            "import os\nimport requests\n\nresponse = requests.request(\n    {},\n    {},\n    headers={{\n        \
             {}: os.environ[\"API_KEY\"],\n{}    }},\n{body})\nprint(response.status_code, response.text)",
            string_literal(self.call.method.as_str()),
            string_literal(&self.url()),
            string_literal(self.key_header),
            self.header_lines("        "),
        )
    }

    pub(crate) fn javascript(&self) -> String {
        let body = match &self.call.body {
            CallBody::Empty => String::new(),
            CallBody::Text(text) => format!("const body =\n  {};\n", line_literals(text, " +\n  ")),
            CallBody::Multipart(parts) => {
                let lines = String::from_iter(parts.iter().map(javascript_part));
                format!("const body = new FormData();\n{lines}")
            }
        };
        let url = string_literal(&self.url());
        let options = format!(
            "  method: {},\n  headers: {{\n    {}: process.env.API_KEY,\n{}",
            string_literal(self.call.method.as_str()),
            string_literal(self.key_header),
            self.header_lines("    "),
        );
        if self.is_possible_with_fetch() {
            let with_body = if body.is_empty() { "" } else { "  body,\n" };
            return format!(
                "{body}const response = await fetch({url}, {{\n{options}  }},\n{with_body}}});\n\
                 console.log(response.status, await response.text());"
            );
        }
        let length = "    \"Content-Length\": bytes.length,\n";
        let (bytes, headers, argument) = match &self.call.body {
            CallBody::Empty => ("", String::new(), ""),
            CallBody::Text(_) => ("const bytes = Buffer.from(body);\n", length.into(), "bytes"),
            CallBody::Multipart(_) => (
                "const encoded = new Response(body);\nconst bytes = Buffer.from(await encoded.arrayBuffer());\n",
                format!("    \"Content-Type\": encoded.headers.get(\"Content-Type\"),\n{length}"),
                "bytes",
            ),
        };
        let module = if self.address.base.starts_with("https:") { "https" } else { "http" };
        format!(
            "import {{ request }} from \"node:{module}\";\nimport {{ text }} from \"node:stream/consumers\";\n\n\
             {body}{bytes}const call = request({url}, {{\n{options}{headers}  }},\n}});\n\
             call.on(\"response\", async (response) => console.log(response.statusCode, await text(response)));\n\
             call.end({argument});"
        )
    }

    /// `fetch` drops a `Host` header, and refuses TRACE, and a GET or HEAD with a body.
    fn is_possible_with_fetch(&self) -> bool {
        let is_allowed = match self.call.method.as_str() {
            "GET" | "HEAD" => self.call.body == CallBody::Empty,
            method => method != "TRACE",
        };
        is_allowed && self.address.extra_host.is_none()
    }
}

/// A first call in Python, with the provider's own SDK. It has a title.
pub(crate) fn sdk_example(api: &ApiSpec, address: &Address) -> Option<(&'static str, String)> {
    let (format, key_header) = (api.llm?.format, &api.subscription_key_parameter_names.header);
    // Versions of Anthropic's SDK differ in where they put `api_key`.
    let (usual, parameter) = match format {
        LlmFormat::Anthropic => ("authorization", "auth_token"),
        LlmFormat::Gemini => ("x-goog-api-key", "api_key"),
        _ => ("authorization", "api_key"),
    };
    let key = (!key_header.eq_ignore_ascii_case(usual))
        .then(|| format!("{}: key", string_literal(key_header)));
    // The backend would get a key in any header but the Api's own.
    let credential = format!("{parameter}={}", if key.is_some() { "\"unused\"" } else { "key" });
    let host = address.extra_host.iter().map(|host| format!("\"Host\": {}", string_literal(host)));
    let headers = Vec::from_iter(key.into_iter().chain(host)).join(", ");
    let argument =
        |name| if headers.is_empty() { String::new() } else { format!(", {name}={{{headers}}}") };
    // Each SDK adds its own part of the path, which the Api's serviceUrl may have already.
    let has_version = api
        .service_url
        .trim_end_matches('/')
        .rsplit('/')
        .next()
        .is_some_and(|last| last.starts_with("v1"));
    let url = string_literal(&format!(
        "{}{}",
        address.base,
        if format == LlmFormat::OpenAI && !has_version { "/v1" } else { "" }
    ));
    let messages = r#"messages=[{"role": "user", "content": "Hello"}]"#;
    let (title, import, client, call) = match format {
        LlmFormat::Anthropic => (
            "Anthropic's SDK",
            "from anthropic import Anthropic",
            format!("Anthropic({credential}, base_url={url}{})", argument("default_headers")),
            format!(
                "messages.create(model=\"MODEL\", max_tokens=100, {messages})\nprint(reply.content[0].text)"
            ),
        ),
        LlmFormat::Gemini => (
            "Google's SDK",
            "from google import genai",
            format!(
                "genai.Client({credential}, http_options=dict(base_url={url}{}{}))",
                if has_version { ", api_version=\"\"" } else { "" },
                argument("headers")
            ),
            "models.generate_content(model=\"MODEL\", contents=\"Hello\")\nprint(reply.text)"
                .into(),
        ),
        _ => (
            "OpenAI's SDK",
            "from openai import OpenAI",
            format!("OpenAI({credential}, base_url={url}{})", argument("default_headers")),
            format!(
                "chat.completions.create(model=\"MODEL\", {messages})\nprint(reply.choices[0].message.content)"
            ),
        ),
    };
    Some((
        title,
        format!(
            "import os\n{import}\n\nkey = os.environ[\"API_KEY\"]\nclient = {client}\nreply = client.{call}"
        ),
    ))
}

/// The lines of `text` as string literals, joined by `separator`.
fn line_literals(text: &str, separator: &str) -> String {
    text.split_inclusive('\n').map(string_literal).collect::<Vec<_>>().join(separator)
}

/// Unless it is in double quotes, `-F` reads a value that starts with `@` or `<` from a file.
fn curl_part(FormPart { name, value, file_name, media_type }: &FormPart) -> String {
    let Some(media_type) = media_type else {
        return format!("--form-string {}", shell_quote(&format!("{name}={value}")));
    };
    let value = value.replace('\\', "\\\\").replace('"', "\\\"");
    let file_name = file_name.map(|name| format!(";filename={name}")).unwrap_or_default();
    format!("-F {}", shell_quote(&format!("{name}=\"{value}\"{file_name};type={media_type}")))
}

fn python_part(FormPart { name, value, file_name, media_type }: &FormPart) -> String {
    let file_name = file_name.map_or("None".into(), string_literal);
    let media_type =
        media_type.map(|name| format!(", {}", string_literal(name))).unwrap_or_default();
    format!(
        "        ({}, ({file_name}, {}{media_type})),\n",
        string_literal(name),
        string_literal(value)
    )
}

fn javascript_part(FormPart { name, value, file_name, media_type }: &FormPart) -> String {
    let (name, value) = (string_literal(name), string_literal(value));
    match file_name.zip(*media_type) {
        Some((file_name, media_type)) => format!(
            "body.append({name}, new Blob([{value}], {{ type: \"{media_type}\" }}), \"{file_name}\");\n"
        ),
        None => format!("body.append({name}, {value});\n"),
    }
}
