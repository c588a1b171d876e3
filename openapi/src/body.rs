//! A request's or a response's body, in one media type.

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};

use crate::members::{Member, Role};
use crate::node::Node;
use crate::parameter::{self, MAX_PARAMETERS, Parameter};
use crate::schema::Schema;
use crate::style::Style;
use crate::xml;

pub(crate) const URL_ENCODED: &str = "application/x-www-form-urlencoded";
pub(crate) const MULTIPART: &str = "multipart/form-data";
/// About how many bytes an example may take.
const MAX_EXAMPLE_BYTES: usize = 8 * 1024;

#[non_exhaustive]
pub struct Body<'a> {
    pub media_type: &'a str,
    pub description: &'a str,
    pub schema: Schema<'a>,
    pub(crate) explicit: Option<&'a Node>,
    /// How each of a form's fields is written.
    pub(crate) encoding: &'a Node,
    pub(crate) is_request: bool,
}

/// A request's body that is made of named fields.
#[non_exhaustive]
pub struct Form<'a> {
    /// Otherwise the form is URL-encoded.
    pub is_multipart: bool,
    pub fields: Vec<Parameter<'a>>,
}

impl<'a> Body<'a> {
    /// The document's example, or an example generated from the schema, as text in the body's media
    /// type.
    pub fn example(&self) -> Option<String> {
        let example = self.schema.example(self.explicit, self.is_request, MAX_EXAMPLE_BYTES);
        let is_json = self.media_type.contains("json") || self.media_type.contains('*');
        match &example {
            Node::Null => None,
            // For another type than string, an example that is text is the body written out.
            Node::Text(_) if is_json && self.schema.kind() == "string" => {
                serde_json::to_string(&example).ok()
            }
            _ if is_json => Some(format!("{example:#}")),
            Node::Map(_) if self.media_type.starts_with(URL_ENCODED) => Some(url_encoded(&example)),
            Node::Map(_) | Node::List(_) if self.media_type.contains("xml") => {
                Some(xml::write(&example, &self.schema))
            }
            Node::Map(_) | Node::List(_) => None,
            value => Some(value.to_string()).filter(|text| !text.is_empty()),
        }
    }

    pub(crate) fn form(&self) -> Option<Form<'a>> {
        let is_multipart = self.media_type.starts_with(MULTIPART);
        if !is_multipart && !self.media_type.starts_with(URL_ENCODED) {
            return None;
        }
        let example = self.explicit.or(self.schema.explicit_example()).unwrap_or(&Node::Null);
        let field = |Member { role, is_required, schema }: Member<'a>| {
            let Role::Property(name) = role else { return None };
            let explicit = example.get(name).non_null().or(schema.explicit_example());
            let fits = |value: &&Node| value.fits(&mut { parameter::MAX_EXAMPLE_BYTES });
            let style = Style::read(self.encoding.get(name), "formData", schema.kind(), false);
            (!schema.is_left_out(true)).then(|| Parameter {
                name,
                place: "formData",
                is_required,
                is_deprecated: schema.is_deprecated(),
                description: schema.description(),
                example: explicit.filter(fits).cloned(),
                style,
                schema,
            })
        };
        // A form with only alternatives takes the first.
        let first = self.schema.alternatives().next().filter(|_| self.schema.kind() != "array");
        let of_first = first.into_iter().flat_map(|first| self.schema.inner(first).members());
        let members = self.schema.members().chain(of_first).take(MAX_PARAMETERS);
        let fields: Vec<_> = members.filter_map(field).collect();
        (!fields.is_empty()).then_some(Form { is_multipart, fields })
    }
}

fn url_encoded(fields: &Node) -> String {
    const UNSAFE: AsciiSet = NON_ALPHANUMERIC.remove(b'-').remove(b'_').remove(b'.');
    let encode = |text: &str| utf8_percent_encode(text, &UNSAFE).to_string();
    let pair =
        |(name, value): (&str, &Node)| format!("{}={}", encode(name), encode(&value.to_string()));
    fields.fields().map(pair).collect::<Vec<_>>().join("&")
}
