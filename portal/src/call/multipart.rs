//! A `multipart/form-data` body.

use keygate_openapi::Shape;

use super::inputs::Input;
use crate::seal::random_token;

/// The name that a file field's text is sent under.
const FILE_NAME: &str = "example.txt";

#[derive(Debug, PartialEq)]
pub(crate) struct FormPart {
    /// Safe between quotes, and as the name in curl's `-F`.
    pub name: String,
    pub value: String,
    pub file_name: Option<&'static str>,
    pub media_type: Option<&'static str>,
}

/// A list has a part for each item, and an object is one part of JSON.
pub(super) fn parts_of(input: &Input, text: &str) -> Vec<FormPart> {
    let escaped = |c: char| match c.is_ascii_control() || "\"\\=".contains(c) {
        true => format!("%{:02X}", u32::from(c)),
        false => c.into(),
    };
    let part = |value, media_type| FormPart {
        name: input.name.chars().map(escaped).collect(),
        value,
        file_name: input.is_file.then_some(FILE_NAME),
        media_type: if input.is_file { Some("text/plain") } else { media_type },
    };
    if input.style.shape == Shape::Object {
        return vec![part(text.into(), Some("application/json"))];
    }
    let values = input.style.pairs("", text, str::to_owned).into_iter();
    values.map(|(_, value)| part(value, None)).collect()
}

/// Returns the `Content-Type`, and the body.
pub(crate) fn encode(parts: &[FormPart]) -> (String, String) {
    let (boundary, mut body) = (random_token(), String::new());
    for FormPart { name, value, file_name, media_type } in parts {
        body += &format!("--{boundary}\r\nContent-Disposition: form-data; name=\"{name}\"");
        body.extend(file_name.map(|file_name| format!("; filename=\"{file_name}\"")));
        body.extend(media_type.map(|media_type| format!("\r\nContent-Type: {media_type}")));
        body += &format!("\r\n\r\n{value}\r\n");
    }
    (format!("multipart/form-data; boundary={boundary}"), format!("{body}--{boundary}--\r\n"))
}
