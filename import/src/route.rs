//! Converts the methods and URL templates of other systems into an operation's `method` and
//! `urlTemplate`.

use keygate_snapshot::Template;
use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};

const NOT_IN_A_TEMPLATE: &AsciiSet = &CONTROLS.add(b' ').add(b'"').add(b'<').add(b'>');
const MAX_LENGTH: usize = 1024;

#[derive(Debug, Clone)]
pub(crate) struct Route {
    pub method: String,
    pub template: String,
    /// Whether the route matches more calls than the original, because keygate cannot express the
    /// original.
    pub is_widened: bool,
}

fn is_valid(template: &str) -> bool {
    template.len() <= MAX_LENGTH && template.parse::<Template>().is_ok()
}

impl Route {
    pub(crate) fn new(method: &str, template: &str) -> Self {
        let method = method.trim().to_uppercase();
        let is_method = method.len() <= 32
            && method.starts_with(|c: char| c.is_ascii_uppercase())
            && method.bytes().all(|byte| byte.is_ascii_uppercase() || b"_-".contains(&byte));
        let template = utf8_percent_encode(template.trim(), NOT_IN_A_TEMPLATE).to_string();
        let (path, query) = template.split_once('?').unwrap_or((&template, ""));
        let mut is_widened = !is_method && method != "*";
        let mut built = String::new();
        let segments: Vec<_> = path.strip_prefix('/').unwrap_or(path).split('/').collect();
        for (at, segment) in segments.iter().enumerate() {
            let (is_last, is_short) =
                (at + 1 == segments.len(), built.len() + segment.len() < MAX_LENGTH - 16);
            let is_unsupported = |c| matches!(c, '#' | ';');
            if is_short
                && !segment.contains(is_unsupported)
                && is_valid(&format!("/{segment}{}", if is_last { "" } else { "/x" }))
            {
                built.extend(["/", segment]);
                continue;
            }
            is_widened = true;
            if !is_short || segment.contains('*') || segment.chars().all(|c| c == '.') {
                built.push_str("/*");
                break;
            }
            let plain = segment
                .split(is_unsupported)
                .next()
                .filter(|plain| is_valid(&format!("/{plain}/x")));
            built += &plain.map_or(format!("/{{part{at}}}"), |plain| format!("/{plain}"));
        }
        let mut route = Self {
            method: if is_method { method } else { "*".into() },
            template: built,
            is_widened,
        };
        for field in query.split('&').filter(|field| !field.is_empty()) {
            route.is_widened |= !route.require_query_field(field);
        }
        route
    }

    /// Adds a query parameter such as `city={city}` to the template. Returns false, and changes
    /// nothing, if the template would be invalid.
    pub(crate) fn require_query_field(&mut self, field: &str) -> bool {
        let sign = if self.template.contains('?') { '&' } else { '?' };
        let longer =
            format!("{}{sign}{}", self.template, utf8_percent_encode(field, NOT_IN_A_TEMPLATE));
        let fits = !field.contains(['#', '&']) && is_valid(&longer);
        if fits {
            self.template = longer;
        }
        fits
    }

    pub(crate) fn remove_query_field(&mut self, field: &str) {
        let Some((path, query)) = self.template.split_once('?') else { return };
        let kept =
            query.split('&').filter(|existing| *existing != field).collect::<Vec<_>>().join("&");
        self.template = if kept.is_empty() { path.into() } else { format!("{path}?{kept}") };
    }

    fn parsed(&self) -> Option<Template> {
        self.template.parse().ok()
    }

    pub(crate) fn has_field(&self, name: &str) -> bool {
        let matches = |existing: &[u8]| existing.eq_ignore_ascii_case(name.as_bytes());
        self.parsed().is_some_and(|template| template.fields().any(matches))
    }

    pub(crate) fn parameters(&self) -> Vec<String> {
        let template = self.parsed();
        let names = template.iter().flat_map(Template::parameter_names);
        names.filter(|name| *name != "*").map(Into::into).collect()
    }

    /// False only if no call can match the method and the path of both routes.
    pub(crate) fn may_overlap(&self, other: &Self) -> bool {
        (self.method == other.method || self.method == "*" || other.method == "*")
            && self
                .parsed()
                .zip(other.parsed())
                .is_none_or(|(template, theirs)| template.may_overlap(&theirs))
    }

    /// A key that is equal for two routes that match the same calls.
    pub(crate) fn match_key(&self) -> (String, Option<Template>) {
        (self.method.clone(), self.parsed())
    }
}
